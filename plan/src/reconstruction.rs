//! The plan of a study that has left only its model and its evaluation, as `simulator run` once did.

use anyhow::Result;
use htree_model::{Column, Schema, Settings};

use crate::columns::MOST_CODES;
use crate::plan::{Plan, Spelling};

fn spelled(texts: &[String]) -> Vec<Spelling> {
    texts.iter().cloned().map(Spelling::Text).collect()
}

/// Whether a column's categories would be found without a word from the plan. A question may then take them for counts.
fn holds_codes(labels: &[String]) -> bool {
    labels.len() <= MOST_CODES && labels.iter().all(|label| label.parse::<i64>().is_ok())
}

impl Plan {
    /// The text of a plan with these `settings`, under which tables are read as they were for a model with this `schema`. It lacks the
    /// rules, which travel with the model.
    pub fn reconstructed(schema: &Schema, settings: &Settings) -> Result<String> {
        let Settings {
            seed,
            model,
            training,
            regressions,
            survival,
            tables,
            not_at_random,
            validation,
            privacy,
            ..
        } = settings.clone();
        let mut plan = Self {
            seed,
            model,
            training,
            regression: regressions,
            survival,
            table: tables,
            not_at_random,
            validation,
            privacy,
            ..Self::default()
        };
        let name_at = |place: usize| schema.columns()[place].name().to_owned();
        plan.gold = schema.pairs().iter().map(|pair| (name_at(pair.gold), name_at(pair.surrogate))).collect();
        plan.patient = schema.patient().map(String::from);
        schema.columns().iter().for_each(|column| plan.declare(column));
        Ok(toml::to_string(&plan)?)
    }

    fn declare(&mut self, column: &Column) {
        let (name, (missing, not_missing)) = (column.name().to_owned(), column.spellings());
        self.missing.extend((!missing.is_empty()).then(|| (name.clone(), spelled(missing))));
        self.not_missing.extend((!not_missing.is_empty()).then(|| (name.clone(), spelled(not_missing))));
        match column.labels() {
            None => self.continuous.push(name),
            Some(labels) if self.privacy.is_some() => _ = self.labels.insert(name, spelled(labels)),
            Some(labels) => self.categorical.extend((!holds_codes(labels)).then_some(name)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::columns::{Content, Offer, agree};

    #[test]
    fn the_reconstructed_plan_agrees_on_the_same_columns() {
        let text = "seed = 4\npatient = 'id'\ncontinuous = ['score']\ngold.lab = 'home'\nmissing.lab = [999]\nnot_at_random.lab = 2\n[[regression]]\noutcome = 'lab'\nterms = ['ward']";
        let coded = |name| Offer {
            content: Content::Codes,
            labels: vec!["1".into(), "2".into()],
            ..Offer::of_numbers(name)
        };
        let offers = [Offer::of_numbers("lab"), Offer::of_numbers("home"), coded("score"), coded("ward")];
        let schema_of = |plan: &Plan| agree(plan, [("north", &offers[..])]).unwrap().0;
        let plan = Plan::parse(text, "plan").unwrap();
        let again =
            Plan::parse(&Plan::reconstructed(&schema_of(&plan), &plan.settings()).unwrap(), "plan").unwrap();
        assert_eq!((schema_of(&again), again.settings()), (schema_of(&plan), plan.settings()));
    }
}
