//! Draws that agree with a regression, by chained equations (Bartlett, Seaman, White and Carpenter, 2015).
//!
//! A covariate's gap is drawn from its regression on the other covariates, times the likelihood of the row's outcome
//! under the planned regression. Each draw has a chain of its own, which starts from the model's draw. A sweep is one
//! sum: the sites send every equation's Newton step, the coordinator draws its coefficients, and the sites redraw their gaps.
//! Where the plan says that a value itself makes a gap likelier, a further equation says how much.

mod auxiliaries;
mod equation;
mod row;
mod sampler;
mod scheme;
mod version;

pub(crate) use auxiliaries::choose_auxiliaries;
pub(super) use sampler::{Sampler, Start};
pub(crate) use scheme::Scheme;

use serde::{Deserialize, Serialize};

use crate::math::random::Seed;
use crate::sums::{Count, Guarded, NewtonSums, disclosable};
use equation::{Equation, Target};

/// Newton steps on the model's own draws, before any gap is redrawn.
const WARM_UP: usize = 3;
/// A chain forgets its start at about the share of rows that are whole. It runs for so many times as long as that takes.
const FORGETTINGS: f64 = 4.0;
const FEWEST_SWEEPS: usize = 8;
const MOST_SWEEPS: usize = 40;
/// Of a column's variance. With more, only the shape of its distribution could tell why it goes missing.
const MOST_UNEXPLAINED: f64 = 0.9;

disclosable! {
    /// The gaps that a chain may redraw.
    pub(super) struct Census {
        rows: Count,
        /// Those with such a gap in a column that is no auxiliary.
        gappy_rows: Count,
        gaps: Vec<Count>,
    }
}

disclosable! {
    pub(crate) struct ChainSums {
        census: Option<Census>,
        /// For each chain, of each equation.
        steps: Vec<Vec<Guarded<NewtonSums>>>,
    }
}

/// For each chain in turn, each equation's coefficients and then its dispersion.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Parameters(#[serde(with = "crate::math::packed")] Vec<f32>);

/// The coordinator's side. It goes into each question whole, so that a site that has restarted can repeat the sweeps.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Chains {
    count: usize,
    /// The places of the columns that are redrawn; `None` until the gaps are counted.
    drawn: Option<Vec<usize>>,
    warm_up_left: usize,
    sweeps: usize,
    current: Parameters,
    /// Those of each sweep so far.
    history: Vec<Parameters>,
}

impl Parameters {
    fn of_chain(&self, chain: usize, equations: &[Equation]) -> &[f32] {
        let size = equation::parameter_count(equations);
        &self.0[chain * size..][..size]
    }
}

impl Chains {
    pub(crate) fn new(count: usize) -> Self {
        Self {
            count,
            drawn: None,
            warm_up_left: WARM_UP,
            sweeps: 0,
            current: Parameters::default(),
            history: Vec::new(),
        }
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(crate) fn is_open(&self) -> bool {
        self.drawn.is_none() || self.history.len() < self.sweeps
    }

    /// Whether it can be that of so many chains with this `scheme`.
    pub(crate) fn fits(&self, scheme: &Scheme, count: usize) -> bool {
        let drawn = self.drawn.as_deref().unwrap_or_default();
        if self.count != count || self.history.len() > MOST_SWEEPS || !scheme.can_draw(drawn) {
            return false;
        }
        let size = count * equation::parameter_count(&scheme.equations(drawn));
        let is_sound =
            |Parameters(all): &Parameters| all.len() == size && all.iter().all(|own| own.is_finite());
        self.history.iter().chain([&self.current]).all(is_sound)
    }

    /// `None` once there is nothing more to sum.
    pub(crate) fn zero_sums(&self, scheme: &Scheme) -> Option<ChainSums> {
        let Some(drawn) = &self.drawn else {
            let gaps = vec![Count::default(); scheme.variables.len()];
            let census = Census { rows: Count::default(), gappy_rows: Count::default(), gaps };
            return Some(ChainSums { census: Some(census), steps: Vec::new() });
        };
        let zero = |own: &Equation| Guarded::empty(NewtonSums::zero(own.predictors.len()));
        let steps = || vec![scheme.equations(drawn).iter().map(zero).collect(); self.count];
        self.is_open().then(|| ChainSums { census: None, steps: steps() })
    }

    pub(crate) fn absorb(&mut self, scheme: &Scheme, sums: &ChainSums, seed: Seed) {
        if let Some(census) = &sums.census {
            return self.begin(scheme, census);
        }
        let (equations, mut next) = (scheme.equations(self.drawn.as_deref().unwrap_or_default()), Vec::new());
        for (chain, sums) in sums.steps.iter().enumerate() {
            let mut random = seed.at(chain as u64).at(self.history.len() as u64).stream();
            for (equation, sums) in equations.iter().zip(sums) {
                let random = (self.warm_up_left == 0).then_some(&mut random);
                next.extend(equation.step(self.current.of_chain(chain, &equations), sums.newton(), random));
            }
        }
        self.current = Parameters(next);
        match self.warm_up_left.checked_sub(1) {
            Some(left) => self.warm_up_left = left,
            None => self.history.push(self.current.clone()),
        }
    }

    fn begin(&mut self, scheme: &Scheme, Census { rows, gappy_rows, gaps }: &Census) {
        let mut gappy = Vec::from_iter(
            (0..gaps.len()).filter(|&place| gaps[place].get() > 0.0 && gappy_rows.get() > 0.0),
        );
        gappy.sort_by_key(|&place| (scheme.is_auxiliary(place), std::cmp::Reverse(gaps[place].get() as u64)));
        let mut drawn = Vec::new();
        for place in gappy {
            drawn.push(place);
            if !scheme.can_draw(&drawn) {
                drawn.pop();
            }
        }
        let equations = scheme.equations(&drawn);
        let whole = 1.0 - gappy_rows.get() / rows.get().max(1.0);
        self.sweeps = match equations.iter().any(Equation::is_of_a_gap) {
            _ if drawn.is_empty() => 0,
            true => MOST_SWEEPS,
            false => ((FORGETTINGS / whole) as usize).clamp(FEWEST_SWEEPS, MOST_SWEEPS),
        };
        let start = Vec::from_iter(equations.iter().flat_map(Equation::start));
        (self.current, self.drawn) = (Parameters(start.repeat(self.count)), Some(drawn));
    }

    /// On average over the chains: the `value` of the `target`'s coefficients and dispersion among these `parameters`.
    fn mean(
        &self,
        scheme: &Scheme,
        parameters: Option<&Parameters>,
        target: Target,
        value: fn((Vec<f64>, f64)) -> f64,
    ) -> Option<f64> {
        let (equations, parameters) = (scheme.equations(self.drawn.as_deref()?), parameters?);
        let own = equations.iter().find(|own| own.target == target)?;
        let values = (0..self.count).map(|chain| value(own.read(parameters.of_chain(chain, &equations))));
        Some(values.sum::<f64>() / self.count as f64)
    }

    /// How the log odds of a gap at a `place` rise with a standard deviation of its value; `None` if it has no gaps, or if the
    /// other columns say too little of it to tell.
    pub(crate) fn strength(&self, scheme: &Scheme, place: usize) -> Option<f64> {
        self.mean(scheme, self.history.first(), Target::Number(place), |(_, dispersion)| dispersion)
            .filter(|&own| own < MOST_UNEXPLAINED)?;
        self.mean(scheme, self.history.last(), Target::Gap(place), |(coefficients, _)| coefficients[1])
    }
}
