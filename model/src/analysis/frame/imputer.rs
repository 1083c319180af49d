//! The multiple imputations of a site's own table that an analysis starts from.

use super::site_context::SiteContext;
use crate::data::{Column, ColumnIndex, MnarShift};
use crate::error::Error;
use crate::impute::Place;
use crate::math::random::Seed;
use crate::personalise::{SiteModel, site_file};
use crate::roles::{SharedModel, StudyModel};
use crate::rules::RuleSet;
use crate::site_data::Split;
use crate::stage::Responder;

pub(crate) struct SiteImputer<'a> {
    model: SiteModel,
    model_digest: Seed,
    split: Split<'a>,
}

impl<'a> SiteImputer<'a> {
    /// Checks the `model`, and adapts it to the site.
    pub(crate) fn new(model: &SharedModel, site: &mut Responder<'a>) -> Result<Self, Error> {
        model.prepare()?;
        let model_digest = Seed::of(model);
        let model = site_file(model, site)?.applied_to(StudyModel::Shared(model.clone()))?;
        Ok(Self { model, model_digest, split: site.split })
    }

    /// A copy in which every MNAR shift has been through `change`.
    pub(crate) fn with_shifts(&self, change: impl FnMut(&mut MnarShift)) -> Self {
        Self { model: self.model.with_shifts(change), ..*self }
    }

    /// The imputation with this `number`, as a function from a row's number to the columns and values that it is filled with.
    pub(crate) fn draw(
        &self,
        number: usize,
    ) -> Result<impl Fn(usize) -> Vec<(ColumnIndex, f32)> + use<>, Error> {
        let rows = self.split.rows();
        let place = Place { draw: number, first_row: 0, table_rows: rows.len() };
        let filled = self.model.imputer().filled(rows, Some(place), false)?;
        Ok(move |row| {
            let guesses = filled.get(row).into_iter().flat_map(|completion| completion.guesses);
            guesses.map(|(column, guess)| (column.into(), guess.cell() as f32)).collect()
        })
    }

    /// Calls `set_up` with what the site knows.
    pub(crate) fn with_context<T>(
        &self,
        set_up: impl FnOnce(&SiteContext) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (model, split, schema) = (&self.model, self.split, &self.model.base.parameters().schema);
        let rules = RuleSet::new(schema, model.imputer().found_rules, Column::is_recorded)?;
        let context = SiteContext {
            schema,
            rows: split.rows(),
            rules: &rules,
            is_fixed: &|column| model.is_fixed_for_a_patient(column),
            secret: split.site_secret,
            model_digest: self.model_digest,
            seed: split.secret.named("draws"),
        };
        set_up(&context)
    }
}
