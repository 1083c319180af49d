//! A plan as a list of the settings that hold.

use htree_model::Settings;
use serde_json::Value;

use crate::plan::Plan;

/// A setting's value as a plan would write it.
fn written(value: &Value) -> String {
    match value {
        // Most settings have 32 bits, and would show the digits of their rounding.
        Value::Number(number) => number
            .as_f64()
            .filter(|&double| f64::from(double as f32) == double && double.fract() != 0.0)
            .map_or(number.to_string(), |double| (double as f32).to_string()),
        Value::Array(elements) => format!("[{}]", Vec::from_iter(elements.iter().map(written)).join(", ")),
        other => other.to_string(),
    }
}

/// Appends a dotted key and its value to `lines` for each setting within `value`.
fn flatten(key: &str, value: &Value, lines: &mut Vec<(String, String)>) {
    match value {
        Value::Object(table) => table.iter().for_each(|(inner, value)| {
            flatten(format!("{key}.{inner}").trim_start_matches('.'), value, lines)
        }),
        Value::Array(sections) if sections.iter().all(Value::is_object) => (1..)
            .zip(sections)
            .for_each(|(number, value): (u32, _)| flatten(&format!("{key} {number}"), value, lines)),
        Value::Null => {}
        _ => lines.push((key.to_owned(), written(value))),
    }
}

impl Plan {
    /// Each dotted key that has a value, and that value. What the plan leaves open is taken from those `chosen` by its fit.
    pub fn in_force(&self, chosen: Option<&Settings>) -> Vec<(String, String)> {
        let (mut plan, mut lines) = (self.clone(), Vec::new());
        if let Some(Settings { model, training, .. }) = chosen {
            (plan.model, plan.training) = (model.clone(), training.clone());
        }
        plan.federation.pause_limit_seconds = Some(self.federation.pause_limit().as_secs_f64());
        flatten("", &serde_json::to_value(&plan).unwrap_or_default(), &mut lines);
        let open = [
            (plan.training.rounds.is_none(), "training.rounds", "stops by itself"),
            (plan.training.held_out.is_none(), "training.held_out", "by the number of rows"),
            (plan.federation.min_sites.is_none(), "federation.min_sites", "all invited sites"),
        ];
        lines.extend(
            open.into_iter()
                .filter(|&(is_open, ..)| is_open)
                .map(|(_, key, value)| (key.to_owned(), value.to_owned())),
        );
        lines.sort_by(|a, b| a.0.cmp(&b.0));
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_empty_sections_are_left_out_and_defaults_put_in() {
        let text = "# seed = 9\nmodel.beta = 0.003\n[gold]\n[[regression]]\noutcome = 'y'\nterms = ['x']";
        let lines = Vec::from_iter(
            Plan::parse(text, "plan")
                .unwrap()
                .in_force(None)
                .into_iter()
                .map(|(key, value)| format!("{key} = {value}")),
        );
        for line in [
            "seed = 0",
            "model.beta = 0.003",
            "regression 1.terms = [\"x\"]",
            "federation.secure_aggregation = true",
        ] {
            assert!(lines.iter().any(|found| found == line), "{line}: {lines:?}");
        }
        assert!(!lines.iter().any(|found| found.starts_with("gold") || found.starts_with("skip")));
    }
}
