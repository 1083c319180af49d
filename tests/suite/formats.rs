//! What a release stored must open in every later one. The samples under `formats/` were written by
//! the programs from simulated rows, and hold no key. Add a folder for a new format; never change one.

use std::path::Path;

use htree_tests::Sandbox;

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
    let sandbox = Sandbox::default();
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("formats/1"), &sandbox.path(""));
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
