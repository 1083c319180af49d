//! Choosing the next rows to validate, over all sites.
//!
//! A raked fit has least variance if each row's chance is in proportion to the spread of its influence (Neyman, 1934; Chen and Lumley,
//! 2022). The sites work out those spreads, and the coordinator finds the one slope at which they pick the number that is wanted.

use nalgebra::DVector;
use serde::{Deserialize, Serialize};

use super::influence::Linearisation;
use super::wave_list::{Allocation, Candidates};
use crate::analysis::design::Formula;
use crate::disclosure::{Covered, Weighting, disclosable};
use crate::math::random::Random;
use crate::results::ValidationList;

/// Every candidate's spread is raised by this share of the mean, because the spreads are only estimates, and so that no weight becomes
/// huge. A pilot knows still less of them.
const FLOOR: f64 = 0.3;
const FLOOR_OF_A_PILOT: f64 = 1.0;
/// The search for the slope ends within this share of the wanted number, or after so many steps.
const TOLERANCE: f64 = 0.01;
const MAX_STEPS: u8 = 16;
/// Until a slope has been too high, each is at most so many times the last.
const MAX_GROWTH: f64 = 8.0;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Step {
    #[default]
    Averaging,
    /// The slope is tried, after so many others.
    Searching(u8),
    /// The sites pick their rows.
    Picking,
    Done,
}

/// The coordinator's state. It is sent whole with each request.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct NextWave {
    /// How many rows or patients are to be picked.
    pub(crate) wanted: u32,
    /// The index of the term whose interval is to shrink.
    pub(crate) term: usize,
    step: Step,
    /// The share of the candidates that is validated.
    rate: f64,
    slope: f64,
    floor: f64,
    /// The highest slope that picked too few and the lowest that picked too many, each with that number.
    below: [f64; 2],
    above: Option<[f64; 2]>,
    /// How many the last slope is expected to pick.
    expected: f64,
    /// The [variances](Candidates::variances) before and after the wave.
    variances: [f64; 2],
}

disclosable! {
    /// A site's sums for one step, or their total.
    pub(crate) struct WaveSums {
        totals: Covered<Vec<f64>>,
    }
}

impl NextWave {
    pub(crate) fn new(wanted: u32, term: usize) -> Self {
        Self { wanted, term, ..Self::default() }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.step != Step::Done
    }

    /// Ends without a list, because there is no fit to choose by.
    pub(crate) fn abandon(&mut self) {
        (self.step, self.slope) = (Step::Done, 0.0);
    }

    fn allocation(&self) -> Allocation {
        Allocation { slope: self.slope, floor: self.floor }
    }

    /// The combination of a fit's coefficients that is the term's, in its original units.
    fn combination(&self, formula: &Formula) -> DVector<f64> {
        formula.unscaling().row(self.term).transpose()
    }

    /// What takes a row's score to its influence on the term; `None` if that has no coefficient.
    pub(crate) fn direction(&self, formula: &Formula, fit: &Linearisation) -> Option<DVector<f64>> {
        fit.direction(&self.combination(formula), &[])
    }

    /// The next step's sums, all zero; `None` once there is nothing more to sum.
    pub(crate) fn zero_sums(&self) -> Option<WaveSums> {
        let count = match self.step {
            Step::Averaging => 3,
            Step::Searching(_) => 1,
            Step::Picking => 2,
            Step::Done => return None,
        };
        Some(WaveSums { totals: Covered::empty(vec![0.0; count]) })
    }

    /// A site's sums for the next step. In the last one it makes its list too.
    pub(crate) fn sums(
        &self,
        candidates: &Candidates,
        weighting: &Weighting,
        random: &mut Random,
    ) -> (WaveSums, Option<ValidationList>) {
        let totals = match self.step {
            Step::Averaging => candidates.totals(weighting).to_vec(),
            Step::Searching(_) => vec![candidates.expected(self.allocation(), weighting)],
            Step::Picking | Step::Done if self.rate > 0.0 => {
                candidates.variances(self.allocation(), self.rate, weighting).to_vec()
            }
            Step::Picking | Step::Done => vec![0.0; 2],
        };
        let list = (self.step == Step::Picking).then(|| candidates.pick(self.allocation(), random));
        (WaveSums { totals: weighting.covering(totals) }, list)
    }

    /// Takes the total of the sites' sums.
    pub(crate) fn absorb(&mut self, WaveSums { totals }: &WaveSums, is_pilot: bool) {
        self.step = match (self.step, &totals[..]) {
            (Step::Averaging, &[candidates, validated, spreads]) => {
                let (candidates, spreads) = (candidates.max(1.0), spreads.max(f64::EPSILON));
                self.rate = validated / candidates;
                self.floor = if is_pilot { FLOOR_OF_A_PILOT } else { FLOOR } * spreads / candidates;
                self.slope = (f64::from(self.wanted) + validated) / (spreads + self.floor * candidates);
                Step::Searching(0)
            }
            (Step::Searching(steps), &[expected]) => self.search(expected, steps),
            (Step::Picking, &[before, after]) => {
                self.variances = [before, after];
                Step::Done
            }
            _ => Step::Done,
        };
    }

    /// One step of false position, which at every third step gives way to bisection, so that it cannot stall.
    fn search(&mut self, expected: f64, steps: u8) -> Step {
        let wanted = f64::from(self.wanted);
        self.expected = expected;
        let picks_all = expected < wanted && self.slope * self.floor >= 1.0;
        if (expected - wanted).abs() <= (TOLERANCE * wanted).max(1.0) || picks_all || steps >= MAX_STEPS {
            return Step::Picking;
        }
        if expected < wanted {
            self.below = [self.slope, expected];
        } else {
            self.above = Some([self.slope, expected]);
        }
        let [low, too_few] = self.below;
        self.slope = match self.above {
            None => {
                self.slope * (wanted / expected.max(1.0)).clamp(1.0, MAX_GROWTH).max(1.0 + f64::from(steps))
            }
            Some([high, _]) if steps % 3 == 2 => (low + high) / 2.0,
            Some([high, too_many]) => low + (high - low) * (wanted - too_few) / (too_many - too_few),
        };
        Step::Searching(steps + 1)
    }

    /// How many are picked, if the sites have made lists.
    pub(crate) fn picked(&self) -> Option<u64> {
        (self.slope > 0.0).then(|| self.expected.round() as u64)
    }

    /// The share by which the term's raked interval should shrink. `variance` is the one that it would have with every row validated.
    pub(crate) fn narrowing(&self, formula: &Formula, fit: &Linearisation, variance: f64) -> Option<f64> {
        let all_gold = variance / fit.unit_variance(&self.combination(formula));
        let [before, after] = self.variances.map(|second_phase| all_gold + second_phase);
        (self.rate > 0.0).then(|| 1.0 - (after / before).sqrt())
    }
}
