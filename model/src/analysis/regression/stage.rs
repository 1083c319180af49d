//! The stage that fits the plan's regressions. Each sum is one step of all of them, on every imputation at once.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::site::SiteRegression;
use super::spec::RegressionSpec;
use super::state::{RegressionState, RegressionSums};
use crate::analysis::frame::{FrameImputer, InitialImputations, SiteContext};
use crate::analysis::mnar::SHIFT_MULTIPLES;
use crate::analysis::plan::wave_target;
use crate::analysis::smcfcs::{choose_auxiliaries, surrogates};
use crate::analysis::two_phase::NextWave;
use crate::data::{Rule, name_key};
use crate::disclosure::Released;
use crate::error::{Error, well_formed};
use crate::math::random::Seed;
use crate::results::ValidationList;
use crate::roles::AnalysisModel;
use crate::settings::{Regression, Settings};
use crate::site_data::Split;
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study};
use crate::sums::Sum;

/// A regression in whose columns nothing is missing is fitted to this one table.
pub(super) const WITHOUT_DRAWS: usize = 1;

/// How far each regression has come. All of that is sent, so that a site needs no state.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Regressions(Vec<RegressionState>);

/// The spec of a regression that has so many imputations. With only one, nothing is drawn, and no auxiliary is of any use.
pub(super) fn spec<'m>(
    model: &'m AnalysisModel,
    asked: (&Regression, Option<&str>),
    draws: usize,
) -> Result<RegressionSpec<'m>, Error> {
    RegressionSpec::new(asked, model.schema(), &model.shared.parameters.shifts, |columns| match draws {
        WITHOUT_DRAWS => surrogates(model.schema(), columns),
        _ => choose_auxiliaries(model, columns),
    })
}

impl Regressions {
    /// There are none if the plan has no regression.
    pub(crate) fn start(model: &AnalysisModel, study: &Study) -> Option<Self> {
        let (plan, validation) = (&study.settings, &study.settings.validation);
        let target = wave_target(model.schema(), plan).ok().flatten();
        let start = |(nth, regression): (usize, &Regression)| {
            let draws = if study.complete_regressions.contains(&nth) {
                WITHOUT_DRAWS
            } else {
                model.shared.refits.len()
            };
            let spec = spec(model, (regression, validation.probability.as_deref()), draws).ok()?;
            let mut state = RegressionState::new(regression, &spec, draws, study.sites);
            let term = target.filter(|&(regression, _)| regression == nth).map(|(_, term)| term);
            state.next = validation.next.zip(term).map(|(wanted, term)| NextWave::new(wanted, term));
            Some(state)
        };
        let states = Vec::from_iter(plan.regressions.iter().enumerate().filter_map(start));
        (!states.is_empty()).then_some(Self(states))
    }

    /// Whether the sites need the model, and not just its columns.
    pub(crate) fn draw(&self) -> bool {
        self.0.iter().any(|state| state.draws.len() != WITHOUT_DRAWS)
    }

    fn specs<'m>(&self, model: &'m AnalysisModel) -> Result<Vec<RegressionSpec<'m>>, Error> {
        let of_state = |state: &RegressionState| {
            spec(model, (&state.regression, state.probability.as_deref()), state.draws.len())
        };
        self.0.iter().map(of_state).collect()
    }

    fn zero_sums(&self, specs: &[RegressionSpec]) -> Vec<RegressionSums> {
        self.0.iter().zip(specs).map(|(state, spec)| state.zero_sums(spec)).collect()
    }
}

impl Stage for Regressions {
    type Model = AnalysisModel;
    type Request = Self;

    fn phase(&self) -> Phase {
        Phase::Regressions
    }

    fn request(&self, _: &AnalysisModel, _: &Study) -> Self {
        self.clone()
    }

    /// This is zero if the regressions cannot be set up, which only a damaged checkpoint causes. Absorbing any total then fails.
    fn answer_len(&self, model: &AnalysisModel, _: &Study) -> usize {
        self.specs(model).map_or(0, |specs| self.zero_sums(&specs).size())
    }

    fn absorb(&mut self, total: &[f64], model: &mut AnalysisModel, study: &mut Study) -> Result<Flow, Error> {
        let specs = self.specs(model)?;
        let (sums, seed) =
            (self.zero_sums(&specs).read(total), Seed(study.settings.seed).named("regressions"));
        for ((state, spec), sums) in self.0.iter_mut().zip(&specs).zip(&sums) {
            state.absorb(spec, sums, seed.at(spec.digest.0), study.evaluation.rows);
        }
        if self.0.iter().any(RegressionState::is_open) {
            return Ok(Flow::Again);
        }
        for (state, spec) in self.0.iter().zip(&specs) {
            let (analysis, warnings) = state.finish(spec);
            study.evaluation.regressions.push(analysis);
            study.evaluation.validation = study.evaluation.validation.take().or(state.validation_wave(spec));
            warnings.iter().for_each(|warning| study.evaluation.warn(warning));
        }
        Ok(Flow::Done)
    }

    fn give_up(&mut self, _: &mut AnalysisModel) -> Option<&'static str> {
        Some("the regressions were not fitted")
    }

    fn begin_again(&mut self, model: &mut AnalysisModel, study: &mut Study) -> bool {
        Self::start(model, study).map(|fresh| *self = fresh).is_some()
    }
}

/// Keeps a site's imputations and weights for each regression from one step to the next.
#[derive(Default)]
struct RegressionCache {
    /// The model, and a digest of what is asked of it.
    made_for: Option<(AnalysisModel, Seed)>,
    regressions: Vec<SiteRegression>,
}

/// The digests of the analyses that a site has answered, each of which has secret weights of its own.
#[derive(Default)]
pub(crate) struct AnsweredAnalyses(pub(crate) BTreeSet<u64>);

impl Request for Regressions {
    type Model = AnalysisModel;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Regressions)
    }

    fn is_planned(&self, plan: &Settings) -> bool {
        let is_planned = |state: &RegressionState| {
            let planned = plan.validation.probability.as_deref().map(name_key);
            plan.regressions.contains(&state.regression)
                && state.probability.iter().all(|name| planned == Some(name_key(name)))
                && state.next.iter().all(|wave| plan.validation.next == Some(wave.wanted))
        };
        self.0.len() <= plan.regressions.len() && self.0.iter().all(is_planned)
    }

    fn answer(&self, model: &AnalysisModel, site: &mut Responder) -> Result<Released, Error> {
        let is_drawable = |state: &RegressionState| {
            [WITHOUT_DRAWS, model.shared.refits.len().max(WITHOUT_DRAWS)].contains(&state.draws.len())
        };
        well_formed(self.0.iter().all(is_drawable), "refits")?;
        let asked = self.0.iter().map(|state| (&state.regression, &state.probability, state.draws.len()));
        let asked = Seed::of(&Vec::from_iter(asked));
        let (table, cache) = ((site.split, site.found_rules), site.caches.get::<RegressionCache>());
        let is_cached = cache
            .made_for
            .as_ref()
            .is_some_and(|(known, regressions)| known == model && *regressions == asked);
        if !is_cached && self.draw() {
            model.check_for_draws()?;
        }
        let specs = self.specs(model)?;
        if !is_cached {
            let regressions = SiteContext::with(model, table, |context| {
                let set_up = |(state, spec): (&RegressionState, &RegressionSpec)| {
                    let context = &context.for_analysis(spec.digest);
                    let initial = initial_imputations((model, table), spec, state.draws.len(), context)?;
                    Ok(SiteRegression::new(initial, spec, context))
                };
                self.0.iter().zip(&specs).map(set_up).collect()
            })?;
            *cache = RegressionCache { made_for: Some((model.clone(), asked)), regressions };
        }
        let (mut sums, mut list) = (Vec::new(), None);
        for ((at_site, state), spec) in cache.regressions.iter_mut().zip(&self.0).zip(&specs) {
            well_formed(state.fits(spec), "regressions")?;
            let (of_regression, listed) = at_site.sums(spec, state);
            sums.push(of_regression);
            list = list.or(listed);
        }
        let analyses = self.0.iter().zip(&specs).flat_map(|(state, spec)| state.weightings(spec));
        site.caches.get::<AnsweredAnalyses>().0.extend(analyses);
        if list.is_some() {
            *site.caches.get::<Option<ValidationList>>() = list;
        }
        Ok(site.release(sums))
    }
}

/// A regression's imputations: without the assumed shifts, and at their [`SHIFT_MULTIPLES`] if it needs those.
fn initial_imputations(
    (model, table): (&AnalysisModel, (Split, &[Rule])),
    spec: &RegressionSpec,
    draws: usize,
    context: &SiteContext,
) -> Result<InitialImputations, Error> {
    let mut imputations = InitialImputations::of(spec.frame(context));
    if draws == WITHOUT_DRAWS || imputations.frame.missing_cells.is_empty() {
        (0..draws).for_each(|_| imputations.add(&|_| Vec::new()));
        return Ok(imputations);
    }
    let (imputer, needs_shifts) =
        (FrameImputer::new(model, table, &imputations.frame)?, spec.needs_shifted_imputations(context));
    for (nth, multiple) in SHIFT_MULTIPLES.into_iter().enumerate() {
        let is_unshifted = multiple == 0.0;
        if !is_unshifted && !needs_shifts {
            continue;
        }
        let shifted = imputer.with_shifts(|shift| {
            if shift.sign.is_none() {
                shift.shift *= multiple;
            }
        });
        for draw in 0..draws {
            let filled = imputer.draw(&shifted, draw)?;
            if is_unshifted {
                imputations.add(&filled);
            }
            if needs_shifts {
                imputations.add_shifted(nth, &filled);
            }
        }
    }
    Ok(imputations)
}
