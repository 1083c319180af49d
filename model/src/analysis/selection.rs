//! Estimating how far a column's missing values lie from those that are missing at random, where the value itself makes a gap
//! likelier. Chains with a logistic chance of a gap (Diggle and Kenward, 1994) start from the model's draws, and the shift is
//! how far they move them.

use super::chain::{ChainSums, Chains, Sampler, Scheme};
use super::gathering::{Gathering, Home};
use super::sample::Sample;
use crate::data::ColumnIndex;
use crate::sums::{Guarded, Ledger, Support, disclosable};

disclosable! {
    pub(crate) struct SelectionSums {
        pub(crate) chains: Option<ChainSums>,
        /// Once the chains have run: for each column and each chain, the gaps, and how far they moved, in standardised units and in [its own](crate::data::Scale::unit).
        moves: Vec<Vec<Guarded<[f64; 3]>>>,
    }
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

    /// That of each chain, in both units.
    pub(crate) fn shifts(&self, place: usize) -> Vec<[f64; 2]> {
        self.moves[place].iter().map(|own| [own[1], own[2]].map(|total| total / own[0].max(1.0))).collect()
    }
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
        let also_summed = (home.measured)(&scheme.columns);
        let sampler = Sampler::new(
            (scheme, &sample),
            (starts, is_free),
            (cells, rows),
            (ledger, &also_summed),
            home.seed,
        );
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
                let gaps = sample
                    .gaps
                    .iter()
                    .zip(start.iter().zip(draw))
                    .filter(|own| own.0.place == place && own.0.limit.is_none());
                let moved = gaps.map(|(gap, (&from, &to))| {
                    (
                        gap.row,
                        scale.standardise(to.into()) - scale.standardise(from.into()),
                        f64::from(to - from) / scale.unit(),
                    )
                });
                let moved = Vec::from_iter(moved.filter(|own| own.1.is_finite()));
                let patients = sample.patients.totals(moved.iter().map(|own| (own.0, 1.0)));
                let total = [
                    moved.len() as f64,
                    moved.iter().map(|own| own.1).sum(),
                    moved.iter().map(|own| own.2).sum(),
                ];
                *own = Guarded::resting_on(total, Support::from_iter(patients.into_iter().map(|own| own.1)));
            }
        }
        sums
    }
}
