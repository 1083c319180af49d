//! Writes the samples in `formats/3/stages/` anew, after a stage's format has changed: `cargo run --release --example store_stages`.
//!
//! It runs the stored study from its first sum, and keeps the fit at each step of its regression that has a format of its own.

use std::error::Error;

use htree_model::{Fit, Learner, Rows};
use htree_proto::{pack, unpack};
use htree_tests::{Sheet, repository, repository_text};
use serde_json::Value;

const FOLDER: &str = "tests/formats/3/stages/ordinary";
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
        let mut total = vec![0.0; fit.answer_len()];
        for learner in &mut learners {
            total.iter_mut().zip(learner.answer(&question)?).for_each(|(total, share)| *total += share);
        }
        fit.absorb(&total)?;
    }
    Ok(())
}
