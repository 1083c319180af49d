//! A plan's analyses of all kinds, as one list.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::regression::Regression;
use super::survival::Survival;
use super::table::BaselineTable;
use crate::error::Error;

/// One analysis that a plan asks for.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "a plan has few")]
pub(crate) enum PlannedAnalysis {
    Survival(Survival),
    Table(BaselineTable),
    #[serde(untagged)]
    Regression(Regression),
}

impl PlannedAnalysis {
    /// The name of its section in a plan, and its own `name`.
    fn section_and_name(&self) -> (&'static str, Option<&String>) {
        match self {
            Self::Regression(regression) => ("regression", regression.name.as_ref()),
            Self::Survival(survival) => ("survival", survival.name.as_ref()),
            Self::Table(table) => ("table", table.name.as_ref()),
        }
    }

    /// What the results call it, if so many analyses of its kind come `before` it.
    pub(crate) fn name(&self, before: usize) -> String {
        let (section, name) = self.section_and_name();
        name.cloned().unwrap_or_else(|| format!("{section} {}", before + 1))
    }

    fn check(&self, is_private: bool) -> Result<(), Error> {
        let (section, unsupported) = (self.section_and_name().0, |key: &str, what: &str| {
            Err(Error::Unusable(format!("`{key}` {what} cannot be used with [privacy]; remove one of them")))
        });
        match self {
            Self::Regression(regression) => match regression.key_without_privacy().filter(|_| is_private) {
                Some(key) => unsupported(key, "in a regression"),
                None => regression.check(),
            },
            _ if is_private => unsupported(section, "sections"),
            Self::Survival(survival) => survival.check(),
            Self::Table(table) => table.check(),
        }
    }

    /// Checks all that can be checked of some `analyses` without knowing the columns.
    pub(super) fn check_all(analyses: &[Self], is_private: bool) -> Result<(), Error> {
        let mut names = BTreeSet::new();
        for of_a_kind in analyses.chunk_by(|a, b| a.section_and_name().0 == b.section_and_name().0) {
            for (before, analysis) in of_a_kind.iter().enumerate() {
                analysis.check(is_private)?;
                let name = analysis.name(before);
                if name.trim().is_empty() || !names.insert(name.clone()) {
                    return Err(Error::Unusable(format!(
                        "`name` {name:?} is empty, or belongs to two analyses; give each its own"
                    )));
                }
            }
        }
        Ok(())
    }
}
