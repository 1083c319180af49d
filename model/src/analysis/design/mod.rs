//! Formulas and design matrices: from a planned regression to the numbers of a site's rows.

mod binding;
mod events;
mod formula;
mod matrix;
mod terms;

pub(crate) use formula::Formula;
pub(crate) use matrix::{Design, Intercept, Observation, weighted_products};
pub(crate) use terms::{Factor, categories_in_use, new_reference, parse_product};
