//! What a chain's equations are, and the predictors that they share.

use std::ops::Range;

use super::equation::{Equation, Target};
use crate::analysis::Formula;
use crate::analysis::terms::labels_in_use;
use crate::data::{ColumnIndex, Departure, Scale, Schema};
use crate::math::glm::Family;
use crate::math::triangle;

/// The most numbers that one chain sends in a sweep. Columns beyond that keep the model's own draws.
const MOST_NUMBERS: usize = 30_000;
/// A number is put on a scale on which these quantiles lie evenly.
const EVEN_QUANTILES: [f64; 3] = [0.05, 0.5, 0.95];

pub(super) enum Kind {
    Number(Scale),
    /// Those in use.
    Labels(Vec<usize>),
}

pub(super) struct Variable {
    pub(super) kind: Kind,
    /// Its standardised value, or an indicator for each label but the first.
    pub(super) predictors: Range<usize>,
    /// 1 if its high values go missing, and −1 if its low ones do.
    pub(super) sign: Option<f64>,
}

/// A row's predictors are a 1; each variable's; the formula's terms, once more for each way in which their effects
/// may differ; and what the patient's other rows hold.
pub(crate) struct Scheme<'a> {
    pub(in crate::analysis) schema: &'a Schema,
    pub(in crate::analysis) formula: Option<&'a Formula>,
    /// Those of the analysis, and then the auxiliaries.
    pub(in crate::analysis) columns: Vec<ColumnIndex>,
    first_auxiliary: usize,
    pub(super) variables: Vec<Variable>,
    /// The terms as they are; then times the weight, if there is one; and for the rows outside `where`, if there is that.
    pub(super) terms: Range<usize>,
    /// The outcome and the terms, on average over the patient's other rows.
    pub(super) context: Range<usize>,
}

impl Variable {
    /// A cell that does not apply counts as the mean, or as the first label.
    #[inline]
    pub(super) fn write(&self, cell: f32, predictors: &mut [f64]) {
        let own = &mut predictors[self.predictors.clone()];
        match &self.kind {
            Kind::Number(scale) if cell.is_finite() && scale.spread > 0.0 => {
                own[0] =
                    scale.standardise(f64::from(cell).clamp(scale.outlier_limits.0, scale.outlier_limits.1));
            }
            Kind::Number(_) => own[0] = 0.0,
            Kind::Labels(labels) => own
                .iter_mut()
                .zip(labels.iter().skip(1))
                .for_each(|(own, &label)| *own = f64::from(cell == label as f32)),
        }
    }
}

impl<'a> Scheme<'a> {
    /// The `analysed` columns are the formula's, if there is one.
    pub(crate) fn new(
        schema: &'a Schema,
        formula: Option<&'a Formula>,
        [analysed, auxiliaries]: [&[ColumnIndex]; 2],
        departures: &[Departure],
    ) -> Self {
        let (columns, mut width) = ([analysed, auxiliaries].concat(), 1);
        let mut next = |count: usize| {
            width += count;
            width - count..width
        };
        let variable = |&column: &ColumnIndex| {
            let (own, labels) = (&schema.columns[column], labels_in_use(&schema.columns[column]));
            let quantiles = || EVEN_QUANTILES.map(|share| own.quantile(share).unwrap_or(0.0));
            Variable {
                predictors: next(if own.is_continuous() { 1 } else { labels.len().saturating_sub(1) }),
                kind: own
                    .scale()
                    .map_or(Kind::Labels(labels), |scale| Kind::Number(scale.symmetric(quantiles()))),
                sign: departures.iter().find(|own| own.column == column).and_then(|own| own.sign),
            }
        };
        let variables = columns.iter().map(variable).collect();
        let copies =
            |own: &Formula| 1 + usize::from(own.weights.is_some()) + usize::from(own.condition.is_some());
        let terms = next(formula.map_or(0, |own| own.len() * copies(own)));
        let context = next(formula.filter(|_| schema.patient().is_some()).map_or(0, |own| 1 + own.len()));
        Self { schema, formula, columns, first_auxiliary: analysed.len(), variables, terms, context }
    }

    pub(super) fn width(&self) -> usize {
        self.context.end
    }

    pub(super) fn is_auxiliary(&self, place: usize) -> bool {
        place >= self.first_auxiliary
    }

    pub(super) fn responses(&self) -> usize {
        self.formula.map_or(0, |own| own.responses)
    }

    /// Whether a chain can say anything of a column's gaps. An exposure and a weight are taken as given, and so is a time.
    pub(super) fn may_draw(&self, place: usize) -> bool {
        let is_given = |own: &Formula| {
            (own.family == Family::Cox && place < own.responses)
                || own.exposure.iter().chain(&own.weights).any(|amount| amount.place == place)
        };
        self.columns.get(place).is_some_and(|&own| self.schema.columns[own].varies())
            && !self.formula.is_some_and(is_given)
    }

    pub(super) fn can_draw(&self, drawn: &[usize]) -> bool {
        let is_sound = |(nth, place): (usize, &usize)| self.may_draw(*place) && !drawn[..nth].contains(place);
        let size = |own: &Equation| triangle(own.predictors.len() + 1);
        drawn.iter().enumerate().all(is_sound)
            && self.equations(drawn).iter().map(size).sum::<usize>() <= MOST_NUMBERS
    }

    /// Whether the rows outside `where` take part, because a draw may move a row across it.
    pub(super) fn spans_condition(&self, drawn: &[usize]) -> bool {
        self.formula
            .iter()
            .flat_map(|own| &own.condition)
            .any(|own| own.places.iter().any(|place| drawn.contains(place)))
    }

    /// That of the outcome comes first, if there is one.
    pub(super) fn equations(&self, drawn: &[usize]) -> Vec<Equation> {
        let covariates = |is_wanted: &dyn Fn(usize) -> bool| {
            let places = (self.responses()..self.variables.len()).filter(|&place| is_wanted(place));
            Vec::from_iter(places.flat_map(|place| self.variables[place].predictors.clone()))
        };
        let mut all: Vec<Equation> = Vec::new();
        let mut add = |target, family, predictors: Vec<usize>, firm: usize| {
            let predictors = [0].into_iter().chain(predictors).collect();
            all.push(Equation::after(all.last(), target, family, predictors, firm));
        };
        if let Some(formula) = self.formula.filter(|_| !drawn.is_empty()) {
            let is_a_term =
                |place| formula.terms.iter().flat_map(|own| &own.factors).any(|own| own.place == place);
            let idle =
                if formula.condition.is_some() && !self.spans_condition(drawn) { formula.len() } else { 0 };
            let others = covariates(&|place| !is_a_term(place));
            let own = (self.terms.start + 1..self.terms.end - idle).chain(self.context.clone());
            add(Target::Outcome, formula.family, own.chain(others.iter().copied()).collect(), others.len());
        }
        for &place in drawn {
            let own = &self.variables[place];
            let others =
                || covariates(&|other| other != place).into_iter().chain(self.context.clone()).collect();
            match &own.kind {
                _ if place < self.responses() => {}
                Kind::Number(_) => add(Target::Number(place), Family::Linear, others(), 0),
                Kind::Labels(labels) => (1..labels.len())
                    .for_each(|rank| add(Target::Label(place, rank), Family::Logistic, others(), 0)),
            }
            if own.sign.is_some() {
                add(Target::Gap(place), Family::Logistic, own.predictors.clone().collect(), 0);
            }
        }
        for own in &mut all {
            match own.target {
                Target::Gap(place) => own.sign = self.variables[place].sign,
                Target::Outcome => own.least_dispersion = self.formula.map_or(1.0, Formula::dispersion),
                _ => {}
            }
        }
        all
    }

    /// Writes the predictors that come of the formula's terms.
    #[inline]
    pub(super) fn write_terms(&self, cells: &[f32], predictors: &mut [f64]) {
        let Some(formula) = self.formula else { return };
        let (terms, copies) = predictors[self.terms.clone()].split_at_mut(formula.len());
        formula.write_terms(cells, terms);
        let weight = formula.weights.as_ref().map(|own| own.value(cells) - 1.0);
        let outside = formula.condition.as_ref().map(|_| f64::from(formula.selects(cells) != Some(true)));
        for (copy, factor) in copies.chunks_exact_mut(terms.len()).zip(weight.into_iter().chain(outside)) {
            copy.iter_mut().zip(&*terms).for_each(|(own, term)| *own = factor * term);
        }
    }

    /// All but the context.
    pub(super) fn write(&self, cells: &[f32], predictors: &mut [f64]) {
        predictors[0] = 1.0;
        self.variables.iter().zip(cells).for_each(|(own, &cell)| own.write(cell, predictors));
        self.write_terms(cells, predictors);
    }
}
