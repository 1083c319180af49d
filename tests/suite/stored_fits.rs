//! A fit that a release stored at any stage is finished by every later one, without losing its rounds.
//!
//! `formats/2/stages/` holds the rows of two sites, and a folder for each of three small studies of them. A file
//! `SUMS-STAGE` there is the `Fit`, as a checkpoint packs it, after so many sums. `expected.json` is what [`finish`] gave
//! for that study under the release that stored it. `formats/3/stages/` has the stages that format 3 added, of the same rows.

use std::path::{Path, PathBuf};

use htree_model::{Fit, Learner, Place, Rows};
use htree_proto::{pack, unpack};
use htree_tests::{Sheet, repository, repository_text};
use serde_json::{Value, json};

const FOLDER: &str = "tests/formats/2/stages";
const LATER_FOLDER: &str = "tests/formats/3/stages";
const SITES: [&str; 2] = ["a", "b"];
/// How many of the first site's rows are completed and drawn.
const COMPARED_ROWS: u32 = 12;
/// The relative difference that another processor's rounding may have grown to.
const TOLERANCE: f64 = 0.01;
/// How far secret weights and other draws may move an imputation, relatively, and a coefficient.
const TOLERANCE_WITH_WEIGHTS: f64 = 0.06;
const STANDARD_ERRORS: f64 = 2.5;
/// Numbers smaller than this are compared as if they were this large.
const SMALLEST_SCALE: f64 = 0.5;

pub(crate) fn rows(site: &str) -> Rows {
    let sheet = Sheet::parse(&repository_text(&format!("{FOLDER}/{site}.csv")));
    let cells = sheet.rows.concat().into_iter().map(|cell| cell.parse().unwrap_or(f32::NAN));
    Rows::new(sheet.header.len(), cells.collect())
}

/// Finishes a fit that has absorbed so many `sums`, and returns the count of all its sums with its results.
fn finish(mut fit: Fit, mut sums: u16) -> Value {
    let mut learners = SITES.map(|site| Learner::new(rows(site), site).withholding_below(5));
    learners.iter_mut().for_each(|learner| learner.set_masked(true));
    while let Some(question) = fit.question() {
        let mut total = vec![0.0; fit.answer_len()];
        for (site, learner) in (0..).zip(&mut learners) {
            let mut noise_key = [site; 32];
            noise_key[..2].copy_from_slice(&sums.to_le_bytes());
            let answer = match question.cost() {
                Some(_) => question.clipped_sum(learner.rows()).unwrap().with_noise(noise_key, SITES.len()),
                None => learner.answer(&question),
            };
            total.iter_mut().zip(answer.unwrap()).for_each(|(total, share)| *total += share);
        }
        fit.absorb(&total).unwrap();
        sums += 1;
    }
    let (model, rows) = (fit.model().unwrap(), rows("a").select(&Vec::from_iter(0..COMPARED_ROWS), |_| true));
    let completed = model.complete(&rows).unwrap().into_iter().flat_map(|completion| completion.guesses);
    let drawn = model.draw(&rows, Place { draw: 0, first_row: 0, table_rows: rows.len() }).unwrap().concat();
    json!({
        "sums": sums,
        "evaluation": fit.evaluation(),
        "imputed": Vec::from_iter(completed.map(|(_, imputation)| imputation.cell())),
        "drawn": Vec::from_iter(drawn.iter().map(|(_, draw)| draw.cell())),
    })
}

/// Asserts that `found` has all that `expected` has. Sentences may be reworded, so text is not compared.
fn assert_close(found: &Value, expected: &Value, path: &str) {
    match expected {
        Value::Object(fields) => {
            fields.iter().for_each(|(key, field)| assert_close(&found[key], field, &format!("{path}.{key}")));
        }
        Value::Array(elements) => {
            assert_eq!(found.as_array().map(Vec::len), Some(elements.len()), "{path}");
            for (index, element) in elements.iter().enumerate() {
                assert_close(&found[index], element, &format!("{path}[{index}]"));
            }
        }
        Value::Number(number) if number.is_f64() => {
            let (found, expected) = (found.as_f64().expect(path), number.as_f64().unwrap());
            let allowed = TOLERANCE * expected.abs().max(SMALLEST_SCALE);
            assert!((found - expected).abs() <= allowed, "{path}: {found} is not {expected}");
        }
        Value::String(_) => assert!(found.is_string(), "{path}"),
        _ => assert_eq!(found, expected, "{path}"),
    }
}

/// Asserts that `found` is the `expected` study but for its secret weights, which format 2 did not have.
fn assert_alike(found: &Value, expected: &Value, path: &str) {
    let numbers =
        |list: &Value| Vec::from_iter(list.as_array().unwrap().iter().map(|number| number.as_f64().unwrap()));
    assert_eq!(found["evaluation"]["rounds"], expected["evaluation"]["rounds"], "{path}");
    let (imputed, right) = (numbers(&found["imputed"]), numbers(&expected["imputed"]));
    assert_eq!(
        (imputed.len(), numbers(&found["drawn"]).len()),
        (right.len(), numbers(&expected["drawn"]).len()),
        "{path}"
    );
    let is_near = |(found, right): (&f64, &f64)| {
        (found - right).abs() <= TOLERANCE_WITH_WEIGHTS * right.abs().max(1.0 / TOLERANCE_WITH_WEIGHTS)
    };
    assert!(imputed.iter().zip(&right).all(is_near), "{path}: {imputed:?}");
    assert_regressions_alike(found, expected, path);
}

fn assert_regressions_alike(found: &Value, expected: &Value, path: &str) {
    for (nth, analysis) in expected["evaluation"]["regressions"].as_array().unwrap().iter().enumerate() {
        for (term, right) in analysis["pooled"]["coefficients"].as_array().unwrap().iter().enumerate() {
            let found = &found["evaluation"]["regressions"][nth]["pooled"]["coefficients"][term];
            let [estimate, right, error] = [&found["estimate"], &right["estimate"], &right["standard_error"]]
                .map(|number| number.as_f64().expect(path));
            assert!((estimate - right).abs() < STANDARD_ERRORS * error, "{path}: {estimate} is not {right}");
        }
    }
}

/// The stored fits of a study, each with the number of sums that it has absorbed.
pub(crate) fn stored_fits(study: &str) -> Vec<(u16, PathBuf)> {
    let folders = [FOLDER, LATER_FOLDER].map(|folder| repository(folder).join(study));
    let paths =
        folders.into_iter().flat_map(|folder| folder.read_dir()).flatten().map(|entry| entry.unwrap().path());
    let sums = |path: &Path| path.file_name()?.to_str()?.split_once('-')?.0.parse().ok();
    paths.filter_map(|path| Some((sums(&path)?, path))).collect()
}

fn assert_each_stage_finishes(study: &str, stages: usize) {
    let expected =
        serde_json::from_str(&repository_text(&format!("{FOLDER}/{study}/expected.json"))).unwrap();
    let fits = stored_fits(study);
    assert_eq!(fits.len(), stages);
    for (sums, path) in fits {
        let name = path.display().to_string();
        let fit: Fit = unpack(&std::fs::read(path).unwrap()).expect(&name);
        let (losses, takes_weighted_sums) =
            (fit.evaluation().losses.clone(), fit.model().is_none() && fit.evaluation().privacy.is_none());
        let found = finish(fit, sums);
        assert!(
            found["evaluation"]["losses"].as_array().unwrap().starts_with(json!(losses).as_array().unwrap()),
            "{name}"
        );
        (if takes_weighted_sums { assert_alike } else { assert_close })(&found, &expected, &name);
    }
}

#[test]
fn a_study_with_refits_mnar_shifts_and_a_regression_is_finished_from_each_stage() {
    assert_each_stage_finishes("ordinary", 21);
}

#[test]
fn a_search_for_a_network_without_a_mixture_is_finished_from_training_and_from_a_refit() {
    assert_each_stage_finishes("network", 2);
}

#[test]
fn a_private_study_is_finished_from_each_stage() {
    assert_each_stage_finishes("private", 9);
}

#[test]
fn a_further_question_is_answered_alike_from_each_stage() {
    let answer = |(sums, path): (u16, PathBuf)| finish(unpack(&std::fs::read(path).unwrap()).unwrap(), sums);
    let answers = Vec::from_iter(stored_fits("further").into_iter().map(answer));
    let expected =
        serde_json::from_str(&repository_text(&format!("{FOLDER}/ordinary/expected.json"))).unwrap();
    assert_eq!(answers.len(), 6);
    answers.iter().for_each(|found| assert_regressions_alike(found, &expected, "further"));
}

/// A renamed field that has a default would be dropped without an error, and might move no result by much. A regression or a selection model of
/// format 2 is the exception: it starts again, and gains a headcount.
#[test]
fn a_stored_fit_is_written_again_as_it_was() {
    for (_, path) in ["ordinary", "network", "private", "further"].into_iter().flat_map(stored_fits) {
        let stored = std::fs::read(&path).unwrap();
        let is_migrated = path.starts_with(repository(FOLDER))
            && ["-analysing", "-selecting"].iter().any(|stage| path.to_str().unwrap().contains(stage));
        assert_eq!(pack(&unpack::<Fit>(&stored).unwrap()).unwrap() == stored, !is_migrated, "{path:?}");
    }
}
