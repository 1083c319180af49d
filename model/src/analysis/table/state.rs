//! One table at the coordinator. Its cells are checked before they are counted, and a column's quartiles are sought only once its mean has passed a headcount.

use serde::{Deserialize, Serialize};

use super::spec::TableSpec;
use crate::analysis::design::typical_values;
use crate::analysis::frame::WITHOUT_DRAWS;
use crate::analysis::summaries::{
    FlowSums, Histogram, HistogramSums, MeanSums, PooledMeans, Shape, quantile_rank,
};
use crate::disclosure::{
    CellCheck, CellCheckSums, Flag, NoisyCount, Protection, ProtectionSums, disclosable,
};
use crate::math::random::Seed;
use crate::results::PatientFlow;
use crate::settings::BaselineTable;

pub(super) const QUARTILES: [f64; 3] = [0.25, 0.5, 0.75];

/// One table in progress. It is sent with each request, but for its counts.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TableState {
    pub(crate) table: BaselineTable,
    /// The number of imputations.
    pub(crate) draws: usize,
    /// There is none until it is known how the sites hide their patients.
    pub(super) progress: Option<Progress>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Progress {
    pub(super) protection: Protection,
    pub(super) check: CellCheck,
    pub(super) counts: Option<Counts>,
    /// Of each group's recorded numbers, and then of its completed ones if there are imputations: their mean, and that of their squares.
    pub(super) means: PooledMeans<2>,
    /// The histogram of each group's recorded numbers, unless they are withheld.
    pub(super) histograms: Option<Vec<Option<Histogram>>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Counts {
    pub(super) flow: PatientFlow,
    /// For each column of the frame, whether any value is missing.
    pub(super) is_incomplete: Vec<bool>,
    /// For each of them, whether the choice among a patient's rows matters.
    pub(super) varies: Vec<bool>,
    pub(super) recorded: Vec<f64>,
    /// The same cells on average over the imputations. It is empty without any.
    pub(super) imputed: Vec<f64>,
}

disclosable! {
    pub(super) struct CountSums {
        pub(super) flow: FlowSums,
        pub(super) is_incomplete: Vec<Flag>,
        pub(super) varies: Vec<Flag>,
        pub(super) recorded: Vec<NoisyCount>,
        pub(super) imputed: Vec<NoisyCount>,
    }
}

disclosable! {
    /// A site's sums for one step of a table, or their total. Whatever the step does not ask for is empty.
    #[derive(Default)]
    pub(crate) struct TableSums {
        pub(super) protection: Option<ProtectionSums>,
        pub(super) check: Option<CellCheckSums>,
        pub(super) counts: Option<CountSums>,
        pub(super) means: MeanSums,
        pub(super) histograms: Vec<Option<HistogramSums>>,
    }
}

impl Progress {
    pub(super) fn is_counting(&self) -> bool {
        !self.check.is_open() && self.counts.is_none()
    }

    /// Starts a histogram for each group's numbers that have a mean, and enough values for quartiles.
    fn start_histograms(&mut self, spec: &TableSpec) {
        let Some(counts) =
            self.counts.as_ref().filter(|_| !self.means.is_open() && self.histograms.is_none())
        else {
            return;
        };
        let start = |(nth, (group, described))| {
            let (recorded, ..) = spec.cells(group, described);
            let (column, fewest) = (spec.column(described.position), 2.0 * self.protection.min_count - 1.0);
            let is_allowed = self.means.means(nth).is_some() && counts.recorded[recorded].round() >= fewest;
            is_allowed.then(|| Histogram::around(&typical_values(column), column.precision()))
        };
        self.histograms = Some(spec.numbers().enumerate().map(start).collect());
    }
}

impl TableState {
    pub(crate) fn new(table: &BaselineTable, draws: usize) -> Self {
        Self { table: table.clone(), draws, progress: None }
    }

    /// The state as the sites get it. They have no use for the counts, of which some will be withheld.
    pub(crate) fn for_sites(&self) -> Self {
        let mut state = self.clone();
        state
            .progress
            .iter_mut()
            .flat_map(|progress| &mut progress.counts)
            .for_each(|counts| *counts = Counts::default());
        state
    }

    pub(crate) fn is_open(&self) -> bool {
        let histograms = self.progress.as_ref().and_then(|progress| progress.histograms.as_ref());
        histograms.is_none_or(|histograms| histograms.iter().flatten().any(Histogram::is_open))
    }

    /// A digest of the lasting secret weights that its next sums use. There are none before its first sum.
    pub(crate) fn weighting(&self, spec: &TableSpec) -> Option<u64> {
        Some(Seed::of(&(spec.digest.0, self.progress.as_ref()?.protection.roll)).0)
    }

    pub(super) fn has_imputations(&self) -> bool {
        self.draws != WITHOUT_DRAWS
    }

    pub(super) fn shape(&self, spec: &TableSpec) -> Shape {
        Shape {
            quantities: spec.numbers().count() * (1 + usize::from(self.has_imputations())),
            draws: 1,
            has_errors: false,
        }
    }

    /// The next step's sums, all zero.
    pub(crate) fn zero_sums(&self, spec: &TableSpec) -> TableSums {
        let Some(progress) = &self.progress else {
            return TableSums { protection: Some(ProtectionSums::default()), ..TableSums::default() };
        };
        let cells = vec![NoisyCount::default(); spec.cell_count()];
        TableSums {
            protection: None,
            check: progress.check.zero_sums(cells.len()),
            counts: progress.is_counting().then(|| CountSums {
                flow: FlowSums::default(),
                is_incomplete: vec![Flag::default(); spec.columns.len()],
                varies: vec![Flag::default(); spec.columns.len()],
                imputed: if self.has_imputations() { cells.clone() } else { Vec::new() },
                recorded: cells,
            }),
            means: progress.means.zero_sums(self.shape(spec)),
            histograms: progress
                .histograms
                .iter()
                .flatten()
                .map(|histogram| Some(histogram.as_ref()?.zero_sums()))
                .collect(),
        }
    }

    /// Takes the total of the sites' sums.
    pub(crate) fn absorb(&mut self, spec: &TableSpec, sums: &TableSums) {
        let Some(progress) = &mut self.progress else {
            let start = |protection: Protection| {
                let (check, means) = (CellCheck::new(protection.roll), PooledMeans::new(protection.roll));
                Progress { protection, check, counts: None, means, histograms: None }
            };
            return self.progress = sums.protection.as_ref().map(Protection::from).map(start);
        };
        sums.check.iter().for_each(|sums| progress.check.absorb(sums));
        progress.means.absorb(&sums.means);
        if let Some(CountSums { flow, is_incomplete, varies, recorded, imputed }) = &sums.counts {
            let [recorded, imputed] =
                [recorded, imputed].map(|counts| Vec::from_iter(counts.iter().map(|count| count.get())));
            let is_blurred = spec.condition.is_some() && !progress.protection.is_exact();
            progress.counts = Some(Counts {
                flow: flow.published(flow.remaining(is_blurred), is_blurred),
                is_incomplete: is_incomplete.iter().map(Flag::is_raised).collect(),
                varies: varies.iter().map(Flag::is_raised).collect(),
                recorded,
                imputed,
            });
        }
        for (histogram, sums) in
            progress.histograms.iter_mut().flatten().flatten().zip(sums.histograms.iter().flatten())
        {
            histogram.absorb_towards(
                sums,
                |total| QUARTILES.map(|share| quantile_rank(share, total)).into(),
                progress.protection,
            );
        }
        progress.start_histograms(spec);
    }
}
