//! The expectation step at one site, under the disclosure rule.

use nalgebra::{DMatrix, DVector};
use rand::RngExt;
use rand::seq::SliceRandom;
use rand_distr::StandardNormal;

use super::blur::{self, Blur};
use super::census::{Census, Groups, Quotas};
use super::conditional::Conditional;
use super::filling::Filling;
use super::moments::{Central, ComponentMoments, GapTrend};
use super::precisions::{BLOCK, Precision};
use super::{Covariates, GAP_LEVELS, Mixture, Moments, Point, Points};
use crate::math::kernels::vectorised;
use crate::math::likeliest;
use crate::math::random::{Random, Seed};
use crate::sums::{Guarded, Rule, Sum, Support, Symmetric, add_up, sum};

/// A row that a component hardly explains is left out of its sums.
const NEGLIGIBLE: f64 = 0.003;
/// In the skew, a row counts as at most so many times as far out as is usual, in squared distance.
const FARTHEST: f64 = 10.0;

sum! {
    /// One component's moments while rows are added. Vectors are padded to whole blocks.
    struct Running {
        gap_levels: [f64; GAP_LEVELS],
        overlap: Vec<f64>,
        /// The first moment at each gap level.
        firsts: [Vec<f64>; GAP_LEVELS],
        skew: Vec<f64>,
        second: Vec<f64>,
    }
}

sum! {
    /// A component's moments, and the patients behind them.
    struct Tracked {
        moments: Running,
        gap_levels: [Support; GAP_LEVELS],
        skew: Support,
        census: Census,
    }
}

/// `out += factor * row`
#[inline(always)]
fn add_scaled(out: &mut [f64], factor: f64, row: &[f64]) {
    for (out, row) in out.as_chunks_mut::<BLOCK>().0.iter_mut().zip(row.as_chunks::<BLOCK>().0) {
        *out = std::array::from_fn(|at| out[at] + factor * row[at]);
    }
}

/// How much farther from a component the row lies than is usual.
#[inline(always)]
fn excess(row: &Conditional, component: usize) -> f64 {
    (row.views[component].distance / (row.mixture.size - row.gaps.len()).max(1) as f64).min(FARTHEST) - 1.0
}

impl Running {
    /// Adds the row's part in the component, but for its values.
    #[inline(always)]
    fn add_row(&mut self, row: &Conditional, component: usize, copies: f64) {
        let own = row.views[component].responsibility;
        self.gap_levels[row.gap_level()] += own * copies;
        let others = row.views.iter().map(|view| view.responsibility);
        for (overlap, other) in self.overlap.iter_mut().zip(others).skip(component + 1) {
            if other >= NEGLIGIBLE {
                *overlap -=
                    copies * (own * (own / (own + other)).ln() + other * (other / (own + other)).ln());
            }
        }
    }

    /// `kept` is the part of each covariate's own deviation that is in `deviation`.
    #[inline(always)]
    fn add_values(
        &mut self,
        row: &Conditional,
        component: usize,
        weight: f64,
        deviation: &[f64],
        kept: impl Fn(usize) -> f64,
    ) {
        let (gaps, padded) = (&row.gaps, self.skew.len());
        add_scaled(&mut self.firsts[row.gap_level()], weight, deviation);
        add_scaled(&mut self.skew, weight * excess(row, component), deviation);
        for (covariate, products) in self.second.chunks_exact_mut(padded).enumerate() {
            add_scaled(
                &mut products[..(covariate + 1).next_multiple_of(BLOCK)],
                weight * deviation[covariate],
                deviation,
            );
        }
        // A gap is not known to be at its mean, so its conditional covariance counts too.
        for (place, &gap) in gaps.iter().enumerate() {
            for (&other, covariance) in gaps[..=place].iter().zip(row.covariances(component, place)) {
                self.second[gap * padded + other] += weight * kept(gap) * kept(other) * covariance;
            }
        }
    }
}

/// One step, at one site.
#[derive(Clone, Copy)]
pub(crate) struct Expectation<'a> {
    pub(crate) mixture: &'a Mixture,
    pub(crate) covariates: &'a Covariates,
    pub(crate) heeds_gaps: bool,
    pub(crate) rule: Rule,
    /// Must be secret, and differ from step to step.
    pub(crate) seed: Seed,
}

impl Expectation<'_> {
    pub(crate) fn moments(self, points: &Points) -> Moments {
        let groups = Groups::new(self.covariates);
        let all = self.track(points, &groups);
        Moments {
            components: all
                .iter()
                .enumerate()
                .map(|(component, own)| self.finish(component, own, &groups))
                .collect(),
        }
    }

    fn track(self, Points(points): &Points, groups: &Groups) -> Vec<Tracked> {
        let (joint, vector) = (&self.mixture.joint, || vec![0.0; self.mixture.joint.padded]);
        let moments = Running {
            gap_levels: [0.0; GAP_LEVELS],
            overlap: vec![0.0; joint.len()],
            firsts: std::array::from_fn(|_| vector()),
            skew: vector(),
            second: vec![0.0; joint.size * joint.padded],
        };
        let zero = Tracked {
            moments,
            gap_levels: Default::default(),
            skew: Support::default(),
            census: Census::empty(groups),
        };
        let numbers = self.covariates.continuous();
        let blur = |own: &Precision| (!self.rule.is_off()).then(|| Blur::new(&own.matrix, numbers))?;
        let blurs = Vec::from_iter(joint.components.iter().map(blur));
        add_up(&Vec::from_iter(0..points.len() as u32), &vec![zero; joint.len()], |places, all| {
            let mut random = self.seed.at(places[0].into()).stream();
            let mut order = Vec::from_iter(places.iter().map(|&place| &points[place as usize]));
            order.shuffle(&mut random);
            vectorised(
                #[inline(always)]
                || self.add_points(&order, groups, &blurs, all, &mut random),
            );
        })
    }

    /// Two steps' sums can differ by one patient alone, who changed component or whose gap was filled anew. So the first
    /// `min_count` patients of each component and of each label in it are blurred, and `points` must be in a secret order.
    #[inline(always)]
    fn add_points(
        self,
        points: &[&Point],
        groups: &Groups,
        blurs: &[Option<Blur>],
        all: &mut [Tracked],
        random: &mut Random,
    ) {
        let (joint, numbers, kept) = (&self.mixture.joint, self.covariates.continuous(), blur::kept());
        let (mut row, mut own_groups) = (Conditional::new(joint, self.heeds_gaps), Vec::new());
        let mut quotas = vec![Quotas::new(self.rule, groups); joint.len()];
        let (mut blurred, mut noise) = (vec![0.0; joint.padded], vec![0.0; numbers]);
        for point in points {
            row.on(&point.values);
            let lacked = groups.of(&point.values, &mut own_groups);
            for (component, (own, view)) in all.iter_mut().zip(&row.views).enumerate() {
                if view.responsibility < NEGLIGIBLE {
                    continue;
                }
                let weight = view.responsibility * point.copies;
                own.moments.add_row(&row, component, point.copies);
                match &blurs[component] {
                    Some(blur) if quotas[component].take(&own_groups[lacked..], view.responsibility) => {
                        noise.fill_with(|| random.sample(StandardNormal));
                        blur.apply(&view.deviation, &noise, &mut blurred);
                        let kept = |covariate| if covariate < numbers { kept } else { 1.0 };
                        own.moments.add_values(&row, component, weight, &blurred, kept);
                    }
                    _ => own.moments.add_values(&row, component, weight, &view.deviation, |_| 1.0),
                }
                own.gap_levels[row.gap_level()].add_patient(weight);
                own.skew.add_patient(weight * excess(&row, component) * view.distance.max(0.0).sqrt());
                if !self.rule.is_off() {
                    own.census.add_patient(
                        (&own_groups, lacked),
                        &view.deviation,
                        view.responsibility,
                        point.copies,
                    );
                }
            }
        }
    }

    fn finish(self, component: usize, tracked: &Tracked, groups: &Groups) -> ComponentMoments {
        let (joint, own, mut support) = (&self.mixture.joint, &tracked.moments, Support::default());
        tracked.gap_levels.iter().for_each(|level| support.add(level));
        let (size, rows) = (joint.size, own.gap_levels.iter().sum::<f64>());
        let is_thin = tracked.census.thin_covariates(self.rule, groups);
        let may_be_sent = rows > 0.0 && !self.rule.forbids(support) && !self.rule.is_thin(support.weight());
        let Some(filling) =
            Filling::new(&joint.components[component].matrix, &is_thin).filter(|_| may_be_sent)
        else {
            return ComponentMoments::zero(size, joint.len());
        };
        let vector = |padded: &[f64]| DVector::from_column_slice(&padded[..size]);
        let over_levels = |weight: &dyn Fn(f64) -> f64| -> DVector<f64> {
            (0..GAP_LEVELS).map(|level| vector(&own.firsts[level]) * weight(level as f64)).sum()
        };
        let second = DMatrix::from_fn(size, size, |row, column| {
            own.second[row.max(column) * joint.padded + row.min(column)]
        });
        let (first, second) =
            filling.moments(rows, &over_levels(&|_| 1.0), &second, self.covariates.continuous());
        let central = Central {
            gap_levels: own.gap_levels,
            overlap: own.overlap.clone(),
            first: first.data.into(),
            second: Symmetric::lower_of(&second),
        };

        let levels = || (0..GAP_LEVELS).map(|level| (level as f64, own.gap_levels[level]));
        let mean_level = levels().map(|(level, rows)| level * rows).sum::<f64>() / rows;
        let trend = GapTrend {
            squares: levels().map(|(level, rows)| rows * (level - mean_level).powi(2)).sum(),
            products: (&filling.map * over_levels(&|level| level - mean_level)).data.into(),
        };
        // The trend rests on the patients who are not at the usual level.
        let (usual, mut unusual) = (likeliest(&own.gap_levels) as f64, Support::default());
        levels()
            .zip(tracked.gap_levels)
            .for_each(|((level, _), support)| unusual.add(&support.times(level - usual)));
        ComponentMoments {
            central: Guarded::resting_on(central, support),
            skew: Guarded::resting_on((&filling.map * vector(&own.skew)).data.into(), tracked.skew),
            gap_trend: Guarded::resting_on(trend, unusual),
        }
    }
}
