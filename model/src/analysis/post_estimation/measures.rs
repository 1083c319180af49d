//! The last step of a regression's performance: its discrimination, its calibration slope and its calibration plot.

use serde::{Deserialize, Serialize};

use super::discrimination::{ScoreDistributions, concordance, concordant_shares};
use super::procedure::{Findings, FinishedFit, SiteFit};
use super::scores::Scored;
use crate::analysis::design::Formula;
use crate::analysis::estimation::{Estimate, PooledFit, StepSums};
use crate::analysis::summaries::{Histogram, MeanSums, PooledMeans, Sample, Shape, part_of};
use crate::disclosure::{Protection, disclosable};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::results::{CalibrationPoint, Statistic, StatisticKind};
use crate::stage::{Caches, Memo};

/// The calibration plot has a point for so many events or rows, and at least and at most so many points.
const IN_A_POINT: f64 = 30.0;
const POINTS: [f64; 2] = [3.0, 10.0];

/// Several estimates, which are summed side by side.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Measures {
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

disclosable! {
    /// A site's sums for one step, or their total.
    #[derive(Default)]
    pub(super) struct MeasureSums {
        discrimination: MeanSums,
        calibration: MeanSums,
        slopes: Vec<Option<StepSums>>,
    }
}

/// A site's patients in the measure of discrimination, and in each point of the calibration plot.
#[derive(Default)]
struct SampleCache(Memo<(Vec<Sample<3>>, Vec<Vec<Sample<2>>>)>);

fn calibration_model(fit: FinishedFit) -> Formula {
    fit.formula.calibration_model(fit.formula.columns.len())
}

impl Measures {
    pub(super) fn new(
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
                let members = (0..scores.len())
                    .filter(|&index| part_of(scores[index], &self.bounds, |&bound| bound) == point);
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

    pub(super) fn fits(&self, fit: FinishedFit) -> bool {
        let model = calibration_model(fit);
        self.bounds.len() < POINTS[1] as usize
            && self.slopes.len() == fit.draws()
            && self.slopes.iter().all(|slope| slope.fits(&model))
    }

    pub(super) fn is_open(&self) -> bool {
        self.discrimination.is_open()
            || self.calibration.is_open()
            || self.slopes.iter().any(Estimate::is_open)
    }

    pub(super) fn zero_sums(&self, fit: FinishedFit) -> MeasureSums {
        let ([discrimination, calibration], model) = (self.shapes(fit), calibration_model(fit));
        MeasureSums {
            discrimination: self.discrimination.zero_sums(discrimination),
            calibration: self.calibration.zero_sums(calibration),
            slopes: self.slopes.iter().map(|slope| slope.zero_sums(&model)).collect(),
        }
    }

    /// A site's sums, where the fit without it has these `coefficients` and this `digest`.
    pub(super) fn sums(
        &self,
        site: SiteFit,
        (coefficients, digest): (&[f64], Seed),
        caches: &mut Caches,
    ) -> MeasureSums {
        let ([discrimination, calibration], model, withheld) =
            (self.shapes(site.fit), calibration_model(site.fit), withheld_cuts(site.fit));
        let digest = Seed::of(&(digest.0, &self.distributions, &self.bounds));
        let (of_discrimination, points) =
            caches.get::<SampleCache>().0.get(digest, || self.samples(site, coefficients));
        let slope = |draw: usize| {
            let design = self.slopes[draw]
                .is_open()
                .then(|| Scored::new(site, coefficients, draw).design_of(&model))?;
            self.slopes[draw].sums(
                &model,
                &site.weighted(design, (draw, "calibration slope"), &withheld),
                site.secret.rule,
            )
        };
        MeasureSums {
            discrimination: self.discrimination.sums(
                discrimination,
                std::slice::from_ref(of_discrimination),
                site.concealment("discrimination"),
            ),
            calibration: self.calibration.sums(calibration, points, site.concealment("calibration")),
            slopes: site.each_draw(slope),
        }
    }

    pub(super) fn absorb(&mut self, fit: FinishedFit, sums: &MeasureSums) {
        self.discrimination.absorb(&sums.discrimination);
        self.calibration.absorb(&sums.calibration);
        let (model, steps) = (calibration_model(fit), self.slopes.iter_mut().zip(&sums.slopes));
        steps
            .filter_map(|(slope, sums)| Some((slope, sums.as_ref()?)))
            .for_each(|(slope, sums)| slope.absorb(&model, sums));
    }

    pub(super) fn report(&self, fit: FinishedFit, findings: &mut Findings) {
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
