//! One privacy account for all of a site's studies, through the real programs.

use htree_tests::{Running, Sandbox, TINY, clinic};

const SHARED: &str = "max_epsilon = 10\nledger = \"ledger.json\"";
const ONE_STUDY: &str = "epsilon 6 and delta 1.0e-6 in 1 private study";

/// A coordinator's folder for a study of this `epsilon`, with the table of the other site, `b`.
fn study(epsilon: u32) -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox
        .write("b.csv", clinic(60, 2))
        .study(&format!("{TINY}[privacy]\nepsilon = {epsilon}"), &["a", "b"]);
    sandbox
}

/// The folder of the site `a`, whose policy is in a folder of its own.
fn hospital(policy: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    std::fs::create_dir(sandbox.path("office")).unwrap();
    sandbox.write("a.csv", clinic(60, 1)).write("office/policy.toml", policy);
    sandbox
}

fn agent(hospital: &Sandbox, study: &Sandbox, state: &str) -> Running {
    hospital.write(&format!("{state}.invite"), study.read("a.invite")).start(&format!(
        "site-agent --data a.csv --invite {state}.invite --state {state} --out {state}.csv --policy office/policy.toml"
    ))
}

/// Runs a whole study, and gives the log of the hospital's agent.
fn take_part(hospital: &Sandbox, study: &Sandbox, state: &str) -> String {
    let [_, _, agent] =
        [study.serve(), study.agent("b"), agent(hospital, study, state)].map(Running::succeeds);
    agent.stderr
}

fn check(state: &str) -> String {
    format!("site-agent check --data a.csv --policy office/policy.toml --state {state}")
}

#[test]
fn of_two_studies_that_have_both_been_joined_only_one_gets_the_budget() {
    let (hospital, studies) = (hospital(SHARED), [study(6), study(6)]);
    let _coordinators = studies.each_ref().map(Sandbox::serve);
    let agents = [agent(&hospital, &studies[0], "first"), agent(&hospital, &studies[1], "second")];
    // No sum is asked for until the other sites come.
    agents.iter().for_each(|agent| agent.logs("the study is "));
    let _peers = studies.each_ref().map(|study| study.agent("b"));
    let ended = agents.map(Running::finish);
    let refused = ended.iter().position(|agent| agent.code == Some(2)).unwrap();
    assert!(
        ended[refused].stderr.contains("`max_epsilon`") && ended[1 - refused].code == Some(0),
        "{ended:#?}"
    );
    assert!(hospital.audit_entries(["first", "second"][refused], "masked share").is_empty());
    assert!(hospital.run(&check("third")).stdout.contains(ONE_STUDY));
    assert!(!hospital.text("office/ledger.json").contains("secret"));
}

#[test]
fn a_second_coordinator_leads_to_one_budget_that_every_account_shows() {
    let (hospital, first, second) = (hospital("max_epsilon = 10"), study(6), study(3));
    let warning = "has `max_epsilon` but no `ledger`";
    assert!(take_part(&hospital, &first, "first").contains(warning));
    assert!(hospital.run(&check("first")).stdout.contains(warning));
    let advice = agent(&hospital, &second, "first").fails(2, &[ONE_STUDY, "First add `ledger"]);
    assert!(!advice.stderr.contains("--state"));

    hospital.write("office/policy.toml", SHARED);
    for _ in 0..2 {
        agent(&hospital, &second, "first").fails(2, &["its own folder with --state", "office/ledger.json"]);
    }
    assert!(!take_part(&hospital, &second, "second").contains(warning));
    let printed = [check("first"), check("third"), "site-agent audit first".into()]
        .map(|line| hospital.run(&line).stdout);
    for text in printed.into_iter().chain([hospital.text("second.report.html")]) {
        assert!(text.contains("has spent epsilon 9 and delta 2.0e-6 in 2 private studies"), "{text}");
    }
    let summary = hospital.run("site-agent audit first --json").stdout;
    assert!(serde_json::from_str::<serde_json::Value>(&summary).is_ok());
}

#[test]
fn spending_is_not_forgotten_when_the_ledger_is_unnamed_changed_moved_or_lost() {
    let (hospital, first, second) = (hospital(SHARED), study(6), study(6));
    take_part(&hospital, &first, "first");
    let _coordinator = second.serve();
    let is_refused = |policy: &str, words: &[&str]| {
        agent(hospital.write("office/policy.toml", format!("max_epsilon = 10\n{policy}")), &second, "second")
            .fails(2, words);
    };
    let rename = |from, to| std::fs::rename(hospital.path(from), hospital.path(to)).unwrap();
    let total = "epsilon 12 and delta 2.0e-6 in 2 private studies";
    is_refused("ledger = 'ledger.json'", &[total]);
    is_refused("", &[total, "keeps to the one that it had"]);
    is_refused("ledger = 'other.json'", &[total]);
    rename("office/other.json", "moved.json");
    is_refused("ledger = 'other.json'", &["other.json is gone", "restore it"]);
    is_refused("ledger = 'fresh.json'", &["other.json is gone"]);
    std::fs::remove_file(hospital.path("office/ledger.json")).unwrap();
    is_refused("ledger = '../moved.json'", &[total]);
    is_refused("ledger = 'absent/ledger.json'", &["a folder that exists"]);
    is_refused("ledger = '../second/ledger.json'", &["is no state folder"]);
    is_refused("ledger = '../first/privacy.json'", &["no shared ledger"]);
}

/// A copy of a folder under `formats/`, less its subfolders.
fn sample(folder: &str, into: &std::path::Path) {
    std::fs::create_dir_all(into).unwrap();
    for entry in htree_tests::repository(&format!("tests/formats/{folder}")).read_dir().unwrap() {
        let entry = entry.unwrap();
        std::fs::copy(entry.path(), into.join(entry.file_name())).unwrap();
    }
}

#[test]
fn a_stored_ledger_still_knows_its_state_folder() {
    let hospital = hospital(SHARED);
    sample("3/ledger/office", &hospital.path("office"));
    sample("3/ledger/first", &hospital.path("first"));
    for state in ["first", "third"] {
        assert!(
            hospital.run(&check(state)).stdout.contains("epsilon 9 and delta 2.0e-6 in 2 private studies")
        );
    }
}

#[test]
fn a_study_that_an_earlier_release_stopped_meets_a_ledger_and_pays_once() {
    let sandbox = Sandbox::default();
    let stored = |name: &str| {
        std::fs::read(htree_tests::repository(&format!("tests/formats/2/private_stopped/{name}"))).unwrap()
    };
    sandbox.study(&String::from_utf8(stored("stored/study.toml")).unwrap(), &["a", "b"]);
    sandbox.write("study/checkpoint", stored("stored/checkpoint"));
    let agents = ["a", "b"].map(|site| {
        std::fs::create_dir(sandbox.path(&format!("{site}.state"))).unwrap();
        for name in [format!("{site}.csv"), format!("{site}.state/privacy.json")] {
            sandbox.write(&name, stored(&name));
        }
        sandbox.write(&format!("{site}.toml"), format!("max_epsilon = 20\nledger = '{site}.json'"));
        let line = format!("site-agent --data {site}.csv --invite {site}.invite --policy {site}.toml");
        // It is killed once it has met the ledger, while it looks for its coordinator.
        let killed = sandbox.start(&line);
        killed.logs("is new");
        drop(killed);
        sandbox.start(&line)
    });
    let coordinator = sandbox.serve();
    drop(agents.map(Running::succeeds));
    coordinator.succeeds();
    assert_eq!(["a.json", "b.json"].map(|ledger| sandbox.text(ledger).matches("\"cost\"").count()), [8, 8]);
}
