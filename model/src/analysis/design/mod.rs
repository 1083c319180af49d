//! Formulas and design matrices: from a planned regression to the numbers of a site's rows.

mod binder;
mod binding;
mod events;
mod exclusion;
mod formula;
mod matrix;
mod submodels;
mod syntax;
mod terms;
mod transform;

pub(crate) use exclusion::Exclusion;
pub(crate) use formula::{BoundCondition, Formula};
pub(crate) use matrix::{Design, Intercept, Observation, weighted_products};
pub(crate) use syntax::{has_spline, names_in_term};
pub(crate) use terms::{
    Factor, FactorKey, Term, categories_in_use, cell_of_category, labelled_categories, new_reference,
};
pub(crate) use transform::{Transform, typical_values};
