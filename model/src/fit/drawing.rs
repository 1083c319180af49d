//! The draws of a site's own table that its chains start from.

use super::local::Local;
use super::scaling::measured;
use super::{Site, adapting};
use crate::analysis::Home;
use crate::data::{Column, ColumnIndex, Rule, Rulebook};
use crate::error::Error;
use crate::impute::{Filled, Model, Place};
use crate::sums::Ledger;

pub(super) struct Drawer<'a> {
    /// As the site's own stage adapts it.
    pub(super) model: Model,
    local: Local<'a>,
}

impl<'a> Drawer<'a> {
    /// Takes the site's own stage from `site`, or leaves it there.
    pub(super) fn new(
        model: &Model,
        local: Local<'a>,
        found: &[Rule],
        site: &mut Option<Site>,
    ) -> Result<Self, Error> {
        model.prepare()?;
        let own = site
            .take()
            .filter(|own| own.belongs_to(model))
            .map_or_else(|| adapting::adapt(model, local, found), Ok)?;
        Ok(Self { model: site.insert(own).adapt(model.clone())?, local })
    }

    /// From a row's number to the columns and values that it is filled with.
    pub(super) fn draw(
        &self,
        model: &Model,
        draw: usize,
    ) -> Result<impl Fn(usize) -> Vec<(ColumnIndex, f32)> + use<>, Error> {
        let rows = self.local.all.rows;
        let filled =
            Filled::new(model, rows, Some(Place { draw, first_row: 0, table_rows: rows.len() }), false)?;
        Ok(move |row| {
            let guesses = filled.get(row).into_iter().flat_map(|own| own.guesses);
            guesses.map(|(column, guess)| (column.into(), guess.cell() as f32)).collect()
        })
    }

    /// Shows `set_up` what the site knows, and the ledger of this `stage`.
    pub(super) fn at_home<T>(
        &self,
        stage: &str,
        set_up: impl FnOnce(&Home, &mut Ledger) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Self { model, local } = self;
        let book = Rulebook::new(&model.schema, model.found_rules(), Column::is_recorded)?;
        let visits = model.adaptation.as_ref().and_then(|own| own.visits.as_ref());
        let home = Home {
            rows: local.all.rows,
            is_bound: &|column| book.binds(column) || visits.is_some_and(|own| own.fixed.contains(&column)),
            measured: &|columns| measured(&model.schema, columns.iter().copied(), *local),
            seed: local.secret.named(stage).named("draws"),
        };
        set_up(&home, &mut local.ledger(stage))
    }
}
