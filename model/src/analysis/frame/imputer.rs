//! The multiple imputations of a site's own table that an analysis starts from.

use super::site_context::SiteContext;
use crate::data::{Column, ColumnIndex, MnarShift};
use crate::disclosure::RowScreener;
use crate::error::Error;
use crate::impute::Place;
use crate::personalise::{SiteModel, site_file};
use crate::roles::{SharedModel, StudyModel};
use crate::rules::RuleSet;
use crate::site_data::{Split, moment_rows_to_guard};
use crate::stage::Responder;

pub(crate) struct SiteImputer<'a> {
    model: SiteModel,
    split: Split<'a>,
}

impl<'a> SiteImputer<'a> {
    /// Checks the `model`, and adapts it to the site.
    pub(crate) fn new(model: &SharedModel, site: &mut Responder<'a>) -> Result<Self, Error> {
        model.prepare()?;
        let model = site_file(model, site)?.applied_to(StudyModel::Shared(model.clone()))?;
        Ok(Self { model, split: site.split })
    }

    /// A copy in which every MNAR shift has been through `change`.
    pub(crate) fn with_shifts(&self, change: impl FnMut(&mut MnarShift)) -> Self {
        Self { model: self.model.with_shifts(change), split: self.split }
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

    /// Calls `set_up` with what the site knows, and with the screener of the stage that has this name.
    pub(crate) fn with_context<T>(
        &self,
        stage: &str,
        set_up: impl FnOnce(&SiteContext, &mut RowScreener) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (model, split, schema) = (&self.model, self.split, &self.model.base.parameters().schema);
        let rules = RuleSet::new(schema, model.imputer().found_rules, Column::is_recorded)?;
        let context = SiteContext {
            rows: split.rows(),
            is_constrained: &|column| rules.binds(column) || model.is_fixed_for_a_patient(column),
            summed_row_sets: &|columns| moment_rows_to_guard(schema, columns.iter().copied(), split),
            seed: split.secret.named(stage).named("draws"),
        };
        set_up(&context, &mut split.screener(stage))
    }
}
