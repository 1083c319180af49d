//! A site's own stage: adapting the shared model to its rows. It sends nothing, and its result never leaves the site.
//!
//! `sampling` shows the shared model the site's rows with cells hidden, and `fit` learns an `adaptation` from the errors. It then sets the
//! intervals (`interval_calibration`), the level of `unrecorded_columns` and the `site_scores`, and warns of `unchecked` corrections.
//! The result is the site `file`, which turns a study's model into a `site_model`; the public `model` stands for either.
//!
//! `local_baseline` measures what the site would have had alone. After a private study, `dp` takes the place of all this.

mod adaptation;
pub(crate) mod dp;
mod file;
mod fit;
mod interval_calibration;
mod local_baseline;
mod model;
mod sampling;
mod site_model;
mod site_scores;
mod unchecked;
mod unrecorded_columns;

pub use file::Site;
pub(crate) use fit::{adapted_for_draws, site_file};
pub(crate) use local_baseline::LocalBaseline;
pub use model::Model;
pub(crate) use site_model::SiteModel;
