//! Real coordinators and agents after their study: approvals, late sites, drop-outs, next studies and kills.

use std::time::Duration;

use htree_tests::{Dice, Proxy, QUICK, Running, Sandbox, clinic, eventually, http, reserve_port};
use serde_json::Value;

const STAY: &str = "coordinator serve study --stay";
const ASK: &str = "coordinator ask study review.toml";
const WEIGHT: &str = "[[regression]]\noutcome = 'weight'\nterms = ['height']\n";
const ANSWER: &str = "answers/review/regressions.csv";

/// Tables for `a`, `b` and `c`, a question, a policy that approves any, and a study of these `sites`. Also returns its port.
fn consortium(plan: &str, sites: &[&str]) -> (Sandbox, u16) {
    let sandbox = Sandbox::default();
    (1..)
        .zip(["a", "b", "c"])
        .for_each(|(seed, site)| _ = sandbox.write(&format!("{site}.csv"), clinic(100, seed)));
    let port = sandbox.write("review.toml", WEIGHT).write("any.toml", "approve = 'any'").study(plan, sites);
    (sandbox, port)
}

/// A study that `a` and `b` have finished. No program is running.
fn finished(plan: &str) -> Sandbox {
    let (sandbox, _) = consortium(plan, &["a", "b"]);
    drop([sandbox.serve(), sandbox.agent("a"), sandbox.agent("b")].map(Running::succeeds));
    sandbox
}

fn staying(site: &str, flags: &str) -> String {
    format!("site-agent --data {site}.csv --invite {site}.invite --stay {flags}")
}

fn question(sandbox: &Sandbox) -> Value {
    sandbox.status()["questions"][0].take()
}

#[track_caller]
fn await_file(sandbox: &Sandbox, name: &str) {
    eventually(&format!("{name} is written"), || sandbox.path(name).exists());
}

#[test]
fn without_stay_each_run_does_what_waits_and_exits() {
    let sandbox = finished(QUICK);
    let written = || std::fs::metadata(sandbox.path("a.completed.csv")).unwrap().modified().unwrap();
    let before = written();
    assert!(sandbox.run(ASK).stdout.contains("Start `coordinator serve study`"));
    let coordinator = sandbox.serve();
    for site in ["a", "b"] {
        assert!(sandbox.agent(site).succeeds().stderr.contains("waits for this site's approval"));
    }
    let waiting = "waiting for a (has not approved it), b (has not approved it)";
    eventually("the operator sees who holds it up", || question(&sandbox)["waiting_for"] == waiting);
    assert!(sandbox.run("coordinator status study").stdout.contains(waiting));
    let shown = sandbox.run("site-agent approve a.state").stdout;
    assert!(
        shown.contains("regression of \"weight\" on \"height\"") && shown.contains("| terms = ['height']"),
        "{shown}"
    );
    sandbox.refuses("site-agent approve a.state reveiw", &["choose among \"review\""]);
    assert!(sandbox.audit_entries("a.state", "join").len() == 1, "the site began without approval");

    let agents = ["a", "b"].map(|site| {
        sandbox.run(&format!("site-agent approve {site}.state review"));
        sandbox.agent(site)
    });
    drop((agents.map(Running::succeeds), coordinator.succeeds()));
    assert!(
        sandbox.read(&format!("a.{ANSWER}")) == sandbox.read(&format!("study/{ANSWER}"))
            && written() == before
    );
    assert_eq!(question(&sandbox)["report"], "answers/review/report.html");
    for folder in ["study", "a.state"] {
        assert_eq!(sandbox.audit_entries(folder, "question")[0]["content"]["text"], WEIGHT);
        assert!(
            sandbox
                .audit_entries(folder, "decision")
                .iter()
                .any(|entry| entry["content"]["decision"] == "approved")
        );
    }

    let rerun = sandbox.write("a.csv", clinic(101, 1)).run("site-agent --data a.csv");
    assert!(
        rerun.stdout.contains("These results are stale")
            && rerun.stderr.contains("the answers to \"review\" are stale"),
        "{rerun:?}"
    );
    assert!(
        sandbox.text("a.report.html").contains("are stale")
            && !sandbox.run("site-agent --data b.csv").stdout.contains("stale")
    );
}

#[test]
fn standing_sites_refuse_approve_and_go_on_to_a_next_study() {
    let ((sandbox, _), page) = (consortium(QUICK, &["a", "b"]), reserve_port());
    let coordinator = sandbox.start(&format!("{STAY} --http 127.0.0.1:{page}"));
    let [a, b] = [staying("a", ""), staying("b", "--policy any.toml")].map(|line| sandbox.start(&line));
    ["a.report.html", "b.report.html"].iter().for_each(|name| await_file(&sandbox, name));
    let has_arrived = |count: usize| {
        eventually("a has the question", || {
            sandbox.audit_entries("a.state", "standing").iter().any(|entry| {
                let asked = sandbox.audit_entries("a.state", "question");
                asked.len() == count
                    && entry["content"]["decisions"][0]["id"] == asked[count - 1]["content"]["id"]
            })
        })
    };

    let asking = sandbox.start(ASK);
    has_arrived(1);
    sandbox.run("site-agent approve a.state review --refuse");
    asking.fails(2, &["refused by a: someone at the site"]);

    let asking = sandbox.write("review.toml", WEIGHT.replace("height", "age")).start(ASK);
    has_arrived(2);
    sandbox.run("site-agent approve a.state");
    sandbox.run("coordinator withdraw study review");
    asking.fails(2, &["was withdrawn"]);

    // An approval is for the text that was read.
    let asking = sandbox.write("review.toml", WEIGHT).start(ASK);
    has_arrived(3);
    sandbox.refuses("site-agent approve a.state review", &["has changed since it was last shown"]);
    sandbox.run("site-agent approve a.state");
    sandbox.run("site-agent approve a.state review");
    assert!(asking.succeeds().stdout.contains("It rests on the patients of a, b."));
    await_file(&sandbox, "a.answers/review/report.html");
    await_file(&sandbox, "b.answers/review/report.html");
    assert!(http(page, "GET /").contains("href=\"answers/review/report.html\""));
    assert!(http(page, "GET /answers/review/report.html").contains("Answer to review"));

    let model = sandbox.read("study/model.safetensors");
    sandbox.run("coordinator next study");
    sandbox.write("study/study.toml", format!("seed = 2\n{QUICK}"));
    has_arrived(4);
    assert!(
        sandbox.run("site-agent approve a.state").stdout.contains("A new model is trained")
            && sandbox.read("a.state/model.safetensors") == model
    );
    sandbox.run("site-agent approve a.state next-study");
    eventually("a has the next model", || sandbox.read("a.state/model.safetensors") != model);
    assert!(
        sandbox.path(&format!("study/earlier/1/{ANSWER}")).exists()
            && sandbox.path("a.answers.1/review").exists()
    );
    for process in [a, b, coordinator] {
        process.signal("TERM");
        process.succeeds();
    }
}

#[test]
fn a_next_study_with_a_faulty_plan_costs_nothing_and_waits_to_be_mended() {
    let sandbox = finished(QUICK);
    let model = sandbox.read("a.state/model.safetensors");
    sandbox.run("coordinator next study");
    let coordinator = sandbox.write("study/study.toml", QUICK.replace("reported", "reproted")).start(STAY);
    let agents = ["a", "b"].map(|site| sandbox.start(&staying(site, "--policy any.toml")));
    coordinator.logs("It begins again when the plan is edited");
    agents.iter().for_each(|agent| agent.logs("the coordinator stopped"));
    assert!(sandbox.json("a.state/state.json")["finished"].is_object());
    sandbox.write("study/study.toml", format!("seed = 2\n{QUICK}"));
    eventually("a has the next model", || sandbox.read("a.state/model.safetensors") != model);
}

#[test]
fn a_late_site_is_told_that_it_is_in_no_result_and_takes_part_in_later_questions() {
    let sandbox = finished(&format!("{QUICK}{WEIGHT}"));
    let planned = sandbox.read("study/regressions.csv");
    sandbox.run("coordinator invite study c");
    let _coordinator = sandbox.start(STAY);
    assert!(
        sandbox.agent("c").succeeds().stdout.contains("This site's patients are in none of these results")
    );
    assert!(
        sandbox.text("c.regressions.csv").contains("in none of these")
            && sandbox.read("study/regressions.csv") == planned
    );

    let agents = ["a", "b", "c"].map(|site| sandbox.start(&staying(site, "--policy any.toml")));
    let printed = sandbox.run(ASK).stdout;
    assert!(
        printed.contains("the patients of a, b, c.") && printed.contains("shows the sums of c alone"),
        "{printed}"
    );
    agents.iter().for_each(|agent| agent.logs("shows the sums of c alone"));
}

#[test]
fn regressions_are_finished_without_a_site_that_drops_out_and_say_so() {
    let federation = "[federation]\nmin_sites = 2\n";
    let plan = format!("{QUICK}{WEIGHT}{federation}");
    for phase in ["refits", "regressions"] {
        let (sandbox, port) = consortium(&plan, &["a", "b", "c"]);
        let (proxy, variable) = Proxy::to(port);
        proxy.hold();
        let (coordinator, [a, b]) = (sandbox.serve(), ["a", "b"].map(|site| sandbox.agent(site)));
        let c = sandbox.start(&format!("{variable} site-agent --data c.csv --invite c.invite"));
        proxy.run_until(&c, phase);
        // The sum that c has seen is let through, so that the analysis is bound to all three.
        let (log, seeds) =
            (sandbox.path("c.state/audit.jsonl"), sandbox.audit_entries("c.state", "seed").len());
        proxy.hold_when(move || {
            std::fs::read_to_string(&log).unwrap().matches("\"kind\":\"seed\"").count() > seeds + 1
        });
        eventually("c has been summed", || sandbox.audit_entries("c.state", "seed").len() > seeds + 1);
        drop(c);
        sandbox.run("coordinator revoke study c");
        drop([a, b, coordinator].map(Running::succeeds));
        assert!(sandbox.sheet("study/regressions.csv").column("sites").iter().all(|sites| *sites == "a; b"));
        assert!(
            sandbox.text("a.report.html").contains("After c dropped out, the analyses began again"),
            "{phase}"
        );
    }
}

/// Any moment must do, so the pauses need not be exact. `HTREE_KILLS` asks for a longer run.
#[test]
fn kills_at_random_moments_change_no_answer() {
    let (mut dice, mut kills_left) =
        (Dice::new(2), std::env::var("HTREE_KILLS").map_or(8, |kills| kills.parse().unwrap()));
    while kills_left > 0 {
        let sandbox = finished(QUICK);
        sandbox.run("simulator run --out calm --plan plan.toml a.csv b.csv");
        sandbox.run("simulator ask --out calm review.toml a.csv b.csv c.csv");
        sandbox.run("coordinator invite study c");
        sandbox.run(ASK);
        let lines = [
            STAY.into(),
            staying("a", ""),
            staying("b", "--policy any.toml"),
            staying("c", "--policy any.toml"),
        ];
        let mut processes = lines.each_ref().map(|line| sandbox.start(line));
        let are_all_told = || {
            ["a", "b", "c"]
                .iter()
                .all(|site| sandbox.path(&format!("{site}.answers/review/report.html")).exists())
        };
        let mut is_approved = false;
        eventually("every site has the answer", || {
            std::thread::sleep(Duration::from_millis(dice.below(300) as u64));
            is_approved =
                is_approved || sandbox.start("site-agent approve a.state review").finish().code == Some(0);
            if kills_left > 0 {
                let victim = [0, 1, 1, 1, 2, 2, 2, 3, 3, 3][dice.below(10)];
                processes[victim].kill();
                (processes[victim], kills_left) = (sandbox.start(&lines[victim]), kills_left - 1);
            }
            are_all_told()
        });
        let expected = sandbox.read(&format!("calm/{ANSWER}"));
        assert!(
            ["study/", "a.", "b.", "c."]
                .iter()
                .all(|place| sandbox.read(&format!("{place}{ANSWER}")) == expected)
        );
    }
}
