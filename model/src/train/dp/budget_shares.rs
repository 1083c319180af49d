//! Each stage's share of the budget for the model. The Gaussian gets all that the others leave.

pub(super) const SURVEY: f64 = 0.06;
/// There is one share for each time that the numbers may be looked at.
pub(super) const ZOOMS: [f64; 3] = [0.05, 0.02, 0.01];
pub(super) const PAIRS: f64 = 0.15;
pub(super) const NETWORK: f64 = 0.55;
