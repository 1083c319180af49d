//! What a finished study leaves in its folder.

use std::path::Path;

use anyhow::Result;
use htree_proto::identity::SiteName;
use htree_proto::plan::Plan;
use htree_report::StudyReport;
use htree_support::files::{self, Access};

use crate::rounds::Record;

/// The model file.
pub const MODEL: &str = "model.safetensors";
/// The evaluation, as JSON.
pub const EVALUATION: &str = "evaluation.json";
/// The regressions' coefficients, if there are any.
pub const REGRESSIONS: &str = "regressions.csv";
/// The study's report.
pub const REPORT: &str = "report.html";
/// Every file that a finished study may leave.
pub const ALL: [&str; 4] = [MODEL, EVALUATION, REGRESSIONS, REPORT];

/// Writes the evaluation, the regressions and the report into `folder`.
pub fn write_reports(folder: &Path, report: &StudyReport, access: Access) -> Result<()> {
    files::write(&folder.join(EVALUATION), serde_json::to_vec_pretty(report.evaluation)?, access)?;
    if let Some(table) = htree_report::regressions_csv(report.evaluation)? {
        files::write(&folder.join(REGRESSIONS), table, access)?;
    }
    files::write(&folder.join(REPORT), report.html(), access)
}

/// The study's name, and its settings in force.
pub(crate) fn described(record: &Record) -> (String, Vec<(String, String)>) {
    let plan = Plan::parse(&record.plan, "the study's plan").unwrap_or_default();
    (
        plan.title(&record.study),
        plan.in_force(record.fit().and_then(|fit| fit.evaluation().settings.as_ref())),
    )
}

/// Writes the reports of a finished study. Sites' last doubts arrive after the model, so this is done twice.
pub(crate) fn publish(folder: &Path, record: &Record) -> Result<()> {
    let Some(fit) = record.fit() else { return Ok(()) };
    let (name, settings) = &described(record);
    let part = |site: &SiteName| match record.attendance.iter().all(|entry| entry.present.contains(site)) {
        true => (site.to_string(), "took part throughout".to_owned()),
        false => (site.to_string(), "missed some sums".to_owned()),
    };
    let sites = record.attendance.iter().take(1).flat_map(|first| &first.present).map(part).collect();
    let changes =
        record.attendance.iter().filter(|entry| record.attendance.len() > 1 || !entry.absent.is_empty());
    let attendance = changes.map(ToString::to_string).collect();
    write_reports(
        folder,
        &StudyReport {
            evaluation: fit.evaluation(),
            name,
            date: &htree_proto::today(),
            settings,
            doubts: &record.doubts(),
            sites,
            attendance,
            live: None,
        },
        Access::Usual,
    )
}
