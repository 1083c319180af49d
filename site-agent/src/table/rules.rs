//! What is known about a table's columns before its cells are seen.

use std::collections::HashMap;

use htree_model::Schema;
use htree_proto::names::name_key;
use htree_proto::plan::{Declared, Plan, Spelling, entry};

use super::gaps::Gaps;

/// What is known about one column.
#[derive(Clone)]
pub(crate) struct Rule {
    /// Its name in the study.
    pub(super) name: String,
    pub(super) declared: Option<Declared>,
    pub(super) is_paired: bool,
    pub(super) gaps: Gaps,
}

pub(crate) enum Rules<'a> {
    /// Before training, types that the plan leaves open are inferred.
    Plan(&'a Plan),
    /// A model fixes its columns' types, and all others are passed through.
    Model(HashMap<String, &'a htree_model::Column>),
}

impl<'a> Rules<'a> {
    pub(crate) fn of_model(schema: &'a Schema) -> Self {
        Self::Model(schema.columns().iter().map(|column| (name_key(column.name()), column)).collect())
    }

    pub(super) fn of(&self, heading: &str) -> Rule {
        let name = heading.trim().to_owned();
        match self {
            Self::Plan(plan) => {
                let texts = |table| {
                    entry::<Vec<Spelling>>(table, &name)
                        .into_iter()
                        .flatten()
                        .map(Spelling::text)
                        .collect::<Vec<_>>()
                };
                let (gaps, is_paired) = (
                    Gaps::new(&texts(&plan.missing), &texts(&plan.not_missing)),
                    plan.partners(&name).next().is_some(),
                );
                Rule { declared: plan.declared(&name), is_paired, gaps, name }
            }
            Self::Model(columns) => {
                let column = columns.get(&name_key(&name)).filter(|column| column.is_recorded());
                let declared = column.map_or(Declared::Skip, |column| {
                    column.labels().map_or(Declared::Continuous, |_| Declared::Categorical)
                });
                let gaps = column.map_or_else(Gaps::default, |column| {
                    Gaps::new(column.spellings().0, column.spellings().1)
                });
                Rule { declared: Some(declared), is_paired: false, gaps, name }
            }
        }
    }
}
