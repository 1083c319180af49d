//! What needs further sums once a regression has been fitted. Each procedure is one file that implements [`procedure::Procedure`], and one line in `list`.

mod average_effect;
mod concordance;
mod discrimination;
mod heterogeneity;
mod kaplan_meier;
mod left_out;
mod list;
mod log_rank;
mod measures;
mod performance;
mod procedure;
mod propensity;
mod proportional_hazards;
mod scores;

pub(crate) use heterogeneity::OwnEstimates;
pub(crate) use list::{PostEstimation, PostEstimationSums};
pub(crate) use procedure::{Findings, FinishedFit, SiteFit};
