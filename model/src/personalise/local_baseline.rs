//! What joining brought a site: the errors that it would have had alone, on the same held-out rows.
//!
//! A full fit would double the time of a study. This one trains for a fifth of the rounds on small batches, splits its
//! mixture once, and scores some columns only.

use super::file::Site;
use super::fit::errors_after_adapting;
use crate::data::{ColumnIndex, Rows, Rule, Schema};
use crate::error::Error;
use crate::roles::SharedModel;
use crate::settings::{Hyperparameters, Settings};
use crate::site_data::Split;

/// The fit takes one round in so many.
const SHORTER: u32 = 5;
const BATCH: usize = 64;
const MOST_COLUMNS: usize = 16;

/// The short fit that a site makes by itself, and what it is scored on.
pub(crate) struct LocalBaseline {
    pub(crate) schema: Schema,
    pub(crate) settings: Settings,
    /// The columns that have the most missing values at this site.
    scored: Vec<ColumnIndex>,
}

impl LocalBaseline {
    /// Takes the study's schema and `settings`, and the `site` file of its model.
    pub(crate) fn plan(rows: &Rows, study_schema: &Schema, mut settings: Settings, site: &Site) -> Self {
        let missing = |column: ColumnIndex| rows.each().filter(|row| row[column].is_nan()).count();
        let mut schema = study_schema.unfitted();
        schema
            .pairs
            .retain(|pair| missing(pair.gold()) < rows.len() && missing(pair.surrogate()) < rows.len());
        schema.columns.iter_mut().for_each(|column| column.is_by_site = false);
        let mut scored =
            Vec::from_iter(site.columns().iter().filter_map(|accuracy| schema.find(&accuracy.column)));
        scored.sort_by_cached_key(|&column| std::cmp::Reverse(missing(column)));
        scored.truncate(MOST_COLUMNS);

        let usual_rounds = Hyperparameters::new(&settings.model, 1, 0).rounds(rows.len() as u64);
        let training = &mut settings.training;
        training.rounds = Some(training.rounds.unwrap_or(usual_rounds).min(usual_rounds).div_ceil(SHORTER));
        (training.refits, training.search, training.batch) = (None, false, Some(BATCH));
        settings.clear_analyses();
        Self { schema, settings, scored }
    }

    /// Adds to the `site` file the errors of the model that was fitted `alone`. `split` must divide the rows as the study did.
    pub(crate) fn score(
        &self,
        alone: &SharedModel,
        split: Split,
        found_rules: &[Rule],
        site: Site,
    ) -> Result<Site, Error> {
        Ok(site.with_errors_alone(&errors_after_adapting(alone, split, found_rules, &self.scored)?))
    }
}
