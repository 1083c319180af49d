//! Writes the samples in `formats/3/stages/` anew, after a stage's format has changed: `cargo run --release --example store_stages`.
//!
//! It runs the stored study from its first sum, and keeps the fit at each step of its regression that has a format of its own. It then
//! asks that study for its regression again, and keeps the fit at each stage before the regression.

use std::error::Error;

use htree_model::{Fit, Learner, Question, Rows, Settings};
use htree_proto::{pack, unpack};
use htree_tests::{Sheet, repository, repository_text};
use serde_json::Value;

const FOLDER: &str = "tests/formats/3/stages/ordinary";
const FURTHER_FOLDER: &str = "tests/formats/3/stages/further";
const START: &str = "000-calling";

fn learner(site: &str) -> Learner {
    let sheet = Sheet::parse(&repository_text(&format!("tests/formats/2/stages/{site}.csv")));
    let cells = sheet.rows.concat().into_iter().map(|cell| cell.parse().unwrap_or(f32::NAN));
    let mut learner = Learner::new(Rows::new(sheet.header.len(), cells.collect()), site).withholding_below(5);
    learner.set_masked(true);
    learner
}

/// The name of the step at which a fit's first `regression` stands.
fn step_of(regression: &Value) -> Option<&'static str> {
    match regression["headcount"]["step"].as_str()? {
        "RollCall" => (regression["chains"]["history"].as_array()?.len() == 2).then_some("chains"),
        "Leverage" => Some("headcount"),
        "Done" if regression["second"]["raked"][0]["step"] == "Measuring" => Some("raking"),
        "Done" => (regression["draws"][0]["state"]["Open"]["steps"] == 1).then_some("fits"),
        _ => None,
    }
}

fn take_sum(fit: &mut Fit, question: &Question, learners: &mut [Learner]) -> Result<(), Box<dyn Error>> {
    let mut total = vec![0.0; fit.answer_len()];
    for learner in learners {
        total.iter_mut().zip(learner.answer(question)?).for_each(|(total, share)| *total += share);
    }
    Ok(fit.absorb(&total)?)
}

/// A `study` that is put together from its results knows no roll, so it measures its columns anew.
fn store_further(study: &Fit, learners: &mut [Learner]) -> Result<(), Box<dyn Error>> {
    let (folder, model) = (repository(FURTHER_FOLDER), study.model().ok_or("the study is not finished")?);
    let settings: Settings = serde_json::from_value(serde_json::to_value(study)?["settings"].take())?;
    let adopted = Fit::finished(model, settings.clone(), study.evaluation().clone());
    let (mut fit, mut last) =
        (adopted.further(model, model.schema().clone(), settings, learners.len())?, String::new());
    let _ = std::fs::remove_dir_all(&folder);
    std::fs::create_dir(&folder)?;
    for sums in 0.. {
        let stored = serde_json::to_value(&fit)?["stage"].take();
        let stored = stored.pointer("/Preparation/0").unwrap_or(&stored);
        let name = stored
            .as_str()
            .or_else(|| Some(stored.as_object()?.keys().next()?))
            .unwrap_or_default()
            .to_lowercase();
        let Some(question) = fit.question().filter(|_| name != "analysing") else { break };
        if std::mem::replace(&mut last, name) != last {
            std::fs::write(folder.join(format!("{sums:03}-{last}")), pack(&fit)?)?;
        }
        take_sum(&mut fit, &question, learners)?;
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = repository(FOLDER);
    for entry in folder.read_dir()?.flatten().filter(|entry| entry.file_name() != START) {
        std::fs::remove_file(entry.path())?;
    }
    let (mut fit, mut learners): (Fit, _) =
        (unpack(&std::fs::read(folder.join(START))?)?, ["a", "b"].map(learner));
    let mut stored = Vec::new();
    for sums in 0.. {
        let Some(question) = fit.question() else { break };
        if let Some(step) = step_of(&serde_json::to_value(&fit)?["stage"]["Analysing"][0])
            .filter(|step| !stored.contains(step))
        {
            std::fs::write(folder.join(format!("{sums:03}-analysing-{step}")), pack(&fit)?)?;
            stored.push(step);
        }
        take_sum(&mut fit, &question, &mut learners)?;
    }
    store_further(&fit, &mut learners)
}
