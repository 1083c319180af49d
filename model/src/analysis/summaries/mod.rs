//! Pooled summaries that any analysis can be built from. Each keeps to the disclosure rule, and says what its next sum is.

mod flow;
mod histogram;
mod life_table;
mod means;
mod quantiles;
mod round_numbers;
mod time_grid;

pub(crate) use flow::{BEYOND_THE_BLUR, FlowSums};
pub(crate) use histogram::{Histogram, HistogramSums, part_of};
pub(crate) use life_table::{Episode, LifeTable, LifeTableSums, RiskSums};
pub(crate) use means::{Concealment, MeanSums, PooledMeans, Sample, Shape};
pub(crate) use quantiles::{knot_ranks, knots_from, quantile_rank};
pub(crate) use round_numbers::RoundStep;
pub(crate) use time_grid::{GridSums, TimeGrid, events_in_a_step, fewest_at_risk};
