//! The coordinator's side of the chains.

use serde::{Deserialize, Serialize};

use super::equation::{ChainEquation, EquationTarget, parameter_count};
use super::fcs_model::FcsModel;
use crate::data::ColumnIndex;
use crate::disclosure::{Count, Covered, Headcount, HeadcountSums, disclosable};
use crate::math::random::Seed;
use crate::sums::NewtonSums;

/// The Newton steps on the model's imputations, before any missing value is redrawn.
const WARM_UP_STEPS: usize = 3;
/// The burn-in, in multiples of the time in which a chain forgets its start. That time is about one sweep over the
/// share of rows that are complete.
const BURN_IN: f64 = 4.0;
const MIN_SWEEPS: usize = 8;
const MAX_SWEEPS: usize = 40;
/// The largest share of a column's variance that the others may leave unexplained. With more, only the shape of its
/// distribution could tell why it goes missing.
const MAX_UNEXPLAINED: f64 = 0.9;

disclosable! {
    /// Counts of the missing values that a chain may redraw.
    pub(super) struct MissingCounts {
        pub(super) rows: Count,
        /// The rows with such a value in a column that is no auxiliary.
        pub(super) incomplete_rows: Count,
        pub(super) per_column: Vec<Count>,
    }
}

disclosable! {
    /// A site's sums for one step of the chains, or their total: first the counts, then those of the headcount, and from then on the Newton steps.
    #[derive(Default)]
    pub(crate) struct ChainSums {
        pub(super) counts: Option<MissingCounts>,
        pub(super) headcount: Option<HeadcountSums>,
        /// The Newton sums of each equation, chain by chain.
        pub(super) steps: Vec<Vec<Covered<NewtonSums>>>,
    }
}

/// For each chain in turn, each equation's coefficients and then its dispersion.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ChainParameters(#[serde(with = "crate::math::packed")] Vec<f32>);

/// The coordinator's state of the chains. It goes into each request whole, so that a site that has restarted can repeat
/// the sweeps.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Chains {
    pub(super) count: usize,
    /// The positions of the columns that are redrawn; `None` until the missing values are counted.
    pub(super) drawn: Option<Vec<usize>>,
    pub(super) warm_up_left: usize,
    /// The number of sweeps to take in all.
    sweeps: usize,
    pub(super) current: ChainParameters,
    /// The parameters of each sweep so far.
    pub(super) history: Vec<ChainParameters>,
    /// The headcount of the equations.
    #[serde(default, skip_serializing_if = "Headcount::is_calling_the_roll")]
    pub(super) headcount: Headcount,
}

impl ChainParameters {
    pub(super) fn of_chain(&self, chain: usize, equations: &[ChainEquation]) -> &[f32] {
        let size = parameter_count(equations);
        &self.0[chain * size..][..size]
    }
}

impl Chains {
    pub(crate) fn new(count: usize) -> Self {
        Self {
            count,
            drawn: None,
            warm_up_left: WARM_UP_STEPS,
            sweeps: 0,
            current: ChainParameters::default(),
            history: Vec::new(),
            headcount: Headcount::default(),
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Whether the chains need another sum.
    pub(crate) fn is_open(&self) -> bool {
        self.drawn.is_none()
            || self.history.len() < self.sweeps
            || (self.sweeps > 0 && self.headcount.is_open())
    }

    /// Whether this can be the state of so many chains of the `fcs`.
    pub(crate) fn fits(&self, fcs: &FcsModel, count: usize) -> bool {
        let drawn = self.drawn.as_deref().unwrap_or_default();
        if self.count != count || self.history.len() > MAX_SWEEPS || !fcs.can_draw(drawn) {
            return false;
        }
        let size = count * parameter_count(&fcs.equations(drawn));
        let is_sound = |ChainParameters(values): &ChainParameters| {
            values.len() == size && values.iter().all(|value| value.is_finite())
        };
        self.history.iter().chain([&self.current]).all(is_sound)
    }

    /// The next step's sums, all zero; `None` once there is nothing more to sum.
    pub(crate) fn zero_sums(&self, fcs: &FcsModel) -> Option<ChainSums> {
        let Some(drawn) = &self.drawn else {
            let per_column = vec![Count::default(); fcs.variables.len()];
            let counts =
                MissingCounts { rows: Count::default(), incomplete_rows: Count::default(), per_column };
            return Some(ChainSums { counts: Some(counts), ..ChainSums::default() });
        };
        let equations = self.is_open().then(|| fcs.equations(drawn))?;
        if let headcount @ Some(_) = self.headcount.zero_sums(&fcs.groups(&equations)) {
            return Some(ChainSums { headcount, ..ChainSums::default() });
        }
        let zero = |equation: &ChainEquation| Covered::empty(NewtonSums::zero(equation.predictors.len()));
        Some(ChainSums {
            steps: vec![equations.iter().map(zero).collect(); self.count],
            ..ChainSums::default()
        })
    }

    /// Takes the total of the sites' sums, and draws each chain's next parameters.
    pub(crate) fn absorb(&mut self, fcs: &FcsModel, sums: &ChainSums, seed: Seed) {
        if let Some(counts) = &sums.counts {
            return self.begin(fcs, counts);
        }
        let (equations, mut next) = (fcs.equations(self.drawn.as_deref().unwrap_or_default()), Vec::new());
        if let Some(sums) = &sums.headcount {
            // Sweeps that were stored under format 2 had no headcount, and are taken again.
            let start = Vec::from_iter(equations.iter().flat_map(ChainEquation::start));
            (self.current, self.history, self.warm_up_left) =
                (ChainParameters(start.repeat(self.count)), Vec::new(), WARM_UP_STEPS);
            return self.headcount.absorb(sums);
        }
        for (chain, sums) in sums.steps.iter().enumerate() {
            let mut random = seed.at(chain as u64).at(self.history.len() as u64).stream();
            for (nth, (equation, sums)) in equations.iter().zip(sums).enumerate() {
                let random = (self.warm_up_left == 0).then_some(&mut random);
                let mut parameters =
                    equation.step(self.current.of_chain(chain, &equations), sums.newton(), random);
                // Nothing but the prior would hold the coefficient of a withheld predictor.
                equation
                    .withheld(self.headcount.crowds(nth))
                    .into_iter()
                    .flatten()
                    .for_each(|predictor| parameters[predictor] = 0.0);
                next.extend(parameters);
            }
        }
        self.current = ChainParameters(next);
        match self.warm_up_left.checked_sub(1) {
            Some(left) => self.warm_up_left = left,
            None => self.history.push(self.current.clone()),
        }
    }

    /// Chooses the columns to redraw and the number of sweeps. The analysis's columns come first, and those with most
    /// missing values.
    fn begin(&mut self, fcs: &FcsModel, MissingCounts { rows, incomplete_rows, per_column }: &MissingCounts) {
        let mut incomplete = Vec::from_iter(
            (0..per_column.len())
                .filter(|&position| per_column[position].get() > 0.0 && incomplete_rows.get() > 0.0),
        );
        incomplete.sort_by_key(|&position| {
            (fcs.is_auxiliary(position), std::cmp::Reverse(per_column[position].get() as u64))
        });
        let mut drawn = Vec::new();
        for position in incomplete {
            drawn.push(position);
            if !fcs.can_draw(&drawn) {
                drawn.pop();
            }
        }
        let equations = fcs.equations(&drawn);
        let complete_share = 1.0 - incomplete_rows.get() / rows.get().max(1.0);
        self.sweeps = match equations.iter().any(ChainEquation::is_of_missingness) {
            _ if drawn.is_empty() => 0,
            true => MAX_SWEEPS,
            false => ((BURN_IN / complete_share) as usize).clamp(MIN_SWEEPS, MAX_SWEEPS),
        };
        let start = Vec::from_iter(equations.iter().flat_map(ChainEquation::start));
        (self.current, self.drawn) = (ChainParameters(start.repeat(self.count)), Some(drawn));
    }

    /// The columns of the analysis whose equations were withheld, in whole or but for the intercept.
    pub(crate) fn withheld_columns(&self, fcs: &FcsModel) -> Vec<ColumnIndex> {
        let equations = fcs.equations(self.drawn.as_deref().unwrap_or_default());
        let is_withheld = |&(nth, equation): &(usize, &ChainEquation)| {
            self.headcount
                .crowds(nth)
                .withheld
                .iter()
                .any(|&column| column == 0 || column >= equation.predictors.len())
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
        let (equations, parameters) = (fcs.equations(self.drawn.as_deref()?), parameters?);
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
