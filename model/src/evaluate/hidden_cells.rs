//! Scoring a model on recorded cells that are hidden from it: which cells are hidden together, what an error is, what it is
//! compared with, and how errors become a column's accuracy.

use std::collections::BTreeMap;

use crate::data::{
    CoMissingness, Field, FieldIndex, FieldKind, HidingPattern, Layout, Panels, Row, Schema, Subset,
};
use crate::impute::Case;
use crate::math::likeliest;
use crate::math::random::Seed;
use crate::results::{Accuracy, Correction, GroupErrors};
use crate::site_data::site_ties;

/// One wild cell must not overflow a sum, so a squared error counts for at most so many of its column's variances.
pub(super) const LARGEST_ERROR: f64 = 1e3;
/// For a pooled sum, a row's cells are hidden in at most so many turns.
pub(super) const POOLED_PASSES: usize = 16;
/// A site that scores by itself uses many more rows, and so takes fewer turns.
const SITE_PASSES: usize = 8;

/// Hides each of a row's recorded cells once, along with the cells that would be missing with it.
pub(crate) struct CellHider<'l> {
    layout: &'l Layout,
    panels: Panels,
    passes: usize,
}

impl<'l> CellHider<'l> {
    /// Hides cells as they go missing over all sites.
    pub(super) fn pooled(layout: &'l Layout, ties: &CoMissingness) -> Self {
        Self { layout, panels: Panels::new(layout, ties), passes: POOLED_PASSES }
    }

    /// Hides cells as they go missing in these rows of one site.
    pub(crate) fn at_site(layout: &'l Layout, rows: Subset) -> Self {
        Self { layout, panels: Panels::new(layout, &site_ties(rows)), passes: SITE_PASSES }
    }

    /// Keeps in view the cells that are often, but not always, missing with a hidden one.
    pub(crate) fn show_companions(&mut self) {
        self.panels.drop_companions();
    }

    /// The fields that may be hidden because this `field` is. Any others are hidden beside it only to save passes.
    pub(crate) fn hidden_with(&self, field: FieldIndex) -> Vec<FieldIndex> {
        self.panels.hidden_with(field)
    }

    pub(crate) fn patterns(&self, row: &Row, seed: Seed) -> Vec<HidingPattern> {
        self.panels.hiding_patterns(self.layout, row, self.passes, &mut seed.stream())
    }

    /// The row as each of its [patterns](Self::patterns) shows it.
    pub(crate) fn cases<'r>(&self, row: &'r Row, seed: Seed) -> impl Iterator<Item = Case<'r>> {
        self.patterns(row, seed).into_iter().map(move |pattern| Case::hiding(self.layout, row, pattern))
    }
}

/// The row without its gold values, asked about the gold fields that `is_scored` accepts.
pub(crate) fn gold_case<'r>(layout: &Layout, row: &'r Row, is_scored: impl Fn(&Field) -> bool) -> Case<'r> {
    let targets = layout.golds().filter(|gold| is_scored(gold)).map(|gold| gold.index).collect();
    Case { targets, ..Case::without_gold(layout, row) }
}

/// What an imputation is compared with: a gold field's surrogate, or else the column's mean or commonest category. It is NaN
/// where the gold column lacks the surrogate's category.
pub(crate) fn baseline(schema: &Schema, layout: &Layout, field: &Field, row: &Row) -> f64 {
    let surrogate =
        field.surrogate().map(|surrogate| (surrogate, row[layout.fields[surrogate.field].column]));
    match (&field.kind, surrogate) {
        (FieldKind::Continuous(scale), None) => scale.mean,
        (FieldKind::Continuous(_), Some((_, cell))) => cell.into(),
        (FieldKind::Categorical, None) => likeliest(schema.columns[field.column].shares()) as f64,
        (FieldKind::Categorical, Some((surrogate, cell))) => surrogate
            .gold_category
            .get(cell as usize)
            .copied()
            .flatten()
            .map_or(f64::NAN, |category| category as f64),
    }
}

/// The bounded squared error of an `imputed` number in its column's units, or 1 for a wrong category.
pub(crate) fn cell_error(field: &Field, imputed: f64, truth: f64) -> f64 {
    match &field.kind {
        FieldKind::Continuous(scale) => (imputed - truth).powi(2).min(LARGEST_ERROR * scale.unit().powi(2)),
        FieldKind::Categorical => f64::from(imputed != truth),
    }
}

/// The [`cell_error`] in units of its column's variance, as a fixed-point sum needs it.
pub(super) fn standardised_error(field: &Field, imputed: f64, truth: f64) -> f64 {
    match &field.kind {
        FieldKind::Continuous(scale) => ((imputed - truth) / scale.unit()).powi(2).min(LARGEST_ERROR),
        FieldKind::Categorical => cell_error(field, imputed, truth),
    }
}

/// How one hidden cell was imputed. Its errors are [`cell_error`]s.
pub(crate) struct CellScore {
    pub(crate) patient: u32,
    pub(crate) error: f64,
    pub(crate) baseline: f64,
    /// The error of the site's model without the study's help, where that is known.
    pub(crate) alone: Option<f64>,
    /// Whether a number lies inside its 90% interval.
    pub(crate) is_covered: bool,
}

/// The mean of one field's `scores`, if there are any.
fn accuracy(schema: &Schema, field: &Field, scores: &[CellScore]) -> Option<Accuracy> {
    let mean = |value: fn(&CellScore) -> f64| scores.iter().map(value).sum::<f64>() / scores.len() as f64;
    let has_errors_alone = scores.first()?.alone.is_some();
    Some(Accuracy {
        column: schema.columns[field.column].name.clone(),
        cells: scores.len() as u64,
        error: mean(|score| score.error),
        baseline: mean(|score| score.baseline),
        alone: has_errors_alone.then(|| mean(|score| score.alone.unwrap_or(0.0))),
        coverage: field.is_number().then(|| mean(|score| score.is_covered.into())),
    })
}

/// The accuracy of imputed columns, and apart from it that of corrected ones.
#[derive(Default)]
pub(crate) struct Figures {
    pub(crate) columns: Vec<Accuracy>,
    pub(crate) pairs: Vec<Correction>,
    /// By column, where its cells were at hand.
    pub(crate) by_group: BTreeMap<String, GroupErrors>,
}

impl Figures {
    /// Adds a `field` by the `scores` of its cells, if it has any.
    pub(crate) fn add_cells(
        &mut self,
        (schema, layout): (&Schema, &Layout),
        field: &Field,
        scores: &[CellScore],
        keeps_surrogate: bool,
    ) {
        let Some(accuracy) = accuracy(schema, field, scores) else { return };
        let errors = GroupErrors::new(
            scores.iter().map(|score| (score.patient, score.error, score.alone.unwrap_or(0.0))),
        );
        self.by_group.insert(accuracy.column.clone(), errors);
        self.add((schema, layout), field, accuracy, keeps_surrogate);
    }

    /// `keeps_surrogate` matters only if `field` has one.
    pub(super) fn add(
        &mut self,
        (schema, layout): (&Schema, &Layout),
        field: &Field,
        accuracy: Accuracy,
        keeps_surrogate: bool,
    ) {
        match layout.surrogate_of(field).map(|surrogate| schema.columns[surrogate.column].name.clone()) {
            Some(surrogate) => self.pairs.push(Correction { surrogate, keeps_surrogate, accuracy }),
            None => self.columns.push(accuracy),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::{Column, ColumnKind, Pair, Rows};

    #[test]
    fn a_surrogate_cell_that_is_no_category_gives_no_baseline() {
        let labels = vec!["no".to_owned(), "yes".to_owned()];
        let columns = ["gold", "surrogate"].map(|name| {
            let mut column = Column::categorical(name, labels.clone());
            column.kind = ColumnKind::Categorical { labels: labels.clone(), shares: vec![0.5; 2] };
            column
        });
        let schema = Schema::new(columns.into(), vec![Pair { gold: 0, surrogate: 1 }]).unwrap();
        let (layout, rows) = (Layout::new(&schema), Rows::new(2, vec![0.0, 1.0, 0.0, 7.0]));
        let in_row = |row| baseline(&schema, &layout, layout.golds().next().unwrap(), rows.row(row));
        assert!(in_row(0) == 1.0 && in_row(1).is_nan());
    }
}
