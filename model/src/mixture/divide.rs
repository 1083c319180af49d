//! Subgroups that a category mostly explains.
//!
//! Within a component the numbers are regressed on the categories, so one component can hold patients on both sides of a wide divide.
//! Cut into a part for each category of the right field, it shows both sides.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::{Component, Covariates, Divide, MAX_COMPONENTS};

/// The parts of two subgroups must lie this many standard deviations apart. Bands that are cut from a number lie up to √12 apart,
/// and have no valley between them.
const SEPARATION: f64 = 4.0;
/// A part with fewer rows is too uncertain to join others together, or to be a subgroup.
const FEWEST_ROWS: f64 = 20.0;
/// A part joins a second subgroup to its own only if it has this share of the weight of the part that it is near.
const BRIDGING_SHARE: f64 = 0.5;

/// The numbers of a component's patients, or of those among them who have one category.
pub(crate) struct Part {
    /// Its share of all rows.
    pub(crate) weight: f64,
    pub(crate) mean: DVector<f64>,
    covariance: DMatrix<f64>,
    pub(crate) subgroup: usize,
}

impl Component {
    /// The subgroup of a patient who has this `category` in the field of its divide.
    pub(crate) fn subgroup_with(&self, category: Option<usize>) -> usize {
        let mut subgroups = self.divide.iter().flat_map(|divide| &divide.subgroups);
        subgroups.find(|&&(with, _)| Some(with) == category).map_or(self.subgroup, |&(_, subgroup)| subgroup)
    }

    /// Its parts, each of which lies in one subgroup.
    pub(crate) fn parts(&self, covariates: &Covariates) -> Vec<Part> {
        let is_divided = |run: &Range<usize>| {
            self.divide.as_ref().is_some_and(|divide| divide.field == covariates.raw[run.start].field)
        };
        self.cut(covariates, covariates.indicator_runs().into_iter().find(is_divided).unwrap_or(0..0))
    }

    /// A part for the patients who have none of the indicators in this `run`, and then one for each.
    fn cut(&self, covariates: &Covariates, run: Range<usize>) -> Vec<Part> {
        let (numbers, indicators) = (0..covariates.continuous(), &covariates.raw[run.clone()]);
        let joint = DMatrix::from_row_slice(self.mean.len(), self.mean.len(), &self.covariance);
        let cross = joint.view_range(run.clone(), numbers.clone());
        let slopes = joint.view_range(run.clone(), run.clone()).into_owned().cholesky().map_or_else(
            || DMatrix::zeros(numbers.len(), run.len()),
            |factor| factor.solve(&cross).transpose(),
        );
        let covariance = joint.view_range(numbers.clone(), numbers.clone()) - &slopes * cross;
        let shares = Vec::from_iter(indicators.iter().map(|indicator| indicator.restore(0.0)));
        let part = |set: Option<usize>| {
            let deviation = DVector::from_fn(run.len(), |nth, _| {
                indicators[nth].standardise(f64::from(Some(nth) == set)) - self.mean[run.start + nth]
            });
            Part {
                weight: self.weight
                    * set.map_or((1.0 - shares.iter().sum::<f64>()).max(0.0), |nth| shares[nth]),
                mean: DVector::from_column_slice(&self.mean[numbers.clone()]) + &slopes * deviation,
                covariance: covariance.clone(),
                subgroup: self.subgroup_with(set.and_then(|nth| indicators[nth].category())),
            }
        };
        [None].into_iter().chain((0..run.len()).map(Some)).map(part).collect()
    }
}

impl Part {
    /// The Mahalanobis distance between two parts' means, less what chance alone would give in a study of so many `rows`.
    fn separation(&self, other: &Self, rows: f64) -> f64 {
        let difference = &self.mean - &other.mean;
        let factor = ((&self.covariance + &other.covariance) * 0.5).cholesky();
        let square = factor.map_or(0.0, |factor| difference.dot(&factor.solve(&difference)));
        (square - difference.len() as f64 * (self.weight.recip() + other.weight.recip()) / rows)
            .max(0.0)
            .sqrt()
    }

    fn is_large(&self, rows: f64) -> bool {
        self.weight * rows >= FEWEST_ROWS
    }
}

/// The widest separation between two large `parts`.
fn widest_separation(parts: &[Part], rows: f64) -> f64 {
    let large = Vec::from_iter(parts.iter().filter(|part| part.is_large(rows)));
    let from_earlier =
        |nth: usize| large[..nth].iter().map(|other| large[nth].separation(other, rows)).fold(0.0, f64::max);
    (0..large.len()).map(from_earlier).fold(0.0, f64::max)
}

/// Each part's subgroup, numbered from the largest. From the heaviest down, a part joins the nearest earlier one that is not far from it,
/// and joins the others of those together too, unless it is too light to fill the valley between them.
fn link(parts: &[Part], rows: f64) -> Vec<usize> {
    let mut large = Vec::from_iter((0..parts.len()).filter(|&part| parts[part].is_large(rows)));
    large.sort_by(|&a, &b| parts[b].weight.total_cmp(&parts[a].weight));
    let mut labels = Vec::from_iter(0..parts.len());
    for (nth, &part) in large.iter().enumerate() {
        let earlier = large[..nth].iter().map(|&other| (parts[part].separation(&parts[other], rows), other));
        let mut near = Vec::from_iter(earlier.filter(|&(separation, _)| separation < SEPARATION));
        near.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (rank, (_, other)) in near.into_iter().enumerate() {
            if rank == 0 || parts[part].weight >= BRIDGING_SHARE * parts[other].weight {
                let (kept, gone) = (labels[other], labels[part]);
                labels.iter_mut().filter(|label| **label == gone).for_each(|label| *label = kept);
            }
        }
    }
    for small in (0..parts.len()).filter(|part| !large.contains(part)) {
        let distance = |&other: &usize| parts[small].separation(&parts[other], f64::INFINITY);
        let nearest = large.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)));
        labels[small] = nearest.map_or(0, |&nearest| labels[nearest]);
    }
    let mut weights = vec![0.0; parts.len()];
    labels.iter().zip(parts).for_each(|(&label, part)| weights[label] += part.weight);
    let mut by_size = Vec::from_iter(0..parts.len());
    by_size.sort_by(|&a, &b| weights[b].total_cmp(&weights[a]));
    labels.iter().map(|label| by_size.iter().position(|other| other == label).unwrap_or(0)).collect()
}

/// Divides the `components` of a study of so many `rows` by the field that best cuts the largest into subgroups, if any does.
pub(crate) fn divide_by_a_category(components: &mut [Component], covariates: &Covariates, rows: f64) {
    let Some(largest) =
        (0..components.len()).max_by(|&a, &b| components[a].weight.total_cmp(&components[b].weight))
    else {
        return;
    };
    let width =
        |run: Range<usize>| (widest_separation(&components[largest].cut(covariates, run.clone()), rows), run);
    let mut runs = Vec::from_iter(covariates.indicator_runs().into_iter().map(width));
    runs.sort_by(|a, b| b.0.total_cmp(&a.0));
    for (_, run) in runs.into_iter().take_while(|&(separation, _)| separation >= SEPARATION) {
        let parts =
            Vec::from_iter(components.iter().flat_map(|component| component.cut(covariates, run.clone())));
        let (indicators, levels) = (&covariates.raw[run.clone()], run.len() + 1);
        let subgroups = link(&parts, rows);
        let of_largest = &subgroups[largest * levels..][..levels];
        if of_largest.iter().all(|&subgroup| subgroup == of_largest[0])
            || subgroups.iter().any(|&subgroup| subgroup >= MAX_COMPONENTS)
        {
            continue;
        }
        for (component, subgroups) in components.iter_mut().zip(subgroups.chunks_exact(levels)) {
            let categories = indicators.iter().filter_map(|indicator| indicator.category());
            component.subgroup = subgroups[0];
            component.divide = Some(Divide {
                field: indicators[0].field,
                subgroups: categories.zip(subgroups[1..].iter().copied()).collect(),
            });
        }
        return;
    }
}
