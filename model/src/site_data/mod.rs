//! A site's rows, as the stages of a study use them.
//!
//! A `dataset` holds the rows, with `tobit` draws in place of results at a detection limit. Each request sees them as a `split`
//! into held-out and fitting rows, or as a `bootstrap_sample`. `missingness` says which columns are missing together.

mod bootstrap_sample;
mod dataset;
mod missingness;
mod split;
mod tobit;

pub(crate) use bootstrap_sample::BootstrapSample;
pub(crate) use dataset::{Dataset, MOST_HELD_OUT};
pub(crate) use missingness::{MissingPairs, site_ties};
pub(crate) use split::Split;
