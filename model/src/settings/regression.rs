//! The `[[regression]]` sections of a plan.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};

use crate::error::Error;
use crate::math::glm::Family;
use crate::rules::Condition;

/// A regression that a plan asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Regression {
    /// What the results call it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The outcome's column; for a Cox regression, the time.
    pub outcome: String,
    /// The predictors: columns, powers such as `dose^2`, expressions such as `log(crp)`, natural splines such as `spline(age, 4)`, and
    /// products such as `dose:sex`. A categorical column gives a term for each category but its reference.
    pub terms: Vec<String>,
    /// The kind of regression. By default it is linear for a continuous outcome, and logistic for one with
    /// two categories.
    pub family: Option<Family>,
    /// What marks an event in a Cox regression: a condition, or a column of two categories, of which the
    /// later does.
    pub event: Option<String>,
    /// The column that holds the time at risk in a Poisson regression.
    pub exposure: Option<String>,
    /// The plan's `where`: only the rows that meet this condition are used.
    #[serde(rename = "where")]
    pub condition: Option<String>,
    /// The column that holds sampling weights.
    pub weights: Option<String>,
    /// Whether each site has its own intercept, which stays there.
    #[serde(default)]
    pub by_site: bool,
    /// Whether to give sandwich standard errors, which weights and a plan's `patient` bring anyway.
    #[serde(default)]
    pub robust: bool,
    /// In a Cox regression, the column of the time after which a row is at risk.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub entry: Option<String>,
    /// By column, the category that the others are compared with. It is the first unless it is named here.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty", deserialize_with = "label_by_column")]
    pub reference: BTreeMap<String, String>,
    /// The categories of an ordinal outcome, lowest first, if the column has no order of its own.
    #[serde(default, skip_serializing_if = "Vec::is_empty", deserialize_with = "labels")]
    pub order: Vec<String>,
    /// The term whose effect is compared between the sites.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub heterogeneity: Option<String>,
    /// The categorical term whose average effect is estimated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub effect_of: Option<String>,
    /// Whether to measure discrimination and calibration, with each site scored by a fit that left it out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub performance: bool,
}

/// A category as a plan may write it.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a category, in quotes or as a number")]
enum Label {
    Text(String),
    Number(f64),
}

impl From<Label> for String {
    fn from(label: Label) -> Self {
        match label {
            Label::Text(text) => text,
            Label::Number(number) => number.to_string(),
        }
    }
}

fn labels<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    Ok(Vec::<Label>::deserialize(from)?.into_iter().map(String::from).collect())
}

fn label_by_column<'de, D: Deserializer<'de>>(from: D) -> Result<BTreeMap<String, String>, D::Error> {
    Ok(BTreeMap::<String, Label>::deserialize(from)?
        .into_iter()
        .map(|(column, label)| (column, label.into()))
        .collect())
}

impl Regression {
    /// A regression whose family follows from its outcome.
    pub fn new(outcome: &str, terms: &[&str]) -> Self {
        Self {
            name: None,
            outcome: outcome.into(),
            terms: terms.iter().map(|&term| term.into()).collect(),
            family: None,
            event: None,
            exposure: None,
            condition: None,
            weights: None,
            by_site: false,
            robust: false,
            entry: None,
            reference: BTreeMap::new(),
            order: Vec::new(),
            heterogeneity: None,
            effect_of: None,
            performance: false,
        }
    }

    /// The columns that the regression treats as continuous, however few values they have.
    pub fn numeric_columns(&self) -> impl Iterator<Item = &String> {
        (self.family == Some(Family::Cox))
            .then_some(&self.outcome)
            .into_iter()
            .chain(&self.exposure)
            .chain(&self.weights)
            .chain(&self.entry)
    }

    /// The regression without the keys that do not change its fit.
    pub(crate) fn bare(&self) -> Self {
        Self { name: None, heterogeneity: None, effect_of: None, performance: false, ..self.clone() }
    }

    /// Checks all that can be checked without knowing the columns.
    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.terms.is_empty() && (self.family == Some(Family::Cox) || self.by_site || self.performance) {
            return Err(Error::Unusable(format!(
                "`terms` is empty in the regression of {:?}, which then has nothing to report; add a term",
                self.outcome
            )));
        }
        self.check_keys()
    }

    /// Checks that its keys go together.
    pub(crate) fn check_keys(&self) -> Result<(), Error> {
        let (is_cox, outcome) = (self.family == Some(Family::Cox), &self.outcome);
        let needs_family = |key: &str, family: Family, otherwise: &str| {
            format!(
                "`{key}` does nothing in the regression of {outcome:?}; add `family = {:?}`, or {otherwise}",
                family.name()
            )
        };
        let problem = if is_cox && self.event.is_none() {
            format!(
                "`cox` needs to know which times of {outcome:?} ended in an event; add `event = \"COLUMN\"`"
            )
        } else if !is_cox && self.event.is_some() {
            needs_family("event", Family::Cox, "remove it")
        } else if !is_cox && self.entry.is_some() {
            needs_family("entry", Family::Cox, "remove it")
        } else if self.exposure.is_some() && self.family != Some(Family::Poisson) {
            needs_family("exposure", Family::Poisson, "list the column under `terms`")
        } else if !self.order.is_empty() && self.family != Some(Family::Ordinal) {
            needs_family("order", Family::Ordinal, "remove it")
        } else if self.effect_of.is_some()
            && !matches!(self.family, None | Some(Family::Linear | Family::Logistic))
        {
            format!(
                "`effect_of` needs a linear or a logistic regression, which that of {outcome:?} is not; remove it, or model a mean or an event by a fixed time"
            )
        } else if self.performance && self.by_site && !is_cox {
            format!(
                "`performance` scores each site by a fit without it, and with `by_site` that fit of {outcome:?} has no intercept for the site; remove one of them"
            )
        } else {
            return self
                .condition
                .as_ref()
                .map_or(Ok(()), |text| Condition::check(text, &self.place_of("where")));
        };
        Err(Error::Unusable(problem))
    }

    /// The first of its keys that a private study does not support.
    pub(super) fn key_without_privacy(&self) -> Option<&'static str> {
        let keys = [
            ("heterogeneity", self.heterogeneity.is_some()),
            ("effect_of", self.effect_of.is_some()),
            ("performance", self.performance),
            ("entry", self.entry.is_some()),
            ("ordinal", self.family == Some(Family::Ordinal)),
        ];
        keys.into_iter().find(|&(_, is_given)| is_given).map(|(key, _)| key)
    }

    /// Where one of the regression's keys stands in the plan, for an error message.
    pub(crate) fn place_of(&self, key: &str) -> String {
        format!("`{key}` in the regression of {:?}", self.outcome)
    }
}
