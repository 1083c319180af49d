//! What a release stored must open in every later one. The samples under `formats/` were written by
//! the programs from simulated rows, and hold no key; a ledger's secret is all zeros. Add samples; never change one.
//!
//! `2/visits` is a study with `patient`, rules, refits and a regression: stopped in training, stopped in its regression,
//! and finished. `2/private_stopped` is a private study whose site `b` has answered a question that `a` has not.

use std::path::Path;

use htree_coordinator::rounds::StudyRecord;
use htree_proto::unpack;
use htree_tests::{Running, Sandbox, table};
use serde_json::Value;

use crate::tables::exports::with_percentages;

fn copy(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy(&entry.path(), &target)
        } else {
            _ = std::fs::copy(entry.path(), target).unwrap()
        }
    }
}

/// A sandbox that holds a copy of a folder under `formats/`.
fn sample(folder: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("formats/{folder}")), &sandbox.path(""));
    sandbox
}

#[track_caller]
fn assert_as_expected(sandbox: &Sandbox, completed: &str) {
    let (found, expected) = (sandbox.sheet(completed), sandbox.sheet("expected.csv"));
    assert_eq!(found.column("sex"), expected.column("sex"));
    for name in ["height", "weight"] {
        // Another processor may round the last digit the other way.
        assert!(
            found
                .numbers(name)
                .iter()
                .zip(expected.numbers(name))
                .all(|(found, expected)| (found - expected).abs() < 0.11)
        );
    }
}

#[test]
fn a_model_file_gives_the_same_imputations() {
    let sandbox = sample("1");
    sandbox.run("site-agent impute --model a.state/model.safetensors --data a.csv --out out.csv");
    assert_as_expected(&sandbox, "out.csv");
}

#[test]
fn a_model_file_and_its_site_file_give_the_same_imputations() {
    let sandbox = sample("2");
    sandbox.run(
        "site-agent impute --model model.safetensors --site site.safetensors --data a.csv --out out.csv",
    );
    assert_as_expected(&sandbox, "out.csv");
}

#[test]
fn a_model_file_that_notes_unnamed_categories_gives_the_same_imputations() {
    let sandbox = sample("3/unnamed");
    sandbox.run("site-agent impute --model model.safetensors --data a.csv --out out.csv");
    assert_as_expected(&sandbox, "out.csv");
}

#[test]
fn a_site_file_with_forests_and_twins_gives_the_same_imputations_and_draws() {
    let sandbox = sample("3/twins");
    let impute = "site-agent impute --model model.safetensors --site site.safetensors --data a.csv";
    sandbox.run(&format!("{impute} --out out.csv"));
    assert_nearly(&sandbox, "out.csv", "expected.csv");
    sandbox.run(&format!("{impute} --out out.csv --draws 2"));
    assert_nearly(&sandbox, "out.csv", "draws.csv");
}

#[test]
fn a_private_study_gives_the_same_imputations_and_stays_on_the_account() {
    let sandbox = sample("2/private");
    sandbox.run("site-agent impute --model a.state/model.safetensors --data a.csv --out out.csv");
    assert_as_expected(&sandbox, "out.csv");
    assert!(
        sandbox.run("site-agent check --data a.csv").stdout.contains("has spent epsilon 8 and delta 1.0e-6")
    );
}

#[test]
fn a_model_from_before_the_disclosure_rule_draws_a_warning_if_it_holds_a_row() {
    for (missing, is_warned_of) in [(1, true), (100, false)] {
        let (sandbox, impute) =
            (Sandbox::default(), "site-agent impute --model old --data t.csv --out out.csv");
        let rows = table("a,b,c,d", 300, 1, |row, dice| {
            let [a, b, c, d] = [(); 4].map(|()| dice.normal() + if row == 0 { 2.0 } else { 0.0 });
            format!("{a:.2},{b:.2},{c:.2},{}", dice.or_missing(f64::from(row < missing), format!("{d:.2}")))
        });
        // Nothing is withheld from a site's own model, so without its mark it is like a model from before the rule.
        sandbox.write("t.csv", rows).write("plan.toml", "[training]\nrounds = 1");
        sandbox.run("site-agent --data t.csv --alone --plan plan.toml");
        let mut model = sandbox.read("t.alone/model.safetensors");
        let mark = model.windows(11).position(|bytes| bytes == b"is_screened").unwrap();
        model[mark] = b'_';
        assert_eq!(sandbox.write("old", model).run(impute).stdout.contains("may hold the row"), is_warned_of);
    }
}

#[test]
fn a_site_state_completes_its_table_even_after_its_certificate_has_expired() {
    let sandbox = sample("1");
    sandbox.run("site-agent --data a.csv");
    assert_as_expected(&sandbox, "a.completed.csv");
}

#[test]
fn a_study_folder_shows_its_sites_and_resumes_in_mid_training() {
    let sandbox = sample("1");
    assert!(sandbox.run("coordinator status stored").stdout.contains("b: enrolled; certificate valid until"));
    std::fs::remove_dir_all(sandbox.path("a.state")).unwrap();
    sandbox.study(&sandbox.text("stored/study.toml"), &["a", "b"]);
    let agents = ["a", "b"]
        .map(|site| sandbox.write("study/checkpoint", sandbox.read("stored/checkpoint")).agent(site));
    assert!(!sandbox.run("coordinator serve study").stderr.contains("enrolling"));
    agents.into_iter().for_each(|agent| drop(agent.succeeds()));
    sandbox.sheet("b.completed.csv").assert_completes(&sandbox.sheet("b.csv"), |_, cell| cell.is_empty());
    assert_eq!(sandbox.status()["round"], 300);
}

#[test]
fn a_model_file_keeps_its_refits() {
    let sandbox = sample("1");
    for model in ["refitted", "psmvae"] {
        let printed = sandbox.run(&format!(
            "site-agent impute --model {model}.safetensors --data a.csv --out out.csv --draws 3"
        ));
        assert!(printed.stdout.contains("The model has 2 refits"), "{printed:?}");
    }
}

#[test]
fn an_audit_log_is_verified_and_can_be_added_to() {
    let sandbox = sample("1");
    assert!(sandbox.run("site-agent audit a.state").stdout.contains("whole: 6 entries"));
    sandbox.run("coordinator revoke stored b");
    assert!(sandbox.run("coordinator audit stored").stdout.contains("whole: 9 entries"));
}

#[test]
fn a_later_format_is_refused_by_name() {
    let sandbox = sample("1");
    let mut model = sandbox.read("a.state/model.safetensors");
    let offset = model.windows(10).position(|bytes| bytes == br#"format\":1"#).unwrap();
    model[offset + 9] = b'4';
    sandbox.write("later", model).refuses(
        "site-agent impute --model later --data a.csv --out out.csv",
        &["format 4", "newer release"],
    );
}

/// Asserts that a table has the `expected` text, but for what another processor's rounding does to its numbers.
#[track_caller]
fn assert_nearly(sandbox: &Sandbox, found: &str, expected: &str) {
    let (found, expected) = (sandbox.sheet(found), sandbox.sheet(expected));
    assert_eq!(found.rows.len(), expected.rows.len());
    for name in &expected.header {
        for (found, expected) in found.column(name).into_iter().zip(expected.column(name)) {
            let decimals = expected.split_once('.').map_or(0, |(_, digits)| digits.len());
            let is_near = match (found.parse::<f64>(), expected.parse::<f64>()) {
                (Ok(found), Ok(expected)) => {
                    (found - expected).abs() <= 1.1 * 0.1f64.powi(decimals as i32) + 0.002 * expected.abs()
                }
                _ => found == expected,
            };
            assert!(is_near, "{name}: {found} is not {expected}");
        }
    }
}

/// Finishes the study of `a` and `b` from a `checkpoint`. The samples hold no key, so both sites enrol with a new
/// authority, but keep all else that they remember of the study.
fn finish(sandbox: &Sandbox, checkpoint: &str) {
    sandbox.study(&sandbox.text("stored/study.toml"), &["a", "b"]);
    sandbox.write("study/checkpoint", sandbox.read(checkpoint));
    let agents = ["a", "b"].map(|site| {
        let name = format!("{site}.state/state.json");
        let mut state = sandbox.json(&name);
        state["enrolment"] = Value::Null;
        sandbox.write(&name, state.to_string()).agent(site)
    });
    let coordinator = sandbox.serve();
    drop(agents.map(Running::succeeds));
    coordinator.succeeds();
}

/// Asserts that a study of `2/visits` has ended in the model that its release made, which that release's site file therefore fits. The
/// site's own stage is today's, so its completed table is only close to the release's.
#[track_caller]
fn assert_is_the_finished_model(sandbox: &Sandbox) {
    let files = "--model a.state/model.safetensors --site finished/site.safetensors";
    sandbox.run(&format!("site-agent impute {files} --data a.csv --out again.csv"));
    assert_nearly(sandbox, "again.csv", "expected/completed.csv");
    let [found, expected] =
        ["a.completed.csv", "expected/completed.csv"].map(|name| sandbox.sheet(name).numbers("height"));
    assert!(found.iter().zip(expected).all(|(found, expected)| (found / expected - 1.0).abs() < 0.05));
}

#[test]
fn a_model_with_refits_rules_and_patients_gives_the_same_imputations_and_draws() {
    let sandbox = sample("2/visits");
    let impute = "site-agent impute --model finished/model.safetensors --data a.csv";
    sandbox.run(&format!("{impute} --out completed.csv"));
    assert_nearly(&sandbox, "completed.csv", "expected/completed.csv");
    sandbox.run(&format!("{impute} --out draws.csv --draws 2"));
    assert_nearly(&sandbox, "draws.csv", "expected/draws.csv");
}

#[test]
fn the_state_of_a_finished_site_still_holds_its_regression() {
    let sandbox = sample("2/visits");
    // With an expired certificate the agent does not look for its coordinator.
    let mut state = sandbox.json("finished/state.json");
    state["enrolment"] = sample("1").json("a.state/state.json")["enrolment"].take();
    sandbox.write("finished/state.json", state.to_string()).run("site-agent --data a.csv --state finished");
    assert_nearly(&sandbox, "a.completed.csv", "expected/completed.csv");
    assert_nearly(&sandbox, "a.regressions.csv", "expected/regressions.csv");
    assert!(
        sandbox.read("finished/site.safetensors") == sample("2/visits").read("finished/site.safetensors")
    );
}

/// Format 2 had no secret weights and no headcount, so its regression is fitted anew, and agrees only within its error.
#[test]
fn a_study_is_finished_from_training_and_from_its_regression_without_a_round_repeated() {
    for checkpoint in ["stored/checkpoint", "regressions.checkpoint"] {
        let sandbox = sample("2/visits");
        let stored = sandbox.read(checkpoint);
        let record: StudyRecord = unpack(stored.splitn(2, |&byte| byte == b'\n').nth(1).unwrap()).unwrap();
        let losses = serde_json::to_value(&record).unwrap()["fit"]["evaluation"]["losses"].take();
        finish(&sandbox, checkpoint);
        let (losses, evaluation) = (losses.as_array().unwrap(), sandbox.json("study/evaluation.json"));
        assert!(!losses.is_empty() && evaluation["losses"].as_array().unwrap().starts_with(losses));
        assert_eq!(sandbox.sheet("a.completed.csv").rows.len(), sandbox.sheet("a.csv").rows.len());
        if checkpoint == "regressions.checkpoint" {
            assert_is_the_finished_model(&sandbox);
        }
        let [found, expected] =
            ["study", "expected"].map(|folder| sandbox.sheet(&format!("{folder}/regressions.csv")));
        // The fit that checks the pooled one has come since, and its lines follow the others.
        assert!(found.column("term").starts_with(&expected.column("term")));
        let [found, expected] = [found, expected]
            .map(|sheet| sheet.numbers("estimate").into_iter().zip(sheet.numbers("standard_error")));
        for ((found, found_error), (expected, error)) in found.zip(expected) {
            assert!((found - expected).abs() < 2.5 * found_error.hypot(error), "{found} is not {expected}");
        }
        assert!(sandbox.run("site-agent audit a.state").stdout.contains("whole: "));
    }
}

/// Release 0.2 read a cell that is shown as 48% as 0.48.
#[test]
fn a_released_model_and_a_stopped_study_go_on_reading_percentages_as_they_did() {
    let sandbox = sample("2/visits");
    sandbox.write("a.csv", with_percentages(&sandbox.sheet("a.csv"), "height"));
    sandbox.run("site-agent impute --model finished/model.safetensors --data a.csv --out completed.csv");
    assert_nearly(&sandbox, "completed.csv", "expected/completed.csv");
    finish(&sandbox, "regressions.checkpoint");
    assert_is_the_finished_model(&sandbox);
}

#[test]
fn a_stopped_study_shows_its_sites_and_its_logs_can_be_added_to() {
    let sandbox = sample("2/visits");
    let status = sandbox.run("coordinator status stored").stdout;
    assert!(status.contains("a: enrolled") && status.contains("b: enrolled"), "{status}");
    assert!(sandbox.run("site-agent audit a.state").stdout.contains("whole: 15 entries"));
    sandbox.run("coordinator revoke stored b");
    assert!(sandbox.run("coordinator audit stored").stdout.contains("whole: 32 entries"));
}

#[test]
fn a_study_that_a_release_began_can_be_asked_questions() {
    let sandbox = sample("2/visits");
    finish(&sandbox, "regressions.checkpoint");
    sandbox
        .write("any.toml", "approve = 'any'")
        .write("review.toml", "[[regression]]\noutcome = 'sbp'\nterms = ['bmi']");
    sandbox.run("coordinator ask study review.toml");
    let coordinator = sandbox.serve();
    drop(
        ["a", "b"]
            .map(|site| sandbox.start(&format!("site-agent --data {site}.csv --policy any.toml")))
            .map(Running::succeeds),
    );
    assert!(!coordinator.succeeds().stderr.contains("has changed"));
    assert!(sandbox.sheet("a.answers/review/regressions.csv").numbers("standard_error")[1] > 0.0);
}

/// The ledger knows a question by its bytes and a table by its digest. If either changed, `b` would pay twice or refuse.
#[test]
fn a_private_study_is_finished_without_paying_for_a_question_twice() {
    let sandbox = sample("2/private_stopped");
    finish(&sandbox, "stored/checkpoint");
    let answers =
        |site: &str| sandbox.text(&format!("{site}.state/privacy.json")).matches("\"cost\"").count();
    assert_eq!(["a", "b"].map(answers), [8, 8]);
    // Later noise follows from the sites' exact sums, and so from the processor. These figures come before it.
    let (found, expected) = (sandbox.json("study/evaluation.json"), sandbox.json("expected/evaluation.json"));
    assert_eq!((&found["rows"], &found["gaps"]), (&expected["rows"], &expected["gaps"]));
    assert!((found["privacy"]["epsilon"].as_f64().unwrap() - 20.0).abs() < 1e-3);
    sandbox.sheet("a.completed.csv").assert_completes(&sandbox.sheet("a.csv"), |_, cell| cell.is_empty());
}
