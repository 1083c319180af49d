//! The multiple imputations of a site's own table that an analysis starts from.

use super::analysis_frame::AnalysisFrame;
use super::recasting::Recasting;
use crate::data::{ABSENT, Column, ColumnIndex, MnarShift, Rows, Rule, Schema, is_wanted};
use crate::error::Error;
use crate::impute::Place;
use crate::personalise::{SiteModel, adapted_for_draws};
use crate::roles::AnalysisModel;
use crate::rules::RuleSet;
use crate::site_data::{Dataset, Split};

/// Draws the missing cells of one frame, and no others, so that the rest of a table costs little.
pub(crate) struct FrameImputer<'a> {
    model: SiteModel,
    recasting: Recasting<'a>,
    /// The site's table, as the analysis reads it.
    table: &'a Rows,
    /// The rows of the patients who have a cell to draw, as the model reads them, and their numbers in the table.
    rows: Rows,
    numbers: Vec<u32>,
    /// Each column that starts from the values of another, with that other.
    stand_ins: Vec<(ColumnIndex, ColumnIndex)>,
}

/// The columns that must be drawn for these `incomplete` ones: with their surrogates or readings, and all that a rule links to any of them.
fn drawn_columns(
    schema: &Schema,
    found_rules: &[Rule],
    incomplete: &[ColumnIndex],
) -> Result<Vec<ColumnIndex>, Error> {
    let rules = RuleSet::new(schema, found_rules, Column::is_recorded)?;
    let readings =
        incomplete.iter().filter_map(|&column| schema.replicates_of(column)).flat_map(|set| &set.readings);
    let surrogates = incomplete.iter().filter_map(|&column| schema.surrogate_of(column));
    let needed = Vec::from_iter(incomplete.iter().chain(readings).copied().chain(surrogates));
    Ok(needed.iter().flat_map(|&column| rules.group_of(column)).chain(&needed).copied().collect())
}

impl<'a> FrameImputer<'a> {
    /// Adapts the `model`, which must have been [checked](AnalysisModel::check_for_draws), to the site's rows.
    pub(crate) fn new(
        model: &'a AnalysisModel,
        (split, found_rules): (Split<'a>, &[Rule]),
        frame: &AnalysisFrame,
    ) -> Result<Self, Error> {
        let (shared, table) = (&model.shared, split.rows());
        let recasting = Recasting { current: model.schema(), trained: &shared.parameters.schema };
        let (found_rules, mut recast) = (recasting.rules(found_rules), None);
        let split = match recasting.current.has_cells_of(recasting.trained) {
            true => split,
            false => recast
                .insert(Dataset::new(recasting.rows(table), "recast"))
                .split(shared.origin.holdout, split.disclosure)?,
        };
        let positions =
            (0..frame.columns.len()).filter(|&position| frame.missing_in(position).next().is_some());
        let incomplete = Vec::from_iter(positions.map(|position| frame.columns[position]));
        let columns = drawn_columns(recasting.trained, &found_rules, &incomplete)?;

        let patients = frame.patients.among(frame.missing_cells.iter().map(|missing| missing.row));
        let mut numbers =
            Vec::from_iter(patients.into_iter().flat_map(|patient| table.patients.rows_of(patient)));
        numbers.sort_unstable();
        let is_drawn =
            Vec::from_iter(recasting.trained.columns.keys().map(|column| columns.contains(&column)));
        let rows = split.rows().select(&numbers, |_| false).mapped(is_drawn.len(), |column, cell| {
            if is_wanted(cell) && !is_drawn[column.0] { ABSENT } else { cell }
        });
        Ok(Self {
            model: adapted_for_draws(shared, split, &found_rules, &columns)?,
            stand_ins: incomplete
                .iter()
                .filter_map(|&column| Some((column, recasting.stand_in(column)?)))
                .collect(),
            recasting,
            table,
            rows,
            numbers,
        })
    }

    /// The model in which every MNAR shift has been through `change`.
    pub(crate) fn with_shifts(&self, change: impl FnMut(&mut MnarShift)) -> SiteModel {
        self.model.with_shifts(change)
    }

    /// The imputation with this `number` by one of [its models](Self::with_shifts), as a function from a row's number to the columns and
    /// values that it is filled with.
    pub(crate) fn draw(
        &self,
        model: &SiteModel,
        number: usize,
    ) -> Result<impl Fn(usize) -> Vec<(ColumnIndex, f32)> + use<'_, 'a>, Error> {
        let place = Place { draw: number, first_row: 0, table_rows: self.table.len() };
        let filled = model.imputer().filled(&self.rows, Some(place), false)?;
        Ok(move |row: usize| {
            let completion =
                self.numbers.binary_search(&(row as u32)).ok().and_then(|place| filled.get(place));
            let guesses = completion.into_iter().flat_map(|completion| completion.guesses);
            let mut cells = Vec::from_iter(guesses.map(|(column, guess)| {
                (column.into(), self.recasting.drawn(column.into(), guess.cell() as f32))
            }));
            for &(column, stand_in) in &self.stand_ins {
                let recorded = Some(self.table.row(row as u32)[stand_in]).filter(|cell| !cell.is_nan());
                let drawn = cells.iter().find(|&&(drawn, _)| drawn == stand_in).map(|&(_, cell)| cell);
                cells.extend(
                    recorded
                        .or(drawn)
                        .map(|cell| (column, self.recasting.standing_in(column, stand_in, cell))),
                );
            }
            cells
        })
    }
}
