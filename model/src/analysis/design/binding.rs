//! Binding a planned regression to a schema's columns, or saying why it cannot be fitted.

use super::binder::Binder;
use super::formula::Formula;
use super::matrix::Intercept;
use super::terms::{Factor, Term, categories_in_use, expand_products};
use crate::data::{Column, Schema};
use crate::error::Error;
use crate::math::glm::Family;
use crate::results::INTERCEPT;
use crate::rules::Condition;
use crate::settings::Regression;

impl Binder<'_> {
    /// The text of the condition that an event took place.
    fn event(&self, text: &str) -> Result<String, Error> {
        let Some(column) = self.schema.find(text).map(|index| &self.schema.columns[index]) else {
            return Ok(text.into());
        };
        match (column.labels(), &categories_in_use(column)[..]) {
            (Some(names), &[_, later]) => Ok(Condition::spelled(&column.name, &names[later])),
            _ => Err(self.unusable(format!(
                "needs two labels in {text:?}; or say what marks an event, as in event = \"{}\"",
                Condition::spelled(&column.name, "1")
            ))),
        }
    }

    /// The categories of an ordinal outcome, lowest first.
    fn ordered_categories(&self, column: &Column) -> Result<Vec<usize>, Error> {
        let (mut categories, order) = (categories_in_use(column), &self.regression.order);
        let Some(labels) = column.labels() else {
            return Err(self.unusable(
                "is ordinal, and so needs categories; list the outcome's under [ordinal] in the plan",
            ));
        };
        let rank = |&category: &usize| match order.is_empty() {
            true => column.position(category as f32),
            false => order
                .iter()
                .position(|label| column.place_of(label) == Some(category))
                .map_or(f64::NAN, |rank| rank as f64),
        };
        if let Some(&unranked) = categories.iter().find(|category| rank(category).is_nan()) {
            return Err(self.unusable(format!(
                "is ordinal, but the place of {:?} in its outcome's order is not known; give it `order = {labels:?}`, rearranged from lowest to highest",
                labels[unranked]
            )));
        }
        categories.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
        Ok(categories)
    }

    /// The regression's family, and its outcome's name, factor and categories in order.
    fn outcome(&mut self) -> Result<(Family, String, Factor, Vec<usize>), Error> {
        let Regression { outcome: name, family, .. } = self.regression;
        let (position, column) = self.column(name)?;
        if *family == Some(Family::Ordinal) {
            return Ok((
                Family::Ordinal,
                column.name.clone(),
                Factor::number(position, 0.0, 1.0),
                self.ordered_categories(column)?,
            ));
        }
        let (mut factors, mut categories) = (Factor::all(position, column, 1, 0), categories_in_use(column));
        if self.reference(name, column)?.is_some_and(|reference| categories.last() == Some(&reference)) {
            factors.reverse();
            categories.reverse();
        }
        let Some((name, mut outcome)) = factors.pop().filter(|_| categories.len() <= 2) else {
            return Err(self.unusable("needs an outcome with two labels, or with numbers; add `family = \"ordinal\"` if its labels have an order, or list a count or a score under `continuous` in the plan"));
        };
        let default_family = if outcome.category.is_some() { Family::Logistic } else { Family::Linear };
        let family = family.unwrap_or(default_family);
        match (family, default_family) {
            (Family::Poisson, _) => (outcome.unit, outcome.centre) = (outcome.centre.max(1.0), 0.0),
            (Family::Cox, Family::Linear) => {}
            _ if family == default_family => {}
            _ => {
                return Err(self.unusable(format!(
                    "is {}, by its outcome's type; change `family`, or list the outcome under `continuous` or `categorical`",
                    default_family.name()
                )));
            }
        }
        Ok((family, name, outcome, categories))
    }

    /// A term for each of an ordinal outcome's `categories` but the lowest. Its coefficient is the log odds of reaching that category.
    fn cuts(&self, categories: &[usize]) -> Vec<Term> {
        let column = &self.schema.columns[self.columns[0]];
        let cut = |&category: &usize| {
            let name = format!("{INTERCEPT} >= {}", column.labels()?.get(category)?);
            Some(Term { name, factors: vec![Factor::indicator(0, category)], written: None })
        };
        categories.iter().skip(1).filter_map(cut).collect()
    }
}

impl Formula {
    /// The formula before the knots of its splines are known.
    pub(crate) fn new(regression: &Regression, schema: &Schema) -> Result<Self, Error> {
        Self::bind(regression, schema, false, &[])
    }

    /// The formula whose splines have these `knots`. If it `is_naive`, each gold column's surrogate stands in its place.
    pub(crate) fn bind(
        regression: &Regression,
        schema: &Schema,
        is_naive: bool,
        knots: &[Vec<f64>],
    ) -> Result<Self, Error> {
        regression.check_keys()?;
        let mut binder = Binder::new(regression, schema, is_naive, knots);
        let (family, mut name, outcome, outcome_categories) = binder.outcome()?;
        let mut event = None;
        if let Some(text) = &regression.event {
            let text = binder.event(text)?;
            (event, name) = (Some(binder.condition("event", &text)?), format!("{name} until {text}"));
        }
        let entry = binder.amount(&regression.entry)?.map(|entry| entry.position);
        if entry == Some(outcome.position) {
            return Err(
                binder.unusable("has its time for its `entry` too; name the column in which each row starts")
            );
        }
        let outcome_columns = binder.columns.len();
        let products =
            regression.terms.iter().map(|text| binder.product(text)).collect::<Result<Vec<_>, _>>()?;
        let cuts = if family == Family::Ordinal { binder.cuts(&outcome_categories) } else { Vec::new() };
        let terms = expand_products(cuts, &products).map_err(|problem| binder.unusable(problem))?;
        // What is known at entry may be a covariate, as the age at entry is.
        let is_of_outcome = |position: &usize| Some(*position) != entry;
        if terms.iter().any(|term| {
            term.written.is_some()
                && (0..outcome_columns).filter(is_of_outcome).any(|position| term.reads(position))
        }) {
            return Err(binder.unusable("has its outcome among its terms; remove it there"));
        }
        binder.check_references(&terms, &outcome)?;
        Ok(Self {
            exposure: binder.amount(&regression.exposure)?,
            weights: binder.amount(&regression.weights)?,
            condition: regression
                .condition
                .as_ref()
                .map(|text| binder.condition("where", text))
                .transpose()?,
            intercept: if regression.by_site || event.is_some() {
                Intercept::PerSite
            } else {
                Intercept::Shared
            },
            is_robust: regression.robust || regression.weights.is_some() || schema.patient().is_some(),
            columns: binder.columns,
            transforms: binder.transforms,
            written: regression.terms.clone(),
            terms,
            family,
            name,
            outcome_columns,
            outcome,
            outcome_categories,
            event,
            entry,
        })
    }
}
