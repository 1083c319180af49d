//! Beginning or resuming a study from its folder.

use anyhow::Result;
use htree_plan::Plan;
use htree_plan::columns::check_private_analyses;
use htree_proto::random;
use htree_support::mistake;
use serde_json::Value;

use crate::checkpoint;
use crate::folder::Folder;
use crate::rounds::{Rounds, StudyRecord};

/// The rounds of the folder's study, as its checkpoint left them. Fails if the plan has changed when it may
/// not.
pub(super) fn load_rounds(folder: &Folder, is_staying: bool) -> Result<Rounds> {
    let ((plan, text), invited) = (folder.plan()?, folder.registry()?.invited());
    if invited.is_empty() {
        return Err(mistake!("the study has no sites; add each with `coordinator invite`, then run `serve`"));
    }
    let record = match checkpoint::recover::<StudyRecord>(&folder.root)? {
        Some(record) => record.resumed_with(text),
        None => StudyRecord::new(hex::encode(random::<16>()?), text),
    };
    if record.job().is_none() {
        check_private_analyses(&plan)?;
    }
    // Whom to wait for does not shape the model, and is what an operator must be able to change.
    let original =
        Plan { federation: plan.federation.clone(), ..Plan::parse(&record.plan, "the checkpoint's plan")? };
    let changed = differences(&serde_json::to_value(original)?, &serde_json::to_value(&plan)?);
    if !changed.is_empty() {
        return Err(mistake!(
            "{} has changed since the study began, in `{}`; undo that, or start a new study with `coordinator next`",
            folder.plan_path().display(),
            changed.join("`, `")
        ));
    }
    let listed = folder.questions()?.questions.into_iter().filter(|asked| asked.study == record.study);
    let questions =
        listed.filter_map(|asked| checkpoint::recover(&folder.question_path(&asked.id)).transpose());
    let questions = questions.collect::<Result<_>>()?;
    Ok(Rounds::new(record, questions, plan, invited, u64::from_le_bytes(random()?)).staying(is_staying))
}

/// The dotted keys whose values differ.
fn differences(before: &Value, after: &Value) -> Vec<String> {
    let keys: std::collections::BTreeSet<&String> =
        [before, after].into_iter().filter_map(Value::as_object).flat_map(|table| table.keys()).collect();
    let paths_under = |key: &String| match &differences(&before[key], &after[key])[..] {
        [] => vec![key.clone()],
        paths => paths.iter().map(|path| format!("{key}.{path}")).collect(),
    };
    keys.into_iter().filter(|key| before[key] != after[key]).flat_map(paths_under).collect()
}
