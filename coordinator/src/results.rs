//! What a finished study leaves in its folder.

use std::path::Path;

use anyhow::Result;
use htree_plan::Plan;
use htree_proto::identity::SiteName;
use htree_report::{AnswerReport, RESULT_TABLES, StudyReport};
use htree_support::files::{self, Access};

pub use crate::question_status::{ANSWERS, REPORT};
use crate::rounds::{QuestionRecord, StudyRecord};

/// The name of the model file.
pub const MODEL: &str = "model.safetensors";
/// The name of the file that holds the evaluation, as JSON.
pub const EVALUATION: &str = "evaluation.json";

/// Every file that a finished study may leave.
pub fn all() -> impl Iterator<Item = &'static str> {
    [MODEL, EVALUATION, REPORT].into_iter().chain(RESULT_TABLES)
}

/// Writes the evaluation, the tables of results and the report into `folder`.
pub fn write_reports(folder: &Path, report: &StudyReport, access: Access) -> Result<()> {
    files::write(&folder.join(EVALUATION), serde_json::to_vec_pretty(report.evaluation)?, access)?;
    for (name, table) in htree_report::result_tables(report.evaluation)? {
        files::write(&folder.join(name), table, access)?;
    }
    files::write(&folder.join(REPORT), report.html(), access)
}

/// The study's title, and each setting in force with its value.
pub(crate) fn title_and_settings(record: &StudyRecord) -> (String, Vec<(String, String)>) {
    let plan = Plan::parse(&record.plan, "the study's plan").unwrap_or_default();
    (
        plan.title(&record.study),
        plan.in_force(record.job().and_then(|job| job.evaluation().settings.as_ref())),
    )
}

/// Writes the reports of a finished study. Sites' last doubts arrive after the model, so this may be done again.
pub(crate) fn publish(folder: &Path, record: &StudyRecord) -> Result<()> {
    let (name, settings) = &title_and_settings(record);
    let participation =
        |site: &SiteName| match record.attendance.iter().all(|entry| entry.present.contains(site)) {
            true => (site.to_string(), "took part throughout".to_owned()),
            false => (site.to_string(), "missed some sums".to_owned()),
        };
    let sites =
        record.attendance.iter().take(1).flat_map(|first| &first.present).map(participation).collect();
    let changes =
        record.attendance.iter().filter(|entry| record.attendance.len() > 1 || !entry.absent.is_empty());
    let attendance = changes.map(ToString::to_string).collect();
    write_reports(
        folder,
        &StudyReport {
            evaluation: &record.evaluation(),
            name,
            date: &htree_proto::today(),
            settings,
            doubts: &record.doubts(),
            sites,
            attendance,
            questions: Vec::new(),
            live: None,
        },
        Access::Usual,
    )
}

/// Writes the results of a `question` about a `study` into `folder`, if it has any.
pub(crate) fn publish_answer(folder: &Path, study: &StudyRecord, question: &QuestionRecord) -> Result<()> {
    let Some(evaluation) = question.answer() else { return Ok(()) };
    let (name, text) = (question.asked.name.as_str(), &question.asked.text);
    let report = AnswerReport {
        evaluation,
        name,
        text,
        study: &title_and_settings(study).0,
        date: &htree_proto::today(),
        own_estimates: &[],
    };
    files::create_folder(folder, Access::Usual)?;
    report
        .files()?
        .into_iter()
        .try_for_each(|(name, bytes)| files::write(&folder.join(name), bytes, Access::Usual))
}
