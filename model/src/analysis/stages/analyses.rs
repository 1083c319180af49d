//! The stage that runs the plan's analyses. Each sum is one step of all of them, on every imputation at once.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::analysis::frame::{SiteContext, WITHOUT_DRAWS};
use crate::analysis::plan::wave_target;
use crate::analysis::regression::{RegressionState, RegressionSums, SiteRegression};
use crate::analysis::table::{SiteTable, TableSpec, TableState, TableSums};
use crate::disclosure::{Released, disclosable};
use crate::error::{Error, well_formed};
use crate::math::random::Seed;
use crate::results::{Evaluation, SiteEstimate, ValidationList};
use crate::roles::AnalysisModel;
use crate::settings::{PlannedAnalysis, Settings};
use crate::stage::{Caches, Flow, Phase, Request, Responder, Stage, Study};
use crate::sums::Sum;

/// How far each analysis has come. All of that is sent, so that a site needs no state.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Analyses(Vec<AnalysisState>);

#[derive(Clone, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "a plan has few")]
enum AnalysisState {
    Table(TableState),
    /// One of the plan's regressions, or that of a survival analysis.
    #[serde(untagged)]
    Regression(RegressionState),
}

disclosable! {
    /// The sums of one analysis, under its kind.
    #[derive(Default)]
    struct AnalysisSums {
        regression: Option<RegressionSums>,
        table: Option<TableSums>,
    }
}

/// The digests of the analyses that a site has answered, each of which has secret weights of its own.
#[derive(Default)]
pub(crate) struct AnsweredAnalyses(pub(crate) BTreeSet<u64>);

/// Keeps a site's imputations and weights for each analysis from one step to the next, with the model that they were made for.
#[derive(Default)]
struct AnalysisCache {
    model: Option<AnalysisModel>,
    /// Whether that has been checked for imputations.
    is_checked: bool,
    analyses: Vec<Caches>,
}

/// What a site has set up for one analysis, with a digest of what was asked.
type SetUp<T> = Option<(Seed, T)>;

/// What the `cache` holds under this `digest`, or else what `set_up` makes.
fn set_up<T: Send + 'static>(
    cache: &mut Caches,
    digest: Seed,
    set_up: impl FnOnce() -> Result<T, Error>,
) -> Result<&mut T, Error> {
    let slot = cache.get::<SetUp<T>>();
    let known = slot.take().filter(|(known, _)| *known == digest).map(|(_, made)| made);
    Ok(&mut slot.insert((digest, known.map_or_else(set_up, Ok)?)).1)
}

impl AnalysisState {
    fn draws(&self) -> usize {
        match self {
            Self::Regression(state) => state.draw_count(),
            Self::Table(state) => state.draws,
        }
    }

    fn is_open(&self) -> bool {
        match self {
            Self::Regression(state) => state.is_open(),
            Self::Table(state) => state.is_open(),
        }
    }

    fn zero_sums(&self, model: &AnalysisModel) -> Result<AnalysisSums, Error> {
        Ok(match self {
            Self::Regression(state) => {
                AnalysisSums { regression: Some(state.zero_sums(&state.spec(model)?)), table: None }
            }
            Self::Table(state) => AnalysisSums {
                table: Some(state.zero_sums(&TableSpec::new(&state.table, model.schema())?)),
                regression: None,
            },
        })
    }

    fn absorb(&mut self, (model, study): (&AnalysisModel, &Study), sums: &AnalysisSums) -> Result<(), Error> {
        match (self, sums) {
            (Self::Regression(state), AnalysisSums { regression: Some(sums), .. }) => {
                state.absorb((model, study), sums)?
            }
            (Self::Table(state), AnalysisSums { table: Some(sums), .. }) => {
                state.absorb(&TableSpec::new(&state.table, model.schema())?, sums)
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(&self, model: &AnalysisModel, evaluation: &mut Evaluation) -> Result<(), Error> {
        match self {
            Self::Regression(state) => state.finish(&state.spec(model)?, evaluation),
            Self::Table(state) => state.finish(&TableSpec::new(&state.table, model.schema())?, evaluation),
        }
        Ok(())
    }

    /// A `site`'s sums for the `nth` analysis. What stays at the site goes into its caches.
    fn sums(
        &self,
        nth: usize,
        model: &AnalysisModel,
        site: &mut Responder,
        cache: &mut Caches,
    ) -> Result<AnalysisSums, Error> {
        let table = (site.split, site.found_rules);
        match self {
            Self::Regression(state) => {
                let spec = &state.spec(model)?;
                well_formed(state.fits(spec), "regressions")?;
                let new = || {
                    SiteContext::with(model, table, |context| {
                        SiteRegression::new((model, table), (spec, state), context)
                    })
                };
                let at_site = set_up(cache, SiteRegression::digest(spec, state), new)?;
                let (sums, list) = at_site.sums(spec, state);
                site.caches.get::<AnsweredAnalyses>().0.extend(state.weightings(spec));
                if list.is_some() {
                    *site.caches.get::<Option<ValidationList>>() = list;
                }
                let estimates = at_site.take_own_estimates().into_iter();
                site.caches.get::<Vec<SiteEstimate>>().extend(
                    estimates.map(|coefficient| SiteEstimate { analysis: state.name(nth), coefficient }),
                );
                Ok(AnalysisSums { regression: Some(sums), table: None })
            }
            Self::Table(state) => {
                let spec = &TableSpec::new(&state.table, model.schema())?;
                let new = || {
                    SiteContext::with(model, table, |context| {
                        SiteTable::new((model, table), (spec, state), context)
                    })
                };
                site.caches.get::<AnsweredAnalyses>().0.extend(state.weighting(spec));
                Ok(AnalysisSums {
                    table: Some(set_up(cache, spec.digest.at(state.draws as u64), new)?.sums(spec, state)),
                    regression: None,
                })
            }
        }
    }
}

impl Analyses {
    /// There are none if the plan has no analysis.
    pub(crate) fn start(model: &AnalysisModel, study: &Study) -> Option<Self> {
        let target = wave_target(model.schema(), &study.settings).ok().flatten();
        let start = |(nth, analysis): (usize, PlannedAnalysis)| {
            let draws = if study.complete_analyses.contains(&nth) {
                WITHOUT_DRAWS
            } else {
                model.shared.refits.len()
            };
            let term = target.filter(|&(regression, _)| regression == nth).map(|(_, term)| term);
            let regression = |regression, survival| {
                RegressionState::start((regression, survival), (model, study), (draws, term))
                    .ok()
                    .map(AnalysisState::Regression)
            };
            match &analysis {
                PlannedAnalysis::Regression(planned) => regression(planned, None),
                PlannedAnalysis::Survival(survival) => regression(&survival.regression(), Some(survival)),
                PlannedAnalysis::Table(table) => Some(AnalysisState::Table(TableState::new(table, draws))),
            }
        };
        let states = Vec::from_iter(study.settings.analyses().into_iter().enumerate().filter_map(start));
        (!states.is_empty()).then_some(Self(states))
    }

    /// Whether the sites need the model, and not just its columns.
    pub(crate) fn draw(&self) -> bool {
        self.0.iter().any(|state| state.draws() != WITHOUT_DRAWS)
    }

    fn zero_sums(&self, model: &AnalysisModel) -> Result<Vec<AnalysisSums>, Error> {
        self.0.iter().map(|state| state.zero_sums(model)).collect()
    }
}

impl Stage for Analyses {
    type Model = AnalysisModel;
    type Request = Self;

    fn phase(&self) -> Phase {
        Phase::Regressions
    }

    fn request(&self, _: &AnalysisModel, _: &Study) -> Self {
        let for_sites = |state: &AnalysisState| match state {
            AnalysisState::Table(table) => AnalysisState::Table(table.for_sites()),
            other => other.clone(),
        };
        Self(self.0.iter().map(for_sites).collect())
    }

    /// This is zero if the analyses cannot be set up, which only a damaged checkpoint causes. Absorbing any total then fails.
    fn answer_len(&self, model: &AnalysisModel, _: &Study) -> usize {
        self.zero_sums(model).map_or(0, |sums| sums.size())
    }

    fn absorb(&mut self, total: &[f64], model: &mut AnalysisModel, study: &mut Study) -> Result<Flow, Error> {
        let sums = self.zero_sums(model)?.read(total);
        self.0.iter_mut().zip(&sums).try_for_each(|(state, sums)| state.absorb((model, study), sums))?;
        if self.0.iter().any(AnalysisState::is_open) {
            return Ok(Flow::Again);
        }
        self.0.iter().try_for_each(|state| state.finish(model, &mut study.evaluation)).map(|()| Flow::Done)
    }

    fn give_up(&mut self, _: &mut AnalysisModel) -> Option<&'static str> {
        Some("the regressions were not fitted")
    }

    fn begin_again(&mut self, model: &mut AnalysisModel, study: &mut Study) -> bool {
        Self::start(model, study).map(|fresh| *self = fresh).is_some()
    }
}

impl Request for Analyses {
    type Model = AnalysisModel;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Regressions)
    }

    fn is_planned(&self, plan: &Settings) -> bool {
        let is_planned = |state: &AnalysisState| match state {
            AnalysisState::Regression(state) => state.is_planned(plan),
            AnalysisState::Table(state) => plan.tables.contains(&state.table),
        };
        self.0.len() <= plan.analysis_count() && self.0.iter().all(is_planned)
    }

    fn answer(&self, model: &AnalysisModel, site: &mut Responder) -> Result<Released, Error> {
        let possible_draws = [WITHOUT_DRAWS, model.shared.refits.len().max(WITHOUT_DRAWS)];
        well_formed(self.0.iter().all(|state| possible_draws.contains(&state.draws())), "refits")?;
        let mut cache = std::mem::take(site.caches.get::<AnalysisCache>());
        if cache.model.as_ref() != Some(model) {
            cache = AnalysisCache { model: Some(model.clone()), ..AnalysisCache::default() };
        }
        if self.draw() && !cache.is_checked {
            model.check_for_draws()?;
            cache.is_checked = true;
        }
        cache.analyses.resize_with(self.0.len(), Caches::default);
        let each = self.0.iter().zip(&mut cache.analyses).enumerate();
        let sums = each
            .map(|(nth, (state, cache))| state.sums(nth, model, site, cache))
            .collect::<Result<Vec<_>, _>>()?;
        *site.caches.get::<AnalysisCache>() = cache;
        Ok(site.release(sums))
    }
}
