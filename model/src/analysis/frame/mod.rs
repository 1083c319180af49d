//! A site's data for one analysis of any kind: its columns, its missing cells, and the model's imputations of them.

mod analysis_frame;
mod at_site;
mod cells;
mod imputations;
mod imputer;
mod patient_level;
mod recasting;
mod site_context;

pub(crate) use analysis_frame::{AnalysisFrame, Imputation, MissingCell, OTHER_CATEGORY};
pub(crate) use cells::CellMatrix;
pub(crate) use imputations::{InitialImputations, WITHOUT_DRAWS};
pub(crate) use imputer::FrameImputer;
pub(crate) use site_context::SiteContext;
