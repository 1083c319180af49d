//! Discrimination and calibration by internal-external cross-validation (Royston, Parmar and Sylvester, 2004): each site's patients are scored
//! by a fit that left that site out.

use serde::{Deserialize, Serialize};

use super::discrimination::{ScoreDistributions, count_scores};
use super::left_out::{PooledDerivatives, ShiftedSums};
use super::measures::{MeasureSums, Measures};
use super::procedure::{Findings, FinishedFit, Procedure, SiteFit};
use super::scores::{Scored, has_another_level};
use crate::analysis::estimation::Cuts;
use crate::analysis::summaries::{Histogram, HistogramSums};
use crate::disclosure::{Flag, NoisyCount, Protection, disclosable};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::settings::{Regression, Survival};
use crate::stage::{Caches, Memo};

const NAME: &str = "performance";
/// Scores typically lie so far from the intercept.
const TYPICAL_SCORES: [f64; 11] = [-3.0, -1.5, -1.0, -0.6, -0.3, 0.0, 0.3, 0.6, 1.0, 1.5, 3.0];
/// The share of the scores that a cell of their histogram may hold, and the most sums for it: with secret weights, and if all sites are exact.
const RESOLUTIONS: [(f64, u32); 2] = [(0.1, 3), (0.02, 7)];

#[derive(Clone, Serialize, Deserialize)]
enum Step {
    Derivatives,
    Scores(PooledDerivatives, Histogram),
    /// The scores are counted by outcome, in the cells of that histogram.
    Outcomes(PooledDerivatives, Histogram),
    Measures(PooledDerivatives, Box<Measures>),
    /// No site can be left out.
    Abandoned,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Performance {
    protection: Protection,
    step: Step,
    /// Whether the fit without some site lies too far from the pooled one to be reached well.
    is_rough: bool,
    /// Whether the fit without some site has quite another level.
    levels_differ: bool,
}

disclosable! {
    /// A site's sums for one step, or their total. Whatever the step does not ask for is empty.
    #[derive(Default)]
    pub(super) struct PerformanceSums {
        derivatives: ShiftedSums,
        is_rough: Flag,
        levels_differ: Flag,
        scores: HistogramSums,
        outcomes: Vec<[NoisyCount; 2]>,
        measures: MeasureSums,
    }
}

/// The coefficients without the site, and whether they are rough.
#[derive(Default)]
struct LeftOutCache(Memo<(Vec<f64>, bool)>);

fn edges(histogram: &Histogram) -> Vec<f64> {
    histogram.edges().map(|(edge, _)| edge).collect()
}

impl Step {
    fn derivatives(&self) -> Option<&PooledDerivatives> {
        match self {
            Self::Scores(pooled, _) | Self::Outcomes(pooled, _) | Self::Measures(pooled, _) => Some(pooled),
            Self::Derivatives | Self::Abandoned => None,
        }
    }
}

impl Procedure for Performance {
    type Sums = PerformanceSums;

    fn is_asked(regression: &Regression, _: Option<&Survival>) -> bool {
        regression.performance
    }

    fn start(fit: FinishedFit, protection: Protection) -> Option<Self> {
        fit.has_converged().then_some(Self {
            protection,
            step: Step::Derivatives,
            is_rough: false,
            levels_differ: false,
        })
    }

    fn fits(&self, fit: FinishedFit) -> bool {
        self.step.derivatives().is_none_or(|pooled| pooled.fits(fit))
            && !matches!(&self.step, Step::Measures(_, measures) if !measures.fits(fit))
    }

    fn is_open(&self) -> bool {
        match &self.step {
            Step::Measures(_, measures) => measures.is_open(),
            step => !matches!(step, Step::Abandoned),
        }
    }

    fn zero_sums(&self, fit: FinishedFit) -> PerformanceSums {
        let mut sums = PerformanceSums::default();
        match &self.step {
            Step::Derivatives => sums.derivatives = ShiftedSums::zero(fit),
            Step::Scores(_, histogram) => sums.scores = histogram.zero_sums(),
            Step::Outcomes(_, histogram) => {
                sums.outcomes = vec![Default::default(); histogram.edges().count() + 1]
            }
            Step::Measures(_, measures) => sums.measures = measures.zero_sums(fit),
            Step::Abandoned => {}
        }
        sums
    }

    fn sums(&self, site: SiteFit, caches: &mut Caches) -> PerformanceSums {
        let Some(pooled) = self.step.derivatives() else {
            return PerformanceSums { derivatives: ShiftedSums::of(site), ..PerformanceSums::default() };
        };
        let digest = Seed::of(&(site.digest.0, pooled));
        let (coefficients, is_rough) =
            &caches.get::<LeftOutCache>().0.get(digest, || pooled.without(site)).clone();
        let (mut sums, weights) = (
            PerformanceSums { is_rough: Flag::raised_if(*is_rough), ..PerformanceSums::default() },
            site.weights_for(NAME),
        );
        match &self.step {
            Step::Scores(_, histogram) => {
                let Scored { design, scores, .. } = Scored::new(site, coefficients, 0);
                sums.levels_differ =
                    Flag::raised_if(histogram.depth() == 0 && has_another_level(site, &scores));
                let mut of_patients = Vec::from_iter(
                    scores.into_iter().enumerate().map(|(index, score)| (design.patient(index), score)),
                );
                of_patients.sort_by_key(|&(patient, _)| patient);
                of_patients.dedup_by_key(|(patient, _)| *patient);
                sums.scores = histogram.sums(
                    &Vec::from_iter(of_patients.into_iter().map(|(_, score)| score)),
                    Seed(0).named(NAME),
                    weights,
                );
            }
            Step::Outcomes(_, histogram) => {
                let design = site.weighted_design(0, NAME);
                let scores =
                    Vec::from_iter(design.predictors(coefficients).iter().map(|&score| score as f32));
                sums.outcomes = count_scores(&design, &scores, &edges(histogram), weights);
            }
            Step::Measures(_, measures) => {
                sums.measures = measures.sums(site, (coefficients, digest), caches)
            }
            Step::Derivatives | Step::Abandoned => {}
        }
        sums
    }

    fn absorb(&mut self, fit: FinishedFit, sums: &PerformanceSums) {
        self.is_rough |= sums.is_rough.is_raised();
        self.levels_differ |= sums.levels_differ.is_raised();
        self.step = match std::mem::replace(&mut self.step, Step::Abandoned) {
            Step::Derivatives
                if sums.derivatives.sites.get() > 1.5 && !sums.derivatives.out_of_range.is_raised() =>
            {
                let coefficients = fit.mean_coefficients();
                let centre = coefficients[0] + Cuts::new(coefficients.as_slice(), fit.formula.cuts()).mean();
                Step::Scores(
                    sums.derivatives.pooled(),
                    Histogram::around(&TYPICAL_SCORES.map(|score| centre + score), 0.0),
                )
            }
            Step::Scores(pooled, mut histogram) => {
                let ((share, most_sums), depth) =
                    (RESOLUTIONS[usize::from(self.protection.is_exact())], histogram.depth() + 1);
                histogram.absorb(&sums.scores, |span| {
                    depth < most_sums
                        && span.count > (share * span.total).max(self.protection.smallest_split())
                });
                match (histogram.is_open(), fit.formula.family) {
                    (true, _) => Step::Scores(pooled, histogram),
                    (false, Family::Logistic) => Step::Outcomes(pooled, histogram),
                    (false, _) => {
                        Step::Measures(pooled, Measures::new(fit, &histogram, None, self.protection))
                    }
                }
            }
            Step::Outcomes(pooled, histogram) => {
                let distributions = ScoreDistributions::new(&edges(&histogram), &sums.outcomes);
                Step::Measures(pooled, Measures::new(fit, &histogram, Some(distributions), self.protection))
            }
            Step::Measures(pooled, mut measures) => {
                measures.absorb(fit, &sums.measures);
                Step::Measures(pooled, measures)
            }
            Step::Derivatives | Step::Abandoned => Step::Abandoned,
        };
    }

    fn report(&self, fit: FinishedFit, findings: &mut Findings) {
        let outcome = &fit.formula.name;
        let Step::Measures(_, measures) = &self.step else {
            return findings.warnings.push(format!("The regression of {outcome:?} has no `performance`, because that needs two sites with rows in it, and no values far out of range."));
        };
        measures.report(fit, findings);
        findings.warnings.extend(self.levels_differ.then(|| format!(
            "In the regression of {outcome:?}, the sites differ much in the level of the outcome, so a fit that leaves one out has the wrong level for it. That lowers the calibration slope and any AUC, which compare patients across the sites. Within a site, the model may do much better."
        )));
        findings.warnings.extend(self.is_rough.then(|| format!(
            "In the regression of {outcome:?}, the fit without one of the sites is far from the pooled one. It is only approximated, and so is the `performance`. Look for a term whose effect or coding differs between the sites."
        )));
    }
}
