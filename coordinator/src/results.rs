//! What a finished study leaves in its folder.

use std::path::Path;

use anyhow::Result;
use htree_model::Evaluation;
use htree_support::files::{self, Access};

/// The model file.
pub const MODEL: &str = "model.safetensors";
/// The evaluation, as JSON.
pub const EVALUATION: &str = "evaluation.json";
/// The study's report.
pub const REPORT: &str = "report.html";

/// Writes the evaluation and the report into `folder`. `summary` opens the report.
pub fn write_reports(folder: &Path, summary: &str, evaluation: &Evaluation) -> Result<()> {
    files::write(&folder.join(EVALUATION), serde_json::to_vec_pretty(evaluation)?, Access::Usual)?;
    files::write(
        &folder.join(REPORT),
        htree_report::plain_page("Study report", summary, evaluation),
        Access::Usual,
    )
}

pub(crate) fn publish(folder: &Path, model: &[u8], evaluation: &Evaluation, plan: &str) -> Result<()> {
    files::write(&folder.join(MODEL), model, Access::Usual)?;
    write_reports(folder, plan, evaluation)
}
