//! Formulas and design matrices: from a planned regression to the numbers of a site's rows, and which rows may be used.

mod binding;
mod formula;
mod matrix;
mod screening;
mod terms;

pub(crate) use formula::Formula;
pub(crate) use matrix::{Design, Intercept, Observation, weighted_products};
pub(crate) use screening::Screen;
pub(crate) use terms::{Factor, categories_in_use, new_reference, parse_product};
