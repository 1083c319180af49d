//! Measuring a model on cells that it is not shown.
//!
//! Every such measurement, pooled or at one site, goes through `hidden_cells`. In a study the sites send `score_sums` twice.
//! The first total sets the `stacking` weights, with `shrinkage`. The second gives the `scores`: errors, `interval_widths` and
//! `subgroup_profiles`.

mod hidden_cells;
mod interval_widths;
mod score_sums;
mod scores;
mod shrinkage;
mod stacking;
mod subgroup_profiles;

pub(crate) use hidden_cells::{CellHider, CellScore, Figures, baseline, cell_error, gold_case};
pub(crate) use score_sums::{ScoreRequest, largest_score_sum};
pub(crate) use scores::Scoring;
pub(crate) use shrinkage::{WeightEstimate, WeightPrior};
pub(crate) use stacking::StackingFit;
