//! What a site keeps of one regression from one step to the next, and its answers.

use nalgebra::DMatrix;

use super::site_rows::SiteRows;
use super::site_step::SiteStep;
use super::spec::RegressionSpec;
use super::state::{NAIVE, PLANNED, RegressionState, RegressionSums, SECOND};
use crate::analysis::frame::{InitialImputations, SiteContext};
use crate::analysis::two_phase::{Candidates, SecondPhase};
use crate::disclosure::{Exposure, Holdings};
use crate::math::random::Seed;
use crate::results::ValidationList;
use crate::stage::Memo;

pub(crate) struct SiteRegression {
    rows: SiteRows,
    phase: Memo<Option<SecondPhase>>,
    /// What the site holds of each fit.
    holdings: Memo<[Option<Holdings>; 3]>,
    /// How its patients are hidden in each imputation of each fit.
    exposures: Memo<[Vec<Exposure>; 3]>,
    /// Each row's imputed influences, on which the validated rows are raked.
    influences: Memo<DMatrix<f64>>,
    candidates: Memo<Option<Candidates>>,
}

impl SiteRegression {
    pub(crate) fn new(initial: InitialImputations, spec: &RegressionSpec, site: &SiteContext) -> Self {
        let (phase, holdings, exposures, influences, candidates) = Default::default();
        Self { rows: SiteRows::new(initial, spec, site), phase, holdings, exposures, influences, candidates }
    }

    /// The site's sums for the next step, and its list of rows to validate if that step makes one. The `state` must
    /// [fit](RegressionState::fits) the `spec`.
    pub(crate) fn sums(
        &mut self,
        spec: &RegressionSpec,
        state: &RegressionState,
    ) -> (RegressionSums, Option<ValidationList>) {
        let Self { rows, phase, holdings, exposures, influences, candidates } = self;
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
