//! A selection model (Diggle and Kenward, 1994), which estimates how far a column's missing values lie from their
//! imputations under MAR, where the value itself makes it likelier to be missing.
//!
//! Chains with a logistic model of missingness start from the model's imputations, and the shift is how far they move
//! them.

use crate::analysis::frame::{AnalysisFrame, Imputation, InitialImputations, SiteContext};
use crate::analysis::smcfcs::{ChainSampler, ChainSums, Chains, FcsModel};
use crate::data::{ColumnIndex, Scale};
use crate::disclosure::{Guarded, SecretWeights, Support, disclosable};
use crate::math::random::Seed;
use crate::sums::Sum;

disclosable! {
    /// A site's sums for one step of the selection model, or their total.
    pub(crate) struct SelectionSums {
        pub(crate) chains: Option<ChainSums>,
        /// Once the chains have run, for each column and each chain: the number of missing values, and how far they
        /// moved in all, in standardised units and in [the column's](Scale::unit).
        moves: Vec<Vec<Guarded<[f64; 3]>>>,
    }
}

/// How far one chain moved a column's missing values, on average.
pub(crate) struct ChainShift {
    pub(crate) standardised: f64,
    /// The shift as a multiple of the column's [unit](Scale::unit).
    pub(crate) in_units: f64,
}

/// What a site keeps of the selection model from one step to the next.
pub(crate) struct SiteSelectionModel {
    frame: AnalysisFrame,
    sampler: ChainSampler,
}

impl SelectionSums {
    /// The next step's sums, all zero. The shifts are estimated for so many `columns`, which come first in the `fcs`.
    pub(crate) fn zero(fcs: &FcsModel, chains: &Chains, columns: usize) -> Self {
        let moves =
            vec![vec![Guarded::empty([0.0; 3]); chains.count()]; if chains.is_open() { 0 } else { columns }];
        Self { chains: chains.zero_sums(fcs), moves }
    }

    /// Each chain's shift of the column at a `position`.
    pub(crate) fn shifts(&self, position: usize) -> Vec<ChainShift> {
        let mean = |totals: &Guarded<[f64; 3]>| {
            let [count, standardised, in_units] = **totals;
            ChainShift { standardised: standardised / count.max(1.0), in_units: in_units / count.max(1.0) }
        };
        self.moves[position].iter().map(mean).collect()
    }
}

/// The number of missing values at a `position`, and how far they moved in all from a chain's `start` to its `end`.
fn total_move(
    frame: &AnalysisFrame,
    position: usize,
    scale: &Scale,
    [start, end]: [&Imputation; 2],
    weights: SecretWeights,
) -> Guarded<[f64; 3]> {
    let (mut rows, mut standardised, mut in_units) = (Vec::new(), Vec::new(), Vec::new());
    for (missing, (&from, &to)) in frame.missing_cells.iter().zip(start.iter().zip(end)) {
        if missing.position != position || missing.limit.is_some() {
            continue;
        }
        let moved = scale.standardise(to.into()) - scale.standardise(from.into());
        if moved.is_finite() {
            rows.push(missing.row);
            standardised.push(moved);
            in_units.push(f64::from(to - from) / scale.unit());
        }
    }
    let patients = frame.patients.totals(rows.iter().map(|&row| (row, 1.0)));
    let mut totals = [0.0; 3];
    for ((&row, standardised), in_units) in rows.iter().zip(standardised).zip(in_units) {
        let weight = weights.of(frame.patients.of(row as u32), (patients.len() as f64).recip());
        totals.add(&[weight, weight * standardised, weight * in_units]);
    }
    Guarded::resting_on(totals, Support::from_iter(patients.into_iter().map(|(_, count)| count)))
}

impl InitialImputations {
    /// Starts with no imputation of the selection model's frame. The `columns` whose shifts are estimated are redrawn whatever the
    /// rules say, because these imputations go no further.
    pub(crate) fn for_selection(fcs: &FcsModel, columns: &[ColumnIndex], site: &SiteContext) -> Self {
        let mut frame = AnalysisFrame::new(site.rows, fcs.columns.clone(), |_| true);
        let is_free = |column: &ColumnIndex| columns.contains(column) || !site.is_constrained(*column);
        let is_free = Vec::from_iter(fcs.columns.iter().map(is_free));
        frame.missing_cells.iter_mut().for_each(|missing| missing.is_redrawable = is_free[missing.position]);
        Self::of(frame)
    }
}

impl SiteSelectionModel {
    pub(crate) fn new(
        InitialImputations { frame, starts, .. }: InitialImputations,
        site: &SiteContext,
    ) -> Self {
        Self { frame, sampler: ChainSampler::new(starts, site) }
    }

    /// The site's sums for the next step. The `chains` must [fit](Chains::fits) the `fcs`.
    ///
    /// A column that this site never records says nothing of why it goes missing.
    pub(crate) fn sums(
        &mut self,
        fcs: &FcsModel,
        chains: &Chains,
        columns: usize,
        weights: SecretWeights,
    ) -> SelectionSums {
        self.sampler.follow(fcs, &self.frame, chains);
        let (Self { frame, sampler }, mut sums) = (self, SelectionSums::zero(fcs, chains, columns));
        sums.chains = sampler.sums(fcs, frame, chains);
        for (position, moves) in sums.moves.iter_mut().enumerate() {
            let Some(scale) =
                fcs.schema.columns[frame.columns[position]].scale().filter(|_| frame.is_recorded(position))
            else {
                continue;
            };
            for (chain, ((total, start), end)) in
                (0..).zip(moves.iter_mut().zip(&sampler.starts).zip(&sampler.draws))
            {
                *total = total_move(frame, position, scale, [start, end], weights.freshened(Seed(chain)));
            }
        }
        sums
    }
}
