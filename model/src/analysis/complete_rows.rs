//! A regression on the complete rows of tables that are at hand, with nothing drawn or withheld.

use super::sample::Sample;
use super::{Estimate, Fitted, Formula, rubin};
use crate::data::{Rows, Schema};
use crate::error::{Error, well_formed};
use crate::settings::Regression;
use crate::sums::{Rule, Sum};

impl Regression {
    /// Fits it to those of `rows` that have no gap in its columns. `schema` is that of a fitted model.
    pub fn fit(&self, schema: &Schema, rows: &Rows) -> Result<Fitted, Error> {
        self.fit_across(schema, &[rows])
    }

    /// The same for the rows of several `sites`, which matters to `by_site` and to a Cox regression.
    pub fn fit_across(&self, schema: &Schema, sites: &[&Rows]) -> Result<Fitted, Error> {
        well_formed(sites.iter().all(|rows| rows.width() == schema.columns.len()), "columns")?;
        let formula = Formula::new(self, schema)?;
        let design = |rows: &&Rows| {
            let sample = Sample::new(rows, formula.columns.clone(), |_| false);
            formula.recorded_design(&sample, &formula.usable_rows(&sample.recorded))
        };
        let (designs, mut estimate) = (Vec::from_iter(sites.iter().map(design)), Estimate::new(&formula));
        while let Some(mut total) = estimate.zero_sums(&formula) {
            designs
                .iter()
                .flat_map(|own| estimate.sums(&formula, own, Rule::default()))
                .for_each(|own| total.add(&own));
            estimate.absorb(&formula, &total);
        }
        Ok(rubin::pool(&formula, std::slice::from_ref(&estimate)))
    }
}
