//! What a finished study leaves in its folder.

use anyhow::Result;
use htree_model::Evaluation;
use htree_support::files::{self, Access};

use crate::folder::Folder;

pub(crate) const MODEL: &str = "model.safetensors";
pub(crate) const EVALUATION: &str = "evaluation.json";
pub(crate) const REPORT: &str = "report.html";

pub(crate) fn publish(folder: &Folder, model: &[u8], evaluation: &Evaluation, plan: &str) -> Result<()> {
    files::write(&folder.path(MODEL), model, Access::Usual)?;
    files::write(&folder.path(EVALUATION), serde_json::to_vec_pretty(evaluation)?, Access::Usual)?;
    files::write(&folder.path(REPORT), htree_report::page("Study report", plan, evaluation), Access::Usual)
}
