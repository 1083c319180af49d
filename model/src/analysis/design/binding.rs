//! Binding a planned regression to a schema's columns, or saying why it cannot be fitted.

use super::formula::{BoundCondition, Formula};
use super::matrix::Intercept;
use super::terms::{Factor, Product, categories_in_use, expand_products, parse_product};
use crate::data::{Column, ColumnIndex, Schema};
use crate::error::Error;
use crate::math::glm::Family;
use crate::rules::Condition;
use crate::settings::Regression;

/// Finds the columns of a regression, and gives each a position.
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

    fn column(&mut self, name: &str) -> Result<(usize, &'s Column), Error> {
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

    /// The single factor of a column, with its name; `None` if the column has more than two categories.
    fn factor(&mut self, name: &str) -> Result<Option<(String, Factor)>, Error> {
        let (position, column) = self.column(name)?;
        Ok(<[_; 1]>::try_from(Factor::all(position, column, 1, 1)).ok().map(|[only]| only))
    }

    /// The factor of an exposure or a weight, which counts only by its size. Its unit is the column's mean.
    fn amount(&mut self, name: &Option<String>) -> Result<Option<Factor>, Error> {
        let Some(name) = name else { return Ok(None) };
        let Some((_, mut factor)) = self.factor(name)?.filter(|(_, factor)| factor.category.is_none()) else {
            return Err(
                self.unusable(format!("needs numbers in {name:?}; list it under `continuous` in the plan"))
            );
        };
        (factor.unit, factor.centre) = (if factor.centre > 0.0 { factor.centre } else { 1.0 }, 0.0);
        Ok(Some(factor))
    }

    /// Binds the condition that the plan gives under a `key`.
    fn condition(&mut self, key: &str, text: &str) -> Result<BoundCondition, Error> {
        let condition = Condition::new(text, &self.regression.place_of(key), self.schema)?;
        let mut positions = Vec::new();
        for &named in &condition.columns {
            let (column, stand_in) =
                (&self.schema.columns[named], &self.schema.columns[self.stand_in(named)]);
            if column.labels() != stand_in.labels() {
                return Err(self.unusable(format!(
                    "has a condition on {:?}, whose surrogate has other labels",
                    column.name
                )));
            }
            positions.push(self.position(self.stand_in(named)));
        }
        Ok(BoundCondition { condition, positions })
    }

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

    fn product(&mut self, text: &str) -> Result<Product<'s>, Error> {
        let parts = match self.schema.find(text) {
            Some(_) => vec![(text.to_owned(), 1)],
            None => parse_product(text).map_err(|problem| self.unusable(problem))?,
        };
        let mut product = Product::new();
        for (name, power) in parts {
            let (position, column) = self.column(&name)?;
            if product.iter().any(|&(earlier, ..)| earlier == position) {
                return Err(self.unusable(format!(
                    "has {name:?} twice in the term {text:?}; write a power, as in \"{name}^2\""
                )));
            }
            if power > 1 && !column.is_continuous() {
                return Err(self.unusable(format!(
                    "has a power of {name:?}, which holds labels; list it under `continuous` in the plan"
                )));
            }
            product.push((position, column, power));
        }
        Ok(product)
    }
}

impl Formula {
    pub(crate) fn new(regression: &Regression, schema: &Schema) -> Result<Self, Error> {
        Self::bind(Binder { regression, schema, is_naive: false, columns: Vec::new() })
    }

    /// The formula with each gold column's surrogate in its place.
    pub(crate) fn naive(regression: &Regression, schema: &Schema) -> Result<Self, Error> {
        Self::bind(Binder { regression, schema, is_naive: true, columns: Vec::new() })
    }

    fn bind(mut binder: Binder) -> Result<Self, Error> {
        let Binder { regression, schema, .. } = binder;
        regression.check()?;
        let Some((mut name, mut outcome)) = binder.factor(&regression.outcome)? else {
            return Err(binder.unusable("needs an outcome with two labels, or with numbers; list a count or a score under `continuous` in the plan"));
        };
        let default_family = if outcome.category.is_some() { Family::Logistic } else { Family::Linear };
        let family = regression.family.unwrap_or(default_family);
        match (family, default_family) {
            (Family::Poisson, _) => (outcome.unit, outcome.centre) = (outcome.centre.max(1.0), 0.0),
            (Family::Cox, Family::Linear) => {}
            _ if family == default_family => {}
            _ => {
                return Err(binder.unusable(format!(
                    "is {}, by its outcome's type; change `family`, or list the outcome under `continuous` or `categorical`",
                    default_family.name()
                )));
            }
        }
        let mut event = None;
        if let Some(text) = &regression.event {
            let text = binder.event(text)?;
            (event, name) = (Some(binder.condition("event", &text)?), format!("{name} until {text}"));
        }
        let outcome_columns = binder.columns.len();
        let products =
            regression.terms.iter().map(|text| binder.product(text)).collect::<Result<Vec<_>, _>>()?;
        if products.iter().flatten().any(|&(position, ..)| position < outcome_columns) {
            return Err(binder.unusable("has its outcome among its terms; remove it there"));
        }
        Ok(Self {
            terms: expand_products(&products).map_err(|problem| binder.unusable(problem))?,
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
            family,
            name,
            outcome_columns,
            outcome,
            event,
        })
    }
}
