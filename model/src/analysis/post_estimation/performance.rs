//! Discrimination and calibration by internal-external cross-validation (Royston, Parmar and Sylvester, 2004): each site's patients are scored
//! by a fit that left that site out.

use nalgebra::DVector;
use serde::{Deserialize, Serialize};

use super::discrimination::{ScoreDistributions, concordance, concordant_shares, count_scores};
use super::left_out::{PooledDerivatives, ShiftedSums};
use super::procedure::{Findings, FinishedFit, Procedure, SiteFit};
use crate::analysis::design::{Design, Formula};
use crate::analysis::estimation::{Cuts, Estimate, PooledFit, StepSums};
use crate::analysis::frame::CellMatrix;
use crate::analysis::summaries::{Histogram, HistogramSums, MeanSums, PooledMeans, Sample, Shape};
use crate::disclosure::{Flag, NoisyCount, Protection, disclosable};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::results::{CalibrationPoint, Statistic, StatisticKind};
use crate::settings::{Regression, Survival};
use crate::stage::{Caches, Memo};

const NAME: &str = "performance";
/// Scores typically lie so far from the intercept.
const TYPICAL_SCORES: [f64; 11] = [-3.0, -1.5, -1.0, -0.6, -0.3, 0.0, 0.3, 0.6, 1.0, 1.5, 3.0];
/// The share of the scores that a cell of their histogram may hold, and the most sums for it: with secret weights, and if all sites are exact.
const RESOLUTIONS: [(f64, u32); 2] = [(0.1, 3), (0.02, 7)];
/// The calibration plot has a point for so many events or rows, and at least and at most so many points.
const IN_A_POINT: f64 = 30.0;
const POINTS: [f64; 2] = [3.0, 10.0];
/// Leaving a site out lowers the calibration slope by about the square of the change in its mean score, over the variance of its scores. So much is worth a warning.
const LEVEL_MATTERS: f64 = 0.05;

/// The last step, in which several estimates are summed side by side.
#[derive(Clone, Serialize, Deserialize)]
struct Measures {
    /// Only a logistic regression has these.
    distributions: Option<ScoreDistributions>,
    /// The scores between the points of the calibration plot.
    bounds: Vec<f64>,
    discrimination: PooledMeans<3>,
    /// For each point, the observed and the predicted outcome.
    calibration: PooledMeans<2>,
    /// The regression on the score, for each imputation.
    slopes: Vec<Estimate>,
}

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
        discrimination: MeanSums,
        calibration: MeanSums,
        slopes: Vec<Option<StepSums>>,
    }
}

/// The coefficients without the site, and whether they are rough.
#[derive(Default)]
struct LeftOutCache(Memo<(Vec<f64>, bool)>);

/// A site's patients in the measure of discrimination, and in each point of the calibration plot.
#[derive(Default)]
struct SampleCache(Memo<(Vec<Sample<3>>, Vec<Vec<Sample<2>>>)>);

/// One imputation of a site's rows, with their scores.
struct Scored {
    cells: CellMatrix,
    design: Design,
    scores: Vec<f32>,
}

impl Scored {
    fn new(site: SiteFit, coefficients: &[f64], draw: usize) -> Self {
        let cells = (site.cells)(draw);
        let design = site.design(&cells);
        let level = Cuts::new(coefficients, design.cuts.clone()).mean();
        Self {
            scores: design.predictors(coefficients).iter().map(|score| (score + level) as f32).collect(),
            cells,
            design,
        }
    }

    /// Each row's predicted outcome. In a Cox regression that is its number of events, by the site's own baseline hazard.
    fn predicted(&self, coefficients: &[f64]) -> Vec<f64> {
        let Self { design, .. } = self;
        let (cuts, predictors) =
            (Cuts::new(coefficients, design.cuts.clone()), design.predictors(coefficients));
        let rows = predictors.iter().zip(&design.observations);
        match design.family {
            Family::Cox => design.risk_sets(coefficients).expected_events().collect(),
            Family::Ordinal => rows.map(|(&predictor, _)| cuts.expected_rank(predictor)).collect(),
            family => rows.map(|(&predictor, row)| row.time * family.response(predictor).0).collect(),
        }
    }

    /// The design of the regression of the outcome on the score, which has this `model`.
    fn design_of(&self, model: &Formula) -> Design {
        let (mut scores, factor) =
            (vec![f32::NAN; self.cells.len()], &model.terms[model.len() - 1].factors[0]);
        self.design
            .rows
            .iter()
            .zip(&self.scores)
            .for_each(|(&row, score)| scores[row] = score * factor.unit as f32);
        model.design(&self.cells.with_column_at(factor.position, &scores), &self.design.patients)
    }
}

fn calibration_model(fit: FinishedFit) -> Formula {
    fit.formula.calibration_model(fit.formula.columns.len())
}

/// Whether leaving a `site` out moves all its `scores` far. A Cox regression compares patients only within a site.
fn has_another_level(site: SiteFit, scores: &[f32]) -> bool {
    let pooled = Scored::new(site, site.fit.mean_coefficients().as_slice(), 0).scores;
    let [scores, pooled] = [scores, &pooled]
        .map(|scores| DVector::from_iterator(scores.len(), scores.iter().map(|&score| f64::from(score))));
    site.fit.formula.family != Family::Cox
        && (scores.mean() - pooled.mean()).powi(2) > LEVEL_MATTERS * pooled.variance()
}

fn edges(histogram: &Histogram) -> Vec<f64> {
    histogram.edges().map(|(edge, _)| edge).collect()
}

impl Measures {
    fn new(
        fit: FinishedFit,
        histogram: &Histogram,
        distributions: Option<ScoreDistributions>,
        Protection { roll, .. }: Protection,
    ) -> Box<Self> {
        let (rows, events) = fit
            .estimates
            .first()
            .map_or((0.0, 0.0), |estimate| (estimate.rows(), estimate.statistics.events));
        let telling = match fit.formula.family {
            Family::Logistic => events.min(rows - events),
            Family::Cox | Family::Poisson => events,
            Family::Linear | Family::Ordinal => rows,
        };
        let points = (telling / IN_A_POINT).clamp(POINTS[0], POINTS[1]) as u32;
        let nearest_edge = |point: u32| {
            let distance = |&(_, below): &(f64, f64)| {
                (below - histogram.total() * f64::from(point) / f64::from(points)).abs()
            };
            histogram.edges().min_by(|a, b| distance(a).total_cmp(&distance(b))).map(|(edge, _)| edge)
        };
        let mut bounds = Vec::from_iter((1..points).filter_map(nearest_edge));
        bounds.dedup();
        let slopes = vec![Estimate::among(&calibration_model(fit), roll, &withheld_cuts(fit)); fit.draws()];
        Box::new(Self {
            distributions,
            bounds,
            discrimination: PooledMeans::new(roll),
            calibration: PooledMeans::new(roll),
            slopes,
        })
    }

    /// The shapes of the discrimination and of the calibration plot. Counts over different exposures have no order, and so no concordance.
    fn shapes(&self, fit: FinishedFit) -> [Shape; 2] {
        [
            Shape {
                quantities: (fit.formula.family != Family::Poisson).into(),
                draws: fit.draws(),
                has_errors: true,
            },
            Shape { quantities: self.bounds.len() + 1, draws: 1, has_errors: false },
        ]
    }

    fn samples(&self, site: SiteFit, coefficients: &[f64]) -> (Vec<Sample<3>>, Vec<Vec<Sample<2>>>) {
        let (mut discrimination, mut points) =
            (Vec::new(), vec![vec![Sample::of([])]; self.bounds.len() + 1]);
        for (draw, estimate) in site.fit.estimates.iter().enumerate() {
            let scored = Scored::new(site, coefficients, draw);
            let (predicted, Scored { design, scores, .. }) = (scored.predicted(coefficients), scored);
            for (point, sample) in points.iter_mut().flatten().enumerate() {
                let members = (0..scores.len()).filter(|&index| {
                    self.bounds.partition_point(|&bound| (bound as f32) < scores[index]) == point
                });
                sample.extend(members.map(|index| {
                    let row = design.observations[index];
                    (
                        design.patient(index),
                        row.weight * site.exposure(draw).bound(design.patient(index))
                            / site.fit.draws() as f64,
                        [row.outcome, predicted[index]],
                    )
                }));
            }
            discrimination.push(match &self.distributions {
                Some(distributions) => distributions.placements(&design, &scores),
                None => concordant_shares(design, &scores, estimate.rows()),
            });
        }
        (discrimination, points)
    }

    fn report(&self, fit: FinishedFit, findings: &mut Findings) {
        findings.statistics.extend(match &self.distributions {
            Some(distributions) => distributions.statistic(&self.discrimination),
            None => concordance(&self.discrimination),
        });
        let (model, outcome) = (calibration_model(fit), &fit.formula.outcome);
        let slope = PooledFit::new(&model, &self.slopes)
            .ok()
            .and_then(|pooled| pooled.fits.coefficient("", model.len() - 1));
        findings.statistics.extend(
            slope
                .as_ref()
                .map(|slope| Statistic::estimate(StatisticKind::CalibrationSlope, slope, |slope| slope)),
        );
        let in_units = |mean: f64| {
            if fit.formula.family == Family::Cox { mean } else { outcome.centre + outcome.unit * mean }
        };
        let points = (0..=self.bounds.len()).filter_map(|point| self.calibration.means(point));
        findings.calibration = points
            .map(|means| means.map(in_units))
            .map(|[observed, predicted]| CalibrationPoint { predicted, observed })
            .collect();
        findings.warnings.extend(slope.is_none().then(|| format!("The regression of {:?} has no calibration slope, because its scores hardly vary or rest on too few patients.", fit.formula.name)));
    }
}

fn withheld_cuts(fit: FinishedFit) -> Vec<usize> {
    fit.formula.cuts().filter(|cut| fit.withheld.contains(cut)).collect()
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
        let measures_fit = |measures: &Measures| {
            let model = calibration_model(fit);
            measures.bounds.len() < POINTS[1] as usize
                && measures.slopes.len() == fit.draws()
                && measures.slopes.iter().all(|slope| slope.fits(&model))
        };
        self.step.derivatives().is_none_or(|pooled| pooled.fits(fit))
            && !matches!(&self.step, Step::Measures(_, measures) if !measures_fit(measures))
    }

    fn is_open(&self) -> bool {
        match &self.step {
            Step::Measures(_, measures) => {
                measures.discrimination.is_open()
                    || measures.calibration.is_open()
                    || measures.slopes.iter().any(Estimate::is_open)
            }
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
            Step::Measures(_, measures) => {
                let ([discrimination, calibration], model) = (measures.shapes(fit), calibration_model(fit));
                (sums.discrimination, sums.calibration) = (
                    measures.discrimination.zero_sums(discrimination),
                    measures.calibration.zero_sums(calibration),
                );
                sums.slopes = measures.slopes.iter().map(|slope| slope.zero_sums(&model)).collect();
            }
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
                sums.levels_differ = Flag::raised_if(has_another_level(site, &scores));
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
                let ([discrimination, calibration], model, withheld) =
                    (measures.shapes(site.fit), calibration_model(site.fit), withheld_cuts(site.fit));
                let digest = Seed::of(&(digest.0, &measures.distributions, &measures.bounds));
                let (of_discrimination, points) =
                    caches.get::<SampleCache>().0.get(digest, || measures.samples(site, coefficients));
                sums.discrimination = measures.discrimination.sums(
                    discrimination,
                    std::slice::from_ref(of_discrimination),
                    site.concealment("discrimination"),
                );
                sums.calibration =
                    measures.calibration.sums(calibration, points, site.concealment("calibration"));
                sums.slopes = site.each_draw(|draw| {
                    let design = measures.slopes[draw]
                        .is_open()
                        .then(|| Scored::new(site, coefficients, draw).design_of(&model))?;
                    measures.slopes[draw].sums(
                        &model,
                        &site.weighted(design, (draw, "calibration slope"), &withheld),
                        site.secret.rule,
                    )
                });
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
                measures.discrimination.absorb(&sums.discrimination);
                measures.calibration.absorb(&sums.calibration);
                let (model, steps) = (calibration_model(fit), measures.slopes.iter_mut().zip(&sums.slopes));
                steps
                    .filter_map(|(slope, sums)| Some((slope, sums.as_ref()?)))
                    .for_each(|(slope, sums)| slope.absorb(&model, sums));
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
