//! A site's patients in one table, and its answers.

use super::spec::{Described, TableSpec};
use super::state::{CountSums, Progress, TableState, TableSums};
use crate::analysis::design::Exclusion;
use crate::analysis::frame::{
    AnalysisFrame, CellMatrix, FrameImputer, InitialImputations, SiteContext, WITHOUT_DRAWS,
};
use crate::analysis::summaries::{Concealment, FlowSums, Sample};
use crate::data::Rule;
use crate::disclosure::{Flag, NoisyCount, SecretWeights, SiteSecret};
use crate::error::Error;
use crate::math::random::Seed;
use crate::roles::AnalysisModel;
use crate::site_data::Split;

/// All that a site's sums for one table are made from.
pub(crate) struct SiteTable {
    secret: SiteSecret,
    /// A digest of the model, on which the imputations depend.
    model_digest: Seed,
    patients: usize,
    /// Why each row is left out, if it is.
    exclusions: Vec<Option<Exclusion>>,
    is_incomplete: Vec<bool>,
    varies: Vec<bool>,
    /// The count of each cell: as recorded, and on average over the imputations.
    counts: [Vec<f64>; 2],
    /// Each group's recorded values of each column of numbers.
    values: Vec<Vec<f32>>,
    /// The patients behind each mean.
    samples: Vec<Vec<Sample<2>>>,
}

/// The rows that describe the patients, in one version of a site's cells.
struct Selection<'a> {
    spec: &'a TableSpec<'a>,
    frame: &'a AnalysisFrame,
    cells: &'a CellMatrix,
    exclusions: Vec<Option<Exclusion>>,
}

impl<'a> Selection<'a> {
    /// Takes each patient's first row that meets `where`. An enrolment row counts only if they have no other.
    fn new(spec: &'a TableSpec, frame: &'a AnalysisFrame, cells: &'a CellMatrix) -> Self {
        let mut seen = cells.set_of([]);
        let exclusion = |row: usize| {
            let by_condition = spec
                .condition
                .as_ref()
                .and_then(|condition| Exclusion::by_condition(condition.holds(cells.row(row))));
            let patient = frame.patients.of(row as u32);
            let only_enrols = frame.enrolment_rows.contains(row) && frame.patients.rows_of(patient).len() > 1;
            by_condition
                .or(only_enrols.then_some(Exclusion::Enrolment))
                .or_else(|| seen.put(patient as usize).then_some(Exclusion::LaterRow))
        };
        Self { spec, frame, cells, exclusions: (0..cells.len()).map(exclusion).collect() }
    }

    fn rows_in(&self, group: usize) -> impl Iterator<Item = usize> {
        let (wanted, by) = (self.spec.groups[group].1, self.spec.by.filter(|_| group > 0));
        let is_in = move |cell: f32| cell == wanted || (cell.is_nan() && wanted.is_nan());
        (0..self.cells.len()).filter(move |&row| {
            self.exclusions[row].is_none() && by.is_none_or(|by| is_in(self.cells.row(row)[by]))
        })
    }

    /// Adds so many `times` each patient to the `counts` of their cells. A value `is_missing` if it applies and is not there.
    fn count(&self, times: f64, is_missing: impl Fn(usize, usize) -> bool, counts: &mut [f64]) {
        for (group, row) in
            (0..self.spec.groups.len()).flat_map(|group| self.rows_in(group).map(move |row| (group, row)))
        {
            counts[self.spec.patients_cell(group)] += times;
            for column in &self.spec.described {
                let (cell, (recorded, missing, categories)) =
                    (self.cells.row(row)[column.position], self.spec.cells(group, column));
                let category = column
                    .categories
                    .iter()
                    .position(|&(_, known)| known == cell)
                    .map(|nth| categories.start + nth);
                let kind = if cell.is_nan() {
                    is_missing(row, column.position).then_some(missing)
                } else {
                    Some(recorded)
                };
                kind.into_iter().chain(category).for_each(|place| counts[place] += times);
            }
        }
    }

    /// Each patient of a `group` who has a number in a `column`, with that.
    fn numbers(&self, group: usize, column: &Described) -> impl Iterator<Item = (u32, f32)> {
        let numbers = self
            .rows_in(group)
            .map(move |row| (self.frame.patients.of(row as u32), self.cells.row(row)[column.position]));
        numbers.filter(|(_, value)| value.is_finite())
    }

    /// Adds each patient with this `weight` to the `samples` of their group.
    fn add_to(&self, weight: f64, samples: &mut [Vec<Sample<2>>]) {
        for (sample, (group, column)) in samples.iter_mut().flatten().zip(self.spec.numbers()) {
            let (centre, unit) = self.spec.scaling(column.position);
            let scaled = self
                .numbers(group, column)
                .map(|(patient, value)| (patient, (f64::from(value) - centre) / unit));
            sample.extend(scaled.map(|(patient, value)| (patient, weight, [value, value * value])));
        }
    }
}

impl SiteTable {
    pub(crate) fn new(
        (model, table): (&AnalysisModel, (Split, &[Rule])),
        (spec, state): (&TableSpec, &TableState),
        site: &SiteContext,
    ) -> Result<Self, Error> {
        let (site, draws) = (&site.for_analysis(spec.digest), state.draws);
        let mut imputations = InitialImputations::of(spec.frame(site));
        if draws != WITHOUT_DRAWS && !imputations.frame.missing_cells.is_empty() {
            let imputer = FrameImputer::new(model, table, &imputations.frame)?;
            let as_planned = imputer.with_shifts(|_| ());
            for draw in 0..draws {
                imputations.add(&imputer.draw(&as_planned, draw)?);
            }
        } else if draws != WITHOUT_DRAWS {
            imputations.add(&|_| Vec::new());
        }
        let InitialImputations { frame, starts, .. } = &imputations;
        let is_missing = |row: usize, position: usize| {
            frame
                .missing_cells
                .binary_search_by_key(&(row, position), |cell| (cell.row, cell.position))
                .is_ok()
        };
        let (recorded, numbers) = (Selection::new(spec, frame, &frame.recorded), spec.numbers().count());
        let (mut counts, mut samples) = (
            [(); 2].map(|()| vec![0.0; spec.cell_count()]),
            vec![vec![Sample::of([])]; state.shape(spec).quantities],
        );
        recorded.count(1.0, is_missing, &mut counts[0]);
        recorded.add_to(1.0, &mut samples[..numbers]);
        for imputation in starts {
            let (cells, share) = (frame.completed(imputation.iter().copied()), (starts.len() as f64).recip());
            let completed = Selection::new(spec, frame, &cells);
            completed.count(share, |_, _| false, &mut counts[1]);
            completed.add_to(share, &mut samples[numbers..]);
        }
        let values = spec
            .numbers()
            .map(|(group, column)| recorded.numbers(group, column).map(|(_, value)| value).collect())
            .collect();
        let has_later_rows = recorded.exclusions.contains(&Some(Exclusion::LaterRow));
        Ok(Self {
            secret: site.secret,
            model_digest: site.model_digest,
            patients: frame.patient_count(),
            is_incomplete: (0..spec.columns.len())
                .map(|position| frame.missing_in(position).any(|cell| cell.limit.is_none()))
                .collect(),
            varies: frame.is_fixed.iter().map(|is_fixed| has_later_rows && !is_fixed).collect(),
            exclusions: recorded.exclusions,
            counts,
            values,
            samples,
        })
    }

    /// The recorded counts that must not be small. That of missing values shows no value, so the rule exempts it.
    fn guarded_counts(&self, spec: &TableSpec) -> Vec<f64> {
        let mut counts = self.counts[0].clone();
        for group in 0..spec.groups.len() {
            spec.described.iter().for_each(|column| counts[spec.cells(group, column).1] = 0.0);
        }
        counts
    }

    fn count_sums(
        &self,
        spec: &TableSpec,
        (state, progress): (&TableState, &Progress),
        weights: SecretWeights,
    ) -> CountSums {
        let blurred = |counts: &[f64], key: Seed| {
            let count = |(cell, &count): (usize, &f64)| {
                NoisyCount::of_cell(
                    if progress.check.is_withheld(cell) { 0.0 } else { count },
                    key.at(cell as u64),
                    weights,
                )
            };
            Vec::from_iter(counts.iter().enumerate().map(count))
        };
        CountSums {
            flow: FlowSums::of(
                &self.exclusions,
                if spec.condition.is_some() { weights } else { SecretWeights::default() },
            ),
            is_incomplete: self.is_incomplete.iter().copied().map(Flag::raised_if).collect(),
            varies: self.varies.iter().copied().map(Flag::raised_if).collect(),
            recorded: blurred(&self.counts[0], Seed(0).named("recorded")),
            imputed: if state.has_imputations() {
                blurred(&self.counts[1], self.model_digest.named("imputed"))
            } else {
                Vec::new()
            },
        }
    }

    /// The site's sums for the next step.
    pub(crate) fn sums(&self, spec: &TableSpec, state: &TableState) -> TableSums {
        let Self { secret, patients, .. } = *self;
        let Some(progress) = &state.progress else {
            return TableSums { protection: Some(secret.protection_sums()), ..TableSums::default() };
        };
        let weights = secret.weights(progress.protection.roll);
        let of_means = weights.freshened(if state.has_imputations() { self.model_digest } else { Seed(0) });
        let histograms = (0..).zip(progress.histograms.iter().flatten()).zip(&self.values);
        TableSums {
            protection: None,
            check: progress.check.sums(&self.guarded_counts(spec), secret.rule, weights),
            counts: progress.is_counting().then(|| self.count_sums(spec, (state, progress), weights)),
            means: progress.means.sums(
                state.shape(spec),
                &self.samples,
                Concealment { secret, weights: of_means, patients },
            ),
            histograms: histograms
                .map(|((nth, histogram), values)| {
                    Some(histogram.as_ref()?.sums(values, Seed(nth).named("quartiles"), weights))
                })
                .collect(),
        }
    }
}
