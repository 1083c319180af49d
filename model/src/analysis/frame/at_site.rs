//! A frame with what its site knows beyond the cells: its patients' other rows, repeated readings, and its rules.

use super::analysis_frame::AnalysisFrame;
use super::site_context::SiteContext;
use crate::data::ColumnIndex;

impl AnalysisFrame {
    /// The frame that a chain works on. Of its `columns`, the first so many make up the outcome.
    pub(crate) fn at_site(
        site: &SiteContext,
        columns: Vec<ColumnIndex>,
        outcome_columns: usize,
        is_imputed: impl Fn(usize) -> bool,
    ) -> Self {
        let mut frame = Self::new(site.rows, columns, is_imputed);
        frame.join_patients_rows(site, outcome_columns);
        frame.add_readings(site);
        frame.pin(site);
        frame
    }

    /// A frame in which nothing is imputed, but a patient's value serves all their rows.
    pub(crate) fn as_recorded(site: &SiteContext, columns: Vec<ColumnIndex>, outcome_columns: usize) -> Self {
        let mut frame = Self::new(site.rows, columns, |_| false);
        frame.join_patients_rows(site, outcome_columns);
        frame
    }

    /// Adds the readings of each true value, which holds one value for a patient if its first reading does. Otherwise a reading
    /// serves its own row alone.
    fn add_readings(&mut self, site: &SiteContext) {
        for (position, &column) in self.columns.iter().enumerate() {
            let Some(set) = site.schema.replicates_of(column) else { continue };
            let frame = match (site.is_fixed)(set.readings[0]) {
                true => Self::as_recorded(site, set.readings.clone(), 0),
                false => Self::new(site.rows, set.readings.clone(), |_| false),
            };
            let of_row =
                |row: usize| Some(set.error.as_ref()?.readings(frame.recorded.row(row).iter().copied()));
            self.readings[position] = (0..frame.recorded.len()).filter_map(of_row).collect();
            self.is_fixed[position] = frame.is_fixed[0];
        }
    }

    /// Marks the missing cells that the site's rules tie to the rest of their rows.
    fn pin(&mut self, site: &SiteContext) {
        let Self { columns, recorded, missing_cells, .. } = self;
        let is_bound = Vec::from_iter(columns.iter().map(|&column| site.rules.binds(column)));
        for missing in missing_cells.iter_mut().filter(|missing| is_bound[missing.position]) {
            let is_recorded = |column: ColumnIndex| match columns.iter().position(|&known| known == column) {
                Some(position) => !recorded.row(missing.row)[position].is_nan(),
                None => !site.rows.row(missing.row as u32)[column].is_nan(),
            };
            missing.is_redrawable = !site.rules.pins(columns[missing.position], &is_recorded);
        }
    }
}
