//! The plan, `study.toml`.

use std::collections::BTreeMap;
use std::time::Duration;

use htree_model::{
    BaselineTable, ModelSettings, NotAtRandom, Privacy, Regression, Settings, Survival, TrainingSettings,
    Validation,
};
use serde::{Deserialize, Serialize};

/// How long a study may pause unless the plan says, in round deadlines.
const DEADLINES_PER_PAUSE: u32 = 12;
/// So many characters of its id stand for a study without a name.
const SHORT_ID: usize = 8;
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
    /// If given, only these columns are used, and whatever else the plan names.
    pub columns: Option<Vec<String>>,
    /// Columns that are passed through, and never modelled or sent.
    pub skip: Vec<String>,
    /// The column whose value is the same in all of one patient's rows. It is passed through.
    pub patient: Option<String>,
    /// Columns of numbers.
    pub continuous: Vec<String>,
    /// Columns of categories.
    pub categorical: Vec<String>,
    /// Each gold column's surrogate.
    pub gold: BTreeMap<String, String>,
    /// The columns that hold repeated readings, by the name of the true value behind them.
    pub replicates: BTreeMap<String, Vec<String>>,
    /// Further spellings of "missing", by column.
    pub missing: BTreeMap<String, Vec<Spelling>>,
    /// Usual spellings of "missing" that are real categories, by column.
    pub not_missing: BTreeMap<String, Vec<Spelling>>,
    /// The least and the greatest value that may be filled in, by column.
    pub bounds: BTreeMap<String, (Bound, Bound)>,
    /// Categories that have an order, lowest first, by column.
    pub ordinal: BTreeMap<String, Vec<Spelling>>,
    /// All categories, by column, so that no site names its own.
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
    /// Kaplan-Meier curves to estimate across the sites.
    pub survival: Vec<Survival>,
    /// Tables of the patients' characteristics.
    pub table: Vec<BaselineTable>,
    /// How rows were chosen for validation, and how many more to choose.
    pub validation: Validation,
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

/// One side of a column's `[bounds]`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a number, or a column's name in quotes")]
pub enum Bound {
    /// As in `[0, 120]`.
    Number(f64),
    /// As in `[0, "age"]`.
    Column(String),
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

impl Plan {
    /// What the reports call the study: the plan's `name`, or else the start of the `study`'s id.
    pub fn title(&self, study: &str) -> String {
        self.name.clone().unwrap_or_else(|| study.chars().take(SHORT_ID).collect())
    }

    /// The number of its regressions, survival analyses and tables.
    pub fn analysis_count(&self) -> usize {
        self.regression.len() + self.survival.len() + self.table.len()
    }

    /// The fewest sites with which an analysis may begin again after a drop-out. A private one never may, since that would spend its budget twice.
    pub fn fewest_for_analyses(&self) -> Option<usize> {
        self.federation.min_sites.filter(|_| self.privacy.is_none())
    }

    /// The part of the plan that shapes the model.
    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        (settings.seed, settings.model, settings.training) =
            (self.seed, self.model.clone(), self.training.clone());
        settings.privacy = self.privacy;
        settings.regressions.clone_from(&self.regression);
        settings.survival.clone_from(&self.survival);
        settings.tables.clone_from(&self.table);
        settings.validation.clone_from(&self.validation);
        settings.not_at_random.clone_from(&self.not_at_random);
        settings
    }
}
