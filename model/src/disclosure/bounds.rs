//! The bounds that keep a patient from outweighing the crowd, since random weights would only rescale them.
//!
//! Such a patient gets less weight, as in Mallows's bounded-influence regression (Hampel and others, 1986, chapter 6). A bound by
//! covariates does not bias a model that is right. One by the outcome does, so only a patient who would dominate its squares gets that.
//!
//! A site first judges by its own patients. The headcount pools what it finds, and from then on all sites use the same scales.

use super::carriers::{WeightedRows, largest};
use super::crowds::{Bound, Crowds, Scale};
use super::{DOMINANT_SHARE, DisclosureRule, Groups};
use crate::math::glm::Family;

/// A patient's square may be this many times the typical one. For a normal covariate that is nearly 5 standard deviations, and among
/// patients of equal size nearly three times that size.
const BOUND: f64 = 8.0;
/// Nobody is bounded for being less than this many times too large.
const TOLERATED: f64 = 1.1;
/// An outlier distorts the others' residuals. So a pass bounds only those whose excess is within this factor of the worst.
const NEAR_THE_WORST: f64 = 16.0;
const MAX_PASSES: usize = 12;
/// A smaller bound is lost in a fixed-point sum, and is taken for zero.
const LEAST_BOUND: f64 = 1e-18;

/// The scale of one quantity at one site.
#[derive(Clone, Copy, Default)]
pub(super) struct SiteScale {
    pub(super) scale: Scale,
    /// The leverage with which secret weights for its patients would blur it.
    pub(super) leverage: f64,
}

impl SiteScale {
    fn of(squares: impl Iterator<Item = f64> + Clone) -> Self {
        let [total, fourth_powers] =
            [1, 2].map(|power| squares.clone().map(|square| square.powi(power)).sum::<f64>());
        if fourth_powers == 0.0 {
            return Self::default();
        }
        let leverage = squares.map(|square| (square * square / fourth_powers).powi(3)).sum();
        Self { scale: Scale { typical: fourth_powers / total, total }, leverage }
    }
}

/// The bounds on one site's patients in one regression.
pub(super) struct Bounds {
    /// The factor of each patient's weight.
    pub(super) factors: Vec<f64>,
    pub(super) reasons: Vec<Bound>,
    /// The site's scale of each quantity, without the patients who are beyond its bound.
    pub(super) scales: Vec<SiteScale>,
}

/// Judges patients' squares against their bounds, and notes the scales.
struct Judge<'a> {
    crowds: &'a Crowds,
    rule: DisclosureRule,
    scales: Vec<SiteScale>,
}

impl Judge<'_> {
    /// How many times too large each of the `squares` of a `quantity` is, which so many patients carry.
    fn excess(&mut self, quantity: usize, squares: &[f64], carriers: usize, is_outcome: bool) -> Vec<f64> {
        let pooled = self.crowds.scales.get(quantity).filter(|scale| scale.typical > 0.0);
        // Cutting off the largest squares keeps outliers from raising their own bound.
        let cut_off = || {
            largest(squares, self.rule.min_count().min(carriers.div_ceil(2)))
                .last()
                .map_or(0.0, |&last| squares[last])
        };
        let local = pooled
            .is_none()
            .then(cut_off)
            .map(|cut_off| SiteScale::of(squares.iter().map(|square| square.min(cut_off))));
        let Scale { typical, total } = pooled.copied().or(local.map(|local| local.scale)).unwrap_or_default();
        let allowed = f64::max(
            BOUND * typical,
            if is_outcome { total * DOMINANT_SHARE / (1.0 - DOMINANT_SHARE) } else { 0.0 },
        );
        let excess = |&square: &f64| {
            if allowed > 0.0 && square > TOLERATED * allowed { square / allowed } else { 1.0 }
        };
        self.scales[quantity] = local
            .unwrap_or_else(|| SiteScale::of(squares.iter().copied().filter(|square| excess(square) == 1.0)));
        squares.iter().map(excess).collect()
    }
}

fn raise(excess: &mut [f64], other: Vec<f64>) {
    excess.iter_mut().zip(other).for_each(|(excess, other)| *excess = excess.max(other));
}

fn nonzero(squares: &[f64]) -> usize {
    squares.iter().filter(|&&square| square > 0.0).count()
}

impl Bounds {
    /// The bounds of so many `patients` at an exact site.
    pub(super) fn none(patients: usize, groups: &Groups) -> Self {
        Self {
            factors: vec![1.0; patients],
            reasons: Vec::new(),
            scales: vec![SiteScale::default(); groups.scales()],
        }
    }

    /// `rows` has the values of the cells and the outcome, and the sampling weights. `columns` are the predictors that are used, and the
    /// outcome if its size counts.
    pub(super) fn new(
        rows: &WeightedRows,
        (exposures, are_episodes): (&[f64], bool),
        columns: &[usize],
        (family, groups): (Family, &Groups),
        (crowds, rule): (&Crowds, DisclosureRule),
    ) -> Self {
        let mut judge = Judge { crowds, rule, scales: vec![SiteScale::default(); groups.scales()] };
        let (outcome, row_counts) = (groups.cells(), rows.by_patient(|_| 1.0));
        let [mut of_size, mut of_covariates, mut of_outcome] = [(); 3].map(|()| vec![1.0; rows.patients]);
        let mean_squares = |column: usize| {
            rows.by_patient(|row| rows.column(column)[row].powi(2) / row_counts[rows.owners[row]])
        };
        for cell in 0..groups.cells() {
            if groups.is_number(cell) {
                let squares = mean_squares(cell);
                raise(&mut of_covariates, judge.excess(cell, &squares, nonzero(&squares), false));
                continue;
            }
            // The variance of a patient's score grows with the square of their weight and rows, but only in line with their exposure.
            let pieces = |row: usize| if are_episodes { row_counts[rows.owners[row]] } else { 1.0 };
            let weight = |row: usize| rows.weights[row] * rows.column(cell)[row].abs() / pieces(row);
            let (weights, exposed) =
                (rows.by_patient(weight), rows.by_patient(|row| weight(row) * exposures[row]));
            let squares =
                Vec::from_iter(weights.iter().zip(exposed).map(|(weight, exposed)| weight * exposed));
            raise(&mut of_size, judge.excess(cell, &squares, nonzero(&squares), false));
        }
        if family != Family::Poisson {
            of_size.iter_mut().for_each(|excess| *excess = excess.sqrt());
        }
        if columns.contains(&outcome) {
            let squares = Vec::from_iter(
                mean_squares(outcome).iter().zip(&of_covariates).map(|(square, excess)| square / excess),
            );
            of_outcome = judge.excess(outcome, &squares, nonzero(&squares), true);
        }
        for _ in 0..MAX_PASSES {
            let weight = |&patient: &usize| {
                (row_counts[patient] * of_covariates[patient] * of_outcome[patient]).recip()
            };
            let weights = Vec::from_iter(rows.owners.iter().map(weight));
            let mut further = [(); 2].map(|()| vec![1.0; rows.patients]);
            for direction in (WeightedRows { weights: &weights, ..*rows }).directions(columns, rule) {
                let is_outcome = direction.column == outcome;
                if !direction.falls.is_empty() && (is_outcome || groups.is_number(direction.column)) {
                    let quantity = outcome + 1 + direction.column.min(groups.predictors());
                    let excess =
                        judge.excess(quantity, &direction.falls, direction.carriers as usize, is_outcome);
                    raise(&mut further[usize::from(is_outcome)], excess);
                }
            }
            let worst = further.iter().flatten().copied().fold(1.0, f64::max);
            if worst == 1.0 {
                break;
            }
            for (so_far, further) in [&mut of_covariates, &mut of_outcome].into_iter().zip(further) {
                so_far
                    .iter_mut()
                    .zip(further)
                    .filter(|(_, further)| *further >= worst / NEAR_THE_WORST)
                    .for_each(|(so_far, further)| *so_far *= further);
            }
        }

        // A rate grows exponentially with a covariate, so there the weight must fall faster than that.
        let is_a_rate = matches!(family, Family::Poisson | Family::Cox);
        let factor = |patient: usize| {
            let falling = if is_a_rate { (1.0 - of_covariates[patient]).exp() } else { 1.0 };
            Some(falling / (of_covariates[patient] * of_size[patient] * of_outcome[patient]))
                .filter(|&factor| factor >= LEAST_BOUND)
                .unwrap_or(0.0)
        };
        let reasons = Bound::ALL.into_iter().zip([&of_covariates, &of_size, &of_outcome]);
        Self {
            factors: (0..rows.patients).map(factor).collect(),
            reasons: reasons
                .filter(|(_, excess)| excess.iter().any(|&excess| excess > 1.0))
                .map(|(reason, _)| reason)
                .collect(),
            scales: judge.scales,
        }
    }
}
