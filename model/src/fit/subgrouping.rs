//! Fitting the mixture: one sum for each step of expectation-maximisation.

use super::local::Local;
use super::{Fit, Stage, impossible_sums};
use crate::data::{Example, Layout, Schema};
use crate::error::Error;
use crate::impute::Model;
use crate::math::random::Seed;
use crate::mixture::{Covariates, Expectation, Moments, Point, Points, Search, refit};
use crate::settings::Addition;
use crate::sums::{Disclosable, Sum};

/// More rows than this hardly change a mixture of bounded size.
const MOST_ROWS: usize = 30_000;
const REFINING_STEPS: u32 = 4;

pub(super) fn zero(model: &Model) -> Moments {
    Moments::zero(model.covariates.len(), model.components.len())
}

/// All that a site's points depend on, besides its cells.
#[derive(PartialEq)]
struct Source {
    schema: Schema,
    covariates: Covariates,
    parts: Vec<Vec<u32>>,
    secret: Seed,
}

impl Source {
    fn points(&self, layout: &Layout, local: Local) -> Vec<Points> {
        let mut example = Example::default();
        let mut point = |&row: &u32| {
            example.load(layout, local.row(row));
            Point { values: self.covariates.point(&example).collect(), copies: local.copies(row) }
        };
        let part = |rows: &Vec<u32>| {
            Points::screened(local.rule, &self.covariates, rows.iter().map(&mut point).collect())
        };
        self.parts.iter().map(part).collect()
    }
}

/// Keeps a site's points from one step to the next.
#[derive(Default)]
pub(super) struct Subgrouper(Option<(Source, Vec<Points>)>);

impl Subgrouper {
    pub(super) fn sums(&mut self, model: &Model, local: Local, is_refining: bool) -> Result<Moments, Error> {
        let (Model { schema, covariates, components, .. }, layout) = (model, Layout::new(&model.schema));
        let (mixture, mut total) = (model.mixture(&layout)?, zero(model));
        if components.is_empty() {
            return Ok(total);
        }
        // Refining adds the held-out rows, whose own sums then show by subtraction. So they keep to the rule apart.
        let subsets = match (local.sample, is_refining) {
            (Some(_), _) => vec![local.all],
            (None, false) => vec![local.fitting],
            (None, true) => vec![local.fitting, local.held_out],
        };
        let parts = subsets.into_iter().map(|subset| local.at_most(subset, MOST_ROWS)).collect();
        let source =
            Source { schema: schema.clone(), covariates: covariates.clone(), parts, secret: local.secret };
        let points = match self.0.take() {
            Some((known, points)) if known == source => points,
            _ => source.points(&layout, local),
        };
        let parameters =
            components.iter().flat_map(|own| own.mean.iter().chain(&own.covariance).chain([&own.weight]));
        let seed = local.secret.at(is_refining.into()).of_numbers(parameters);
        for (part, points) in (0..).zip(&points) {
            let step = Expectation {
                mixture: &mixture,
                covariates,
                heeds_gaps: is_refining && !model.is_for_inference,
                rule: local.rule,
                seed: seed.at(part),
            };
            let mut moments = step.moments(points);
            moments.withhold(local.rule);
            total.add(&moments);
        }
        self.0 = Some((source, points));
        Ok(total)
    }
}

impl Fit {
    pub(super) fn choose_covariates(&self) -> Covariates {
        // Rare labels matter to an analysis, but add more noise to a guess than they take away.
        let rows = (self.settings.refits() > 0).then_some(self.evaluation.rows);
        Covariates::choose(&self.draft.schema, rows, &self.analysed_columns())
    }

    pub(super) fn start_subgrouping(&mut self) -> Stage {
        self.draft.covariates = self.choose_covariates();
        let draft = &mut self.draft;
        if draft.covariates.is_empty() || !draft.hyperparameters.has(Addition::Mixture) {
            draft.components.clear();
            return self.start_calibrating();
        }
        if draft.components.is_empty() {
            draft.components = Search::start(draft.covariates.len());
        }
        draft.stacking_weights.raw.fill(0.5);
        Stage::Subgrouping(Search::default())
    }

    /// Once the evaluation is done, the held-out rows are free to improve the mixture. These last
    /// steps also heed each row's number of gaps.
    pub(super) fn start_refining(&mut self) -> Stage {
        self.draft.calibrations.iter_mut().for_each(|calibration| calibration.forget_leverage());
        if self.draft.components.is_empty() {
            self.start_refitting()
        } else {
            Stage::Refining { steps_left: REFINING_STEPS }
        }
    }

    /// A step of EM that keeps the components and their subgroups.
    pub(super) fn refine_mixture(&mut self, sums: &[f64]) -> Result<(), Error> {
        let moments = zero(&self.draft).read(sums);
        if moments.is_empty() {
            return Ok(());
        }
        refit(&mut self.draft.components, self.draft.covariates.continuous(), &moments)
            .ok_or_else(impossible_sums)
    }

    pub(super) fn absorb_refinement(&mut self, steps_left: u32, sums: &[f64]) -> Result<Stage, Error> {
        self.refine_mixture(sums)?;
        self.draft.is_screened = true;
        Ok(if steps_left > 1 {
            Stage::Refining { steps_left: steps_left - 1 }
        } else {
            self.start_refitting()
        })
    }

    pub(super) fn absorb_expectation(&mut self, mut search: Search, sums: &[f64]) -> Result<Stage, Error> {
        let (continuous, moments) = (self.draft.covariates.continuous(), zero(&self.draft).read(sums));
        if moments.is_empty() {
            self.evaluation.warn("No site has enough patients for the sums that find subgroups, so there are none. Larger sites or a lower `min_count` would help.");
            if self.draft.components.len() == 1 {
                self.draft.components.clear();
                self.draft.stacking_weights.raw.fill(1.0);
            }
            return Ok(self.start_calibrating());
        }
        let done =
            search.advance(&mut self.draft.components, continuous, &moments).ok_or_else(impossible_sums)?;
        Ok(if done { self.start_calibrating() } else { Stage::Subgrouping(search) })
    }
}
