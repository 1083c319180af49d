//! A study that is trained once, and whose questions and model then serve every replicate.
//!
//! That saves time, and it helps the reader: neighbours are summed on one scale and at the same parameters, so there is nothing to undo.

use htree_model::{Addition, Fit, Phase, Question, Regression, Schema, Settings};
use serde_json::{Value, json};

use crate::patients::{SITES, Tables};
use crate::sites::{Protection, Sites};

/// Rubin's rules need two imputations.
pub(crate) const FEWEST_DRAWS: usize = 2;
/// These only make a regression's questions larger and slower.
pub(crate) const UNUSED_BY_REGRESSIONS: &[Addition] =
    &[Addition::Shapes, Addition::Filling, Addition::Mixture];

/// A study with the least training, since the rule does not cover the network's rounds. It does without a site's adaptation, which
/// sends nothing, and without the `unused` additions.
pub(crate) fn quick_fit(
    schema: Schema,
    regressions: Vec<Regression>,
    draws: usize,
    unused: &[Addition],
) -> Fit {
    let mut settings = Settings::default();
    settings.model.without = [&[Addition::Adaptation], unused].concat();
    (settings.model.width, settings.model.latent, settings.regressions) = (Some(4), Some(2), regressions);
    let training = &mut settings.training;
    (training.rounds, training.local_steps, training.refits) = (Some(1), Some(1), Some(draws as u32));
    Fit::new(schema, settings, SITES).unwrap()
}

/// A question of training, without its roll.
pub(crate) struct StoredQuestion {
    /// The name of the request in the protocol.
    pub(crate) kind: String,
    text: String,
}

impl StoredQuestion {
    fn new(mut question: Value) -> Self {
        question.as_object_mut().unwrap().remove("roll");
        let task = &question["task"];
        let kind = task.as_str().unwrap_or_else(|| task.as_object().unwrap().keys().next().unwrap());
        Self { kind: kind.to_owned(), text: question.to_string() }
    }

    pub(crate) fn edited(&self, edit: impl FnOnce(&mut Value)) -> Self {
        let mut question = serde_json::from_str(&self.text).unwrap();
        edit(&mut question);
        Self::new(question)
    }

    /// The question for the sites of this `roll`.
    pub(crate) fn after(&self, roll: &Value) -> Question {
        serde_json::from_str(&format!("{{\"roll\":{roll},{}", &self.text[1..])).unwrap()
    }
}

pub(crate) struct Pilot {
    /// The study before its first sum.
    pub(crate) start: Fit,
    /// Its questions up to the regressions, but for the roll call, the network's rounds and the check for missing values.
    pub(crate) questions: Vec<StoredQuestion>,
    /// For each regression, the trained study that has only that one left to fit.
    pub(crate) analyses: Vec<Fit>,
}

/// Gives these columns of a stored fit or question a unit of 1 and the stated mean, so that sums keep the rounding of the data.
fn with_means(mut stored: Value, means: &[(usize, f64)]) -> Value {
    for &(column, mean) in means {
        let scale = &mut stored["draft"]["schema"]["columns"][column]["kind"]["continuous"];
        for (key, value) in [("mean", json!(mean)), ("centre", json!(mean)), ("spread", json!(1.0))] {
            scale[key] = value;
        }
        scale["knee"] = Value::Null;
    }
    stored
}

impl Pilot {
    /// Trains on the `tables`. `means` holds the columns whose scale is fixed, each with its mean.
    pub(crate) fn new<const WIDTH: usize>(
        start: Fit,
        tables: &Tables<WIDTH>,
        means: &[(usize, f64)],
    ) -> Self {
        let (mut fit, mut sites, mut questions) =
            (start.clone(), Sites::new(tables, Protection::Weights), Vec::new());
        while fit.progress().phase != Phase::Regressions || json!(fit)["stage"]["Analysing"].is_null() {
            let (question, _) = sites.step(&mut fit).unwrap();
            questions.push(StoredQuestion::new(with_means(json!(question), means)));
        }
        questions.retain(|question| !["RollCall", "Train", "MissingCheck"].contains(&question.kind.as_str()));
        let trained = with_means(json!(fit), means);
        let alone = |regression: &Value| {
            let mut stored = trained.clone();
            stored["stage"]["Analysing"] = json!([regression]);
            serde_json::from_value(stored).unwrap()
        };
        Self {
            start,
            questions,
            analyses: trained["stage"]["Analysing"].as_array().unwrap().iter().map(alone).collect(),
        }
    }

    /// Calls the roll of these `sites`, as a study of their tables would.
    pub(crate) fn roll(&self, sites: &mut Sites) -> Value {
        let mut fit = self.start.clone();
        sites.step(&mut fit);
        json!(fit.question())["roll"].take()
    }
}
