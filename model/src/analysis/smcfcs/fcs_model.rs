//! What a chain's equations are, and the predictors that they share.

use std::ops::Range;

use super::equation::{ChainEquation, EquationTarget};
use crate::analysis::design::{Formula, categories_in_use};
use crate::data::{ColumnIndex, MnarShift, Scale, Schema};
use crate::disclosure::{Groups, Predictor};
use crate::math::glm::Family;
use crate::math::triangle;

/// The most numbers that one chain sends in a sweep. Columns beyond that keep the model's imputations.
const MAX_SUM_LENGTH: usize = 30_000;
/// A number is put on a scale on which these quantiles lie evenly.
const EVEN_QUANTILES: [f64; 3] = [0.05, 0.5, 0.95];

pub(super) enum VariableKind {
    Number(Scale),
    /// The categories in use.
    Categories(Vec<usize>),
}

/// A column as the equations see it.
pub(super) struct FcsVariable {
    pub(super) kind: VariableKind,
    /// The column's range among a row's predictors: its standardised value, or an indicator for each category but the
    /// first.
    pub(super) predictors: Range<usize>,
    /// 1 if its high values go missing, and −1 if its low ones do.
    pub(super) sign: Option<f64>,
}

/// A fully conditional specification: the columns that the chains use, and the predictors that their equations share.
///
/// A row's predictors are a 1; each variable's; the formula's terms, once more for each way in which their effects may
/// differ; and what the patient's other rows hold.
pub(crate) struct FcsModel<'a> {
    pub(crate) schema: &'a Schema,
    /// The substantive model. A selection model has none.
    pub(crate) formula: Option<&'a Formula>,
    /// The columns of the analysis, and then the auxiliaries.
    pub(crate) columns: Vec<ColumnIndex>,
    first_auxiliary: usize,
    pub(super) variables: Vec<FcsVariable>,
    /// The predictors that hold the terms: as they are; times the weight, if there is one; and for the rows outside
    /// `where`, if there is one.
    pub(super) terms: Range<usize>,
    /// The predictors that hold the outcome and the terms, on average over the patient's other rows.
    pub(super) context: Range<usize>,
}

impl FcsVariable {
    /// Writes a cell's predictors. A cell that does not apply counts as the mean, or as the first category.
    #[inline]
    pub(super) fn write(&self, cell: f32, predictors: &mut [f64]) {
        let slots = &mut predictors[self.predictors.clone()];
        match &self.kind {
            VariableKind::Number(scale) if cell.is_finite() && scale.spread > 0.0 => {
                slots[0] =
                    scale.standardise(f64::from(cell).clamp(scale.outlier_limits.0, scale.outlier_limits.1));
            }
            VariableKind::Number(_) => slots[0] = 0.0,
            VariableKind::Categories(categories) => slots
                .iter_mut()
                .zip(categories.iter().skip(1))
                .for_each(|(indicator, &category)| *indicator = f64::from(cell == category as f32)),
        }
    }
}

impl<'a> FcsModel<'a> {
    /// The `analysed` columns are the formula's, if there is one.
    pub(crate) fn new(
        schema: &'a Schema,
        formula: Option<&'a Formula>,
        [analysed, auxiliaries]: [&[ColumnIndex]; 2],
        departures: &[MnarShift],
    ) -> Self {
        let (columns, mut width) = ([analysed, auxiliaries].concat(), 1);
        let mut allot = |count: usize| {
            width += count;
            width - count..width
        };
        let variable = |&index: &ColumnIndex| {
            let (column, categories) = (&schema.columns[index], categories_in_use(&schema.columns[index]));
            let quantiles = || EVEN_QUANTILES.map(|share| column.quantile(share).unwrap_or(0.0));
            FcsVariable {
                predictors: allot(if column.is_continuous() {
                    1
                } else {
                    categories.len().saturating_sub(1)
                }),
                kind: column.scale().map_or(VariableKind::Categories(categories), |scale| {
                    VariableKind::Number(scale.symmetric(quantiles()))
                }),
                sign: departures
                    .iter()
                    .find(|departure| departure.column == index)
                    .and_then(|departure| departure.sign),
            }
        };
        let variables = columns.iter().map(variable).collect();
        let copies = |formula: &Formula| {
            1 + usize::from(formula.weights.is_some()) + usize::from(formula.condition.is_some())
        };
        let terms = allot(formula.map_or(0, |formula| formula.len() * copies(formula)));
        let context =
            allot(formula.filter(|_| schema.patient().is_some()).map_or(0, |formula| 1 + formula.len()));
        Self { schema, formula, columns, first_auxiliary: analysed.len(), variables, terms, context }
    }

    /// The number of a row's predictors.
    pub(super) fn width(&self) -> usize {
        self.context.end
    }

    pub(super) fn is_auxiliary(&self, position: usize) -> bool {
        position >= self.first_auxiliary
    }

    /// The number of columns that make up the outcome, which come first.
    pub(super) fn outcome_columns(&self) -> usize {
        self.formula.map_or(0, |formula| formula.outcome_columns)
    }

    /// Whether a chain can say anything of a column's missing values. An exposure, a weight and a survival time are
    /// taken as given.
    pub(super) fn may_draw(&self, position: usize) -> bool {
        let is_given = |formula: &Formula| {
            (formula.family == Family::Cox && position < formula.outcome_columns)
                || formula.exposure.iter().chain(&formula.weights).any(|amount| amount.position == position)
        };
        self.columns.get(position).is_some_and(|&column| self.schema.columns[column].varies())
            && !self.formula.is_some_and(is_given)
    }

    /// Whether the columns at these positions can be redrawn together: each may be, none comes twice, and the sums are
    /// not too long.
    pub(super) fn can_draw(&self, drawn: &[usize]) -> bool {
        let is_sound =
            |(nth, position): (usize, &usize)| self.may_draw(*position) && !drawn[..nth].contains(position);
        let size = |equation: &ChainEquation| triangle(equation.predictors.len() + 1);
        drawn.iter().enumerate().all(is_sound)
            && self.equations(drawn).iter().map(size).sum::<usize>() <= MAX_SUM_LENGTH
    }

    /// Whether the rows outside `where` take part, because an imputation may move a row across it.
    pub(super) fn spans_condition(&self, drawn: &[usize]) -> bool {
        self.formula
            .iter()
            .flat_map(|formula| &formula.condition)
            .any(|condition| condition.positions.iter().any(|position| drawn.contains(position)))
    }

    /// The equations that redraw the columns at these positions. That of the outcome comes first, if there is one.
    pub(super) fn equations(&self, drawn: &[usize]) -> Vec<ChainEquation> {
        let covariates = |is_wanted: &dyn Fn(usize) -> bool| {
            let positions =
                (self.outcome_columns()..self.variables.len()).filter(|&position| is_wanted(position));
            Vec::from_iter(positions.flat_map(|position| self.variables[position].predictors.clone()))
        };
        let mut equations: Vec<ChainEquation> = Vec::new();
        let mut add = |target, family, predictors: Vec<usize>, firm_priors: usize| {
            let predictors = [0].into_iter().chain(predictors).collect();
            equations.push(ChainEquation::after(equations.last(), target, family, predictors, firm_priors));
        };
        if let Some(formula) = self.formula.filter(|_| !drawn.is_empty()) {
            let is_a_term = |position| {
                formula.terms.iter().flat_map(|term| &term.factors).any(|factor| factor.position == position)
            };
            let unused =
                if formula.condition.is_some() && !self.spans_condition(drawn) { formula.len() } else { 0 };
            let others = covariates(&|position| !is_a_term(position));
            let term_predictors = (self.terms.start + 1..self.terms.end - unused).chain(self.context.clone());
            add(
                EquationTarget::Outcome,
                formula.family,
                term_predictors.chain(others.iter().copied()).collect(),
                others.len(),
            );
        }
        for &position in drawn {
            let variable = &self.variables[position];
            let others =
                || covariates(&|other| other != position).into_iter().chain(self.context.clone()).collect();
            match &variable.kind {
                _ if position < self.outcome_columns() => {}
                VariableKind::Number(_) => add(EquationTarget::Number(position), Family::Linear, others(), 0),
                VariableKind::Categories(categories) => (1..categories.len()).for_each(|rank| {
                    add(EquationTarget::Category(position, rank), Family::Logistic, others(), 0)
                }),
            }
            if variable.sign.is_some() {
                add(
                    EquationTarget::Missingness(position),
                    Family::Logistic,
                    variable.predictors.clone().collect(),
                    0,
                );
            }
        }
        for equation in &mut equations {
            match equation.target {
                EquationTarget::Missingness(position) => equation.sign = self.variables[position].sign,
                EquationTarget::Outcome => {
                    equation.min_dispersion = self.formula.map_or(1.0, Formula::dispersion)
                }
                _ => {}
            }
        }
        equations
    }

    /// The groups of patients that each of these `equations` sets apart.
    pub(super) fn groups(&self, equations: &[ChainEquation]) -> Vec<Groups> {
        let mut all = Vec::from_iter(
            (0..self.width())
                .map(|key| Predictor { number: (key > 0).then_some(key), ..Predictor::default() }),
        );
        for (position, variable) in self.variables.iter().enumerate() {
            let VariableKind::Categories(categories) = &variable.kind else { continue };
            for (predictor, &category) in variable.predictors.clone().zip(categories.iter().skip(1)) {
                all[predictor] = Predictor { number: None, categories: [(position, category)].into() };
            }
        }
        if let Some(formula) = self.formula {
            for (nth, term) in formula.predictors().into_iter().enumerate() {
                let mut term = Predictor { number: term.number.map(|key| self.terms.start + key), ..term };
                all[self.terms.start + nth] = term.clone();
                if formula.condition.is_some() {
                    // Being outside `where` is a category of a column beyond the last.
                    term.categories.insert(self.variables.len(), 1);
                    all[self.terms.end - formula.len() + nth] = term;
                }
            }
        }
        let groups = |equation: &ChainEquation| {
            Groups::new(equation.predictors.iter().map(|&predictor| all[predictor].clone()).collect())
        };
        equations.iter().map(groups).collect()
    }

    /// Writes the predictors that come of the formula's terms.
    #[inline]
    pub(super) fn write_terms(&self, cells: &[f32], predictors: &mut [f64]) {
        let Some(formula) = self.formula else { return };
        let (terms, copies) = predictors[self.terms.clone()].split_at_mut(formula.len());
        formula.write_terms(cells, terms);
        let weight = formula.weights.as_ref().map(|weights| weights.value(cells) - 1.0);
        let outside = formula.condition.as_ref().map(|_| f64::from(formula.selects(cells) != Some(true)));
        for (copy, factor) in copies.chunks_exact_mut(terms.len()).zip(weight.into_iter().chain(outside)) {
            copy.iter_mut().zip(&*terms).for_each(|(predictor, term)| *predictor = factor * term);
        }
    }

    /// Writes all of a row's predictors but the context.
    pub(super) fn write(&self, cells: &[f32], predictors: &mut [f64]) {
        predictors[0] = 1.0;
        self.variables.iter().zip(cells).for_each(|(variable, &cell)| variable.write(cell, predictors));
        self.write_terms(cells, predictors);
    }
}
