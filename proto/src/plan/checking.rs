//! Contradictions and wild values in a plan.

use super::{Federation, Plan};
use crate::names::name_key;

impl Plan {
    /// An error is a word by which to find the line, and the problem.
    pub(super) fn check(&self) -> Result<(), (String, String)> {
        self.settings().check().map_err(|error| {
            let problem = error.to_string();
            (problem.split(['`', ' ']).nth(1).unwrap_or_default().to_owned(), problem)
        })?;
        let paired = || self.gold.iter().flat_map(|(gold, surrogate)| [gold, surrogate]);
        let numeric = || self.continuous.iter().chain(self.bounds.keys());
        if let Some(name) = numeric().find(|name| self.has_labels(name)) {
            return Err((
                name.clone(),
                format!("column {name:?} is categorical, but also continuous or bounded; keep one"),
            ));
        }
        if let Some(name) = paired()
            .chain(numeric())
            .chain(&self.categorical)
            .chain(self.ordinal.keys())
            .chain(self.labels.keys())
            .find(|name| self.skips(name))
        {
            return Err((
                name.clone(),
                format!("column {name:?} is under `skip` or `patient` but also used; keep one"),
            ));
        }
        if let Some(name) =
            self.gold.keys().find(|gold| paired().filter(|name| name_key(name) == name_key(gold)).count() > 1)
        {
            return Err((
                name.clone(),
                format!(
                    "gold column {name:?} appears twice under [gold]; write each pair once, as gold = \"surrogate\""
                ),
            ));
        }
        let is_in_order = |(low, high): (f64, f64)| low < high;
        if let Some(name) = self.bounds.keys().find(|name| !is_in_order(self.range(name))) {
            return Err((
                name.clone(),
                format!("the bounds of {name:?} are not in order; write [least, greatest]"),
            ));
        }
        let Federation { min_sites, round_deadline_seconds, pause_limit_seconds, .. } = self.federation;
        for (key, seconds) in [
            ("round_deadline_seconds", Some(round_deadline_seconds)),
            ("pause_limit_seconds", pause_limit_seconds),
        ] {
            if seconds.is_some_and(|seconds| !(0.01..=1e8).contains(&seconds)) {
                return Err((
                    key.into(),
                    format!("`{key}` is out of range; choose a value from 0.01 to 100000000"),
                ));
            }
        }
        if min_sites == Some(0) {
            return Err((
                "min_sites".into(),
                "`min_sites` must be at least 1; remove it to wait for all sites".into(),
            ));
        }
        self.check_rules()
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Declared, TEMPLATE};
    use super::*;

    fn refusal(text: &str) -> String {
        Plan::parse(text, "study.toml").unwrap_err().to_string()
    }

    #[test]
    fn the_template_is_the_default_plan_and_its_examples_parse() {
        assert_eq!(Plan::parse(TEMPLATE, "template").unwrap(), Plan::default());
        let examples: Vec<&str> = TEMPLATE
            .lines()
            .map(|line| {
                line.strip_prefix("# ")
                    .filter(|line| line.contains(" = ") || line.starts_with('['))
                    .unwrap_or(line)
            })
            .collect();
        assert_eq!(Plan::parse(&examples.join("\n"), "template").unwrap().federation.min_sites, Some(3));
    }

    #[test]
    fn an_unknown_key_names_its_line_and_the_nearest_known_one() {
        let message = refusal("seed = 1\n[training]\nruonds = 3");
        assert!(
            message.starts_with("study.toml, line 3: unknown key `ruonds`; did you mean `rounds`?"),
            "{message}"
        );
        assert!(refusal("[model]\nkind = \"htree_paper\"").contains("did you mean `htree-paper`"));
    }

    #[test]
    fn contradictions_and_wild_values_name_their_line() {
        for text in [
            "\nskip = [\"a\"]\ncontinuous = [\"A\"]",
            "[bounds]\nchol = [9, 1]",
            "[bounds]\nchol = [nan, 1]",
            "[gold]\nS = \"s\"",
            "patient = \"id\"\n[applies]\nx = \"id > 3\"",
            "[ordinal]\npain = [\"a\", \"A\"]",
            "ordinal.pain = [\"a\", \"b\"]\napplies.x = \"pain > 'c'\"",
            "[derived]\na = \"b + 1\"\nb = \"a - 1\"",
            "[derived]\na = \"b +\"",
            "[model]\ndepth = 0",
            "[privacy]\nepsilon = 0",
            "[labels]\nsex = [\"F\", \"f\"]",
            "[training]\nlearning_rate = nan",
            "[federation]\nround_deadline_seconds = -1",
        ] {
            assert!(refusal(text).starts_with("study.toml, line "), "{}", refusal(text));
        }
    }

    #[test]
    fn a_pair_shares_its_declared_type() {
        let plan = Plan::parse("categorical = [\"Nurse \"]\n[gold]\nexpert = \"nurse\"", "plan").unwrap();
        assert_eq!(plan.declared("EXPERT"), Some(Declared::Categorical));
    }
}
