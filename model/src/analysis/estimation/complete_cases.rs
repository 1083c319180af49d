//! A complete-case regression on tables that are at hand, with nothing imputed or withheld.

use super::estimate::Estimate;
use super::pooling::pool;
use crate::analysis::design::Formula;
use crate::analysis::frame::AnalysisFrame;
use crate::data::{Rows, Schema};
use crate::disclosure::DisclosureRule;
use crate::error::{Error, well_formed};
use crate::results::Fitted;
use crate::settings::Regression;
use crate::sums::Sum;

impl Regression {
    /// Fits the regression to those of `rows` that have no missing value in its columns. `schema` is that of a fitted
    /// model.
    pub fn fit(&self, schema: &Schema, rows: &Rows) -> Result<Fitted, Error> {
        self.fit_across(schema, &[rows])
    }

    /// Fits the regression to the complete rows of several `sites`, which matters to `by_site` and to a Cox regression.
    pub fn fit_across(&self, schema: &Schema, sites: &[&Rows]) -> Result<Fitted, Error> {
        well_formed(sites.iter().all(|rows| rows.width() == schema.columns.len()), "columns")?;
        let formula = Formula::new(self, schema)?;
        let site_design = |rows: &&Rows| {
            let frame = AnalysisFrame::new(rows, formula.columns.clone(), |_| false);
            formula.recorded_design(&frame)
        };
        let (designs, mut estimate) =
            (Vec::from_iter(sites.iter().map(site_design)), Estimate::new(&formula));
        while let Some(mut total) = estimate.zero_sums(&formula) {
            designs
                .iter()
                .flat_map(|design| estimate.sums(&formula, design, DisclosureRule::default()))
                .for_each(|sums| total.add(&sums));
            estimate.absorb(&formula, &total);
        }
        Ok(pool(&formula, std::slice::from_ref(&estimate)))
    }
}
