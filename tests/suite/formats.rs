//! What a release stored must open in every later one. The samples under `formats/` were written by
//! the programs from simulated rows, and hold no key. Add a folder for a new format; never change one.

use std::path::Path;

use htree_tests::{Sandbox, table};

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

fn sample() -> Sandbox {
    sample_of("1")
}

fn sample_of(format: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("formats/{format}")), &sandbox.path(""));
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
fn a_model_file_gives_the_same_guesses() {
    let sandbox = sample();
    sandbox.run("site-agent impute --model a.state/model.safetensors --data a.csv --out out.csv");
    assert_as_expected(&sandbox, "out.csv");
}

#[test]
fn a_model_file_and_its_site_file_give_the_same_guesses() {
    let sandbox = sample_of("2");
    sandbox.run(
        "site-agent impute --model model.safetensors --site site.safetensors --data a.csv --out out.csv",
    );
    assert_as_expected(&sandbox, "out.csv");
}

#[test]
fn a_private_study_gives_the_same_guesses_and_stays_on_the_account() {
    let sandbox = sample_of("2/private");
    sandbox.run("site-agent impute --model a.state/model.safetensors --data a.csv --out out.csv");
    assert_as_expected(&sandbox, "out.csv");
    assert!(
        sandbox.run("site-agent check --data a.csv").stdout.contains("has spent epsilon 8 and delta 1.0e-6")
    );
}

#[test]
fn a_model_from_before_the_disclosure_rule_draws_a_warning_if_it_holds_a_row() {
    for (gaps, is_warned_of) in [(1, true), (100, false)] {
        let (sandbox, impute) =
            (Sandbox::default(), "site-agent impute --model old --data t.csv --out out.csv");
        let rows = table("a,b,c,d", 300, 1, |row, dice| {
            let [a, b, c, d] = [(); 4].map(|()| dice.normal() + if row == 0 { 2.0 } else { 0.0 });
            format!("{a:.2},{b:.2},{c:.2},{}", dice.gappy(f64::from(row < gaps), format!("{d:.2}")))
        });
        // Nothing is withheld from a site's own model, so without its mark it is as those were.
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
    let sandbox = sample();
    sandbox.run("site-agent --data a.csv");
    assert_as_expected(&sandbox, "a.completed.csv");
}

#[test]
fn a_study_folder_shows_its_sites_and_resumes_in_mid_training() {
    let sandbox = sample();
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
    let sandbox = sample();
    for model in ["refitted", "psmvae"] {
        let printed = sandbox.run(&format!(
            "site-agent impute --model {model}.safetensors --data a.csv --out out.csv --draws 3"
        ));
        assert!(printed.stdout.contains("The model has 2 refits"), "{printed:?}");
    }
}

#[test]
fn an_audit_log_is_verified_and_can_be_added_to() {
    let sandbox = sample();
    assert!(sandbox.run("site-agent audit a.state").stdout.contains("whole: 6 entries"));
    sandbox.run("coordinator revoke stored b");
    assert!(sandbox.run("coordinator audit stored").stdout.contains("whole: 9 entries"));
}

#[test]
fn a_later_format_is_refused_by_name() {
    let sandbox = sample();
    let mut model = sandbox.read("a.state/model.safetensors");
    let at = model.windows(10).position(|bytes| bytes == br#"format\":1"#).unwrap();
    model[at + 9] = b'3';
    sandbox.write("later", model).refuses(
        "site-agent impute --model later --data a.csv --out out.csv",
        &["format 3", "newer release"],
    );
}
