//! What is known about a table's columns before its cells are seen.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::Result;
use htree_model::Schema;
use htree_plan::names::{label_key, name_key, nearest};
use htree_plan::{Declared, Plan, Spelling, entry, spellings};
use htree_support::mistake;

use super::site_settings::{ColumnSettings, SiteSettings};
use crate::read::number::is_number;
use crate::read::{Conventions, MissingCodes, Reader, TableIndex, ValueLabel};

/// REDCap gives this heading to a column of each form.
pub(crate) const FORM_STATUS: &str = "Complete?";
/// REDCap's column that says which form a row belongs to, as it names it and as it titles it. It is blank in a patient's first row.
pub(crate) const FORMS: [&str; 2] = ["redcap_repeat_instrument", "Repeat Instrument"];

/// What is known about one column.
pub(crate) struct ColumnSpec {
    /// Its name in the study.
    pub(crate) name: String,
    pub(crate) declared: Option<Declared>,
    pub(crate) is_paired: bool,
    /// Whether the plan lists all its categories, so that none is named.
    pub(crate) is_listed: bool,
    /// Whether one of the plan's rules rests on it.
    pub(crate) is_an_input: bool,
    /// Whether it is the time of one of the plan's Cox regressions.
    pub(crate) is_a_survival_time: bool,
    /// The plan's bounds, in the study's unit.
    pub(crate) bounds: Option<(f64, f64)>,
    /// Whether the policy forbids any use of it.
    pub(crate) is_withdrawn: bool,
    /// Whether its cells are never rewritten as numbers, because their commas part answers.
    pub(crate) has_answers: bool,
    /// Whether no other column has its name.
    pub(crate) is_unique: bool,
    /// Whether a cell that is no number under the column's mark is tried under the other, and else counts as missing.
    pub(crate) is_lenient: bool,
    pub(crate) conventions: Conventions,
    pub(crate) missing_codes: MissingCodes,
    pub(crate) settings: ColumnSettings,
}

/// What is known about a table before its cells are seen: a plan, or the schema of a model.
pub struct TableSpec<'a> {
    basis: Basis<'a>,
    never_use: &'a [String],
    min_count: u64,
}

enum Basis<'a> {
    Plan {
        plan: &'a Plan,
    },
    /// The schema's `columns` are listed by the keys of their names.
    Model {
        schema: &'a Schema,
        columns: HashMap<String, &'a htree_model::Column>,
    },
}

/// Whether `listed` is a column's heading in the file, or its name in the study.
pub(crate) fn is_either(listed: &str, heading: &str, name: &str) -> bool {
    [heading, name].map(name_key).contains(&name_key(listed))
}

/// Adds the label of each code among the `spellings`, and the code of each label, since a user may know a value by either.
fn add_labels(spellings: &mut Vec<String>, labels: &[ValueLabel]) {
    let pairs = Vec::from_iter(labels.iter().filter_map(|named| Some([&named.code, named.label.as_ref()?])));
    let is_listed = |text: &&String| spellings.iter().any(|spelling| label_key(spelling) == label_key(text));
    // Where labels are other numbers than their codes, a number could mean either.
    if !pairs.iter().any(|[code, label]| code != label && is_number(label)) {
        let both =
            Vec::from_iter(pairs.into_iter().filter(|pair| pair.iter().any(is_listed)).flatten().cloned());
        spellings.extend(both);
    }
}

impl<'a> TableSpec<'a> {
    /// For training. The types that the `plan` leaves open are inferred from the cells.
    pub fn of_plan(plan: &'a Plan) -> Self {
        Self { basis: Basis::Plan { plan }, never_use: &[], min_count: 1 }
    }

    /// For applying a model. Its `schema` fixes the types of its columns, and all others are passed through.
    pub fn of_model(schema: &'a Schema) -> Self {
        let columns = schema.columns().iter().map(|column| (name_key(column.name()), column)).collect();
        Self { basis: Basis::Model { schema, columns }, never_use: &[], min_count: 1 }
    }

    /// Passes the columns with these `names` through, whatever the plan or the model says.
    #[must_use]
    pub fn never_using(self, names: &'a [String]) -> Self {
        Self { never_use: names, ..self }
    }

    /// Counts the patients behind each category up to `min_count`, so that rarer ones can be withheld.
    #[must_use]
    pub fn counting_to(self, min_count: u64) -> Self {
        Self { min_count, ..self }
    }

    /// The keys of the columns that the plan's rules rest on.
    fn inputs(&self) -> HashSet<String> {
        let rules = if let Basis::Plan { plan } = self.basis { plan.rules() } else { Vec::new() };
        rules
            .iter()
            .flat_map(|rule| rule.columns().into_iter().flatten().skip(1))
            .map(|name| name_key(&name))
            .collect()
    }

    fn lists_labels(&self, name: &str) -> bool {
        matches!(self.basis, Basis::Plan { plan } if plan.listed_labels(name).is_some())
    }

    /// The latest conventions that a table may be read by.
    pub(crate) fn conventions(&self) -> Conventions {
        match self.basis {
            Basis::Plan { .. } => Conventions::Current,
            Basis::Model { schema, .. } => Conventions::of(schema),
        }
    }

    pub(crate) fn min_count(&self) -> u64 {
        self.min_count
    }

    /// The column that says whose each row is. New rows may lack it; in a study, visits would then pass for patients.
    pub(crate) fn patient_among(
        &self,
        places: &HashMap<String, TableIndex>,
        columns: &[ColumnSpec],
        source: &str,
    ) -> Result<Option<TableIndex>> {
        let find = |name: &str| places.get(&name_key(name)).copied();
        match &self.basis {
            Basis::Model { schema, .. } => Ok(schema.patient().and_then(find)),
            Basis::Plan { plan } => {
                let lacked = |name: &str| {
                    let likeliest =
                        nearest(name, columns.iter().map(|column| &*column.name)).unwrap_or_default();
                    mistake!(
                        "{source} has no column {name:?}, which is the plan's `patient` (the nearest is {likeliest:?}); add it, or give a column that name in a --settings file"
                    )
                };
                plan.patient.as_deref().map(|name| find(name).ok_or_else(|| lacked(name))).transpose()
            }
        }
    }

    /// What is known about each of the table's columns, given the file of the site's `settings`.
    pub(crate) fn columns(&self, reader: &Reader, settings: Option<&Path>) -> Result<Vec<ColumnSpec>> {
        let (headings, settings) = (reader.headings(), &SiteSettings::load(settings)?);
        let is_absent = |name: &&String| !headings.iter().any(|heading| name_key(heading) == name_key(name));
        if let Some(name) = settings.columns.keys().find(is_absent) {
            return Err(mistake!(
                "the settings name a column {name:?} that {} lacks; correct or remove it",
                reader.name()
            ));
        }
        let statuses = headings.iter().filter(|heading| heading.trim() == FORM_STATUS).count();
        let inputs = self.inputs();
        let spec = |(index, heading): (usize, &String)| {
            let column = self.column(
                (heading, reader.outline().labels_of(TableIndex(index))),
                settings,
                reader.conventions(),
            );
            ColumnSpec {
                is_unique: statuses < 2 || heading.trim() != FORM_STATUS,
                is_lenient: reader.is_lenient(),
                // A lenient table offers no category that the plan's order of them might lack.
                is_listed: column.is_listed || reader.is_lenient() && self.lists_labels(&column.name),
                is_an_input: inputs.contains(&name_key(&column.name)),
                ..column
            }
        };
        Ok(headings.iter().enumerate().map(spec).collect())
    }

    fn column(
        &self,
        (heading, labels): (&str, &[ValueLabel]),
        site_settings: &SiteSettings,
        conventions: Conventions,
    ) -> ColumnSpec {
        let column_settings = entry(&site_settings.columns, heading).cloned().unwrap_or_default();
        let name = column_settings.name.as_deref().unwrap_or(heading).trim().to_owned();
        let is_withdrawn = self.never_use.iter().any(|listed| is_either(listed, heading, &name));
        let (declared, is_paired, mut missing, mut not_missing) = match &self.basis {
            Basis::Plan { plan } => (
                is_withdrawn.then_some(Declared::Skip).or_else(|| plan.declared(&name)),
                plan.partners(&name).next().is_some(),
                spellings(&plan.missing, &name),
                plan.real_labels(&name),
            ),
            Basis::Model { columns, .. } => {
                let column =
                    columns.get(&name_key(&name)).filter(|column| column.is_recorded() && !is_withdrawn);
                let declared = column.map_or(Declared::Skip, |column| {
                    column.labels().map_or(Declared::Continuous, |_| Declared::Categorical)
                });
                let (missing, not_missing) = column.map(|column| column.spellings()).unwrap_or_default();
                (Some(declared), false, missing.to_vec(), not_missing.to_vec())
            }
        };
        missing.extend(column_settings.missing.iter().map(Spelling::text));
        if conventions.is_current() {
            add_labels(&mut missing, labels);
        }
        let is_of_forms = FORMS.contains(&&*name) && !conventions.is_unscreened();
        not_missing.extend(is_of_forms.then(String::new));
        let implied = [
            (column_settings.rescales(), Declared::Continuous),
            (is_of_forms || !column_settings.labels.is_empty(), Declared::Categorical),
        ];
        let declared =
            declared.or(implied.into_iter().find(|&(applies, _)| applies).map(|(_, declared)| declared));
        let has_commas = |column: &&htree_model::Column| {
            column.labels().into_iter().flatten().any(|label| label.contains(','))
        };
        let has_answers = matches!(&self.basis, Basis::Model { columns, .. } if columns.get(&name_key(&name)).is_some_and(has_commas));
        let plan = if let Basis::Plan { plan } = self.basis { Some(plan) } else { None };
        ColumnSpec {
            is_listed: plan.is_some_and(|plan| entry(&plan.labels, &name).is_some()),
            is_a_survival_time: plan.is_some_and(|plan| plan.is_a_survival_time(&name)),
            bounds: plan.map(|plan| plan.range(&name)),
            name,
            declared,
            is_paired,
            is_an_input: false,
            is_withdrawn,
            has_answers,
            is_unique: true,
            is_lenient: false,
            conventions,
            missing_codes: MissingCodes::new(&missing, &not_missing, conventions),
            settings: column_settings,
        }
    }
}
