//! The expectation step at one site, under the disclosure rule.

use nalgebra::{DMatrix, DVector};

use super::census::{GroupCensus, RowGroups};
use super::conditional::Conditional;
use super::moments::{CentralMoments, ComponentMoments, MissingnessTrendSums, MixtureMoments};
use super::points::{CovariateRow, ScreenedRows};
use super::precisions::BLOCK;
use super::withholding::Withholding;
use super::{Covariates, MISSINGNESS_LEVELS, Mixture};
use crate::disclosure::{DisclosureRule, Guarded, SecretWeights, Support};
use crate::math::kernels::vectorised;
use crate::math::likeliest;
use crate::sums::{Sum, Symmetric, add_up, sum};

/// A row that a component hardly explains is left out of its sums.
const LEAST_SUMMED_RESPONSIBILITY: f64 = 0.003;
/// In the skew, a row counts as at most so many times as far out as is usual, in squared distance.
const LARGEST_DISTANCE_RATIO: f64 = 10.0;

sum! {
    /// One component's moments while rows are added. Vectors are padded to whole blocks.
    struct RunningMoments {
        rows_by_level: [f64; MISSINGNESS_LEVELS],
        overlap: Vec<f64>,
        /// The first moment at each level of missingness.
        firsts: [Vec<f64>; MISSINGNESS_LEVELS],
        skew: Vec<f64>,
        second: Vec<f64>,
    }
}

sum! {
    /// A component's moments, and the patients behind them.
    struct TrackedMoments {
        moments: RunningMoments,
        support_by_level: [Support; MISSINGNESS_LEVELS],
        skew: Support,
        census: GroupCensus,
    }
}

/// `out += factor * row`
#[inline(always)]
fn add_scaled(out: &mut [f64], factor: f64, row: &[f64]) {
    for (out, row) in out.as_chunks_mut::<BLOCK>().0.iter_mut().zip(row.as_chunks::<BLOCK>().0) {
        *out = std::array::from_fn(|lane| out[lane] + factor * row[lane]);
    }
}

/// How much farther from a component the row lies than is usual.
#[inline(always)]
fn excess_distance(row: &Conditional, component: usize) -> f64 {
    (row.views[component].distance / (row.mixture.size - row.missing.len()).max(1) as f64)
        .min(LARGEST_DISTANCE_RATIO)
        - 1.0
}

impl RunningMoments {
    /// Counts the row towards the component's levels of missingness and its overlaps with later components.
    #[inline(always)]
    fn add_row(&mut self, row: &Conditional, component: usize, copies: f64) {
        let responsibility = row.views[component].responsibility;
        self.rows_by_level[row.missingness_level()] += responsibility * copies;
        let others = row.views.iter().map(|view| view.responsibility);
        for (overlap, other) in self.overlap.iter_mut().zip(others).skip(component + 1) {
            if other >= LEAST_SUMMED_RESPONSIBILITY {
                *overlap -= copies
                    * (responsibility * (responsibility / (responsibility + other)).ln()
                        + other * (other / (responsibility + other)).ln());
            }
        }
    }

    /// Adds the row's deviation from the component's mean to the moments.
    #[inline(always)]
    fn add_values(&mut self, row: &Conditional, component: usize, weight: f64) {
        let (missing, padded, deviation) = (&row.missing, self.skew.len(), &row.views[component].deviation);
        add_scaled(&mut self.firsts[row.missingness_level()], weight, deviation);
        add_scaled(&mut self.skew, weight * excess_distance(row, component), deviation);
        for (covariate, products) in self.second.chunks_exact_mut(padded).enumerate() {
            add_scaled(
                &mut products[..(covariate + 1).next_multiple_of(BLOCK)],
                weight * deviation[covariate],
                deviation,
            );
        }
        // A missing value is not known to be at its mean, so its conditional covariance counts too.
        for (index, &covariate) in missing.iter().enumerate() {
            for (&other, covariance) in missing[..=index].iter().zip(row.covariances(component, index)) {
                self.second[covariate * padded + other] += weight * covariance;
            }
        }
    }
}

/// One expectation step, at one site.
#[derive(Clone, Copy)]
pub(crate) struct ExpectationStep<'a> {
    pub(crate) mixture: &'a Mixture,
    pub(crate) covariates: &'a Covariates,
    /// Whether a row's level of missingness counts towards its responsibilities.
    pub(crate) uses_missingness: bool,
    pub(crate) rule: DisclosureRule,
    pub(crate) weights: SecretWeights,
    /// For each component, the leverage of one of this site's patients who lies at its mean.
    pub(crate) central_leverages: &'a [f64],
}

impl ExpectationStep<'_> {
    /// The site's moments of each component.
    pub(crate) fn moments(self, points: &ScreenedRows) -> MixtureMoments {
        let groups = RowGroups::new(self.covariates);
        let tracked_components = self.track(points, &groups);
        MixtureMoments {
            components: tracked_components
                .iter()
                .enumerate()
                .map(|(component, tracked)| self.finish(component, tracked, &groups))
                .collect(),
        }
    }

    /// Sums each component's moments over the `points`, and counts the patients behind them.
    fn track(self, ScreenedRows(points): &ScreenedRows, groups: &RowGroups) -> Vec<TrackedMoments> {
        let (joint, vector) = (&self.mixture.joint, || vec![0.0; self.mixture.joint.padded]);
        let moments = RunningMoments {
            rows_by_level: [0.0; MISSINGNESS_LEVELS],
            overlap: vec![0.0; joint.len()],
            firsts: std::array::from_fn(|_| vector()),
            skew: vector(),
            second: vec![0.0; joint.size * joint.padded],
        };
        let zero = TrackedMoments {
            moments,
            support_by_level: Default::default(),
            skew: Support::default(),
            census: GroupCensus::empty(groups),
        };
        add_up(&Vec::from_iter(0..points.len() as u32), &vec![zero; joint.len()], |indices, components| {
            vectorised(
                #[inline(always)]
                || self.add_points(indices.iter().map(|&index| &points[index as usize]), groups, components),
            );
        })
    }

    /// The patient's secret weight. Cross-products show a whole row at once, so its leverage grows with its distance.
    #[inline(always)]
    fn secret_weight(self, point: &CovariateRow, row: &Conditional) -> f64 {
        let views = row.views.iter().zip(self.central_leverages);
        let leverage: f64 =
            views.map(|(view, central)| view.responsibility * central * (1.0 + view.distance)).sum();
        self.weights.of(point.patient, leverage.max(point.least_leverage))
    }

    /// Adds the `points` to each component's sums.
    #[inline(always)]
    fn add_points<'p>(
        self,
        points: impl Iterator<Item = &'p CovariateRow>,
        groups: &RowGroups,
        components: &mut [TrackedMoments],
    ) {
        let (mut row, mut row_groups) =
            (Conditional::new(&self.mixture.joint, self.uses_missingness), Vec::new());
        for point in points {
            row.on(&point.values);
            let (lacked, secret) =
                (groups.of(&point.values, &mut row_groups), self.secret_weight(point, &row));
            for (component, (tracked, view)) in components.iter_mut().zip(&row.views).enumerate() {
                if view.responsibility < LEAST_SUMMED_RESPONSIBILITY {
                    continue;
                }
                let weight = view.responsibility * point.copies;
                tracked.moments.add_row(&row, component, secret * point.copies);
                tracked.moments.add_values(&row, component, secret * weight);
                tracked.support_by_level[row.missingness_level()].add_patient(weight);
                tracked
                    .skew
                    .add_patient(weight * excess_distance(&row, component) * view.distance.max(0.0).sqrt());
                if !self.rule.is_off() {
                    tracked.census.add_patient(
                        (&row_groups, lacked),
                        &view.deviation,
                        view.responsibility,
                        point.copies,
                    );
                }
            }
        }
    }

    /// What may be sent of one component's sums, with the covariates withheld that rest on few patients.
    fn finish(self, component: usize, tracked: &TrackedMoments, groups: &RowGroups) -> ComponentMoments {
        let (joint, running, mut support) = (&self.mixture.joint, &tracked.moments, Support::default());
        tracked.support_by_level.iter().for_each(|level| support.add(level));
        let (size, rows) = (joint.size, running.rows_by_level.iter().sum::<f64>());
        let is_thin = tracked.census.thin_covariates(self.rule, groups);
        let may_be_sent = rows > 0.0 && !self.rule.forbids(support) && !self.rule.is_thin(support.weight());
        let Some(withholding) =
            Withholding::new(&joint.components[component].matrix, &is_thin).filter(|_| may_be_sent)
        else {
            return ComponentMoments::zero(size, joint.len());
        };
        let vector = |padded: &[f64]| DVector::from_column_slice(&padded[..size]);
        let over_levels = |weight: &dyn Fn(f64) -> f64| -> DVector<f64> {
            (0..MISSINGNESS_LEVELS).map(|level| vector(&running.firsts[level]) * weight(level as f64)).sum()
        };
        let second = DMatrix::from_fn(size, size, |row, column| {
            running.second[row.max(column) * joint.padded + row.min(column)]
        });
        let (first, second) =
            withholding.moments(rows, &over_levels(&|_| 1.0), &second, self.covariates.continuous());
        let central = CentralMoments {
            rows_by_level: running.rows_by_level,
            overlap: running.overlap.clone(),
            first: first.data.into(),
            second: Symmetric::lower_of(&second),
        };

        let levels = || (0..MISSINGNESS_LEVELS).map(|level| (level as f64, running.rows_by_level[level]));
        let mean_level = levels().map(|(level, rows)| level * rows).sum::<f64>() / rows;
        let trend = MissingnessTrendSums {
            squares: levels().map(|(level, rows)| rows * (level - mean_level).powi(2)).sum(),
            products: (&withholding.map * over_levels(&|level| level - mean_level)).data.into(),
        };
        // The trend rests on the patients who are not at the usual level.
        let (usual, mut unusual) = (likeliest(&running.rows_by_level) as f64, Support::default());
        levels()
            .zip(tracked.support_by_level)
            .for_each(|((level, _), support)| unusual.add(&support.times(level - usual)));
        ComponentMoments {
            central: Guarded::resting_on(central, support),
            skew: Guarded::resting_on((&withholding.map * vector(&running.skew)).data.into(), tracked.skew),
            missingness_trend: Guarded::resting_on(trend, unusual),
        }
    }
}
