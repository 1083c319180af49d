//! The plan, `study.toml`.

mod checking;
mod in_force;
mod rules;

pub use rules::Bound;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use htree_model::{Family, ModelSettings, NotAtRandom, Privacy, Regression, Settings, TrainingSettings};
use htree_support::{files, mistake};
use serde::{Deserialize, Serialize};

use crate::names::name_key;
use crate::settings_file;

/// How long a study may pause unless the plan says, in round deadlines.
const DEADLINES_PER_PAUSE: u32 = 12;
const SHORT_ID: usize = 8;
/// The key under `[missing]` and `[not_missing]` that holds for all columns.
pub const EVERY_COLUMN: &str = "*";
/// The plan that `coordinator init` writes: every key, commented out.
pub const TEMPLATE: &str = include_str!("study.toml");

/// What a study is to do. Every key is optional.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Plan {
    /// What the reports call the study.
    pub name: Option<String>,
    /// The source of all randomness in training.
    pub seed: u64,
    /// Columns that are passed through, and never modelled or sent.
    pub skip: Vec<String>,
    /// The column whose value is the same in all of one patient's rows. It is passed through.
    pub patient: Option<String>,
    /// Columns of numbers.
    pub continuous: Vec<String>,
    /// Columns of labels.
    pub categorical: Vec<String>,
    /// Each gold column's surrogate.
    pub gold: BTreeMap<String, String>,
    /// Further spellings of "missing", by column.
    pub missing: BTreeMap<String, Vec<Spelling>>,
    /// Usual spellings of "missing" that are real labels, by column.
    pub not_missing: BTreeMap<String, Vec<Spelling>>,
    /// The least and the greatest value that may be filled in, by column.
    pub bounds: BTreeMap<String, (Bound, Bound)>,
    /// Labels that have an order, lowest first, by column.
    pub ordinal: BTreeMap<String, Vec<Spelling>>,
    /// All labels, by column, so that no site names its own.
    pub labels: BTreeMap<String, Vec<Spelling>>,
    /// The condition under which a column has a value at all.
    pub applies: BTreeMap<String, String>,
    /// The formula that gives a column.
    pub derived: BTreeMap<String, String>,
    /// How the missing values differ from the recorded ones, by column.
    pub not_at_random: BTreeMap<String, NotAtRandom>,
    /// Which model, and its sizes.
    pub model: ModelSettings,
    /// How to train.
    pub training: TrainingSettings,
    /// Regressions to fit across the sites.
    pub regression: Vec<Regression>,
    /// The bound on what a site lets out about one patient.
    pub privacy: Option<Privacy>,
    /// Whom to wait for, and how long.
    pub federation: Federation,
}

/// A cell's text. A bare number stands for its digits.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a text or a number")]
pub enum Spelling {
    /// As in `["unknown"]`.
    Text(String),
    /// As in `[999]`.
    Number(f64),
}

impl Spelling {
    /// The text that it stands for.
    pub fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Number(number) => number.to_string(),
        }
    }
}

/// The plan's `[federation]` section. It may change in mid-study.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Federation {
    /// The fewest sites with which a round goes on. Without it, all invited sites.
    pub min_sites: Option<usize>,
    /// How long a round waits for a site.
    pub round_deadline_seconds: f64,
    /// How long a study stays paused before `serve` gives up. Without it, twelve deadlines.
    pub pause_limit_seconds: Option<f64>,
    /// Whether sites mask their shares, so that the coordinator learns only their sum.
    pub secure_aggregation: bool,
}

impl Default for Federation {
    fn default() -> Self {
        Self {
            min_sites: None,
            round_deadline_seconds: 600.0,
            pause_limit_seconds: None,
            secure_aggregation: true,
        }
    }
}

impl Federation {
    /// How long a round waits for a site.
    pub fn deadline(&self) -> Duration {
        Duration::from_secs_f64(self.round_deadline_seconds)
    }

    /// How long a study stays paused.
    pub fn pause_limit(&self) -> Duration {
        self.pause_limit_seconds.map_or(DEADLINES_PER_PAUSE * self.deadline(), Duration::from_secs_f64)
    }
}

fn lists(names: &[String], name: &str) -> bool {
    let key = name_key(name);
    names.iter().any(|listed| name_key(listed) == key)
}

/// What a table keyed by column says about the column `name`.
pub fn entry<'a, T>(table: &'a BTreeMap<String, T>, name: &str) -> Option<&'a T> {
    let key = name_key(name);
    table.iter().find(|(column, _)| name_key(column) == key).map(|(_, value)| value)
}

/// What `[missing]` or `[not_missing]` lists for the column `name`.
pub fn spellings(table: &BTreeMap<String, Vec<Spelling>>, name: &str) -> Vec<String> {
    [table.get(EVERY_COLUMN), entry(table, name)]
        .into_iter()
        .flatten()
        .flatten()
        .map(Spelling::text)
        .collect()
}

/// How a plan says that a column is to be treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Declared {
    /// Listed under `skip`, or named as the `patient`.
    Skip,
    /// Listed under `continuous`, given bounds, or taken for a number by an analysis.
    Continuous,
    /// Listed under `categorical`, `[labels]` or `[ordinal]`.
    Categorical,
}

impl Plan {
    /// Reads a plan file; without one, the defaults.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        path.map_or(Ok(Self::default()), |path| {
            Self::parse(&files::read_text(path)?, &path.display().to_string())
        })
    }

    /// Parses and checks `text`, which came from `origin`.
    pub fn parse(text: &str, origin: &str) -> Result<Self> {
        let plan: Self = settings_file::parse(text, origin)?;
        plan.check().map_err(|(word, problem)| {
            let line =
                text.lines().position(|line| line.split('#').next().is_some_and(|line| line.contains(&word)));
            mistake!(
                "{origin}{}: {problem}",
                line.map_or(String::new(), |line| format!(", line {}", line + 1))
            )
        })?;
        Ok(plan)
    }

    fn skips(&self, name: &str) -> bool {
        lists(&self.skip, name) || lists(self.patient.as_slice(), name)
    }

    fn has_labels(&self, name: &str) -> bool {
        lists(&self.categorical, name) || self.listed_labels(name).is_some()
    }

    /// What the plan says of the column `name`. A pair's columns share their type.
    pub fn declared(&self, name: &str) -> Option<Declared> {
        let analysed =
            || self.regression.iter().flat_map(Regression::numeric_columns).chain(self.not_at_random.keys());
        let own = |name: &str| {
            let continuous = lists(&self.continuous, name) || entry(&self.bounds, name).is_some();
            let listings = [
                (continuous, Declared::Continuous),
                (self.has_labels(name), Declared::Categorical),
                (analysed().any(|own| name_key(own) == name_key(name)), Declared::Continuous),
            ];
            listings.into_iter().find(|&(listed, _)| listed).map(|(_, declared)| declared)
        };
        self.skips(name)
            .then_some(Declared::Skip)
            .or_else(|| own(name))
            .or_else(|| self.partners(name).find_map(own))
    }

    /// Whether a Poisson regression counts in the column `name`; and if that `is_binary`, no other needs it as labels.
    pub(crate) fn counts_in(&self, name: &str, is_binary: bool) -> bool {
        let uses = |families: &[Option<Family>], column: fn(&Regression) -> Option<&String>| {
            let own = self.regression.iter().filter(|own| families.contains(&own.family));
            own.filter_map(column).any(|own| name_key(own) == name_key(name))
        };
        let needs_labels = uses(&[None, Some(Family::Logistic)], |own| Some(&own.outcome))
            || uses(&[Some(Family::Cox)], |own| own.event.as_ref());
        uses(&[Some(Family::Poisson)], |own| Some(&own.outcome)) && !(is_binary && needs_labels)
    }

    /// The columns that `name` is paired with.
    pub fn partners(&self, name: &str) -> impl Iterator<Item = &str> {
        let key = name_key(name);
        let both_ways = self.gold.iter().flat_map(|(gold, surrogate)| [(gold, surrogate), (surrogate, gold)]);
        both_ways.filter(move |(own, _)| name_key(own) == key).map(|(_, partner)| partner.as_str())
    }

    /// Its `name`, or else the start of the `study`'s id.
    pub fn title(&self, study: &str) -> String {
        self.name.clone().unwrap_or_else(|| study.chars().take(SHORT_ID).collect())
    }

    /// The part that shapes the model.
    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        (settings.seed, settings.model, settings.training) =
            (self.seed, self.model.clone(), self.training.clone());
        settings.privacy = self.privacy;
        settings.regressions.clone_from(&self.regression);
        settings.not_at_random.clone_from(&self.not_at_random);
        settings
    }
}
