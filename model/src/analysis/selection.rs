//! Estimating how far a column's missing values lie from those that are missing at random, where the value itself makes a gap
//! likelier. Chains with a logistic chance of a gap (Diggle and Kenward, 1994) start from the model's draws, and the shift is
//! how far they move them.

use super::chain::{ChainSums, Chains, Sampler, Scheme, Start};
use super::sample::{Draw, Sample};
use super::{Gathering, Home};
use crate::data::{ColumnIndex, Scale};
use crate::sums::{Guarded, Ledger, Support, disclosable};

disclosable! {
    pub(crate) struct SelectionSums {
        pub(crate) chains: Option<ChainSums>,
        /// Once the chains have run: for each column and each chain, the gaps, and how far they moved, in standardised units and in [its own](crate::data::Scale::unit).
        moves: Vec<Vec<Guarded<[f64; 3]>>>,
    }
}

/// How far one chain moved a column's gaps, on average.
pub(crate) struct ChainShift {
    pub(crate) standardised: f64,
    /// As a multiple of the column's [unit](Scale::unit).
    pub(crate) in_units: f64,
}

/// At one site.
pub(crate) struct LocalSelection {
    sample: Sample,
    sampler: Sampler,
}

impl SelectionSums {
    /// For so many `columns`, which are the scheme's first.
    pub(crate) fn zero(scheme: &Scheme, chains: &Chains, columns: usize) -> Self {
        let moves =
            vec![vec![Guarded::empty([0.0; 3]); chains.count()]; if chains.is_open() { 0 } else { columns }];
        Self { chains: chains.zero_sums(scheme), moves }
    }

    /// That of each chain, for the column at a `place`.
    pub(crate) fn shifts(&self, place: usize) -> Vec<ChainShift> {
        let mean = |totals: &Guarded<[f64; 3]>| {
            let [gaps, standardised, in_units] = **totals;
            ChainShift { standardised: standardised / gaps.max(1.0), in_units: in_units / gaps.max(1.0) }
        };
        self.moves[place].iter().map(mean).collect()
    }
}

/// The gaps at a `place`, and how far they moved in all from a chain's `start` to its `end`.
fn total_move(sample: &Sample, place: usize, scale: &Scale, start: &Draw, end: &Draw) -> Guarded<[f64; 3]> {
    let (mut rows, mut standardised, mut in_units) = (Vec::new(), Vec::new(), Vec::new());
    for (gap, (&from, &to)) in sample.gaps.iter().zip(start.iter().zip(end)) {
        if gap.place != place || gap.limit.is_some() {
            continue;
        }
        let moved = scale.standardise(to.into()) - scale.standardise(from.into());
        if moved.is_finite() {
            rows.push(gap.row);
            standardised.push(moved);
            in_units.push(f64::from(to - from) / scale.unit());
        }
    }
    let patients = sample.patients.totals(rows.iter().map(|&row| (row, 1.0)));
    let totals = [rows.len() as f64, standardised.iter().sum(), in_units.iter().sum()];
    Guarded::resting_on(totals, Support::from_iter(patients.into_iter().map(|(_, gaps)| gaps)))
}

impl Gathering {
    pub(crate) fn for_selection(scheme: &Scheme, home: &Home) -> Self {
        Self::of(Sample::new(home.rows, scheme.columns.clone(), |_| true))
    }
}

impl LocalSelection {
    /// The `columns` in question are redrawn whatever the rules say, because these draws go no further.
    pub(crate) fn new(
        gathering: Gathering,
        scheme: &Scheme,
        columns: &[ColumnIndex],
        home: &Home,
        ledger: &mut Ledger,
    ) -> Self {
        let cells = gathering.cells_to_screen(scheme.schema);
        let is_free =
            scheme.columns.iter().map(|own| columns.contains(own) || !(home.is_bound)(*own)).collect();
        let (Gathering { sample, starts, .. }, rows) = (gathering, cells.rows_where(|_| true));
        let start = Start { draws: starts, is_free, cells, rows, seed: home.seed };
        let sampler = Sampler::new(scheme, &sample, start, ledger, &(home.measured)(&scheme.columns));
        Self { sample, sampler }
    }

    /// The `chains` must fit. A column that this site never records says nothing of why it goes missing.
    pub(crate) fn sums(&mut self, scheme: &Scheme, chains: &Chains, columns: usize) -> SelectionSums {
        self.sampler.follow(scheme, &self.sample, chains);
        let (Self { sample, sampler }, mut sums) = (&*self, SelectionSums::zero(scheme, chains, columns));
        sums.chains = sampler.sums(scheme, sample, chains);
        for (place, moves) in sums.moves.iter_mut().enumerate() {
            let Some(scale) =
                scheme.schema.columns[sample.columns[place]].scale().filter(|_| sampler.is_recorded[place])
            else {
                continue;
            };
            for ((own, start), draw) in moves.iter_mut().zip(&sampler.starts).zip(&sampler.draws) {
                *own = total_move(sample, place, scale, start, draw);
            }
        }
        sums
    }
}
