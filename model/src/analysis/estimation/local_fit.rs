//! Fits whose rows are all at hand: a complete-case regression on some tables, and one site's own.

use super::collinearity::{first_collinear, pin};
use super::estimate::Estimate;
use super::pooling::pool;
use crate::analysis::design::{Design, Formula};
use crate::analysis::frame::AnalysisFrame;
use crate::analysis::summaries::{knot_ranks, knots_from};
use crate::data::{Rows, Schema};
use crate::disclosure::{DisclosureRule, Roll};
use crate::error::{Error, well_formed};
use crate::results::Fitted;
use crate::settings::Regression;
use crate::sums::Sum;

impl Estimate {
    /// Takes all the steps of a fit to these `designs`.
    fn converge(mut self, formula: &Formula, designs: &[&Design], rule: DisclosureRule) -> Self {
        while let Some(mut total) = self.zero_sums(formula) {
            designs
                .iter()
                .flat_map(|design| self.sums(formula, design, rule))
                .for_each(|sums| total.add(&sums));
            self.absorb(formula, &total);
        }
        self
    }

    /// The fit to one site's `design` alone, and the terms that it cannot tell from others. It does without those that are constant
    /// or collinear there. If the `roll` has secret weights, the fit measures their variance.
    pub(crate) fn at_one_site(
        formula: &Formula,
        design: &Design,
        roll: Roll,
        rule: DisclosureRule,
    ) -> (Self, Vec<usize>) {
        let mut products = &design.terms * design.terms.transpose();
        let (mut dropped, mut confounded) = (Vec::new(), Vec::new());
        formula.cuts().for_each(|cut| pin(&mut products, cut));
        while let Some((term, with)) = first_collinear(&products) {
            pin(&mut products, term);
            dropped.push(term);
            confounded.extend(with.into_iter().chain([term]));
        }
        (Self::among(formula, roll, &dropped).converge(formula, &[design], rule), confounded)
    }
}

impl Regression {
    /// Fits the regression to those of `rows` that have no missing value in its columns. `schema` is that of a fitted
    /// model.
    pub fn fit(&self, schema: &Schema, rows: &Rows) -> Result<Fitted, Error> {
        self.fit_across(schema, &[rows])
    }

    /// Fits the regression to the complete rows of several `sites`, which matters to `by_site` and to a Cox regression.
    pub fn fit_across(&self, schema: &Schema, sites: &[&Rows]) -> Result<Fitted, Error> {
        well_formed(sites.iter().all(|rows| rows.width() == schema.columns.len()), "columns")?;
        self.check()?;
        let formula = Formula::new(self, schema)?;
        let frames = Vec::from_iter(
            sites.iter().map(|rows| AnalysisFrame::new(rows, formula.columns.clone(), |_| false)),
        );
        let knots = formula.splines().map(|spline| {
            let mut values =
                Vec::from_iter(frames.iter().flat_map(|frame| formula.values_for_knots(spline, frame)));
            values.sort_unstable_by(f32::total_cmp);
            let at_rank = |rank: f64| values.get(rank as usize - 1).copied().map(f64::from);
            knots_from(&knot_ranks(spline.degrees, values.len() as f64, 1.0), at_rank)
        });
        let formula = Formula::bind(self, schema, false, &Vec::from_iter(knots))?;
        let designs = Vec::from_iter(frames.iter().map(|frame| formula.recorded_design(frame)));
        let estimate =
            Estimate::new(&formula).converge(&formula, &Vec::from_iter(&designs), DisclosureRule::default());
        Ok(pool(&formula, std::slice::from_ref(&estimate)))
    }
}
