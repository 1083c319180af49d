//! Showing the shared model a site's rows with cells hidden, and keeping its predictions of them.

use rayon::prelude::*;

use super::adaptation::{AdaptationSamples, Copies, SampledRow, Twins};
use crate::data::{ColumnIndex, Field, HidingPattern, Layout, Rows, Subset};
use crate::evaluate::{CellHider, gold_case};
use crate::impute::{Case, Ensemble};
use crate::roles::Purpose;
use crate::rules::{CellStatus, ConstrainedRow, RuleSet};
use crate::site_data::Split;

// These two bound time and memory. The held-out rows come first, so a large site learns from those alone.
const MOST_ROWS: usize = 8000;
const MOST_CELLS: usize = 1_000_000;
const ROWS_PER_TASK: usize = 128;

/// The shared model in the two forms that are shown a site's rows.
pub(super) struct Ensembles<'e, 'm> {
    pub(super) in_use: &'e Ensemble<'m>,
    /// The model as it was before any of its parts saw the held-out rows.
    pub(super) for_held_out: &'e Ensemble<'m>,
}

impl<'e, 'm> Ensembles<'e, 'm> {
    /// Shows all rows to one `ensemble`.
    pub(super) fn of(ensemble: &'e Ensemble<'m>) -> Self {
        Self { in_use: ensemble, for_held_out: ensemble }
    }
}

/// The columns that repeat each other at a site, and the rows that do.
#[derive(Default)]
pub(super) struct Repeats {
    pub(super) copies: Copies,
    pub(super) twins: Option<Twins>,
}

/// The shared model's predictions of hidden cells, and of the gold values in validation rows.
pub(super) fn collect_samples(
    ensembles: &Ensembles,
    rules: &RuleSet,
    split: Split,
    only_columns: Option<&[ColumnIndex]>,
) -> (AdaptationSamples, Repeats) {
    let (layout, purpose) = (ensembles.in_use.layout(), ensembles.in_use.parameters().purpose);
    let most_rows = MOST_ROWS.min(MOST_CELLS / layout.fields.len());
    let rows = &split.all.indices[..most_rows.min(split.all.indices.len())];
    let mut hider = CellHider::at_site(layout, Subset { indices: rows, ..split.all });
    // That a cell is recorded may depend on its companions, so without them in view its errors would not average zero.
    if purpose == Purpose::Inference {
        hider.show_companions();
    }
    let cells = Vec::from_iter(rows.iter().map(|&row| split.row(row)));
    // Where the table says whose rows they are, the patient's other rows are heeded in a better way.
    let seeks_twins = purpose == Purpose::Prediction && split.rows().patient_count() == split.rows().len();
    let repeats = Repeats {
        copies: Copies::find(layout, &cells),
        twins: seeks_twins.then(|| Twins::find(layout, &cells)).flatten(),
    };
    let hidden_cases = |row: u32| {
        let mut patterns = hider.patterns(split.row(row), split.seed.named("adapt").at(row.into()));
        patterns.iter_mut().for_each(|pattern| spare_deduced(pattern, (rules, layout), split.rows(), row));
        if let Some(columns) = only_columns {
            patterns.retain_mut(|pattern| {
                pattern.targets.retain(|&target| columns.contains(&layout.fields[target].column));
                !pattern.targets.is_empty()
            });
        }
        patterns.into_iter().map(|pattern| Case::hiding(layout, split.row(row), pattern)).collect()
    };
    let sampled = || {
        (0..).zip(split.all.indices).map(|(place, &row)| SampledRow {
            row,
            place,
            is_held_out: (place as usize) < split.held_out.indices.len(),
        })
    };
    let mut samples = predict_cases(ensembles, &repeats, sampled().take(most_rows), hidden_cases);
    samples.hidden_with = layout.fields.keys().map(|field| hider.hidden_with(field)).collect();
    if layout.golds().any(|gold| only_columns.is_none_or(|columns| columns.contains(&gold.column))) {
        let has_gold = split.has_gold(layout);
        let validation = sampled().filter(|sampled| has_gold(sampled.row)).take(most_rows);
        let gold_cases =
            |row: u32| vec![gold_case(layout, split.row(row), |gold| layout.validates(gold, split.row(row)))];
        samples.append(predict_cases(&Ensembles::of(ensembles.in_use), &repeats, validation, gold_cases));
    }
    (samples, repeats)
}

/// Takes out of the targets each answer that the rules would deduce from the follow-up questions in view. The model is asked
/// for such an answer only where those are empty, and must learn what that says.
fn spare_deduced(pattern: &mut HidingPattern, (rules, layout): (&RuleSet, &Layout), rows: &Rows, row: u32) {
    let is_gate = |field: &Field| !field.is_number() && rules.is_gate(field.column);
    if !pattern.targets.iter().any(|&target| is_gate(&layout.fields[target])) {
        return;
    }
    let mut sheet = ConstrainedRow::new(rules, rows, row);
    for field in layout.fields.iter().filter(|field| pattern.hidden[field.index]) {
        sheet.status[field.column] = CellStatus::Missing;
    }
    sheet.forget_choices();
    let deduced = sheet.deduce();
    pattern.targets.retain(|&target| {
        !(is_gate(&layout.fields[target]) && deduced.contains(&layout.fields[target].column))
    });
}

fn predict_cases<'r>(
    ensembles: &Ensembles,
    Repeats { copies, twins }: &Repeats,
    rows: impl Iterator<Item = SampledRow>,
    cases_of: impl Fn(u32) -> Vec<Case<'r>> + Sync,
) -> AdaptationSamples {
    let layout = ensembles.in_use.layout();
    let task = |rows: &[SampledRow]| {
        let numbered = rows
            .iter()
            .flat_map(|&sampled| cases_of(sampled.row).into_iter().map(move |case| (sampled, case)));
        let (shown, cases): (Vec<SampledRow>, Vec<Case>) = numbered.unzip();
        let (mut samples, mut shown) = (AdaptationSamples::new(layout), shown.into_iter());
        let ensemble = if rows[0].is_held_out { ensembles.for_held_out } else { ensembles.in_use };
        ensemble.predict(cases.into_iter(), |prediction| {
            let Some(sampled) = shown.next() else { return };
            samples.add(
                sampled,
                &prediction.evidence,
                (copies, twins.as_ref()),
                prediction.targets,
                prediction.stacked,
            )
        });
        samples
    };
    let rows = Vec::from_iter(rows);
    let tasks =
        rows.chunk_by(|a, b| a.is_held_out == b.is_held_out).flat_map(|rows| rows.chunks(ROWS_PER_TASK));
    let parts: Vec<_> = Vec::from_iter(tasks).into_par_iter().map(task).collect();
    let mut samples = AdaptationSamples::new(layout);
    parts.into_iter().for_each(|part| samples.append(part));
    samples
}
