//! A site's rows, as the stages of a study use them.
//!
//! A `dataset` holds the rows, with `tobit` draws in place of results at a detection limit. Each request sees them as a `split`
//! into held-out and fitting rows, or as a `bootstrap_sample`. `moment_rows` says which rows stand behind a column's mean and
//! variance, and `missingness` which columns are missing together.

mod bootstrap_sample;
mod dataset;
mod missingness;
mod moment_rows;
mod split;
mod tobit;

pub(crate) use bootstrap_sample::BootstrapSample;
pub(crate) use dataset::{Dataset, MOST_HELD_OUT};
pub(crate) use missingness::{MissingPairs, site_ties};
pub(crate) use moment_rows::{moment_rows, moment_rows_to_guard};
pub(crate) use split::Split;
