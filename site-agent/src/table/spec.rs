//! What is known about a table's columns before its cells are seen.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::Result;
use htree_model::Schema;
use htree_plan::names::{name_key, nearest};
use htree_plan::{Declared, Plan, Spelling, entry, spellings};
use htree_support::mistake;

use super::renaming::{LocalSettings, Renaming};
use crate::read::{FileIndex, Gaps, Input, Reader};

/// REDCap gives this label to a column of each form.
pub(crate) const FORM_STATUS: &str = "Complete?";
/// REDCap's column that says which form a row belongs to, as it names and as it labels it. It is blank in a patient's first row.
pub(super) const FORMS: [&str; 2] = ["redcap_repeat_instrument", "Repeat Instrument"];

/// What is known about one column.
pub(super) struct ColumnSpec {
    /// Its name in the study.
    pub(super) name: String,
    pub(super) declared: Option<Declared>,
    pub(super) is_paired: bool,
    /// Whether the plan lists all its labels, so that none is named.
    pub(super) is_listed: bool,
    /// Whether one of the plan's rules rests on it.
    pub(super) is_an_input: bool,
    /// Whether the policy forbids any use of it.
    pub(super) is_withdrawn: bool,
    /// Whether its cells are never rewritten as numbers, because their commas part answers.
    pub(super) has_answers: bool,
    /// Whether no other column has its name.
    pub(super) is_unique: bool,
    pub(super) gaps: Gaps,
    pub(super) renaming: Renaming,
}

/// Where that knowledge comes from.
pub(crate) enum TableSpec<'a> {
    /// Before training, types that the plan leaves open are inferred.
    Plan {
        plan: &'a Plan,
        /// These are passed through whatever it says.
        never_use: &'a [String],
        /// Patients are counted up to this.
        min_count: u64,
    },
    /// A model fixes its columns' types, and all others are passed through.
    Model { schema: &'a Schema, columns: HashMap<String, &'a htree_model::Column>, never_use: &'a [String] },
}

/// Whether `listed` is a column's heading in the file, or its name in the study.
pub(super) fn is_either(listed: &str, heading: &str, name: &str) -> bool {
    [heading, name].map(name_key).contains(&name_key(listed))
}

impl<'a> TableSpec<'a> {
    /// For training that sends nothing.
    pub(crate) fn of_plan(plan: &'a Plan) -> Self {
        Self::Plan { plan, never_use: &[], min_count: 1 }
    }

    pub(crate) fn of_model(schema: &'a Schema, never_use: &'a [String]) -> Self {
        let columns = schema.columns().iter().map(|column| (name_key(column.name()), column)).collect();
        Self::Model { schema, columns, never_use }
    }

    /// The keys of the columns that the plan's rules rest on.
    fn inputs(&self) -> HashSet<String> {
        let rules = if let Self::Plan { plan, .. } = self { plan.rules() } else { Vec::new() };
        rules
            .iter()
            .flat_map(|rule| rule.columns().into_iter().flatten().skip(1))
            .map(|name| name_key(&name))
            .collect()
    }

    pub(super) fn min_count(&self) -> u64 {
        if let &Self::Plan { min_count, .. } = self { min_count } else { 1 }
    }

    /// The column that says whose each row is. New rows may lack it; in a study, visits would then pass for patients.
    pub(super) fn patient_among(
        &self,
        places: &HashMap<String, FileIndex>,
        columns: &[ColumnSpec],
        path: &Path,
    ) -> Result<Option<FileIndex>> {
        let find = |name: &str| places.get(&name_key(name)).copied();
        match self {
            Self::Model { schema, .. } => Ok(schema.patient().and_then(find)),
            Self::Plan { plan, .. } => {
                let lacked = |name: &str| {
                    let likeliest = nearest(name, columns.iter().map(|own| &*own.name)).unwrap_or_default();
                    mistake!(
                        "{} has no column {name:?}, which is the plan's `patient` (the nearest is {likeliest:?}); add it, or give a column that name in a --settings file",
                        path.display()
                    )
                };
                plan.patient.as_deref().map(|name| find(name).ok_or_else(|| lacked(name))).transpose()
            }
        }
    }

    /// One for each of the file's columns.
    pub(super) fn columns(&self, reader: &Reader, input: &Input) -> Result<Vec<ColumnSpec>> {
        let (headings, settings) = (reader.headings(), &LocalSettings::load(input.settings.as_deref())?);
        let is_absent = |name: &&String| !headings.iter().any(|heading| name_key(heading) == name_key(name));
        if let Some(name) = settings.columns.keys().find(is_absent) {
            return Err(mistake!(
                "the settings name a column {name:?} that {} lacks; correct or remove it",
                reader.path().display()
            ));
        }
        let statuses = headings.iter().filter(|heading| heading.trim() == FORM_STATUS).count();
        let inputs = self.inputs();
        let spec = |heading: &String| {
            let own = self.column(heading, settings, input.is_unscreened);
            ColumnSpec {
                is_unique: statuses < 2 || heading.trim() != FORM_STATUS,
                is_an_input: inputs.contains(&name_key(&own.name)),
                ..own
            }
        };
        Ok(headings.iter().map(spec).collect())
    }

    fn column(&self, heading: &str, settings: &LocalSettings, is_unscreened: bool) -> ColumnSpec {
        let renaming = entry(&settings.columns, heading).cloned().unwrap_or_default();
        let name = renaming.name.as_deref().unwrap_or(heading).trim().to_owned();
        let (Self::Plan { never_use, .. } | Self::Model { never_use, .. }) = self;
        let is_withdrawn = never_use.iter().any(|listed| is_either(listed, heading, &name));
        let (declared, is_paired, mut missing, mut not_missing) = match self {
            Self::Plan { plan, .. } => (
                is_withdrawn.then_some(Declared::Skip).or_else(|| plan.declared(&name)),
                plan.partners(&name).next().is_some(),
                spellings(&plan.missing, &name),
                plan.real_labels(&name),
            ),
            Self::Model { columns, .. } => {
                let column =
                    columns.get(&name_key(&name)).filter(|column| column.is_recorded() && !is_withdrawn);
                let declared = column.map_or(Declared::Skip, |column| {
                    column.labels().map_or(Declared::Continuous, |_| Declared::Categorical)
                });
                let (missing, not_missing) = column.map(|column| column.spellings()).unwrap_or_default();
                (Some(declared), false, missing.to_vec(), not_missing.to_vec())
            }
        };
        missing.extend(renaming.missing.iter().map(Spelling::text));
        let is_of_forms = FORMS.contains(&&*name) && !is_unscreened;
        not_missing.extend(is_of_forms.then(String::new));
        let implied = [
            (renaming.rescales(), Declared::Continuous),
            (is_of_forms || !renaming.labels.is_empty(), Declared::Categorical),
        ];
        let declared =
            declared.or(implied.into_iter().find(|&(applies, _)| applies).map(|(_, declared)| declared));
        let has_commas = |column: &&htree_model::Column| {
            column.labels().into_iter().flatten().any(|label| label.contains(','))
        };
        let has_answers = matches!(self, Self::Model { columns, .. } if columns.get(&name_key(&name)).is_some_and(has_commas));
        ColumnSpec {
            is_listed: matches!(self, Self::Plan { plan, .. } if entry(&plan.labels, &name).is_some()),
            name,
            declared,
            is_paired,
            is_an_input: false,
            is_withdrawn,
            has_answers,
            is_unique: true,
            gaps: Gaps::new(&missing, &not_missing),
            renaming,
        }
    }
}
