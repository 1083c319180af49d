//! Reading a plan, and checking it for contradictions and wild values.

use std::path::Path;

use anyhow::Result;
use htree_model::Rule;
use htree_support::{files, mistake};

use crate::flaw::Flaw;
use crate::names::name_key;
use crate::plan::{Federation, Plan};
use crate::settings_file;

/// The bounds of a wait, in seconds. Within them no deadline overflows a `Duration`.
const SHORTEST_WAIT: f64 = 0.01;
const LONGEST_WAIT: f64 = 1e8;

impl Plan {
    /// Reads a plan file; without one, the defaults.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        path.map_or(Ok(Self::default()), |path| {
            Self::parse(&files::read_text(path)?, &path.display().to_string())
        })
    }

    /// Parses and checks `text`, which came from `origin`.
    pub fn parse(text: &str, origin: &str) -> Result<Self> {
        settings_file::parse::<Self>(text, origin)?.checked(text, origin)
    }

    /// The plan, unless it has a flaw. That is then looked for in `text`, which came from `origin`.
    pub(crate) fn checked(self, text: &str, origin: &str) -> Result<Self> {
        self.check().map_err(|flaw| {
            let line = flaw.line_in(text).map_or(String::new(), |line| format!(", line {line}"));
            mistake!("{origin}{line}: {}", flaw.problem)
        })?;
        Ok(self)
    }

    fn check(&self) -> Result<(), Flaw> {
        self.settings().check().map_err(|error| {
            // The message begins with the key, in backticks.
            let problem = error.to_string();
            Flaw::new(problem.split(['`', ' ']).nth(1).unwrap_or_default(), &problem)
        })?;
        self.check_columns()?;
        self.check_replicates()?;
        self.federation.check()?;
        self.check_rules()
    }

    fn check_replicates(&self) -> Result<(), Flaw> {
        let in_rules = Vec::from_iter(self.rules().iter().flat_map(Rule::columns).flatten());
        let in_pairs = || self.gold.iter().flat_map(|(gold, surrogate)| [gold, surrogate]);
        let in_sets = || self.replicates.iter().flat_map(|(name, readings)| readings.iter().chain([name]));
        for (name, readings) in &self.replicates {
            let mentions = |names: &mut dyn Iterator<Item = &String>, name: &str| {
                names.filter(|other| name_key(other) == name_key(name)).count()
            };
            let mut others = in_rules.iter().chain(self.bounds.keys()).chain(self.not_at_random.keys());
            let members = || readings.iter().chain([name]);
            let problem = if self.privacy.is_some() {
                "[replicates] cannot be used with [privacy]; remove one of them".into()
            } else if readings.len() < 2 {
                format!(
                    "{name:?} under [replicates] needs two readings or more, as in {name} = [\"first\", \"second\"]"
                )
            } else if let Some(twice) =
                members().find(|member| mentions(&mut in_sets().chain(in_pairs()), member) > 1)
            {
                format!(
                    "{twice:?} appears twice under [replicates] and [gold]; keep one, and give the true value a name of its own"
                )
            } else if let Some(unfit) =
                members().find(|member| self.skips(member) || self.has_categories(member))
            {
                format!(
                    "{unfit:?} is under [replicates], which needs numbers, but is also skipped or categorical; keep one"
                )
            } else if mentions(&mut others, name) > 0 {
                format!(
                    "{name:?} is never recorded, so it can have no rule, bound or shift; give that to its readings"
                )
            } else {
                continue;
            };
            return Err(Flaw::new(name, problem));
        }
        Ok(())
    }

    fn check_columns(&self) -> Result<(), Flaw> {
        let paired = || self.gold.iter().flat_map(|(gold, surrogate)| [gold, surrogate]);
        let numeric = || self.continuous.iter().chain(self.bounds.keys());
        if let Some(name) = numeric().find(|name| self.has_categories(name)) {
            let problem = format!("column {name:?} is categorical, but also continuous or bounded; keep one");
            return Err(Flaw::new(name, problem));
        }
        let categorical = self.categorical.iter().chain(self.ordinal.keys()).chain(self.labels.keys());
        if let Some(name) = paired()
            .chain(numeric())
            .chain(categorical)
            .chain(self.columns.iter().flatten())
            .find(|name| self.skips(name))
        {
            let problem = format!("column {name:?} is under `skip` or `patient` but also used; keep one");
            return Err(Flaw::new(name, problem));
        }
        let mentions = |gold: &str| paired().filter(|name| name_key(name) == name_key(gold)).count();
        if let Some(name) = self.gold.keys().find(|gold| mentions(gold) > 1) {
            let problem = format!(
                "gold column {name:?} appears twice under [gold]; write each pair once, as gold = \"surrogate\""
            );
            return Err(Flaw::new(name, problem));
        }
        let is_in_order = |(low, high): (f64, f64)| low < high;
        if let Some(name) = self.bounds.keys().find(|name| !is_in_order(self.range(name))) {
            let problem = format!("the bounds of {name:?} are not in order; write [least, greatest]");
            return Err(Flaw::new(name, problem));
        }
        Ok(())
    }
}

impl Federation {
    fn check(&self) -> Result<(), Flaw> {
        for (key, seconds) in [
            ("round_deadline_seconds", Some(self.round_deadline_seconds)),
            ("pause_limit_seconds", self.pause_limit_seconds),
        ] {
            if seconds.is_some_and(|seconds| !(SHORTEST_WAIT..=LONGEST_WAIT).contains(&seconds)) {
                let problem =
                    format!("`{key}` is out of range; choose a value from {SHORTEST_WAIT} to {LONGEST_WAIT}");
                return Err(Flaw::new(key, problem));
            }
        }
        if self.min_sites == Some(0) {
            let problem = "`min_sites` must be at least 1; remove it to wait for all sites";
            return Err(Flaw::new("min_sites", problem));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Declared, TEMPLATE};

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
        // A private study can have no replicates, wave of validation, tables or curves.
        let all: Plan = settings_file::parse(&examples.join("\n"), "template").unwrap();
        let (replicates, validation, table, survival) = Default::default();
        let private = Plan { replicates, validation, table, survival, ..all.clone() };
        assert!(private.check().is_ok() && Plan { privacy: None, ..all }.check().is_ok());
        assert_eq!(private.federation.min_sites, Some(3));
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
            "\nskip = [\"a\"]\ncolumns = [\"A\"]",
            "[bounds]\nchol = [9, 1]",
            "[bounds]\nchol = [nan, 1]",
            "[gold]\nS = \"s\"",
            "patient = \"id\"\n[applies]\nx = \"id > 3\"",
            "[ordinal]\npain = [\"a\", \"A\"]",
            "ordinal.pain = [\"a\", \"b\"]\napplies.x = \"pain > 'c'\"",
            "[derived]\na = \"b + 1\"\nb = \"a - 1\"",
            "[derived]\na = \"b +\"",
            "[replicates]\nsbp = [\"a\"]",
            "[replicates]\nsbp = [\"sbp\", \"b\"]",
            "derived.x = \"sbp * 2\"\n[replicates]\nsbp = [\"a\", \"b\"]",
            "[validation]\nnext = 20",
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
    fn columns_keeps_those_it_lists_and_all_that_other_keys_name() {
        let text = "columns = ['Age']\ngold.g = 's'\nderived.bmi = 'kg / m^2'\n[[regression]]\noutcome = 'days'\nfamily = 'cox'\n\
            event = 'fate == 2'\nterms = ['dose:sex']\nwhere = 'stage > 1'\nweights = 'w'";
        let plan = Plan::parse(text, "plan").unwrap();
        let is_skipped = |name| plan.declared(name) == Some(Declared::Skip);
        assert!(!"age g s bmi kg m days fate dose sex stage w".split(' ').any(is_skipped));
        assert!(is_skipped("ward") && Plan::default().declared("ward").is_none());
    }

    #[test]
    fn a_pair_shares_its_declared_type() {
        let plan = Plan::parse("categorical = [\"Nurse \"]\n[gold]\nexpert = \"nurse\"", "plan").unwrap();
        assert_eq!(plan.declared("EXPERT"), Some(Declared::Categorical));
    }
}
