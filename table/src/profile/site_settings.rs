//! A site's own settings: how its columns, categories and units map to the study's.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Result;
use htree_plan::Spelling;
use htree_plan::settings_file;
use htree_support::{files, mistake};
use serde::Deserialize;

const FACTORS: RangeInclusive<f64> = 1e-12..=1e12;
const OFFSETS: RangeInclusive<f64> = -1e12..=1e12;

/// The file given with `--settings`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "struct LocalSettings")]
pub(crate) struct SiteSettings {
    /// Each column's settings, by its heading in the file.
    pub(crate) columns: BTreeMap<String, ColumnSettings>,
}

/// How one of the site's columns maps to the study's.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "struct Renaming")]
pub(crate) struct ColumnSettings {
    /// The column's name in the study.
    pub(crate) name: Option<String>,
    /// The study's value is `factor` times the file's, plus `offset`.
    pub(crate) factor: f64,
    pub(crate) offset: f64,
    /// The study's category for each of the file's.
    pub(crate) labels: BTreeMap<String, String>,
    /// Further spellings of "missing" in this file.
    pub(crate) missing: Vec<Spelling>,
}

impl Default for ColumnSettings {
    fn default() -> Self {
        Self { name: None, factor: 1.0, offset: 0.0, labels: BTreeMap::new(), missing: Vec::new() }
    }
}

impl ColumnSettings {
    pub(crate) fn rescales(&self) -> bool {
        (self.factor, self.offset) != (1.0, 0.0)
    }
}

impl SiteSettings {
    pub(crate) fn load(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let settings: Self = settings_file::parse(&files::read_text(path)?, &path.display().to_string())?;
        match settings
            .columns
            .iter()
            .find(|(_, column)| !FACTORS.contains(&column.factor) || !OFFSETS.contains(&column.offset))
        {
            Some((name, _)) => Err(mistake!(
                "{}: the factor or offset of {name:?} is out of range; a factor must be positive, and both below 1e12",
                path.display()
            )),
            None => Ok(settings),
        }
    }
}
