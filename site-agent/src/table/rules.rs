//! What is known about a table's columns before its cells are seen.

use std::collections::HashMap;

use htree_model::Schema;
use htree_proto::names::name_key;
use htree_proto::plan::{Declared, Plan, Spelling, entry, spellings};

use super::renaming::{LocalSettings, Renaming};
use crate::read::Gaps;

/// What is known about one column.
#[derive(Clone)]
pub(crate) struct Rule {
    /// Its name in the study.
    pub(super) name: String,
    pub(super) declared: Option<Declared>,
    pub(super) is_paired: bool,
    /// Whether its cells are never rewritten as numbers, because their commas part answers.
    pub(super) is_verbatim: bool,
    /// Whether no other column has its name.
    pub(super) is_unique: bool,
    pub(super) gaps: Gaps,
    pub(super) renaming: Renaming,
}

pub(crate) enum Rules<'a> {
    /// Before training, types that the plan leaves open are inferred. The columns that are listed with
    /// it are passed through whatever it says.
    Plan(&'a Plan, &'a [String]),
    /// A model fixes its columns' types, and all others are passed through.
    Model(HashMap<String, &'a htree_model::Column>),
}

/// Whether `listed` is a column's heading in the file, or its name in the study.
pub(super) fn is_either(listed: &str, heading: &str, name: &str) -> bool {
    [heading, name].map(name_key).contains(&name_key(listed))
}

impl<'a> Rules<'a> {
    pub(crate) fn of_model(schema: &'a Schema) -> Self {
        Self::Model(schema.columns().iter().map(|column| (name_key(column.name()), column)).collect())
    }

    pub(super) fn of(&self, heading: &str, settings: &LocalSettings) -> Rule {
        let renaming = entry(&settings.columns, heading).cloned().unwrap_or_default();
        let name = renaming.name.as_deref().unwrap_or(heading).trim().to_owned();
        let (declared, is_paired, mut missing, not_missing) = match self {
            Self::Plan(plan, never_used) => {
                let is_withdrawn = never_used.iter().any(|listed| is_either(listed, heading, &name));
                (
                    is_withdrawn.then_some(Declared::Skip).or_else(|| plan.declared(&name)),
                    plan.partners(&name).next().is_some(),
                    spellings(&plan.missing, &name),
                    spellings(&plan.not_missing, &name),
                )
            }
            Self::Model(columns) => {
                let column = columns.get(&name_key(&name)).filter(|column| column.is_recorded());
                let declared = column.map_or(Declared::Skip, |column| {
                    column.labels().map_or(Declared::Continuous, |_| Declared::Categorical)
                });
                let (missing, not_missing) = column.map(|column| column.spellings()).unwrap_or_default();
                (Some(declared), false, missing.to_vec(), not_missing.to_vec())
            }
        };
        missing.extend(renaming.missing.iter().map(Spelling::text));
        let implied = [
            (renaming.rescales(), Declared::Continuous),
            (!renaming.labels.is_empty(), Declared::Categorical),
        ];
        let declared =
            declared.or(implied.into_iter().find(|&(applies, _)| applies).map(|(_, declared)| declared));
        let has_commas = |column: &&htree_model::Column| {
            column.labels().into_iter().flatten().any(|label| label.contains(','))
        };
        let is_verbatim =
            matches!(self, Self::Model(columns) if columns.get(&name_key(&name)).is_some_and(has_commas));
        Rule {
            name,
            declared,
            is_paired,
            is_verbatim,
            is_unique: true,
            gaps: Gaps::new(&missing, &not_missing),
            renaming,
        }
    }
}
