//! What joining brought a site: the errors that it would have had alone, on the same held-out rows.
//!
//! A full fit would double the time of a study. This one trains for a fifth of the rounds on small batches, splits its
//! mixture once, and judges some columns only. That flatters joining a little, which the report allows for.

use super::{Fit, Learner, Site, Stage, adapting};
use crate::data::ColumnIndex;
use crate::error::Error;
use crate::impute::Model;
use crate::settings::{Hyperparameters, Settings};

const SHORTER: u32 = 5;
const BATCH: usize = 64;
const MOST_COLUMNS: usize = 16;

impl Learner {
    /// The `site` file of a study's `model`, with [errors alone](super::Accuracy::alone) for the columns that have most gaps here.
    /// It stays as it is if these rows are too few for a model. `settings` are the study's.
    pub fn compare_with_alone(
        &mut self,
        model: &Model,
        mut settings: Settings,
        site: Site,
    ) -> Result<Site, Error> {
        let (rows, mut schema) = (self.rows(), model.schema.unfitted());
        let gaps = |column: ColumnIndex| rows.each().filter(|row| row[column].is_nan()).count();
        schema
            .pairs
            .retain(|pair| [pair.gold(), pair.surrogate()].into_iter().all(|own| gaps(own) < rows.len()));
        schema.columns.iter_mut().for_each(|column| column.is_by_site = false);
        let mut judged = Vec::from_iter(site.columns().iter().filter_map(|own| schema.find(&own.column)));
        judged.sort_by_cached_key(|&column| std::cmp::Reverse(gaps(column)));
        judged.truncate(MOST_COLUMNS);

        let usual = Hyperparameters::new(&settings.model, 1, 0).rounds(rows.len() as u64);
        let rounds = settings.training.rounds.unwrap_or(usual).min(usual).div_ceil(SHORTER);
        (settings.training.rounds, settings.training.refits, settings.training.search) =
            (Some(rounds), None, false);
        settings.training.batch = Some(BATCH);
        (settings.regressions, settings.not_at_random) = Default::default();
        let mut fit = Fit::new(schema, settings, 1)?;
        let fitted = self.without_withholding(|learner| {
            // The last steps would fit the held-out rows too.
            while let Some(question) = fit.question().filter(|_| !matches!(fit.stage, Stage::Refining { .. }))
            {
                if let Stage::Subgrouping(search) = &mut fit.stage {
                    search.split_no_further();
                }
                fit.absorb(&learner.answer(&question)?)?;
            }
            Ok(())
        });
        match fitted {
            Err(Error::Unusable(_)) => return Ok(site),
            other => other?,
        }
        let found = self.found_rules().to_vec();
        let alone = adapting::errors(&fit.draft, self.divided(model)?, &found, &judged)?;
        Ok(site.with_errors_alone(&alone))
    }
}
