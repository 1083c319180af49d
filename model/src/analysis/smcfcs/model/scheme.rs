//! Which columns a chain redraws, and the equations that it needs for that.
//!
//! Most columns are drawn from the *joint* model: their regression on the other covariates, times the outcome's likelihood, with both
//! fitted to the completed rows. A gold or patient-level column has a *direct* equation instead, which is fitted to the recorded values.
//! So has the group of a survival curve, whose hazard may then change with time in a way of its own.
//!
//! A column in which the regression has a curve may bend the other covariates too, as a confounder does. The covariates are then modelled in
//! sequence, each on the curves of those before it, and such a column is drawn in the light of all that follow it (Ibrahim, Chen and Lipsitz, 1999).

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::equation::{ChainEquation, DirectForm, EquationTarget, Prior};
use super::fcs_model::FcsModel;
use super::variable::VariableKind;
use crate::analysis::design::Formula;
use crate::disclosure::{Groups, Predictor};
use crate::math::glm::Family;
use crate::math::triangle;

/// The most numbers that one chain sends in a sweep. Columns beyond that keep the model's imputations.
const MAX_SUM_LENGTH: usize = 30_000;
/// A surrogate's errors may differ by at most so many of the analysis's predictors, the first ones.
const MAX_PRODUCTS: usize = 24;
/// The chance of being recorded is modelled for at most so many columns.
pub(crate) const MAX_INCOMPLETE: usize = 12;

/// What the counts of missing values decide. A column is known by its position.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scheme {
    /// The columns that are redrawn.
    pub(crate) drawn: Vec<usize>,
    /// The columns that hold one value for a patient.
    pub(crate) fixed: Vec<usize>,
    /// The columns whose chance of being recorded is modelled, each given that those before it are. Gold columns share one chance.
    pub(crate) incomplete: Vec<usize>,
    /// Whether the equations of the covariates hold the regression's curves.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) follows_curves: bool,
}

/// Which of the means over a patient's other rows an equation uses.
enum ContextPart {
    Nothing,
    Outcome,
    Terms,
    Whole,
}

/// Builds the equations of one scheme.
struct Builder<'a> {
    fcs: &'a FcsModel<'a>,
    scheme: &'a Scheme,
}

impl Scheme {
    pub(crate) fn is_direct(&self, fcs: &FcsModel, position: usize) -> bool {
        fcs.is_direct(position, self.fixed.contains(&position))
    }

    /// Whether the columns can be redrawn together: each may be, none comes twice, and the sums are not too long.
    pub(crate) fn is_feasible(&self, fcs: &FcsModel) -> bool {
        let is_sound = |(nth, &position): (usize, &usize)| {
            fcs.may_draw(position)
                && !self.drawn[..nth].contains(&position)
                && (self.is_direct(fcs, position) || !self.fixed.contains(&position))
        };
        let size = |equation: &ChainEquation| triangle(equation.unknowns() + 1);
        self.drawn.iter().enumerate().all(is_sound)
            && self.incomplete.len() <= MAX_INCOMPLETE
            && self.incomplete.iter().all(|&position| !fcs.is_auxiliary(position))
            && self.equations(fcs).iter().map(size).sum::<usize>() <= MAX_SUM_LENGTH
    }

    /// Whether some covariate is redrawn, and the regression has a curve that ties one covariate to another.
    pub(crate) fn has_use_for_curves(&self, fcs: &FcsModel) -> bool {
        let sequence = fcs.sequence();
        sequence.len() > 1
            && fcs.leads_to_a_curve(sequence[0])
            && self.drawn.iter().any(|position| sequence.contains(position))
    }

    /// The covariates whose likelihoods count in the draws of the column at a `position`.
    pub(crate) fn sequels(&self, fcs: &FcsModel, position: usize) -> Vec<usize> {
        let is_curved = self.follows_curves && fcs.leads_to_a_curve(position);
        fcs.sequence()
            .into_iter()
            .filter(|_| is_curved)
            .skip_while(|&earlier| earlier != position)
            .skip(1)
            .collect()
    }

    /// The [sequels](Self::sequels) of each column.
    pub(crate) fn all_sequels(&self, fcs: &FcsModel) -> Vec<Vec<usize>> {
        (0..fcs.columns.len()).map(|position| self.sequels(fcs, position)).collect()
    }

    /// Whether the rows outside `where` take part, because an imputation may move a row across it.
    pub(crate) fn spans_condition(&self, fcs: &FcsModel) -> bool {
        let mut positions = fcs
            .formula
            .iter()
            .flat_map(|formula| &formula.condition)
            .flat_map(|condition| &condition.positions);
        positions.any(|&position| self.drawn.iter().any(|&drawn| fcs.follows(position, drawn)))
    }

    /// The equations that redraw the columns. Those of the outcome come first.
    pub(crate) fn equations(&self, fcs: &FcsModel) -> Vec<ChainEquation> {
        let builder = Builder { fcs, scheme: self };
        let (direct, joint): (Vec<usize>, Vec<usize>) =
            self.drawn.iter().partition(|&&position| self.is_direct(fcs, position));
        let mut equations = Vec::new();
        if let Some(formula) = fcs.formula {
            equations.extend((!joint.is_empty()).then(|| builder.outcome(formula)));
            let is_tilted = direct.iter().any(|&position| fcs.is_in_terms(position));
            equations.extend(is_tilted.then(|| builder.regression(formula)));
        }
        let sequels = self.drawn.iter().map(|&position| self.sequels(fcs, position)).max_by_key(Vec::len);
        equations.extend(sequels.into_iter().flatten().flat_map(|position| builder.sequel(position)));
        equations.extend(joint.into_iter().flat_map(|position| builder.joint(position)));
        equations.extend(direct.into_iter().flat_map(|position| builder.direct(position)));
        ChainEquation::in_turn(equations)
    }

    /// The sets of columns that have one chance of being recorded.
    pub(crate) fn chance_steps(&self, fcs: &FcsModel) -> Vec<Vec<usize>> {
        match fcs.golds() {
            golds if golds.is_empty() => self.incomplete.iter().map(|&position| vec![position]).collect(),
            golds => Vec::from_iter((!self.incomplete.is_empty()).then_some(golds)),
        }
    }

    /// The equation of each of the [`Self::chance_steps`].
    pub(crate) fn chance_equations(&self, fcs: &FcsModel) -> Vec<ChainEquation> {
        let (builder, steps) = (Builder { fcs, scheme: self }, self.chance_steps(fcs));
        ChainEquation::in_turn(
            steps.iter().enumerate().map(|(nth, step)| builder.chance(nth, step)).collect(),
        )
    }
}

impl Builder<'_> {
    /// The predictors of the variables whose positions are wanted.
    fn variables(&self, is_wanted: impl Fn(usize) -> bool) -> Vec<usize> {
        let positions = (0..self.fcs.variables.len()).filter(|&position| is_wanted(position));
        positions.flat_map(|position| self.fcs.variables[position].predictors.clone()).collect()
    }

    /// The predictors of the variables that are wanted: first those of the analysis and the surrogates, and then the other auxiliaries.
    fn with_priors(&self, is_wanted: impl Fn(usize) -> bool) -> Vec<(usize, Prior)> {
        let is_main = |position: usize| {
            !self.fcs.is_auxiliary(position)
                || self.fcs.variables.iter().any(|gold| gold.surrogate == Some(position))
        };
        let of_kind = |(is_of_main, prior): (bool, Prior)| {
            let predictors =
                self.variables(|position| is_wanted(position) && is_main(position) == is_of_main);
            predictors.into_iter().map(move |predictor| (predictor, prior))
        };
        [(true, Prior::Weak), (false, Prior::Auxiliary)].into_iter().flat_map(of_kind).collect()
    }

    /// The predictors that hold the terms, but for the intercepts and for those that are zero in all rows that take part.
    fn terms(&self, formula: &Formula) -> impl Iterator<Item = (usize, Prior)> + use<> {
        let is_within = formula.condition.is_some() && !self.scheme.spans_condition(self.fcs);
        let (Range { start, end }, cuts, count) = (self.fcs.terms.clone(), formula.cuts(), formula.len());
        let predictors = start + 1..end - if is_within { count } else { 0 };
        weak(predictors.filter(move |predictor| !cuts.contains(&((predictor - start) % count))))
    }

    fn of_outcome(
        &self,
        formula: &Formula,
        target: EquationTarget,
        terms: Vec<(usize, Prior)>,
    ) -> ChainEquation {
        // A robust Poisson fit to an outcome of 0 and 1 estimates risks, but a Poisson likelihood is not that outcome's.
        let is_a_risk = formula.family == Family::Poisson
            && formula.exposure.is_none()
            && !self.fcs.variables[0].is_number();
        let family = if is_a_risk { Family::Logistic } else { formula.family };
        let cuts = weak(formula.cuts().map(|cut| self.fcs.terms.start + cut));
        ChainEquation::new(target, family, cuts.chain(terms).collect())
            .of_outcome(formula.cuts(), formula.dispersion())
    }

    /// The outcome, given all else.
    fn outcome(&self, formula: &Formula) -> ChainEquation {
        let others = self.variables(|position| {
            !self.fcs.variables[position].is_of_outcome && !formula.has_term_of(position)
        });
        let terms = self.terms(formula).chain(weak(self.fcs.context.clone()));
        let others = others.into_iter().map(|predictor| (predictor, Prior::Auxiliary));
        self.of_outcome(formula, EquationTarget::Outcome, terms.chain(others).collect())
    }

    /// The outcome, given the terms alone.
    fn regression(&self, formula: &Formula) -> ChainEquation {
        self.of_outcome(formula, EquationTarget::Regression, self.terms(formula).collect())
    }

    /// What each equation of a column predicts, and its family.
    fn targets(&self, position: usize) -> Vec<(EquationTarget, Family)> {
        match &self.fcs.variables[position].kind {
            VariableKind::Number(_) => vec![(EquationTarget::Number(position), Family::Linear)],
            VariableKind::Categories(categories) => (1..categories.len())
                .map(|rank| (EquationTarget::Category(position, rank), Family::Logistic))
                .collect(),
        }
    }

    /// The predictors of the curves in the columns that are wanted, if the scheme follows those.
    fn curves(&self, is_wanted: impl Fn(usize) -> bool) -> Vec<usize> {
        let curves =
            self.fcs.curves().filter(|&(_, position)| self.scheme.follows_curves && is_wanted(position));
        curves.map(|(predictor, _)| predictor).collect()
    }

    /// The predictors of a covariate's equation: all other covariates and their curves, but for those that depend on these `excluded` columns.
    fn covariates_without(&self, excluded: &[usize]) -> Vec<(usize, Prior)> {
        let fcs = self.fcs;
        let is_given = |other: usize| {
            !fcs.variables[other].is_of_outcome
                && excluded.iter().all(|&position| !fcs.follows(other, position))
        };
        weak(self.variables(is_given).into_iter().chain(self.curves(is_given)).chain(fcs.context.clone()))
            .collect()
    }

    /// The equations of a covariate, given those before it in the [sequence](FcsModel::sequence).
    fn sequel(&self, position: usize) -> Vec<ChainEquation> {
        let predictors = self.covariates_without(&Vec::from_iter(
            self.fcs.sequence().into_iter().skip_while(|&earlier| earlier != position),
        ));
        let equation = |(target, family)| {
            let rank = if let EquationTarget::Category(_, rank) = target { rank } else { 0 };
            ChainEquation::new(EquationTarget::Sequel(position, rank), family, predictors.clone())
        };
        self.targets(position).into_iter().map(equation).collect()
    }

    fn joint(&self, position: usize) -> Vec<ChainEquation> {
        let (fcs, variable) = (self.fcs, &self.fcs.variables[position]);
        let others = self.covariates_without(&[self.scheme.sequels(fcs, position), vec![position]].concat());
        let targets = self.targets(position).into_iter().filter(|_| position >= fcs.outcome_columns());
        let missingness = variable.sign.map(|sign| {
            let predictors = weak(variable.predictors.clone()).collect();
            ChainEquation::new(EquationTarget::Missingness(position), Family::Logistic, predictors)
                .with_sign(sign)
        });
        targets
            .map(|(target, family)| ChainEquation::new(target, family, others.clone()))
            .chain(missingness)
            .collect()
    }

    /// The predictor in which a gold column's surrogate says most of the category with this `rank`, or of the number.
    fn lead(&self, position: usize, rank: usize) -> Option<usize> {
        let (fcs, gold) = (self.fcs, &self.fcs.variables[position]);
        let (column, surrogate) = (&fcs.schema.columns[fcs.columns[position]], gold.surrogate?);
        let matching = match (&gold.kind, &fcs.variables[surrogate].kind) {
            (VariableKind::Categories(categories), VariableKind::Categories(told)) if told.len() > 2 => {
                let label = column.labels()?.get(*categories.get(rank)?)?;
                let category = fcs.schema.columns[fcs.columns[surrogate]].place_of(label)?;
                told.iter().position(|&told| told == category)?.checked_sub(1)?
            }
            _ => 0,
        };
        fcs.variables[surrogate].predictors.clone().nth(matching)
    }

    /// The products of a `lead` and those of the `predictors` that are not its own column's.
    fn products(&self, lead: Option<usize>, predictors: &[usize]) -> Vec<([usize; 2], Prior)> {
        let Some(lead) = lead else { return Vec::new() };
        let (all, variables) = (self.fcs.predictors(), &self.fcs.variables);
        let position = variables.iter().position(|variable| variable.predictors.contains(&lead)).unwrap_or(0);
        let others = predictors
            .iter()
            .filter(|&&other| other != lead && !all[other].categories.contains_key(&position));
        let prior = |other: usize| {
            if all[lead].number.or(all[other].number).is_none() { Prior::Contrast } else { Prior::Product }
        };
        others.take(MAX_PRODUCTS).map(|&other| ([lead, other], prior(other))).collect()
    }

    /// A `part` of the context. An equation with one row for a patient has none.
    fn context(&self, part: ContextPart) -> impl Iterator<Item = (usize, Prior)> + use<> {
        let Range { start, end } = self.fcs.context;
        let first_term = end.min(start + 1);
        weak(match part {
            ContextPart::Nothing => start..start,
            ContextPart::Outcome => start..first_term,
            ContextPart::Terms => first_term..end,
            ContextPart::Whole => start..end,
        })
    }

    /// The equations of a column given all else, with products that let its surrogate's errors differ by the outcome and the terms.
    fn direct(&self, position: usize) -> Vec<ChainEquation> {
        let (fcs, is_by_patient) = (self.fcs, self.scheme.fixed.contains(&position));
        let Some(formula) = fcs.formula else { return Vec::new() };
        let is_other = |other: usize| !fcs.follows(other, position);
        let (mut predictors, mut modifiers, mut with_time) = (Vec::new(), Vec::new(), Vec::new());
        let time = fcs.variables[0].predictors.start;
        let is_latent = fcs.variables[position].reading_error.is_some();
        let is_gold = fcs.variables[position].surrogate.is_some();
        let has_terms = fcs.variables[position].is_of_outcome;
        if has_terms {
            predictors.extend(self.terms(formula));
            modifiers.extend(formula.slopes().map(|term| fcs.terms.start + term));
            // Whether a time ended in an event depends on it in no simple way.
            with_time.extend(
                (formula.family == Family::Cox && is_other(0)).then_some(([time, time], Prior::Product)),
            );
        }
        if fcs.shapes_the_curves(position) {
            let of_outcome = self.variables(|other| other < fcs.outcome_columns());
            with_time.extend(of_outcome.into_iter().map(|other| ([time, other], Prior::Weak)));
        }
        let is_apart = |other: usize| is_other(other) && !(has_terms && formula.has_term_of(other));
        // The gold values of a patient's other rows are mostly imputed from this row's, so the equation would learn from its own draws.
        let context = match (is_gold, has_terms) {
            _ if is_by_patient => ContextPart::Nothing,
            (true, true) => ContextPart::Terms,
            (true, false) => ContextPart::Outcome,
            (false, _) => ContextPart::Whole,
        };
        predictors.extend(
            self.with_priors(is_apart)
                .into_iter()
                .chain(weak(self.curves(is_apart).into_iter()))
                .chain(self.context(context)),
        );
        modifiers.extend(self.variables(|other| is_apart(other) && other < formula.columns.len()));
        let equation = |(rank, (target, family))| {
            let lead = self.lead(position, rank);
            let products = [self.products(lead, &modifiers), with_time.clone()].concat();
            ChainEquation::new(target, family, predictors.clone())
                .direct(DirectForm { lead, is_by_patient, is_latent }, products)
        };
        (1..).zip(self.targets(position)).map(equation).collect()
    }

    /// The equation of the `nth` chance, which is that the columns at these `positions` are recorded.
    fn chance(&self, nth: usize, positions: &[usize]) -> ChainEquation {
        let fcs = self.fcs;
        let is_other = |other: usize| positions.iter().all(|&position| !fcs.follows(other, position));
        let is_by_patient = positions.iter().all(|position| self.scheme.fixed.contains(position));
        let lead = positions.first().and_then(|&position| self.lead(position, 1));
        // The context would bring other rows' gold values in, and with them the imputation model that the weights must not need.
        let has_context = !is_by_patient && fcs.golds().is_empty();
        let context = self.context(if has_context { ContextPart::Whole } else { ContextPart::Nothing });
        let predictors = self.with_priors(is_other).into_iter().chain(context).collect();
        // Rows are picked by what is known of the outcome and of the gold columns: by both together, or by their extremes.
        let stands_for = |position: usize| {
            let surrogates = positions.iter().filter_map(|&gold| fcs.variables[gold].surrogate);
            surrogates.chain(0..fcs.outcome_columns()).any(|known| known == position) && is_other(position)
        };
        let extremes = self.variables(|position| stands_for(position) && fcs.variables[position].is_number());
        let mut products = self.products(lead, &self.variables(stands_for));
        products.extend(extremes.into_iter().map(|number| ([number, number], Prior::Product)));
        ChainEquation::new(EquationTarget::Recorded(nth), Family::Logistic, predictors)
            .direct(DirectForm { lead, is_by_patient, is_latent: false }, products)
    }
}

fn weak(predictors: impl Iterator<Item = usize>) -> impl Iterator<Item = (usize, Prior)> {
    predictors.map(|predictor| (predictor, Prior::Weak))
}

/// The groups of patients that each of these `equations` sets apart.
pub(crate) fn groups<'e>(fcs: &FcsModel, equations: impl Iterator<Item = &'e ChainEquation>) -> Vec<Groups> {
    let all = fcs.predictors();
    let product = |&[left, right]: &[usize; 2]| {
        let (left, right) = (&all[left], &all[right]);
        let of_both = left.number.zip(right.number).map(|(left, right)| (1 + left) * all.len() + right);
        Predictor {
            number: of_both.or(left.number).or(right.number),
            categories: left
                .categories
                .iter()
                .chain(&right.categories)
                .map(|(&key, &value)| (key, value))
                .collect(),
        }
    };
    let groups = |equation: &ChainEquation| {
        let plain = equation.predictors.iter().map(|&predictor| all[predictor].clone());
        Groups::new(plain.chain(equation.products.iter().map(product)).collect())
            .needing_events(matches!(equation.target, EquationTarget::Recorded(_)))
    };
    equations.map(groups).collect()
}
