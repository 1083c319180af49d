//! A later question: the analysis sections of a plan, in a file of their own.

use std::collections::BTreeMap;

use anyhow::Result;
use htree_model::{BaselineTable, NotAtRandom, Privacy, Regression, Schema, Survival, Validation};
use htree_support::mistake;
use serde::Deserialize;

use crate::plan::Plan;
use crate::settings_file;

/// Pooling needs so many refits. A study that asked for fewer gets the default when a question first needs any.
const FEWEST_REFITS: u32 = 2;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct QuestionFile {
    regression: Vec<Regression>,
    survival: Vec<Survival>,
    table: Vec<BaselineTable>,
    validation: Option<Validation>,
    not_at_random: Option<BTreeMap<String, NotAtRandom>>,
    privacy: Option<Privacy>,
}

impl Plan {
    /// This study's plan with the analyses of a question, whose `text` came from `origin`.
    ///
    /// What the plan assumes of the data holds unless the question says otherwise: its `[not_at_random]`, and the chances of validation. A
    /// question with such sections alone asks for the plan's analyses again.
    pub fn asked(&self, text: &str, origin: &str) -> Result<Self> {
        let QuestionFile { regression, survival, table, validation, not_at_random, privacy } =
            settings_file::parse(text, origin)?;
        let mut plan = self.clone();
        if regression.len() + survival.len() + table.len() > 0
            || (validation.is_none() && not_at_random.is_none())
        {
            (plan.regression, plan.survival, plan.table) = (regression, survival, table);
        }
        if plan.analysis_count() == 0 {
            return Err(mistake!(
                "{origin} asks for no analysis; add a [[regression]], a [[survival]] or a [[table]], written as in a plan"
            ));
        }
        plan.continuous.extend(
            self.analysed_as_numbers()
                .filter(|name| !self.has_categories(name) && !self.skips(name))
                .cloned(),
        );
        plan.validation = validation.unwrap_or_default();
        let inherited = self
            .validation
            .probability
            .clone()
            .filter(|_| !plan.regression.is_empty() || !plan.survival.is_empty());
        plan.validation.probability = plan.validation.probability.or(inherited);
        plan.not_at_random = not_at_random.unwrap_or(plan.not_at_random);
        plan.training.refits = self.training.refits.filter(|&refits| refits >= FEWEST_REFITS);
        Self { privacy, ..plan }.checked(text, origin)
    }

    /// The plan of a question, under which a table offers the columns of the study's model and no others.
    #[must_use]
    pub fn keeping_to(self, trained: &Schema) -> Self {
        Self {
            columns: Some(trained.columns().iter().map(|column| column.name().to_owned()).collect()),
            ..self
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAN: &str = "gold.g = 's'\nnot_at_random.x = 2\nvalidation = { probability = 'p', next = 9 }\n[[regression]]\noutcome = 'y'\nterms = ['g']";

    fn asked(text: &str) -> Result<Plan> {
        Plan::parse(PLAN, "plan").unwrap().asked(text, "review.toml")
    }

    #[test]
    fn a_question_inherits_the_assumptions_but_not_the_wave() {
        let plan = asked("[[regression]]\noutcome = 'z'\nterms = []").unwrap();
        assert_eq!((&*plan.regression[0].outcome, plan.not_at_random.len()), ("z", 1));
        assert_eq!((plan.validation.probability.as_deref(), plan.validation.next), (Some("p"), None));
    }

    #[test]
    fn other_assumptions_alone_repeat_the_planned_regressions() {
        let plan = asked("[not_at_random]").unwrap();
        assert_eq!((&*plan.regression[0].outcome, plan.not_at_random.len()), ("y", 0));
    }

    #[test]
    fn a_question_holds_analyses_and_nothing_else() {
        let refusal = |text| asked(text).unwrap_err().to_string();
        assert!(refusal("").starts_with("review.toml asks for no analysis"));
        assert!(refusal("\nseed = 3").starts_with("review.toml, line 2: unknown key `seed`"));
    }
}
