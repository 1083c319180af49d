//! Each site's coefficients from a fit that leaves it out, without a second roster and without any site's estimate leaving it.
//!
//! A site takes its own score and information out of the pooled ones, and makes one Newton step. Sites differ most in how common the outcome is,
//! which one step would not cover. So the sums are taken at several intercepts, and each site starts from the one that suits the others best.
//! It then corrects the step for the bend in the others' score, which it takes to be like that in its own.

use nalgebra::DVector;
use serde::{Deserialize, Serialize};

use super::procedure::{FinishedFit, SiteFit};
use crate::analysis::estimation::{first_collinear, pin};
use crate::disclosure::{Count, Covered, Flag, Weighting, disclosable};
use crate::math::glm::{Family, Newton};
use crate::sums::{MAX_SUM, NewtonSums, Sum};

const NAME: &str = "left out";
/// The changes of the intercept at which the sums are taken.
const SHIFTS: [f64; 9] = [0.0, -0.25, 0.25, -0.5, 0.5, -0.75, 0.75, -1.0, 1.0];
/// A step that moves a site's linear predictors by more than this, as a root mean square, leaves an error that may matter.
const LONG_STEP: f64 = 0.3;

disclosable! {
    /// A site's derivatives at each shift, on average over the imputations, or their total.
    #[derive(Default)]
    pub(super) struct ShiftedSums {
        /// The sites that add to them.
        pub(super) sites: Count,
        pub(super) out_of_range: Flag,
        derivatives: Vec<Covered<NewtonSums>>,
    }
}

/// The numbers of the total of the sites' [`ShiftedSums`].
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct PooledDerivatives(Vec<f64>);

/// The coefficients at each shift. A linear regression needs no other start, and a Cox regression has no intercept.
fn starts(fit: FinishedFit) -> Vec<DVector<f64>> {
    let (mean, formula) = (fit.mean_coefficients(), fit.formula);
    let intercepts = if formula.family == Family::Ordinal { formula.cuts() } else { 0..1 };
    let shifted = |shift: &f64| {
        DVector::from_fn(mean.len(), |term, _| {
            mean[term] + if intercepts.contains(&term) && fit.has_coefficient(term) { *shift } else { 0.0 }
        })
    };
    SHIFTS[..if matches!(formula.family, Family::Linear | Family::Cox) { 1 } else { SHIFTS.len() }]
        .iter()
        .map(shifted)
        .collect()
}

impl ShiftedSums {
    pub(super) fn zero(fit: FinishedFit) -> Self {
        Self::zero_at(fit, &starts(fit))
    }

    fn zero_at(fit: FinishedFit, starts: &[DVector<f64>]) -> Self {
        Self {
            derivatives: vec![Covered::empty(NewtonSums::zero(fit.formula.len())); starts.len()],
            ..Self::default()
        }
    }

    pub(super) fn of(site: SiteFit) -> Self {
        Self::at(site, &starts(site.fit))
    }

    fn at(site: SiteFit, starts: &[DVector<f64>]) -> Self {
        let (formula, mut sums) = (site.fit.formula, Self::zero_at(site.fit, starts));
        let each = site.each_draw(|draw| {
            let design = site.weighted_design(draw, NAME);
            let at = |start: &DVector<f64>| {
                NewtonSums::from(&design.at(start.as_slice(), formula.intercept).newton())
            };
            (!design.rows.is_empty())
                .then(|| Vec::from_iter(starts.iter().map(|start| Weighting::default().covering(at(start)))))
        });
        for derivatives in each.iter().flatten() {
            sums.derivatives.add(derivatives);
            sums.sites = Count::of(1);
        }
        sums.derivatives.scale((each.len() as f64).recip());
        if sums.is_within(MAX_SUM) {
            sums
        } else {
            Self { out_of_range: Flag::raised_if(true), ..Self::zero_at(site.fit, starts) }
        }
    }

    pub(super) fn pooled(&self) -> PooledDerivatives {
        let mut numbers = Vec::new();
        self.derivatives.visit(&mut |run| numbers.extend_from_slice(run));
        PooledDerivatives(numbers)
    }
}

/// The Newton step from a `start`, and its gain. A term that these rows say nothing of gets no coefficient.
fn step(
    Newton { mut score, mut information, .. }: Newton,
    start: &DVector<f64>,
    unused: &[usize],
) -> Option<(DVector<f64>, f64)> {
    for &term in unused {
        pin(&mut information, term);
        score[term] = 0.0;
    }
    while let Some((term, _)) = first_collinear(&information) {
        score += information.column(term) * start[term];
        pin(&mut information, term);
        score[term] = -start[term];
    }
    let change = information.cholesky()?.solve(&score);
    let gain = change.dot(&score);
    Some((change, gain))
}

/// The `others`' derivatives at a `start`, with the score that a straight line would need to be right after a `change`.
fn allowing_for_bend(
    mut others: Newton,
    site: SiteFit,
    start: &DVector<f64>,
    change: &DVector<f64>,
) -> Newton {
    let of_site = ShiftedSums::at(site, &[start.clone(), start + change]).derivatives;
    let (before, after) = (of_site[0].newton(), of_site[1].newton());
    let ratio = others.information.trace() / before.information.trace();
    if ratio.is_finite() {
        others.score += (after.score - before.score + before.information * change) * ratio;
    }
    others
}

impl PooledDerivatives {
    pub(super) fn fits(&self, fit: FinishedFit) -> bool {
        self.0.len() == ShiftedSums::zero(fit).derivatives.size()
            && self.0.iter().all(|number| number.is_finite())
    }

    /// The coefficients of the scaled terms without this `site`, and whether the step to them was long.
    pub(super) fn without(&self, site: SiteFit) -> (Vec<f64>, bool) {
        let (fit, mut of_site) = (site.fit, ShiftedSums::of(site).derivatives);
        let mut others = ShiftedSums::zero(fit).derivatives.read(&self.0);
        of_site.scale(-1.0);
        others.add(&of_site);
        let unused = fit.estimates.iter().flat_map(|estimate| estimate.unused(fit.formula));
        let unused = Vec::from_iter(unused.filter(|&term| term < fit.formula.len()));
        let steps = starts(fit)
            .into_iter()
            .zip(&others)
            .filter_map(|(start, sums)| Some((step(sums.newton(), &start, &unused)?, start, sums)));
        let Some(((change, _), start, others)) = steps.min_by(|a, b| a.0.1.total_cmp(&b.0.1)) else {
            return (fit.mean_coefficients().data.into(), true);
        };
        let corrected = step(allowing_for_bend(others.newton(), site, &start, &change), &start, &unused);
        let change = corrected.map_or(change, |(change, _)| change);
        let moves = site.design(&(site.cells)(0)).predictors(change.as_slice());
        let spread = if fit.formula.family == Family::Cox {
            moves.variance()
        } else {
            moves.norm_squared() / moves.len() as f64
        };
        ((start + change).data.into(), fit.formula.family != Family::Linear && spread.sqrt() > LONG_STEP)
    }
}
