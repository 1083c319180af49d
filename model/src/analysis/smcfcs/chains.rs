//! The coordinator's side of the chains.

use serde::{Deserialize, Serialize};

use super::counts::MissingCounts;
use super::model::{ChainEquation, EquationTarget, FcsModel, Scheme, groups, parameter_count};
use crate::data::ColumnIndex;
use crate::disclosure::{Covered, Headcount, HeadcountSums, Roll, disclosable};
use crate::math::random::{Random, Seed};
use crate::sums::NewtonSums;

/// The Newton steps on the model's imputations, before any missing value is redrawn. A direct equation must have converged by then,
/// since its perturbation is drawn only once.
const WARM_UP_STEPS: usize = 3;
const DIRECT_WARM_UP_STEPS: usize = 6;
/// The burn-in, in multiples of the time in which a chain forgets its start. That time is about one sweep over the
/// share of rows that are complete.
const BURN_IN: f64 = 4.0;
/// About this share of a reading's reliability is left once the other columns have explained what they can.
const RELIABILITY_GIVEN_OTHERS: f64 = 0.8;
const MIN_SWEEPS: usize = 8;
const MAX_SWEEPS: usize = 40;
/// The largest share of a column's variance that the others may leave unexplained. With more, only the shape of its
/// distribution could tell why it goes missing.
const MAX_UNEXPLAINED: f64 = 0.9;

disclosable! {
    /// A site's sums for one step of the chains, or their total: first the counts, then those of the headcount, and from then on the Newton steps.
    #[derive(Default)]
    pub(crate) struct ChainSums {
        pub(super) counts: Option<MissingCounts>,
        pub(super) headcount: Option<HeadcountSums>,
        /// The Newton sums of each equation, chain by chain.
        pub(super) steps: Vec<Vec<Covered<NewtonSums>>>,
        /// Those of the equations for the chances, on the first chain's imputation.
        pub(super) chances: Vec<Covered<NewtonSums>>,
    }
}

/// For each chain in turn, each equation's parameters.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ChainParameters(#[serde(with = "crate::math::packed")] Vec<f32>);

/// The coordinator's state of the chains. It goes into each request whole, so that a site that has restarted can repeat
/// the sweeps.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Chains {
    pub(super) count: usize,
    /// `None` until the missing values are counted. Chains that were stored under format 2 have none, and so begin again.
    #[serde(default)]
    pub(super) scheme: Option<Scheme>,
    warm_up_left: usize,
    /// The number of sweeps to take in all.
    sweeps: usize,
    pub(super) current: ChainParameters,
    /// The parameters of each sweep so far.
    pub(super) history: Vec<ChainParameters>,
    /// What each chain adds to the scores of its direct equations.
    #[serde(default)]
    perturbations: ChainParameters,
    /// The parameters of the equations for the chances, which all chains share.
    #[serde(default)]
    pub(super) chances: ChainParameters,
    /// The headcount of the equations, and then of those for the chances.
    #[serde(default)]
    pub(super) headcount: Headcount,
}

impl ChainParameters {
    fn unfitted(chains: usize, equations: &[ChainEquation]) -> Self {
        Self(vec![0.0; chains * parameter_count(equations)])
    }

    pub(super) fn of_chain(&self, chain: usize, equations: &[ChainEquation]) -> &[f32] {
        let size = parameter_count(equations);
        &self.0[chain * size..][..size]
    }

    fn of_chain_mut(&mut self, chain: usize, equations: &[ChainEquation]) -> &mut [f32] {
        let size = parameter_count(equations);
        &mut self.0[chain * size..][..size]
    }

    /// Takes each parameter's mean over so many `chains` away from it.
    fn centre(&mut self, chains: usize) {
        let size = self.0.len() / chains.max(1);
        for place in 0..size {
            let mean = self.0[place..].iter().step_by(size).sum::<f32>() / chains as f32;
            self.0[place..].iter_mut().step_by(size).for_each(|value| *value -= mean);
        }
    }
}

/// Moves one chain's `parameters` by the `sums` of its `equations`, of which the first has this place in the `headcount`.
fn step(
    (equations, sums): (&[ChainEquation], &[Covered<NewtonSums>]),
    (headcount, first): (&Headcount, usize),
    [parameters, perturbations]: [&mut [f32]; 2],
    mut random: Option<&mut Random>,
) {
    for (nth, (equation, sums)) in (first..).zip(equations.iter().zip(sums)) {
        let mut next = equation.step(parameters, sums.newton(), perturbations, random.as_deref_mut());
        // Nothing but the prior would hold the coefficient of a withheld predictor.
        equation
            .withheld(headcount.crowds(nth))
            .into_iter()
            .flatten()
            .for_each(|predictor| next[predictor] = 0.0);
        parameters[equation.parameters()].copy_from_slice(&next);
    }
}

impl Chains {
    pub(crate) fn new(count: usize) -> Self {
        Self { count, ..Self::default() }
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// What the roll call of their headcount has found.
    pub(crate) fn roll(&self) -> Roll {
        self.headcount.roll
    }

    /// Whether the chains need another sum.
    pub(crate) fn is_open(&self) -> bool {
        self.scheme.is_none() || self.history.len() < self.sweeps
    }

    /// Whether they estimate each row's chance of being validated or complete.
    pub(crate) fn have_chances(&self) -> bool {
        self.scheme.as_ref().is_some_and(|scheme| !scheme.incomplete.is_empty())
    }

    /// Whether each of the columns at these `positions` has one value for a patient.
    pub(crate) fn are_fixed(&self, positions: &[usize]) -> bool {
        self.scheme
            .as_ref()
            .is_some_and(|scheme| positions.iter().all(|position| scheme.fixed.contains(position)))
    }

    /// The most coefficients that an equation for a gold column has; `None` unless each has been fitted to the validated rows.
    pub(crate) fn gold_coefficients(&self, fcs: &FcsModel) -> Option<usize> {
        let (equations, last) = (self.scheme.as_ref()?.equations(fcs), self.history.last()?);
        let size = |gold: usize| {
            let of_gold = equations
                .iter()
                .filter(|equation| equation.direct.is_some() && equation.target.position() == gold);
            let is_fitted = |equation: &ChainEquation| equation.read(last.of_chain(0, &equations)).1 > 0.0;
            of_gold.map(|equation| is_fitted(equation).then(|| equation.len())).min()?
        };
        fcs.golds().into_iter().try_fold(0, |most, gold| Some(size(gold)?.max(most)))
    }

    /// Whether this can be the state of so many chains of the `fcs`.
    pub(crate) fn fits(&self, fcs: &FcsModel, count: usize) -> bool {
        let Some(scheme) = &self.scheme else { return self.count == count };
        if self.count != count || self.history.len() > MAX_SWEEPS || !scheme.is_feasible(fcs) {
            return false;
        }
        let has_size = |ChainParameters(values): &ChainParameters, size: usize| {
            values.len() == size && values.iter().all(|value| value.is_finite())
        };
        let size = count * parameter_count(&scheme.equations(fcs));
        self.history.iter().chain([&self.current, &self.perturbations]).all(|all| has_size(all, size))
            && has_size(&self.chances, parameter_count(&scheme.chance_equations(fcs)))
    }

    /// The next step's sums, all zero; `None` once there is nothing more to sum.
    pub(crate) fn zero_sums(&self, fcs: &FcsModel) -> Option<ChainSums> {
        let Some(scheme) = &self.scheme else {
            return Some(ChainSums { counts: Some(MissingCounts::zero(fcs)), ..ChainSums::default() });
        };
        let (equations, chances) =
            self.is_open().then(|| (scheme.equations(fcs), scheme.chance_equations(fcs)))?;
        if self.headcount.is_open() {
            let headcount = self.headcount.zero_sums(&groups(fcs, equations.iter().chain(&chances)));
            return Some(ChainSums { headcount, ..ChainSums::default() });
        }
        let zero = |equation: &ChainEquation| Covered::empty(NewtonSums::zero(equation.unknowns()));
        Some(ChainSums {
            steps: vec![equations.iter().map(zero).collect(); self.count],
            chances: chances.iter().map(zero).collect(),
            ..ChainSums::default()
        })
    }

    /// Takes the total of the sites' sums, and draws each chain's next parameters.
    pub(crate) fn absorb(&mut self, fcs: &FcsModel, sums: &ChainSums, seed: Seed) {
        if let Some(counts) = &sums.counts {
            return self.begin(fcs, counts);
        }
        if let Some(sums) = &sums.headcount {
            return self.headcount.absorb(sums);
        }
        let Self { scheme: Some(scheme), current, perturbations, headcount, .. } = self else { return };
        let (equations, before) = (scheme.equations(fcs), current.clone());
        for (chain, sums) in sums.steps.iter().enumerate() {
            let mut random = seed.at(chain as u64).at(self.history.len() as u64).stream();
            let parameters =
                [&mut *current, &mut *perturbations].map(|all| all.of_chain_mut(chain, &equations));
            step(
                (&equations, sums),
                (headcount, 0),
                parameters,
                (self.warm_up_left == 0).then_some(&mut random),
            );
        }
        // Rubin's rules need only the perturbations' scatter. Their mean would move the pooled estimate by chance.
        perturbations.centre(self.count);
        let mut unperturbed = vec![0.0; self.chances.0.len()];
        let parameters = [&mut self.chances.0[..], &mut unperturbed];
        step((&scheme.chance_equations(fcs), &sums.chances), (headcount, equations.len()), parameters, None);
        if self.warm_up_left > 0 {
            self.warm_up_left -= 1;
            return;
        }
        // A direct equation's coefficients make up for the tilt with which they were fitted, so its draws need that same one.
        let (mut sweep, has_direct) =
            (current.clone(), equations.iter().any(|equation| equation.direct.is_some()));
        for tilt in equations.iter().filter(|equation| equation.tilts() && has_direct) {
            for chain in 0..self.count {
                sweep.of_chain_mut(chain, &equations)[tilt.parameters()]
                    .copy_from_slice(&before.of_chain(chain, &equations)[tilt.parameters()]);
            }
        }
        self.history.push(sweep);
    }

    /// Chooses the columns to redraw and the number of sweeps.
    fn begin(&mut self, fcs: &FcsModel, counts: &MissingCounts) {
        let scheme = counts.scheme(fcs);
        let (equations, chances) = (scheme.equations(fcs), scheme.chance_equations(fcs));
        // Of a true value's variance, the readings tell about the square of their reliability, given the other columns.
        let errors = fcs.variables.iter().filter_map(|variable| variable.reading_error.as_ref());
        let reliable_share =
            errors.map(|error| (RELIABILITY_GIVEN_OTHERS * error.reliability).powi(2)).fold(1.0, f64::min);
        let has_direct = equations.iter().any(|equation| equation.direct.is_some());
        let (warm_up_left, sweeps) = match equations.iter().any(ChainEquation::is_of_missingness) {
            _ if equations.is_empty() => (DIRECT_WARM_UP_STEPS, usize::from(!chances.is_empty())),
            has_selection => (
                if has_direct { DIRECT_WARM_UP_STEPS } else { WARM_UP_STEPS },
                if has_selection {
                    MAX_SWEEPS
                } else {
                    ((BURN_IN / counts.quick_share().min(reliable_share)) as usize)
                        .clamp(MIN_SWEEPS, MAX_SWEEPS)
                },
            ),
        };
        *self = Self {
            scheme: Some(scheme),
            warm_up_left,
            sweeps,
            current: ChainParameters::unfitted(self.count, &equations),
            perturbations: ChainParameters::unfitted(self.count, &equations),
            chances: ChainParameters::unfitted(1, &chances),
            ..Self::new(self.count)
        };
    }

    /// Whether they had to do without the curves between covariates, because the sums would have been too long.
    pub(crate) fn ignore_curves(&self, fcs: &FcsModel) -> bool {
        self.scheme.as_ref().is_some_and(|scheme| !scheme.follows_curves && scheme.has_use_for_curves(fcs))
    }

    /// The columns of the analysis whose equations were withheld, in whole or but for the intercept.
    pub(crate) fn withheld_columns(&self, fcs: &FcsModel) -> Vec<ColumnIndex> {
        let equations = self.scheme.as_ref().map_or(Vec::new(), |scheme| scheme.equations(fcs));
        let is_withheld = |&(nth, equation): &(usize, &ChainEquation)| {
            !matches!(equation.target, EquationTarget::Sequel(..))
                && self
                    .headcount
                    .crowds(nth)
                    .withheld
                    .iter()
                    .any(|&column| column == 0 || column >= equation.len())
        };
        let positions =
            equations.iter().enumerate().filter(is_withheld).map(|(_, equation)| equation.target.position());
        let mut columns = Vec::from_iter(
            positions.filter(|&position| !fcs.is_auxiliary(position)).map(|position| fcs.columns[position]),
        );
        columns.dedup();
        columns
    }

    /// The mean over the chains of a `statistic` of the `target`'s coefficients and dispersion among these
    /// `parameters`.
    fn mean(
        &self,
        fcs: &FcsModel,
        parameters: Option<&ChainParameters>,
        target: EquationTarget,
        statistic: fn((Vec<f64>, f64)) -> f64,
    ) -> Option<f64> {
        let (equations, parameters) = (self.scheme.as_ref()?.equations(fcs), parameters?);
        let equation = equations.iter().find(|equation| equation.target == target)?;
        let values =
            (0..self.count).map(|chain| statistic(equation.read(parameters.of_chain(chain, &equations))));
        Some(values.sum::<f64>() / self.count as f64)
    }

    /// How much the log odds of being missing rise with a standard deviation of the value at a `position`; `None` if
    /// none is missing, or if the other columns say too little of it to tell.
    pub(crate) fn missingness_slope(&self, fcs: &FcsModel, position: usize) -> Option<f64> {
        self.mean(fcs, self.history.first(), EquationTarget::Number(position), |(_, dispersion)| dispersion)
            .filter(|&unexplained| unexplained < MAX_UNEXPLAINED)?;
        self.mean(fcs, self.history.last(), EquationTarget::Missingness(position), |(coefficients, _)| {
            coefficients[1]
        })
    }
}
