//! A regression's columns as numbers, centred and scaled so that fixed-point sums keep their digits.

use crate::data::{Column, ColumnIndex, Kind, Schema, name_key};
use crate::error::Error;
use crate::math::glm::Family;
use crate::settings::Regression;

/// The information matrix has the square of this.
const MOST_TERMS: usize = 100;

/// `(cell − centre) / unit`, or for a label whether the cell holds it.
pub(crate) struct Term {
    pub(crate) name: String,
    pub(crate) column: ColumnIndex,
    label: Option<usize>,
    pub(super) centre: f64,
    pub(super) unit: f64,
}

pub(crate) struct Formula {
    pub(crate) family: Family,
    pub(crate) outcome: Term,
    /// Without the intercept.
    pub(crate) terms: Vec<Term>,
}

impl Term {
    /// One for a column of numbers, and one for each label in use but the first.
    fn all(index: ColumnIndex, column: &Column) -> Vec<Self> {
        let term = |name, label, centre, unit| Self { name, column: index, label, centre, unit };
        match &column.kind {
            Kind::Continuous(scale) => vec![term(
                column.name.clone(),
                None,
                scale.mean,
                Some(scale.unit()).filter(|&unit| unit > 0.0).unwrap_or(1.0),
            )],
            Kind::Categorical { labels, shares } => {
                let labels = labels.iter().enumerate();
                // Before the rows are counted, any label may be in use.
                let used = labels.filter(|&(label, _)| shares[label] > 0.0 || !column.is_recorded());
                used.skip(1)
                    .map(|(label, text)| term(format!("{} = {text}", column.name), Some(label), 0.0, 1.0))
                    .collect()
            }
        }
    }

    pub(super) fn is_label(&self) -> bool {
        self.label.is_some()
    }

    /// NaN for a gap.
    fn value(&self, cell: &impl Fn(ColumnIndex) -> f64) -> f64 {
        match (cell(self.column), self.label) {
            (cell, Some(label)) if !cell.is_nan() => f64::from(cell as usize == label),
            (cell, _) => (cell - self.centre) / self.unit,
        }
    }
}

impl Formula {
    /// A naive formula has each gold column's surrogate in its place.
    pub(crate) fn new(regression: &Regression, schema: &Schema, is_naive: bool) -> Result<Self, Error> {
        let unusable = |problem: String| {
            Error::Unusable(format!("the regression of {:?} {problem}", regression.outcome))
        };
        let terms_of = |name: &String| {
            let named = schema.columns.position(|column| name_key(&column.name) == name_key(name));
            let named = named.ok_or_else(|| {
                unusable(format!(
                    "names {name:?}, which no site offers as a modelled column; correct it in the plan"
                ))
            })?;
            let column = schema.surrogate_of(named).filter(|_| is_naive).unwrap_or(named);
            match Term::all(column, &schema.columns[column]) {
                terms if terms.is_empty() => Err(unusable(format!(
                    "names {:?}, which has only one label; remove it from the plan",
                    schema.columns[column].name
                ))),
                terms => Ok(terms),
            }
        };
        let Ok([outcome]) = <[Term; 1]>::try_from(terms_of(&regression.outcome)?) else {
            return Err(unusable("needs an outcome with two labels, or with numbers; list a count or a score under `continuous` in the plan".into()));
        };
        let family = if outcome.label.is_some() { Family::Logistic } else { Family::Linear };
        if regression.family.is_some_and(|given| given != family) {
            return Err(unusable(format!(
                "is {}, by its outcome's type; change `family`, or list the outcome under `continuous` or `categorical`",
                family.name()
            )));
        }
        let terms: Vec<Term> = regression
            .terms
            .iter()
            .map(terms_of)
            .collect::<Result<Vec<_>, _>>()?
            .into_iter()
            .flatten()
            .collect();
        if terms.len() > MOST_TERMS {
            return Err(unusable(format!(
                "has more than {MOST_TERMS} terms, counting each label; use fewer"
            )));
        }
        if terms.iter().any(|term| term.column == outcome.column) {
            return Err(unusable("has its outcome among its terms; remove it there".into()));
        }
        Ok(Self { family, outcome, terms })
    }

    /// Writes a row's terms, the intercept first, and returns its outcome.
    pub(super) fn observe(&self, cell: impl Fn(ColumnIndex) -> f64, terms: &mut [f64]) -> f64 {
        terms[0] = 1.0;
        terms[1..].iter_mut().zip(&self.terms).for_each(|(value, term)| *value = term.value(&cell));
        self.outcome.value(&cell)
    }

    /// The outcome's, and then each term's once.
    pub(crate) fn columns(&self) -> Vec<ColumnIndex> {
        let mut columns =
            Vec::from_iter([&self.outcome].into_iter().chain(&self.terms).map(|term| term.column));
        columns.dedup();
        columns
    }

    /// With the intercept.
    pub(crate) fn len(&self) -> usize {
        1 + self.terms.len()
    }

    pub(super) fn name(&self, at: usize) -> &str {
        at.checked_sub(1).map_or("(intercept)", |at| &self.terms[at].name)
    }
}
