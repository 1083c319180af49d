//! The stages that fit a private study's model, in their order: `survey`, `zoom`, `gaussian`, `descent` and `pairs`.
//!
//! Each file says what one patient adds to the stage's sum, and what is made of the noisy total. `budget_shares` divides the budget.

mod budget_shares;
mod descent;
mod gaussian;
mod pairs;
mod survey;
mod zoom;

pub(crate) use descent::{Descent, GradientRequest};
pub(crate) use gaussian::{GaussianFit, GaussianRequest};
pub(crate) use pairs::{Pairs, keep_surrogates};
pub(crate) use survey::{Survey, SurveyRequest};
pub(crate) use zoom::{Zoom, ZoomRequest};
