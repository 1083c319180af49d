//! What the plan says of a row's cells: `patient`, `[labels]`, `[ordinal]`, `[applies]`, `[derived]` and `[bounds]`.

use std::collections::BTreeSet;

use htree_model::{Column, Rule, RuleKind};

use crate::declarations::{Declared, entry, spellings};
use crate::flaw::Flaw;
use crate::names::label_key;
use crate::plan::{Bound, Plan};

impl Plan {
    /// All of `[applies]` and `[derived]`, and the bounds that are columns. Gold applies where its surrogate does.
    pub fn rules(&self) -> Vec<Rule> {
        let tables = [(RuleKind::Applies, &self.applies), (RuleKind::Derived, &self.derived)];
        let stated = tables
            .into_iter()
            .flat_map(|(kind, table)| table.iter().map(move |(column, text)| Rule::new(kind, column, text)));
        let sides = self.bounds.iter().flat_map(|(column, (low, high))| {
            [(RuleKind::AtLeast, column, low), (RuleKind::AtMost, column, high)]
        });
        let bounds = sides.filter_map(|(kind, column, bound)| match bound {
            Bound::Column(other) => Some(Rule::new(kind, column, other)),
            Bound::Number(_) => None,
        });
        let inherited = self.gold.iter().filter(|(gold, _)| entry(&self.applies, gold).is_none());
        let inherited = inherited.filter_map(|(gold, surrogate)| {
            Some(Rule::new(RuleKind::Applies, gold, entry(&self.applies, surrogate)?))
        });
        stated.chain(inherited).chain(bounds).collect()
    }

    /// The bounds of the column `name` that are numbers.
    pub fn range(&self, name: &str) -> (f64, f64) {
        let end = |bound: Option<&Bound>, open: f64| {
            if let Some(&Bound::Number(number)) = bound { number } else { open }
        };
        let bounds = entry(&self.bounds, name);
        (end(bounds.map(|(low, _)| low), f64::NEG_INFINITY), end(bounds.map(|(_, high)| high), f64::INFINITY))
    }

    /// All categories of the column `name`, if it is under `[ordinal]` or `[labels]`.
    pub fn listed_labels(&self, name: &str) -> Option<Vec<String>> {
        let labels = entry(&self.ordinal, name).or_else(|| entry(&self.labels, name))?;
        Some(labels.iter().map(|label| label.text().trim().to_owned()).collect())
    }

    /// The column `name` with the categories that the plan lists for it, if it lists any.
    pub(crate) fn listed_column(&self, name: &str) -> Option<Column> {
        let labels = self.listed_labels(name)?;
        Some(if entry(&self.ordinal, name).is_some() {
            Column::ordinal(name, labels)
        } else {
            Column::categorical(name, labels)
        })
    }

    /// The plan without the pairs, rules and shifts that concern a column for which `holds` fails.
    pub fn within(&self, holds: impl Fn(&str) -> bool) -> Self {
        let mut plan = self.clone();
        let fits = |column: &String, text: &mut String| {
            Rule::new(RuleKind::Derived, column, &*text)
                .columns()
                .is_ok_and(|names| names.iter().all(|name| holds(name)))
        };
        plan.applies.retain(fits);
        plan.derived.retain(fits);
        plan.gold.retain(|gold, surrogate| holds(gold) && holds(surrogate));
        plan.replicates.retain(|_, readings| readings.iter().all(|reading| holds(reading)));
        plan.not_at_random.retain(|name, _| holds(name));
        for (name, (low, high)) in &mut plan.bounds {
            for (bound, open) in [(low, f64::NEG_INFINITY), (high, f64::INFINITY)] {
                if matches!(bound, Bound::Column(other) if !holds(other) || !holds(name)) {
                    *bound = Bound::Number(open);
                }
            }
        }
        plan
    }

    /// The texts that are categories in the column `name`, even if they usually mean "missing".
    pub fn real_labels(&self, name: &str) -> Vec<String> {
        [spellings(&self.not_missing, name), self.listed_labels(name).unwrap_or_default()].concat()
    }

    /// Checks the lists of categories and the rules, as far as no site's columns are needed.
    pub(crate) fn check_rules(&self) -> Result<(), Flaw> {
        for (name, labels) in self.ordinal.iter().chain(&self.labels) {
            let keys = BTreeSet::from_iter(labels.iter().map(|label| label_key(&label.text())));
            if keys.len() < labels.len().max(2) {
                let problem = format!(
                    "column {name:?} under [ordinal] or [labels] needs two labels or more, each once"
                );
                return Err(Flaw::new(name, problem));
            }
        }
        let rules = self.rules();
        for rule in &rules {
            let names = rule.columns().map_err(|error| Flaw::new(word_of(rule), error))?;
            if let Some(name) = names.iter().find(|name| self.declared(name) == Some(Declared::Skip)) {
                let problem = format!(
                    "{rule} uses {name:?}, which is not modelled; remove it there, or from `skip` or `patient`"
                );
                return Err(Flaw::new(word_of(rule), problem));
            }
        }
        let categorical =
            self.ordinal.keys().chain(self.labels.keys()).filter_map(|name| self.listed_column(name));
        let numeric = self.continuous.iter().chain(self.bounds.keys()).map(Column::continuous);
        Rule::check_ahead(&rules, categorical.chain(numeric).collect()).map_err(|error| {
            let problem = error.to_string();
            let culprit = rules.iter().find(|rule| problem.starts_with(&rule.to_string()));
            let culprit =
                culprit.or_else(|| rules.iter().find(|rule| problem.contains(&format!("{:?}", rule.column))));
            Flaw::new(culprit.map_or("", word_of), problem)
        })
    }
}

/// What to look for in the plan's text, to find the line of a `rule`.
fn word_of(rule: &Rule) -> &str {
    rule.text.lines().next().filter(|line| !line.is_empty()).unwrap_or(&rule.column)
}
