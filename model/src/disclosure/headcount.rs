//! The sums that come before any sum of an analysis's outcomes. They settle what is withheld, who is bounded, and how much noise each
//! patient adds.
//!
//! A group's *crowd* is what is left of it when the site that holds most of it takes its own part away. A site whose own patients in a
//! group are too few to hide each other needs a crowd of its `min_count`, and otherwise vetoes the predictor.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use super::crowds::Scale;
use super::verdict::Witness;
use super::{
    Bound, Covered, Crowds, Flag, Groups, Holdings, Influence, Roll, RollSums, SecretWeights, SiteSecret,
    disclosable,
};
use crate::math::random::Seed;
use crate::sums::{MAX_SUM, Sum, Symmetric};

/// Patients within a bound can raise it, so the scales are refined up to so many times while anybody is beyond one.
const MAX_REFINEMENTS: u8 = 4;
/// Keeps the cross-products of collinear predictors from being singular.
const RIDGE: f64 = 1e-6;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Step {
    #[default]
    RollCall,
    /// The sites count each group.
    Count,
    /// They give their share of each count.
    Share,
    /// They say what must be withheld. If anything must, the rest is counted again.
    Veto,
    /// They give their scales and say whether anybody is bounded, after so many such steps.
    Scale(u8),
    /// They sum the predictors' cross-products.
    Products,
    /// They check their patients' leverage in those, and may still veto.
    Leverage,
    Done,
}

/// The state of a headcount for some regressions. The coordinator keeps it, and sends it whole with each request.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Headcount {
    step: Step,
    pub(crate) roll: Roll,
    regressions: Vec<Crowds>,
}

disclosable! {
    /// One regression's part of a step. Whatever the step does not ask for is empty.
    struct CrowdSums {
        /// Each group's count, or a power of its share.
        groups: Covered<Vec<f64>>,
        /// For each column, the vetoes for the holders of a cell, and those for the carriers of a predictor.
        vetoes: Vec<[Flag; 2]>,
        scales: Covered<Vec<[f64; 2]>>,
        bounds: Vec<Flag>,
        products: Covered<Symmetric>,
    }
}

disclosable! {
    /// A site's sums for one step of a headcount, or their total.
    pub(crate) struct HeadcountSums {
        roll: Option<RollSums>,
        regressions: Vec<CrowdSums>,
    }
}

impl Headcount {
    /// A headcount among sites whose `roll` has been called.
    pub(crate) fn after(roll: Roll) -> Self {
        Self { step: Step::Count, roll, regressions: Vec::new() }
    }

    /// Whether nothing has been summed, as in a study that was stored under format 2.
    pub(crate) fn is_calling_the_roll(&self) -> bool {
        self.step == Step::RollCall
    }

    pub(crate) fn is_open(&self) -> bool {
        self.step != Step::Done
    }

    pub(crate) fn is_counting(&self) -> bool {
        self.step == Step::Count
    }

    pub(crate) fn crowds(&self, regression: usize) -> &Crowds {
        self.regressions.get(regression).unwrap_or(Crowds::NONE)
    }

    /// A digest of all that a site's holdings depend on, besides its rows.
    pub(crate) fn digest_for_counts(&self) -> Seed {
        Seed::of(&Vec::from_iter(self.regressions.iter().map(|crowds| &crowds.withheld)))
    }

    /// The next step's sums, all zero, for regressions with these `groups`; `None` once there is nothing more to sum.
    pub(crate) fn zero_sums(&self, groups: &[Groups]) -> Option<HeadcountSums> {
        let is_scaling = matches!(self.step, Step::Scale(_));
        let len = |is_asked: bool, len: usize| if is_asked { len } else { 0 };
        let zero = |groups: &Groups| CrowdSums {
            groups: Covered(vec![0.0; len(matches!(self.step, Step::Count | Step::Share), groups.count())]),
            vetoes: vec![
                Default::default();
                len(matches!(self.step, Step::Veto | Step::Leverage), groups.predictors() + 1)
            ],
            scales: Covered(vec![[0.0; 2]; len(is_scaling, groups.scales())]),
            bounds: vec![Flag::default(); len(is_scaling, Bound::ALL.len())],
            products: Covered(Symmetric::zero(len(self.step == Step::Products, groups.predictors()))),
        };
        let roll = self.is_calling_the_roll().then(RollSums::default);
        self.is_open().then(|| HeadcountSums { roll, regressions: groups.iter().map(zero).collect() })
    }

    /// A site's sums for the next step. For each regression, `holdings` gives the fewest patients that the site has in any imputation,
    /// `influence` studies one imputation, and `weights` gives what blurs them.
    pub(crate) fn sums(
        &self,
        groups: &[Groups],
        secret: SiteSecret,
        mut holdings: impl FnMut(usize) -> Option<Holdings>,
        mut influence: impl FnMut(usize) -> Option<Influence>,
        weights: impl Fn(usize) -> SecretWeights,
    ) -> Option<HeadcountSums> {
        let (mut sums, rule) = (self.zero_sums(groups)?, secret.rule);
        sums.roll = sums.roll.map(|_| secret.answer_roll_call());
        for (nth, (sums, groups)) in
            sums.regressions.iter_mut().zip(groups).enumerate().filter(|_| !rule.is_off())
        {
            let witness =
                Witness { groups, crowds: self.crowds(nth), roll: self.roll, rule, weights: weights(nth) };
            match self.step {
                Step::RollCall | Step::Done => {}
                Step::Count | Step::Share | Step::Veto => {
                    holdings(nth).iter().for_each(|holdings| sums.count(self.step, witness, holdings))
                }
                Step::Scale(_) | Step::Products | Step::Leverage => {
                    influence(nth).iter().for_each(|influence| sums.measure(self.step, witness, influence))
                }
            }
        }
        Some(sums)
    }

    /// Takes the total of the sites' sums.
    pub(crate) fn absorb(&mut self, HeadcountSums { roll, regressions }: &HeadcountSums) {
        self.roll = roll.as_ref().map_or(self.roll, Roll::from);
        self.regressions.resize_with(regressions.len(), Crowds::default);
        let mut needs_more = false;
        for (crowds, sums) in self.regressions.iter_mut().zip(regressions) {
            needs_more |= sums.update(self.step, crowds);
        }
        self.step = match self.step {
            Step::RollCall => Step::Count,
            Step::Count if self.roll.has_thresholds() => Step::Share,
            Step::Share => Step::Veto,
            Step::Veto | Step::Leverage if needs_more => {
                self.regressions.iter_mut().for_each(|crowds| crowds.scales.clear());
                Step::Count
            }
            Step::Veto if !self.roll.is_exact() => Step::Scale(0),
            Step::Scale(done) if needs_more => Step::Scale(done + 1),
            Step::Veto | Step::Scale(_) => Step::Products,
            Step::Products => Step::Leverage,
            Step::Count | Step::Leverage | Step::Done => Step::Done,
        };
    }
}

impl CrowdSums {
    /// A site's answer to a `step` that needs only its counts.
    fn count(&mut self, step: Step, witness: Witness, holdings: &Holdings) {
        let groups = witness.groups;
        if step == Step::Veto {
            witness
                .vetoes(holdings, groups.carriers().end..groups.count())
                .for_each(|column| self.vetoes[column][0].raise());
            witness.vetoes(holdings, groups.carriers()).for_each(|column| self.vetoes[column][1].raise());
        } else if step == Step::Count && witness.adds_to_the_crowds() {
            self.groups.0 = witness.counts(holdings);
        } else if witness.adds_to_the_crowds() {
            self.groups
                .0
                .iter_mut()
                .zip(witness.share_powers(holdings))
                .for_each(|(sum, power)| *sum = power);
        }
    }

    /// A site's answer to a later `step`.
    fn measure(&mut self, step: Step, witness: Witness, influence: &Influence) {
        self.bounds
            .iter_mut()
            .zip(Bound::ALL)
            .for_each(|(flag, bound)| *flag = Flag::raised_if(influence.bounds.contains(&bound)));
        match step {
            Step::Scale(_) if witness.adds_to_the_crowds() => self.scales.0 = witness.scale_sums(influence),
            Step::Products if witness.rule.is_masked() => {
                self.products.0 = Symmetric::lower_of(&witness.products(influence, |_| true))
            }
            Step::Leverage => witness
                .vetoes_by_leverage(influence)
                .into_iter()
                .for_each(|column| self.vetoes[column][1].raise()),
            _ => {}
        }
        if !self.is_within(MAX_SUM) {
            self.scales.clear();
            self.products.clear();
        }
    }

    /// Adds what this total of a `step` shows to the `crowds`. Returns whether they must be counted or scaled again.
    fn update(&self, step: Step, crowds: &mut Crowds) -> bool {
        match step {
            Step::RollCall | Step::Done => {}
            Step::Count => crowds.sizes.clone_from(&self.groups),
            Step::Share => crowds.take_largest_shares(&self.groups),
            Step::Veto | Step::Leverage => return self.withhold_vetoed(crowds),
            Step::Scale(done) => {
                let is_settled =
                    done > 0 && (done >= MAX_REFINEMENTS || !self.bounds.iter().any(Flag::is_raised));
                crowds.bounds = Bound::ALL
                    .into_iter()
                    .zip(&self.bounds)
                    .filter(|(_, flag)| flag.is_raised())
                    .map(|(bound, _)| bound)
                    .collect();
                if !is_settled {
                    crowds.scales = self
                        .scales
                        .iter()
                        .enumerate()
                        .map(|(quantity, &sums)| pooled_scale(sums, crowds.scales.get(quantity)))
                        .collect();
                }
                return !is_settled;
            }
            Step::Products => {
                crowds.whitening =
                    whitening(self.products.matrix()).map_or(Vec::new(), |matrix| matrix.data.into())
            }
        }
        false
    }

    /// A thin cell also leaves few carriers for some predictor, so the vetoes for cells come first. Returns whether there are new ones.
    fn withhold_vetoed(&self, crowds: &mut Crowds) -> bool {
        crowds.whitening.clear();
        let vetoed =
            |kind: usize| {
                Vec::from_iter((0..self.vetoes.len()).filter(|column| {
                    self.vetoes[*column][kind].is_raised() && !crowds.withheld.contains(column)
                }))
            };
        let Some(vetoed) = [0, 1].map(vetoed).into_iter().find(|vetoed| !vetoed.is_empty()) else {
            return false;
        };
        crowds.withheld.extend(vetoed);
        crowds.withheld.sort_unstable();
        true
    }
}

/// The scale that the total of the sites' [sums](Witness::scale_sums) gives, where they were taken at the one `before`.
fn pooled_scale([first, second]: [f64; 2], before: Option<&Scale>) -> Scale {
    match before {
        _ if first <= 0.0 => before.copied().unwrap_or_default(),
        None => Scale { typical: (second / first).exp(), total: first * (second / first).exp() },
        Some(before) => Scale { typical: before.typical * second / first, total: before.typical * first },
    }
}

/// The inverse of the Cholesky factor of some cross-`products`. There is none if no site sent any.
fn whitening(mut products: DMatrix<f64>) -> Option<DMatrix<f64>> {
    let (side, is_sent) = (products.nrows(), products.trace() > 0.0);
    products.set_diagonal(&products.diagonal().map(|squares| squares + RIDGE * (1.0 + squares)));
    products.cholesky().filter(|_| is_sent)?.l().solve_lower_triangular(&DMatrix::identity(side, side))
}
