//! Picking a study up from its folder.

use anyhow::Result;
use htree_proto::plan::Plan;
use htree_proto::random;
use htree_support::mistake;
use serde_json::Value;

use crate::checkpoint;
use crate::folder::Folder;
use crate::rounds::{Record, Rounds};

pub(super) fn rounds(folder: &Folder) -> Result<Rounds> {
    let ((plan, text), invited) = (folder.plan()?, folder.registry()?.invited());
    if invited.is_empty() {
        return Err(mistake!("the study has no sites; add each with `coordinator invite`, then run `serve`"));
    }
    let record = match checkpoint::recover(&folder.root)? {
        Some(record) => record.resumed_with(text),
        None => Record::new(hex::encode(random::<16>()?), text),
    };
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
    Ok(Rounds::new(record, plan, invited, u64::from_le_bytes(random()?)))
}

/// The dotted keys whose values differ.
fn differences(before: &Value, after: &Value) -> Vec<String> {
    let keys: std::collections::BTreeSet<&String> =
        [before, after].into_iter().filter_map(Value::as_object).flat_map(|table| table.keys()).collect();
    let inside = |key: &String| match &differences(&before[key], &after[key])[..] {
        [] => vec![key.clone()],
        inner => inner.iter().map(|inner| format!("{key}.{inner}")).collect(),
    };
    keys.into_iter().filter(|key| before[key] != after[key]).flat_map(inside).collect()
}
