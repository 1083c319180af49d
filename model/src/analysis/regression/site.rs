//! What a site keeps of one regression from one step to the next, and its answers.

use nalgebra::DMatrix;

use super::knots::SplineValues;
use super::site_rows::SiteRows;
use super::site_step::SiteStep;
use super::spec::RegressionSpec;
use super::state::{NAIVE, PLANNED, RegressionState, SECOND};
use super::steps::RegressionSums;
use crate::analysis::frame::{FrameImputer, InitialImputations, SiteContext, WITHOUT_DRAWS};
use crate::analysis::mnar::SHIFT_MULTIPLES;
use crate::analysis::post_estimation::OwnEstimates;
use crate::analysis::two_phase::{Candidates, SecondPhase};
use crate::data::Rule;
use crate::disclosure::{Exposure, Holdings};
use crate::error::Error;
use crate::math::random::Seed;
use crate::results::{Coefficient, ValidationList};
use crate::roles::AnalysisModel;
use crate::site_data::Split;
use crate::stage::{Caches, Memo};

/// What a site has set up for a regression.
pub(crate) enum SiteRegression {
    /// While the knots are sought.
    Splines(SplineValues),
    Imputed(Box<Imputed>),
}

pub(crate) struct Imputed {
    rows: SiteRows,
    phase: Memo<Option<SecondPhase>>,
    /// What the site holds of each fit.
    holdings: Memo<[Option<Holdings>; 3]>,
    /// How its patients are hidden in each imputation of each fit.
    exposures: Memo<[Vec<Exposure>; 3]>,
    /// Each row's imputed influences, on which the validated rows are raked.
    influences: Memo<DMatrix<f64>>,
    candidates: Memo<Option<Candidates>>,
    /// What the procedures that follow the fit keep.
    caches: Caches,
}

impl SiteRegression {
    /// A digest of all that its [set-up](Self::new) depends on, besides the model.
    pub(crate) fn digest(spec: &RegressionSpec, state: &RegressionState) -> Seed {
        Seed::of(&(
            spec.digest.0,
            &state.probability,
            state.draws.len(),
            state.knot_search.is_some(),
            state.survival.is_some(),
        ))
    }

    pub(crate) fn new(
        table: (&AnalysisModel, (Split, &[Rule])),
        (spec, state): (&RegressionSpec, &RegressionState),
        site: &SiteContext,
    ) -> Result<Self, Error> {
        let site = &site.for_analysis(spec.digest);
        if state.knot_search.is_some() {
            return Ok(Self::Splines(spec.splines().values_at(site)));
        }
        let rows = SiteRows::new(initial_imputations(table, spec, state.draws.len(), site)?, spec, site);
        let (phase, holdings, exposures, influences, candidates, caches) = Default::default();
        Ok(Self::Imputed(Box::new(Imputed {
            rows,
            phase,
            holdings,
            exposures,
            influences,
            candidates,
            caches,
        })))
    }

    /// The site's sums for the next step, and its list of rows to validate if that step makes one. The `state` must
    /// [fit](RegressionState::fits) the `spec`.
    pub(crate) fn sums(
        &mut self,
        spec: &RegressionSpec,
        state: &RegressionState,
    ) -> (RegressionSums, Option<ValidationList>) {
        match self {
            Self::Imputed(imputed) => imputed.sums(spec, state),
            Self::Splines(values) => (
                RegressionSums {
                    knots: state.knot_search.as_ref().map(|search| search.sums(values)),
                    ..RegressionSums::default()
                },
                None,
            ),
        }
    }

    /// The site's own coefficients, if its last sums have needed any.
    pub(crate) fn take_own_estimates(&mut self) -> Vec<Coefficient> {
        let Self::Imputed(imputed) = self else { return Vec::new() };
        std::mem::take(&mut imputed.caches.get::<OwnEstimates>().0)
    }
}

impl Imputed {
    fn sums(
        &mut self,
        spec: &RegressionSpec,
        state: &RegressionState,
    ) -> (RegressionSums, Option<ValidationList>) {
        let Self { rows, phase, holdings, exposures, influences, candidates, caches } = self;
        let (fcs, mut sums) = (&spec.fcs_model(), state.zero_sums(spec));
        if let Some(chains) = &state.chains {
            rows.sampler.follow(fcs, &rows.frame, chains);
            if chains.is_open() {
                return (
                    RegressionSums { chains: rows.sampler.sums(fcs, &rows.frame, chains), ..sums },
                    None,
                );
            }
        }
        let digest = rows.sampler.digest(state.chains.as_ref());
        let needs_phase = state.has_second_fit(spec) || state.next.is_some();
        let phase = phase.get(digest.at(needs_phase.into()), || {
            Some(rows.second_phase(spec, fcs, state.chains.as_ref().filter(|_| needs_phase)?))
        });
        let step = SiteStep { rows, spec, fcs, state, phase: phase.as_ref(), digest };
        if state.headcount.is_open() {
            step.count_heads(holdings, &mut sums);
            step.describe_validation(&mut sums.second);
        } else if state.is_open() {
            let digest = Seed::of(&(digest.0, state.imputed_fits(), &state.headcount));
            let exposures = exposures.get(digest, || [PLANNED, NAIVE, SECOND].map(|fit| step.exposures(fit)));
            step.fit(exposures, &mut sums);
            let with_fits = || Seed::of(&(digest.0, &state.draws));
            if state.is_post_estimating() {
                sums.post_estimation = step.post_estimate(&exposures[PLANNED], with_fits(), caches);
            }
            let influences = match sums.second.raked.is_empty() {
                true => &DMatrix::zeros(0, 0),
                false => influences.get(with_fits(), || step.mean_influences()),
            };
            step.fit_second(exposures, influences, &mut sums.second);
            if let Some(wave) = state.next.as_ref().filter(|_| sums.next.is_some())
                && let Some(candidates) =
                    candidates.get(with_fits().at(wave.term as u64), || step.candidates(wave))
                && let Some(exposure) = exposures[PLANNED].first()
            {
                let (next, list) = step.choose(wave, candidates, exposure);
                return (RegressionSums { next: Some(next), ..sums }, list);
            }
        }
        (sums, None)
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
