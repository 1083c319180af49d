//! What of a site's sums may leave it, and in what form. docs/security.md says exactly what this promises.
//!
//! A stage declares its answer with [`disclosable!`], from `guarded` parts that each know what the `rule` withholds. Patients'
//! values enter every sum with secret `weights`, which a `roll` call seeds.
//!
//! In training, each site applies the thresholds by itself, and looks out for `dominance`. An analysis must keep every patient, so it
//! begins with a `headcount` over all sites, which finds the `crowds`. For that, each site counts the `groups` that the predictors set
//! apart, finds the `carriers` of each, sets `bounds`, and works out each patient's `influence`. Their `weighting` follows from it.

mod bounds;
mod carriers;
mod cell_check;
mod crowds;
mod dominance;
mod groups;
mod guarded;
mod headcount;
mod influence;
mod protection;
mod roll;
mod rule;
mod verdict;
mod weighting;
mod weights;

pub(crate) use cell_check::{CellCheck, CellCheckSums};
pub(crate) use crowds::{Bound, Crowds};
pub(crate) use dominance::{dominant_rows, dominant_values};
pub(crate) use groups::{Groups, Predictor};
pub(crate) use guarded::{Binned, Blurred, Count, Covered, Flag, Guarded, Partition};
pub(crate) use headcount::{Headcount, HeadcountSums};
pub(crate) use influence::{Holdings, Influence, Summands};
pub(crate) use protection::{Protection, ProtectionSums};
pub(crate) use roll::{Roll, RollSums, SiteSecret};
pub(crate) use rule::{
    DOMINANT_SHARE, Disclosable, DisclosureRule, Gradient, Released, Support, disclosable,
};
pub(crate) use weighting::{Exposure, NoisyCount, Weighting, published_count};
pub(crate) use weights::SecretWeights;

#[cfg(test)]
mod tests;
