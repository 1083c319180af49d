//! One step of expectation-maximisation for the mixture (Dempster, Laird and Rubin, 1977). Several stages ask for it.

use serde::{Deserialize, Serialize};

use crate::analysis::analysed_columns;
use crate::data::{Example, Layout, Schema};
use crate::disclosure::{Disclosable, Released};
use crate::error::Error;
use crate::math::random::Seed;
use crate::mixture::{CovariateRow, Covariates, ExpectationStep, MixtureMoments, ScreenedRows, refit};
use crate::roles::{Draft, Parameters, Purpose};
use crate::settings::Settings;
use crate::site_data::Split;
use crate::stage::{Phase, Request, Responder, Study, impossible_sums};
use crate::sums::Sum;

/// More rows than this hardly change a mixture of bounded size.
const MOST_ROWS: usize = 30_000;

/// Asks for the expected moments of each component.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct EmStep {
    is_refining: bool,
}

impl EmStep {
    /// A step while the components are sought, which leaves out the held-out rows.
    pub(super) const SEARCHING: Self = Self { is_refining: false };
    /// A step on all rows. Unless the mixture is fitted for inference, it also learns from each row's number of missing values.
    pub(super) const REFINING: Self = Self { is_refining: true };
}

pub(super) fn choose_covariates(parameters: &Parameters, study: &Study) -> Covariates {
    // Rare categories matter to an analysis, but add more noise to a point imputation than they take away.
    let rows = (study.settings.refits() > 0).then_some(study.evaluation.rows);
    Covariates::choose(
        &parameters.schema,
        rows,
        &analysed_columns(&parameters.schema, &parameters.shifts, &study.settings),
    )
}

/// The shape of an answer to an [`EmStep`].
pub(super) fn zero_moments(parameters: &Parameters) -> MixtureMoments {
    MixtureMoments::zero(parameters.covariates.len(), parameters.components.len())
}

/// The maximisation step that keeps the components and their subgroups.
pub(super) fn refine_components(parameters: &mut Parameters, total: &[f64]) -> Result<(), Error> {
    let moments = zero_moments(parameters).read(total);
    if moments.is_empty() {
        return Ok(());
    }
    refit(&mut parameters.components, parameters.covariates.continuous(), &moments)
        .ok_or_else(impossible_sums)
}

/// All that a site's screened rows depend on, besides its cells.
#[derive(PartialEq)]
struct RowSource {
    schema: Schema,
    covariates: Covariates,
    /// The sets of rows that each keep to the disclosure rule by themselves.
    parts: Vec<Vec<u32>>,
    secret: Seed,
}

impl RowSource {
    fn screened_rows(&self, layout: &Layout, split: Split) -> Vec<ScreenedRows> {
        let mut example = Example::default();
        let mut covariates_of = |&row: &u32| {
            example.load(layout, split.row(row));
            CovariateRow::new(
                split.rows().patients.of(row),
                self.covariates.point(&example).collect(),
                split.copies(row),
            )
        };
        let screen = |rows: &Vec<u32>| {
            ScreenedRows::screened(
                split.disclosure,
                &self.covariates,
                rows.iter().map(&mut covariates_of).collect(),
            )
        };
        self.parts.iter().map(screen).collect()
    }
}

/// Keeps a site's screened rows from one step to the next.
#[derive(Default)]
struct RowCache(Option<(RowSource, Vec<ScreenedRows>)>);

impl RowCache {
    fn rows(&mut self, source: RowSource, layout: &Layout, split: Split) -> &[ScreenedRows] {
        self.0.take_if(|(known, _)| *known != source);
        let (_, rows) = self.0.get_or_insert_with(|| {
            let rows = source.screened_rows(layout, split);
            (source, rows)
        });
        rows
    }
}

impl Request for EmStep {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Subgroups)
    }

    fn may_be_resampled(&self) -> bool {
        true
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, Draft { parameters, .. }: &Draft, site: &mut Responder) -> Result<Released, Error> {
        let (Parameters { schema, covariates, components, .. }, split) = (parameters, site.split);
        let layout = parameters.layout();
        let (mixture, mut total) = (parameters.mixture(&layout)?, zero_moments(parameters));
        if components.is_empty() {
            return Ok(site.release(total));
        }
        // Refining adds the held-out rows, whose sums then show by subtraction. So they keep to the disclosure rule apart.
        let subsets = match (split.is_bootstrap(), self.is_refining) {
            (true, _) => vec![split.all],
            (false, false) => vec![split.fitting],
            (false, true) => vec![split.fitting, split.held_out],
        };
        let parts = subsets.into_iter().map(|subset| split.at_most(subset, MOST_ROWS)).collect();
        let source =
            RowSource { schema: schema.clone(), covariates: covariates.clone(), parts, secret: split.secret };
        let parts = site.caches.get::<RowCache>().rows(source, &layout, split);
        let patients = parts.iter().map(ScreenedRows::len).sum::<usize>() as f64;
        let central_leverages = Vec::from_iter(
            components.iter().map(|component| split.noise_share() / (component.weight * patients)),
        );
        for rows in parts {
            let step = ExpectationStep {
                mixture: &mixture,
                covariates,
                uses_missingness: self.is_refining && parameters.purpose == Purpose::Prediction,
                rule: split.disclosure,
                weights: split.weights,
                central_leverages: &central_leverages,
            };
            let mut moments = step.moments(rows);
            moments.withhold(split.disclosure);
            total.add(&moments);
        }
        Ok(site.release(total))
    }
}
