//! The stage that fits the plan's regressions. Each sum is one step of all of them, on every imputation at once.

use serde::{Deserialize, Serialize};

use super::site::SiteRegression;
use super::spec::RegressionSpec;
use super::state::{RegressionState, RegressionSums};
use crate::analysis::frame::{InitialImputations, SiteContext, SiteImputer};
use crate::analysis::mnar::SHIFT_MULTIPLES;
use crate::analysis::plan::wave_target;
use crate::analysis::smcfcs::choose_auxiliaries;
use crate::analysis::two_phase::NextWave;
use crate::data::name_key;
use crate::disclosure::Released;
use crate::error::{Error, well_formed};
use crate::math::random::Seed;
use crate::results::ValidationList;
use crate::roles::SharedModel;
use crate::settings::{Regression, Settings};
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study};
use crate::sums::Sum;

/// How far each regression has come. All of that is sent, so that a site needs no state.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Regressions(Vec<RegressionState>);

fn spec<'m>(model: &'m SharedModel, asked: (&Regression, Option<&str>)) -> Result<RegressionSpec<'m>, Error> {
    let (schema, shifts) = (&model.parameters.schema, &model.parameters.shifts);
    RegressionSpec::new(asked, schema, shifts, |columns| choose_auxiliaries(model, columns))
}

impl Regressions {
    /// There are none if the plan has no regression.
    pub(crate) fn start(model: &SharedModel, study: &Study) -> Option<Self> {
        let (plan, validation) = (&study.settings, &study.settings.validation);
        let target = wave_target(&model.parameters.schema, plan).ok().flatten();
        let start = |(nth, regression): (usize, &Regression)| {
            let spec = spec(model, (regression, validation.probability.as_deref())).ok()?;
            let mut state = RegressionState::new(regression, &spec, model.refits.len(), study.sites);
            let term = target.filter(|&(regression, _)| regression == nth).map(|(_, term)| term);
            state.next = validation.next.zip(term).map(|(wanted, term)| NextWave::new(wanted, term));
            Some(state)
        };
        let states = Vec::from_iter(plan.regressions.iter().enumerate().filter_map(start));
        (!states.is_empty()).then_some(Self(states))
    }

    fn specs<'m>(&self, model: &'m SharedModel) -> Result<Vec<RegressionSpec<'m>>, Error> {
        self.0.iter().map(|state| spec(model, (&state.regression, state.probability.as_deref()))).collect()
    }

    fn zero_sums(&self, specs: &[RegressionSpec]) -> Vec<RegressionSums> {
        self.0.iter().zip(specs).map(|(state, spec)| state.zero_sums(spec)).collect()
    }
}

impl Stage for Regressions {
    type Model = SharedModel;
    type Request = Self;

    fn phase(&self) -> Phase {
        Phase::Regressions
    }

    fn request(&self, _: &SharedModel, _: &Study) -> Self {
        self.clone()
    }

    /// This is zero if the regressions cannot be set up, which only a damaged checkpoint causes. Absorbing any total then fails.
    fn answer_len(&self, model: &SharedModel, _: &Study) -> usize {
        self.specs(model).map_or(0, |specs| self.zero_sums(&specs).size())
    }

    fn absorb(&mut self, total: &[f64], model: &mut SharedModel, study: &mut Study) -> Result<Flow, Error> {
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

    fn give_up(&mut self, _: &mut SharedModel) -> Option<&'static str> {
        Some("the regressions were not fitted")
    }
}

/// Keeps a site's imputations and weights for each regression from one step to the next.
#[derive(Default)]
struct RegressionCache {
    /// The model, and a digest of what is asked of it.
    made_for: Option<(SharedModel, Seed)>,
    regressions: Vec<SiteRegression>,
}

impl Request for Regressions {
    type Model = SharedModel;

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

    fn answer(&self, model: &SharedModel, site: &mut Responder) -> Result<Released, Error> {
        well_formed(!model.refits.is_empty(), "refits")?;
        let asked =
            Seed::of(&Vec::from_iter(self.0.iter().map(|state| (&state.regression, &state.probability))));
        let made_for = site.caches.get::<RegressionCache>().made_for.as_ref();
        let is_cached = made_for.is_some_and(|(known, regressions)| known == model && *regressions == asked);
        // Making the imputer checks the model, so it comes before the specs.
        let imputer = (!is_cached).then(|| SiteImputer::new(model, site)).transpose()?;
        let (specs, cache) = (self.specs(model)?, site.caches.get::<RegressionCache>());
        if let Some(imputer) = imputer {
            let regressions = set_up(&specs, &imputer, model.refits.len())?;
            *cache = RegressionCache { made_for: Some((model.clone(), asked)), regressions };
        }
        let (mut sums, mut list) = (Vec::new(), None);
        for ((at_site, state), spec) in cache.regressions.iter_mut().zip(&self.0).zip(&specs) {
            well_formed(state.fits(spec, model.refits.len()), "regressions")?;
            let (of_regression, listed) = at_site.sums(spec, state);
            sums.push(of_regression);
            list = list.or(listed);
        }
        if list.is_some() {
            *site.caches.get::<Option<ValidationList>>() = list;
        }
        Ok(site.release(sums))
    }
}

fn set_up(
    specs: &[RegressionSpec],
    imputer: &SiteImputer,
    draws: usize,
) -> Result<Vec<SiteRegression>, Error> {
    imputer.with_context(|context| {
        let imputations = initial_imputations(specs, imputer, draws, context)?;
        let set_up = |(initial, spec): (_, &RegressionSpec)| {
            SiteRegression::new(initial, spec, &context.for_analysis(spec.digest))
        };
        Ok(imputations.into_iter().zip(specs).map(set_up).collect())
    })
}

/// Each regression's imputations: without the assumed shifts, and at their [`SHIFT_MULTIPLES`] where it needs those.
fn initial_imputations(
    specs: &[RegressionSpec],
    imputer: &SiteImputer,
    draws: usize,
    context: &SiteContext,
) -> Result<Vec<InitialImputations>, Error> {
    let mut imputations =
        Vec::from_iter(specs.iter().map(|spec| InitialImputations::of(spec.frame(context))));
    let needs_shifts = Vec::from_iter(specs.iter().map(|spec| spec.needs_shifted_imputations(context)));
    for (nth, multiple) in SHIFT_MULTIPLES.into_iter().enumerate() {
        let is_unshifted = multiple == 0.0;
        if !is_unshifted && !needs_shifts.contains(&true) {
            continue;
        }
        let imputer = imputer.with_shifts(|shift| {
            if shift.sign.is_none() {
                shift.shift *= multiple;
            }
        });
        for draw in 0..draws {
            let filled = imputer.draw(draw)?;
            for (imputed, &needs_shifts) in imputations.iter_mut().zip(&needs_shifts) {
                if is_unshifted {
                    imputed.add(&filled);
                }
                if needs_shifts {
                    imputed.add_shifted(nth, &filled);
                }
            }
        }
    }
    Ok(imputations)
}
