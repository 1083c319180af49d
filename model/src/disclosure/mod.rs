//! The disclosure rule, which decides what of a site's sums may leave it.
//!
//! A stage declares its answer with [`disclosable!`], from parts that each know what to withhold. A
//! [`RowScreener`] chooses the rows of a regression beforehand.

mod dominance;
mod guarded;
mod newton;
mod rule;
mod screener;
mod strata;

pub(crate) use dominance::{dominant_rows, dominant_values};
pub(crate) use guarded::{Binned, Count, Flag, Guarded, Partition};
pub(crate) use rule::{
    DOMINANT_SHARE, Disclosable, DisclosureRule, Gradient, Released, Support, disclosable,
};
pub(crate) use screener::{RowScreener, Screened};
pub(crate) use strata::{RowSet, Strata};
