//! A planned regression, bound to a schema's columns.
//!
//! It reads a row as the cells of its own `columns`, in which a column is known by its place.

use nalgebra::{DMatrix, DVector};

use super::design::{Design, Intercept, Observation};
use super::sample::{Cells, Sample};
use super::terms::{self, Factor, Product, Term, labels_in_use};
use crate::data::{Column, ColumnIndex, Condition, Patients, Schema};
use crate::error::Error;
use crate::math::glm::Family;
use crate::settings::Regression;
use crate::sums::RowSet;

/// A condition, with the places of its columns.
#[derive(Clone)]
pub(super) struct Test {
    condition: Condition,
    pub(super) places: Vec<usize>,
}

#[derive(Clone)]
pub(crate) struct Formula {
    pub(crate) family: Family,
    /// The outcome's.
    pub(crate) name: String,
    /// Those of the outcome come first.
    pub(crate) columns: Vec<ColumnIndex>,
    /// How many they are.
    pub(super) responses: usize,
    /// For a Cox regression, the time.
    pub(super) outcome: Factor,
    event: Option<Test>,
    pub(super) exposure: Option<Factor>,
    pub(super) weights: Option<Factor>,
    pub(super) condition: Option<Test>,
    /// The intercept first.
    pub(super) terms: Vec<Term>,
    pub(super) intercept: Intercept,
    pub(crate) is_robust: bool,
}

/// Finds the columns of a regression, and gives each a place.
struct Binder<'s> {
    regression: &'s Regression,
    schema: &'s Schema,
    is_naive: bool,
    columns: Vec<ColumnIndex>,
}

impl<'s> Binder<'s> {
    fn unusable(&self, problem: impl AsRef<str>) -> Error {
        Error::Unusable(format!("the regression of {:?} {}", self.regression.outcome, problem.as_ref()))
    }

    fn place(&mut self, column: ColumnIndex) -> usize {
        self.columns.iter().position(|&own| own == column).unwrap_or_else(|| {
            self.columns.push(column);
            self.columns.len() - 1
        })
    }

    fn stand_in(&self, column: ColumnIndex) -> ColumnIndex {
        self.schema.surrogate_of(column).filter(|_| self.is_naive).unwrap_or(column)
    }

    fn column(&mut self, name: &str) -> Result<(usize, &'s Column), Error> {
        let named = self.schema.find(name).ok_or_else(|| {
            self.unusable(format!(
                "names {name:?}, which no site offers as a modelled column; correct it in the plan"
            ))
        })?;
        let (index, schema) = (self.stand_in(named), self.schema);
        let column = &schema.columns[index];
        if !column.is_continuous() && labels_in_use(column).len() < 2 {
            return Err(self.unusable(format!(
                "names {:?}, which has only one label; remove it from the plan",
                column.name
            )));
        }
        Ok((self.place(index), column))
    }

    /// `None` if the column has more than two labels.
    fn factor(&mut self, name: &str) -> Result<Option<(String, Factor)>, Error> {
        let (place, column) = self.column(name)?;
        Ok(<[_; 1]>::try_from(Factor::all(place, column, 1, 1)).ok().map(|[own]| own))
    }

    /// A column that only counts by its size, in units of its mean.
    fn amount(&mut self, name: &Option<String>) -> Result<Option<Factor>, Error> {
        let Some(name) = name else { return Ok(None) };
        let Some((_, mut own)) = self.factor(name)?.filter(|own| own.1.label.is_none()) else {
            return Err(
                self.unusable(format!("needs numbers in {name:?}; list it under `continuous` in the plan"))
            );
        };
        (own.unit, own.centre) = (if own.centre > 0.0 { own.centre } else { 1.0 }, 0.0);
        Ok(Some(own))
    }

    fn test(&mut self, key: &str, text: &str) -> Result<Test, Error> {
        let condition = Condition::new(text, &self.regression.place_of(key), self.schema)?;
        let mut places = Vec::new();
        for &named in &condition.columns {
            let (own, other) = (&self.schema.columns[named], &self.schema.columns[self.stand_in(named)]);
            if own.labels() != other.labels() {
                return Err(self.unusable(format!(
                    "has a condition on {:?}, whose surrogate has other labels",
                    own.name
                )));
            }
            places.push(self.place(self.stand_in(named)));
        }
        Ok(Test { condition, places })
    }

    /// The text of the condition that an event took place.
    fn event(&self, text: &str) -> Result<String, Error> {
        let Some(column) = self.schema.find(text).map(|own| &self.schema.columns[own]) else {
            return Ok(text.into());
        };
        match (column.labels(), &labels_in_use(column)[..]) {
            (Some(labels), &[_, later]) => Ok(Condition::spelled(&column.name, &labels[later])),
            _ => Err(self.unusable(format!(
                "needs two labels in {text:?}; or say what marks an event, as in event = \"{}\"",
                Condition::spelled(&column.name, "1")
            ))),
        }
    }

    fn product(&mut self, text: &str) -> Result<Product<'s>, Error> {
        let parts = match self.schema.find(text) {
            Some(_) => vec![(text.to_owned(), 1)],
            None => terms::parse(text).map_err(|problem| self.unusable(problem))?,
        };
        let mut product = Product::new();
        for (name, power) in parts {
            let (place, column) = self.column(&name)?;
            if product.iter().any(|own| own.0 == place) {
                return Err(self.unusable(format!(
                    "has {name:?} twice in the term {text:?}; write a power, as in \"{name}^2\""
                )));
            }
            if power > 1 && !column.is_continuous() {
                return Err(self.unusable(format!(
                    "has a power of {name:?}, which holds labels; list it under `continuous` in the plan"
                )));
            }
            product.push((place, column, power));
        }
        Ok(product)
    }
}

impl Test {
    fn holds(&self, cells: &[f32]) -> Option<bool> {
        self.condition.holds(self.places.iter().map(|&place| cells[place]))
    }
}

impl Formula {
    pub(crate) fn new(regression: &Regression, schema: &Schema) -> Result<Self, Error> {
        Self::bind(Binder { regression, schema, is_naive: false, columns: Vec::new() })
    }

    /// With each gold column's surrogate in its place.
    pub(super) fn naive(regression: &Regression, schema: &Schema) -> Result<Self, Error> {
        Self::bind(Binder { regression, schema, is_naive: true, columns: Vec::new() })
    }

    fn bind(mut binder: Binder) -> Result<Self, Error> {
        let Binder { regression, schema, .. } = binder;
        regression.check()?;
        let Some((mut name, mut outcome)) = binder.factor(&regression.outcome)? else {
            return Err(binder.unusable("needs an outcome with two labels, or with numbers; list a count or a score under `continuous` in the plan"));
        };
        let by_type = if outcome.label.is_some() { Family::Logistic } else { Family::Linear };
        let family = regression.family.unwrap_or(by_type);
        match (family, by_type) {
            (Family::Poisson, _) => (outcome.unit, outcome.centre) = (outcome.centre.max(1.0), 0.0),
            (Family::Cox, Family::Linear) => {}
            _ if family == by_type => {}
            _ => {
                return Err(binder.unusable(format!(
                    "is {}, by its outcome's type; change `family`, or list the outcome under `continuous` or `categorical`",
                    by_type.name()
                )));
            }
        }
        let mut event = None;
        if let Some(text) = &regression.event {
            let text = binder.event(text)?;
            (event, name) = (Some(binder.test("event", &text)?), format!("{name} until {text}"));
        }
        let responses = binder.columns.len();
        let products =
            regression.terms.iter().map(|text| binder.product(text)).collect::<Result<Vec<_>, _>>()?;
        if products.iter().flatten().any(|own| own.0 < responses) {
            return Err(binder.unusable("has its outcome among its terms; remove it there"));
        }
        Ok(Self {
            terms: terms::expand(&products).map_err(|problem| binder.unusable(problem))?,
            exposure: binder.amount(&regression.exposure)?,
            weights: binder.amount(&regression.weights)?,
            condition: regression.condition.as_ref().map(|text| binder.test("where", text)).transpose()?,
            intercept: if regression.by_site || event.is_some() { Intercept::Own } else { Intercept::Shared },
            is_robust: regression.robust || regression.weights.is_some() || schema.patient().is_some(),
            columns: binder.columns,
            family,
            name,
            responses,
            outcome,
            event,
        })
    }

    /// The same with an intercept for each site, unless it has those.
    pub(super) fn by_site(&self) -> Option<Self> {
        (!self.is_by_site()).then(|| Self { intercept: Intercept::Own, ..self.clone() })
    }

    pub(crate) fn is_by_site(&self) -> bool {
        self.intercept == Intercept::Own
    }

    /// With the intercept.
    pub(crate) fn len(&self) -> usize {
        self.terms.len()
    }

    /// Whether a row meets `where`; `None` if that depends on a gap.
    pub(super) fn selects(&self, cells: &[f32]) -> Option<bool> {
        self.condition.as_ref().map_or(Some(true), |own| own.holds(cells))
    }

    /// The variance that the family gives the scaled outcome, over that which it would give the outcome itself.
    pub(super) fn dispersion(&self) -> f64 {
        if self.family == Family::Poisson { self.outcome.unit.recip() } else { 1.0 }
    }

    /// The scaled outcome, or whether there was an event; `None` if that is missing.
    pub(super) fn response(&self, cells: &[f32]) -> Option<f64> {
        let outcome = Some(self.outcome.value(cells)).filter(|own| own.is_finite())?;
        self.event.as_ref().map_or(Some(outcome), |event| event.holds(cells).map(f64::from))
    }

    /// `None` if something is missing, or is out of range as a negative count is.
    pub(super) fn observe(&self, cells: &[f32]) -> Option<Observation> {
        let amount = |own: &Option<Factor>| {
            own.as_ref()
                .map_or(Some(1.0), |own| Some(own.value(cells)).filter(|&own| own > 0.0 && own.is_finite()))
        };
        let outcome = self.response(cells).filter(|&own| own >= 0.0 || self.family != Family::Poisson)?;
        let is_whole =
            self.terms.iter().flat_map(|term| &term.factors).all(|own| cells[own.place].is_finite());
        let time = if self.event.is_some() { self.outcome.value(cells) } else { amount(&self.exposure)? };
        is_whole.then_some(Observation { outcome, time, weight: amount(&self.weights)? })
    }

    pub(super) fn usable_rows(&self, cells: &Cells) -> RowSet {
        cells.rows_where(|row| self.observe(row).is_some() && self.selects(row) == Some(true))
    }

    pub(super) fn write_terms(&self, cells: &[f32], terms: &mut [f64]) {
        terms.iter_mut().zip(&self.terms).for_each(|(value, term)| *value = term.value(cells));
    }

    /// A fit's coefficients and their variances, in the columns' own units.
    pub(super) fn in_own_units(&self, coefficients: &[f64], covariance: &DMatrix<f64>) -> [DVector<f64>; 2] {
        let (unit, centre) = match self.family {
            Family::Linear => (self.outcome.unit, self.outcome.centre),
            Family::Poisson => (1.0, (self.outcome.unit / self.exposure.map_or(1.0, |own| own.unit)).ln()),
            Family::Logistic | Family::Cox => (1.0, 0.0),
        };
        let restore = terms::restoring(&self.terms) * unit;
        let mut coefficients = &restore * DVector::from_column_slice(coefficients);
        coefficients[0] += centre;
        [coefficients, (&restore * covariance * restore.transpose()).diagonal()]
    }

    /// That of some `rows` as they were recorded.
    pub(super) fn recorded_design(&self, sample: &Sample, rows: &RowSet) -> Design {
        self.design(rows.ones().map(|row| (row, sample.recorded.row(row), 1.0)), &sample.patients)
    }

    /// `rows` gives each row's number, its cells, and a further factor of its weight.
    pub(super) fn design<'c>(
        &self,
        rows: impl Iterator<Item = (usize, &'c [f32], f64)>,
        patients: &Patients,
    ) -> Design {
        let (mut numbers, mut observations, mut terms) = (Vec::new(), Vec::new(), Vec::new());
        for (row, cells, factor) in rows {
            let Some(own) = self.observe(cells) else { continue };
            numbers.push(row);
            observations.push(Observation { weight: own.weight * factor, ..own });
            terms.extend(self.terms.iter().map(|term| term.value(cells)));
        }
        let terms = DMatrix::from_vec(self.len(), numbers.len(), terms);
        Design { family: self.family, rows: numbers, patients: patients.clone(), terms, observations }
    }
}
