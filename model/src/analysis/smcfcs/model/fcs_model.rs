//! The columns that a chain uses, and the predictors that its equations share.

use std::ops::Range;

use super::equation::EquationTarget;
use super::variable::{FcsVariable, Scaling, VariableKind};
use crate::analysis::design::{Factor, Formula};
use crate::analysis::frame::{AnalysisFrame, MissingCell};
use crate::data::{ColumnIndex, MnarShift, RowSet, Schema};
use crate::disclosure::Predictor;
use crate::math::glm::Family;
use crate::rules::Derivation;

/// What a chain imputes for.
#[derive(Clone, Copy)]
pub(crate) struct FcsPurpose<'a, 'c> {
    /// The substantive model. A selection model has none.
    pub(crate) formula: Option<&'a Formula>,
    /// The formula's columns, and then those that they are derived from.
    pub(crate) analysed: &'c [ColumnIndex],
    /// The formulas of the derived columns among those.
    pub(crate) derivations: &'a [Derivation],
    /// Whether a weighted fit needs each row's chance of being validated or complete.
    pub(crate) needs_chances: bool,
    /// Whether the imputations serve survival curves, which must not inherit the formula's proportional hazards.
    pub(crate) is_for_curves: bool,
}

/// A derived column, which is not drawn but follows its inputs.
struct PassiveColumn<'a> {
    derivation: &'a Derivation,
    position: usize,
    inputs: Vec<usize>,
    /// The positions of all columns that it depends on, through other formulas too.
    sources: Vec<usize>,
}

/// A fully conditional specification: the columns that the chains use, and the predictors that their equations share.
///
/// A row's predictors are a 1; each variable's; the formula's terms, once more for each way in which their effects may
/// differ; and what the patient's other rows hold.
pub(crate) struct FcsModel<'a> {
    pub(crate) schema: &'a Schema,
    pub(crate) formula: Option<&'a Formula>,
    /// The columns of the analysis, and then the auxiliaries.
    pub(crate) columns: Vec<ColumnIndex>,
    first_auxiliary: usize,
    pub(crate) needs_chances: bool,
    pub(crate) is_for_curves: bool,
    pub(crate) variables: Vec<FcsVariable>,
    passive: Vec<PassiveColumn<'a>>,
    /// The predictors that hold the terms: as they are; times the weight, if there is one; and for the rows outside
    /// `where`, if there is one.
    pub(crate) terms: Range<usize>,
    /// The predictors that hold the outcome and the terms, on average over the patient's other rows.
    pub(crate) context: Range<usize>,
}

fn passive_columns<'a>(derivations: &'a [Derivation], columns: &[ColumnIndex]) -> Vec<PassiveColumn<'a>> {
    let (mut passive, position_of) = (Vec::<PassiveColumn>::new(), |column: &ColumnIndex| {
        columns.iter().position(|known| known == column)
    });
    for derivation in derivations {
        let Some(position) = position_of(&derivation.column) else { continue };
        let inputs = Vec::from_iter(derivation.inputs.iter().filter_map(position_of));
        let earlier = passive.iter().filter(|earlier| inputs.contains(&earlier.position));
        let mut sources =
            Vec::from_iter(earlier.flat_map(|earlier| &earlier.sources).chain(&inputs).copied());
        sources.sort_unstable();
        sources.dedup();
        passive.push(PassiveColumn { derivation, position, inputs, sources });
    }
    passive
}

impl<'a> FcsModel<'a> {
    pub(crate) fn new(
        schema: &'a Schema,
        FcsPurpose { formula, analysed, derivations, needs_chances, is_for_curves }: FcsPurpose<'a, '_>,
        auxiliaries: &[ColumnIndex],
        departures: &[MnarShift],
    ) -> Self {
        let (columns, mut width) = ([analysed, auxiliaries].concat(), 1);
        let mut allot = |count: usize| {
            width += count;
            width - count..width
        };
        let passive = passive_columns(derivations, &columns);
        let is_of_outcome = |position: usize| {
            formula.is_some_and(|formula| {
                let mut results = passive.iter().filter(|result| result.sources.contains(&position));
                (position < formula.outcome_columns && formula.entry != Some(position))
                    || (position >= formula.columns.len()
                        && results.any(|result| result.position < formula.outcome_columns))
            })
        };
        let surrogate = |position: usize| {
            let surrogate = schema.surrogate_of(columns[position])?;
            columns.iter().position(|&column| column == surrogate)
        };
        let variable = |(position, &index): (usize, &ColumnIndex)| {
            let departure = departures.iter().find(|departure| departure.column == index);
            let sign = departure.and_then(|departure| departure.sign);
            let stands_for_outcome = is_of_outcome(position)
                || (0..analysed.len()).any(|gold| surrogate(gold) == Some(position) && is_of_outcome(gold));
            let scaling = match formula.map(|formula| formula.family) {
                Some(Family::Poisson) if position == 0 => Scaling::Count,
                Some(Family::Linear | Family::Poisson) if stands_for_outcome && sign.is_none() => {
                    Scaling::Plain
                }
                _ => Scaling::Symmetric,
            };
            let kind = VariableKind::of(&schema.columns[index], scaling);
            FcsVariable {
                predictors: allot(kind.predictor_count()),
                kind,
                scaling,
                sign,
                is_of_outcome: is_of_outcome(position),
                surrogate: surrogate(position),
                reading_error: schema.replicates_of(index).and_then(|set| set.error.clone()),
            }
        };
        let variables = columns.iter().enumerate().map(variable).collect();
        let copies = |formula: &Formula| {
            1 + usize::from(formula.weights.is_some()) + usize::from(formula.condition.is_some())
        };
        let terms = allot(formula.map_or(0, |formula| formula.len() * copies(formula)));
        let context =
            allot(formula.filter(|_| schema.patient().is_some()).map_or(0, |formula| 1 + formula.len()));
        let first_auxiliary = analysed.len();
        Self {
            schema,
            formula,
            columns,
            first_auxiliary,
            needs_chances,
            is_for_curves,
            variables,
            passive,
            terms,
            context,
        }
    }

    /// The number of a row's predictors.
    pub(crate) fn width(&self) -> usize {
        self.context.end
    }

    pub(crate) fn is_auxiliary(&self, position: usize) -> bool {
        position >= self.first_auxiliary
    }

    /// The number of columns that make up the outcome, which come first.
    pub(crate) fn outcome_columns(&self) -> usize {
        self.formula.map_or(0, |formula| formula.outcome_columns)
    }

    /// The positions of the analysis's gold columns.
    pub(crate) fn golds(&self) -> Vec<usize> {
        (0..self.first_auxiliary).filter(|&position| self.variables[position].surrogate.is_some()).collect()
    }

    /// The positions of the derived columns, each after those that it needs.
    pub(crate) fn derived(&self) -> impl Iterator<Item = usize> {
        self.passive.iter().map(|passive| passive.position)
    }

    fn is_derived(&self, position: usize) -> bool {
        self.derived().any(|derived| derived == position)
    }

    /// Whether the column at one `position` is the one at `source`, or is derived from it.
    pub(crate) fn follows(&self, position: usize, source: usize) -> bool {
        position == source
            || self
                .passive
                .iter()
                .any(|passive| passive.position == position && passive.sources.contains(&source))
    }

    /// Whether a cell's value is unknown to the analysis, so that its row is not complete. A derived cell is known if its inputs are,
    /// and an input does not matter if its result is recorded.
    pub(crate) fn is_uncertain(&self, missing: &MissingCell) -> bool {
        let is_named = self.formula.is_some_and(|formula| missing.position < formula.columns.len());
        missing.limit.is_none()
            && !self.is_auxiliary(missing.position)
            && !self.is_derived(missing.position)
            && (is_named || missing.is_redrawable)
    }

    /// The rows of a `frame` in which a column at one of these `positions` is [uncertain](Self::is_uncertain).
    pub(crate) fn rows_lacking(&self, frame: &AnalysisFrame, positions: &[usize]) -> RowSet {
        let cells = frame.missing_cells.iter().filter(|missing| positions.contains(&missing.position));
        frame.recorded.set_of(cells.filter(|missing| self.is_uncertain(missing)).map(|missing| missing.row))
    }

    /// Whether a chain can say anything of a column's missing values. An exposure and a weight are taken as given, and so is a
    /// survival time or event that is not gold.
    pub(crate) fn may_draw(&self, position: usize) -> bool {
        let is_given = |formula: &Formula| {
            let is_gold = self.variables[position].surrogate.is_some();
            (formula.family == Family::Cox && position < formula.outcome_columns && !is_gold)
                || formula.exposure.iter().chain(&formula.weights).any(|amount| amount.position == position)
        };
        self.columns.get(position).is_some_and(|&column| self.schema.columns[column].varies())
            && !self.formula.is_some_and(is_given)
            && !self.is_derived(position)
    }

    /// Whether a column is drawn from a direct equation, if it `is_fixed` for a patient or is not. An equation for missingness needs
    /// the joint model.
    pub(crate) fn is_direct(&self, position: usize, is_fixed: bool) -> bool {
        let variable = &self.variables[position];
        let is_an_input = variable.is_of_outcome && position >= self.outcome_columns();
        let is_corrected = variable.surrogate.is_some() || variable.reading_error.is_some();
        self.formula.is_some()
            && variable.sign.is_none()
            && (is_fixed || is_an_input || is_corrected || self.shapes_the_curves(position))
    }

    /// Whether a column decides which survival curve a row is in.
    pub(crate) fn shapes_the_curves(&self, position: usize) -> bool {
        self.is_for_curves && self.is_in_terms(position)
    }

    /// Whether the outcome's likelihood depends on a column through the terms.
    pub(crate) fn is_in_terms(&self, position: usize) -> bool {
        !self.is_auxiliary(position) && !self.variables[position].is_of_outcome
    }

    /// Whether a column is in a product, a power or a formula, whose coefficient only the completed rows can tell.
    pub(crate) fn is_curved(&self, position: usize) -> bool {
        let mut terms = self.formula.iter().flat_map(|formula| &formula.terms);
        terms.any(|term| {
            let mut read =
                term.factors.iter().flat_map(Factor::positions).filter(|&&read| self.follows(read, position));
            read.any(|&read| read != position || !term.is_linear())
        })
    }

    /// Each predictor that holds a curve in one column, with the position of that.
    pub(crate) fn curves(&self) -> impl Iterator<Item = (usize, usize)> {
        let terms = self.formula.into_iter().flat_map(|formula| &formula.terms);
        self.terms.clone().zip(terms).filter_map(|(predictor, term)| Some((predictor, term.curve_in()?)))
    }

    /// Whether a curve among the terms changes with the column at a `position`.
    pub(crate) fn leads_to_a_curve(&self, position: usize) -> bool {
        self.curves().any(|(_, curved)| self.follows(curved, position))
    }

    /// The positions of the analysis's covariates, with those that lead to a curve first. Each can then be modelled on the curves of those before it.
    pub(crate) fn sequence(&self) -> Vec<usize> {
        let covariates = (self.outcome_columns()..self.first_auxiliary)
            .filter(|&position| self.is_in_terms(position) && self.may_draw(position));
        let (curved, others): (Vec<usize>, Vec<usize>) =
            covariates.partition(|&position| self.leads_to_a_curve(position));
        [curved, others].concat()
    }

    /// What each of a row's predictors is made of.
    pub(crate) fn predictors(&self) -> Vec<Predictor> {
        let number = |key: usize| Predictor { number: (key > 0).then_some(key), ..Predictor::default() };
        let mut all = Vec::from_iter((0..self.width()).map(number));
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
        all
    }

    /// What the equation of a covariate with this `target` predicts, in a row with these `cells` and `predictors`; `None` if the row says nothing of it.
    #[inline]
    pub(crate) fn covariate_outcome(
        &self,
        target: EquationTarget,
        cells: &[f32],
        predictors: &[f64],
    ) -> Option<f64> {
        let values = cells[target.position()]
            .is_finite()
            .then(|| &predictors[self.variables[target.position()].predictors.clone()])?;
        match target {
            EquationTarget::Category(_, rank) | EquationTarget::Sequel(_, rank @ 1..) => {
                values[rank..].iter().all(|&later| later == 0.0).then(|| values[rank - 1])
            }
            _ => Some(values[0]),
        }
    }

    /// Writes the predictors that come of the formula's terms.
    #[inline]
    fn write_terms(&self, cells: &[f32], predictors: &mut [f64]) {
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
    pub(crate) fn write(&self, cells: &[f32], predictors: &mut [f64]) {
        predictors[0] = 1.0;
        self.variables.iter().zip(cells).for_each(|(variable, &cell)| variable.write(cell, predictors));
        self.write_terms(cells, predictors);
    }

    /// Changes one of a row's cells, with the cells and the predictors that follow from it. Returns whether every formula and
    /// expression that had a value still has one.
    #[inline]
    pub(crate) fn set(&self, position: usize, value: f32, cells: &mut [f32], predictors: &mut [f64]) -> bool {
        cells[position] = value;
        self.variables[position].write(value, predictors);
        if self.is_auxiliary(position) {
            return true;
        }
        let mut is_defined = true;
        for passive in self.passive.iter().filter(|passive| passive.sources.contains(&position)) {
            let result = passive.derivation.cell(passive.inputs.iter().map(|&input| cells[input]));
            if cells[passive.position].is_finite() && result.is_finite() {
                cells[passive.position] = result;
                self.variables[passive.position].write(result, predictors);
            } else {
                is_defined &= !cells[passive.position].is_finite();
            }
        }
        self.write_terms(cells, predictors);
        is_defined
            && self.formula.is_none_or(|formula| {
                formula.transforms.is_empty()
                    || predictors[self.terms.clone()].iter().all(|term| term.is_finite())
            })
    }

    /// Works out the derived cell at a `position` of a row again; `None` if it is not derived, or has no value.
    pub(crate) fn derive(&self, position: usize, cells: &[f32]) -> Option<f32> {
        let passive = self.passive.iter().find(|passive| passive.position == position)?;
        let result = passive.derivation.cell(passive.inputs.iter().map(|&input| cells[input]));
        (result.is_finite() && cells[position].is_finite()).then_some(result)
    }
}
