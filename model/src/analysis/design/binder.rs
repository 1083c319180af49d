//! Finding the columns, expressions and products that a planned regression names.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::formula::BoundCondition;
use super::syntax::{WrittenFactor, parse_term};
use super::terms::{Factor, Term, Variable, categories_in_use};
use super::transform::Transform;
use crate::data::{Column, ColumnIndex, Schema, name_key};
use crate::error::Error;
use crate::rules::{Calculation, Condition};
use crate::settings::Regression;

/// Finds the columns of a regression, and gives each a position.
pub(super) struct Binder<'s> {
    pub(super) regression: &'s Regression,
    pub(super) schema: &'s Schema,
    is_naive: bool,
    /// The knots of each spline in turn, as far as they are known.
    knots: &'s [Vec<f64>],
    pub(super) columns: Vec<ColumnIndex>,
    pub(super) transforms: Vec<Arc<Transform>>,
}

impl<'s> Binder<'s> {
    pub(super) fn new(
        regression: &'s Regression,
        schema: &'s Schema,
        is_naive: bool,
        knots: &'s [Vec<f64>],
    ) -> Self {
        Self { regression, schema, is_naive, knots, columns: Vec::new(), transforms: Vec::new() }
    }

    pub(super) fn unusable(&self, problem: impl AsRef<str>) -> Error {
        Error::Unusable(format!("the regression of {:?} {}", self.regression.outcome, problem.as_ref()))
    }

    /// The position of a `column`, which is added if it is new.
    fn position(&mut self, column: ColumnIndex) -> usize {
        self.columns.iter().position(|&bound| bound == column).unwrap_or_else(|| {
            self.columns.push(column);
            self.columns.len() - 1
        })
    }

    /// The column that the regression reads: in a naive fit, a gold column's surrogate, or a true value's first reading.
    fn stand_in(&self, column: ColumnIndex) -> ColumnIndex {
        self.schema.stand_in(column).filter(|_| self.is_naive).unwrap_or(column)
    }

    pub(super) fn column(&mut self, name: &str) -> Result<(usize, &'s Column), Error> {
        let named = self.schema.find(name).ok_or_else(|| {
            self.unusable(format!(
                "names {name:?}, which no site offers as a modelled column; correct that name"
            ))
        })?;
        let (index, schema) = (self.stand_in(named), self.schema);
        let column = &schema.columns[index];
        if !column.is_continuous() && categories_in_use(column).len() < 2 {
            return Err(self.unusable(format!(
                "names {:?}, which has only one label; remove it from the plan",
                column.name
            )));
        }
        Ok((self.position(index), column))
    }

    /// The factor of an exposure, a weight or a time of entry, which counts only by its size. Its unit is the column's mean.
    pub(super) fn amount(&mut self, name: &Option<String>) -> Result<Option<Factor>, Error> {
        let Some(name) = name else { return Ok(None) };
        let (position, column) = self.column(name)?;
        let scale = column.scale().ok_or_else(|| {
            self.unusable(format!("needs numbers in {name:?}; list it under `continuous` in the plan"))
        })?;
        Ok(Some(Factor::number(position, 0.0, if scale.mean > 0.0 { scale.mean } else { 1.0 })))
    }

    /// The positions of the `columns` that an expression reads.
    fn positions(&mut self, columns: &[ColumnIndex]) -> Result<Vec<usize>, Error> {
        let position = |&named: &ColumnIndex| {
            let (column, stand_in) =
                (&self.schema.columns[named], &self.schema.columns[self.stand_in(named)]);
            match column.labels() == stand_in.labels() {
                true => Ok(self.position(self.stand_in(named))),
                false => Err(self.unusable(format!(
                    "has an expression of {:?}, whose surrogate has other labels",
                    column.name
                ))),
            }
        };
        columns.iter().map(position).collect()
    }

    /// Binds the condition that the plan gives under a `key`.
    pub(super) fn condition(&mut self, key: &str, text: &str) -> Result<BoundCondition, Error> {
        let condition = Condition::new(text, &self.regression.place_of(key), self.schema)?;
        Ok(BoundCondition { positions: self.positions(condition.columns())?, condition })
    }

    /// The category of a column that the plan makes its reference. `named` is the column as the plan has it, for which this one may stand in.
    pub(super) fn reference(&self, named: &str, column: &Column) -> Result<Option<usize>, Error> {
        let mut references = self.regression.reference.iter();
        let Some((_, label)) = references.find(|(name, _)| name_key(name) == name_key(named)) else {
            return Ok(None);
        };
        let category = column.place_of(label).filter(|category| categories_in_use(column).contains(category));
        match (category, column.labels()) {
            (None, Some(labels)) if name_key(&column.name) == name_key(named) => Err(self.unusable(format!(
                "has the `reference` {label:?} for {named:?}, which is none of its common categories; choose among {:?}",
                Vec::from_iter(categories_in_use(column).into_iter().map(|category| &labels[category]))
            ))),
            _ => Ok(category),
        }
    }

    /// Binds an expression, or with `degrees` a spline in it. One that the formula has already is shared.
    fn transform(&mut self, text: &str, degrees: Option<usize>) -> Result<Arc<Transform>, Error> {
        let place = self.regression.place_of(text);
        let calculation = match self.schema.find(text) {
            Some(_) => Calculation::of_column(text, &place, self.schema)?,
            None => Calculation::new(text, &place, self.schema)?,
        };
        if calculation.columns.is_empty() {
            return Err(self.unusable(format!("has the term {text:?}, which names no column; remove it")));
        }
        let is_same = |known: &&Arc<Transform>| {
            written_alike(&known.variable, text) && known.degrees == degrees.unwrap_or(1)
        };
        if let Some(known) = self.transforms.iter().find(is_same) {
            return Ok(known.clone());
        }
        let positions = self.positions(&calculation.columns)?;
        let columns =
            Vec::from_iter(positions.iter().map(|&position| &self.schema.columns[self.columns[position]]));
        let mut transform = Transform::new(text, self.transforms.len(), calculation, (&columns, positions));
        if let Some(degrees) = degrees {
            transform = transform.spline(
                degrees,
                self.knots.get(self.transforms.iter().filter(|known| known.is_spline()).count()),
            );
        }
        let transform = Arc::new(transform);
        self.transforms.push(transform.clone());
        Ok(transform)
    }

    fn variable(&mut self, factor: WrittenFactor) -> Result<Variable<'s>, Error> {
        let (name, power) = match factor {
            WrittenFactor::Expression(text) => return self.transform(&text, None).map(Variable::Transform),
            WrittenFactor::Spline(text, degrees) => {
                return self.transform(&text, Some(degrees)).map(Variable::Transform);
            }
            WrittenFactor::Column(name, power) => (name, power),
        };
        let (position, column) = self.column(&name)?;
        if power > 1 && !column.is_continuous() {
            return Err(self.unusable(format!(
                "has a power of {name:?}, which holds labels; list it under `continuous` in the plan"
            )));
        }
        Ok(Variable::Column { position, column, power, reference: self.reference(&name, column)? })
    }

    pub(super) fn product(&mut self, text: &str) -> Result<Vec<Variable<'s>>, Error> {
        let factors = parse_term(text, |name| self.schema.find(name).is_some())
            .map_err(|problem| self.unusable(problem))?;
        let product =
            factors.into_iter().map(|factor| self.variable(factor)).collect::<Result<Vec<_>, _>>()?;
        match BTreeSet::from_iter(product.iter().map(|variable| variable.key().0)).len() == product.len() {
            true => Ok(product),
            false => Err(self.unusable(format!(
                "has a factor twice in the term {text:?}; write a power, as in \"age^2\""
            ))),
        }
    }

    /// Fails if the plan gives a reference for a column that has no use for one.
    pub(super) fn check_references(&self, terms: &[Term], outcome: &Factor) -> Result<(), Error> {
        let has_indicator = |column: ColumnIndex| {
            let mut factors = terms
                .iter()
                .filter(|term| term.written.is_some())
                .flat_map(|term| &term.factors)
                .chain([outcome]);
            factors.any(|factor| factor.category.is_some() && self.columns[factor.position] == column)
        };
        let is_idle = |name: &&String| !self.is_naive && !self.schema.find(name).is_some_and(has_indicator);
        self.regression.reference.keys().find(is_idle).map_or(Ok(()), |name| {
            Err(self.unusable(format!(
                "has a `reference` for {name:?}, which is no categorical term of it; correct or remove that"
            )))
        })
    }
}

/// Whether two terms or expressions differ only in spaces and in case.
pub(super) fn written_alike(one: &str, other: &str) -> bool {
    let [one, other] = [one, other].map(|text| name_key(text).replace([' ', '`'], ""));
    one == other
}
