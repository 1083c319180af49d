//! Real processes that are killed, cut off, late, or given changed files.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use htree_tests::{Dice, Proxy, QUICK, Running, Sandbox, clinic, eventually};

const SERVE: &str = "coordinator serve study";
/// A plan with more rounds than any test waits for.
const ENDLESS: &str = "[model]\nwidth = 4\n[training]\nrounds = 1000000\nlocal_steps = 1\n";
/// A `[federation]` section under which a late site is soon noticed, and the study never gives up. On a busy machine
/// any site may be late, so a test must allow for that, and must not hand out the model under it.
const IMPATIENT: &str = "[federation]\nround_deadline_seconds = 2\npause_limit_seconds = 86400\n";

/// A study of sites `a` and `b`, its port, and the model of an undisturbed run.
fn study(plan: &str) -> (Sandbox, u16, Vec<u8>) {
    let sandbox = Sandbox::default();
    let port = sandbox.write("a.csv", clinic(150, 1)).write("b.csv", clinic(80, 2)).study(plan, &["a", "b"]);
    sandbox.run("simulator run --out calm --plan plan.toml a.csv b.csv");
    let model = sandbox.read("calm/model.safetensors");
    (sandbox, port, model)
}

#[track_caller]
fn assert_finished(sandbox: &Sandbox, model: &[u8]) {
    assert!(
        ["study", "a.state", "b.state"]
            .iter()
            .all(|folder| sandbox.read(&format!("{folder}/model.safetensors")) == model)
    );
    assert_eq!(sandbox.text("b.completed.csv"), sandbox.text("calm/b.completed.csv"));
}

/// The command lines of the coordinator, `a` and `b`. The agents get the `variable` that names a proxy.
fn lines(variable: &str) -> [String; 3] {
    let agent = |site| format!("{variable} site-agent --data {site}.csv --invite {site}.invite");
    [SERVE.to_owned(), agent("a"), agent("b")]
}

fn kill_and_restart(sandbox: &Sandbox, process: &mut Running, line: &str) {
    process.kill();
    *process = sandbox.start(line);
}

#[test]
fn a_kill_in_every_phase_changes_nothing() {
    for victim in [0, 2] {
        let (sandbox, port, model) = study(QUICK);
        let (proxy, variable) = Proxy::to(port);
        proxy.hold();
        let lines = lines(&variable);
        let mut processes = lines.each_ref().map(|line| sandbox.start(line));
        for phase in ["enrolled", "statistics", "training", "subgroups", "calibration", "evaluation"] {
            proxy.run_until(&processes[1], phase);
            kill_and_restart(&sandbox, &mut processes[victim], &lines[victim]);
        }
        let published = sandbox.path("study/model.safetensors");
        proxy.hold_when(move || published.exists());
        eventually("the model is published", || sandbox.path("study/model.safetensors").exists());
        kill_and_restart(&sandbox, &mut processes[victim], &lines[victim]);
        proxy.release();
        processes.into_iter().for_each(|process| drop(process.succeeds()));
        assert_finished(&sandbox, &model);
    }
}

/// Any moment must do, so the pauses need not be exact. `HTREE_KILLS` asks for a longer run.
#[test]
fn kills_at_random_moments_change_nothing() {
    let (mut dice, mut kills_left) =
        (Dice::new(1), std::env::var("HTREE_KILLS").map_or(8, |kills| kills.parse().unwrap()));
    while kills_left > 0 {
        let (sandbox, _, model) = study(QUICK);
        let lines = lines("");
        let mut processes = lines.each_ref().map(|line| sandbox.start(line));
        while kills_left > 0 && !processes[0].has_ended() {
            std::thread::sleep(Duration::from_millis(dice.below(200) as u64));
            // The coordinator is killed less often than it saves, so that the study gets on.
            let victim = [0, 1, 1, 1, 1, 2, 2, 2, 2][dice.below(9)];
            kills_left -= usize::from(!processes[victim].has_ended());
            kill_and_restart(&sandbox, &mut processes[victim], &lines[victim]);
        }
        processes.into_iter().for_each(|process| drop(process.succeeds()));
        assert_finished(&sandbox, &model);
    }
}

#[test]
fn cut_stalled_and_silent_connections_change_nothing() {
    let (sandbox, port, model) = study(&format!("{QUICK}{IMPATIENT}"));
    let (proxy, variable) = Proxy::to(port);
    proxy.cut_after.store(60_000, SeqCst);
    proxy.hold();
    let [_, _, b] = lines(&variable);
    let (mut coordinator, b) = (sandbox.serve(), sandbox.start(&b));
    let _silent: Vec<_> =
        (0..20).map(|_| std::net::TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
    let a = sandbox.agent("a");
    proxy.run_until(&b, "training");
    eventually("the study is paused for b alone", || {
        let status = sandbox.status();
        status["phase"] == "paused" && status["waiting_for"] == "waiting for b (missed the deadline)"
    });
    coordinator.logs("b missed the deadline of 2 s");
    proxy.run_until(&b, "evaluation");

    kill_and_restart(sandbox.write("study/study.toml", QUICK), &mut coordinator, SERVE);
    proxy.release();
    [coordinator, a, b].into_iter().for_each(|process| drop(process.succeeds()));
    assert_finished(&sandbox, &model);
    assert!(proxy.tunnels.load(SeqCst) > 3);
}

#[test]
fn a_finished_study_can_be_served_again_and_followed_by_another() {
    let (sandbox, _, model) = study(QUICK);
    let run_all = |flag: &str| {
        [SERVE.into(), format!("site-agent --data a.csv {flag}"), format!("site-agent --data b.csv {flag}")]
            .map(|line| sandbox.start(&line))
            .map(Running::succeeds)
    };
    for process in lines("").map(|line| sandbox.start(&line)) {
        process.succeeds();
    }
    std::fs::remove_file(sandbox.path("b.completed.csv")).unwrap();
    run_all("");
    assert_finished(&sandbox, &model);

    // A site that comes after the last round is waited for, and served by a later `serve`.
    sandbox.write("c.csv", clinic(30, 3)).run("coordinator invite study c");
    sandbox
        .write("study/checkpoint", &sandbox.read("study/checkpoint")[..100])
        .write("study/study.toml", format!("{QUICK}[federation]\nround_deadline_seconds = 0.5"));
    let log = sandbox.run(SERVE).stderr;
    assert!(log.contains("checkpoint is damaged") && log.contains("run `serve` again"), "{log}");
    let late = sandbox.write("study/study.toml", QUICK).agent("c");
    sandbox.run(SERVE);
    late.succeeds();
    assert!(sandbox.read("c.state/model.safetensors") == model);
    assert_finished(&sandbox, &model);
    sandbox.run("coordinator revoke study c");

    sandbox
        .write("study/study.toml", format!("seed = 2\n{QUICK}local_steps = 5"))
        .refuses(SERVE, &["`seed`, `training.local_steps`", "coordinator next"]);
    sandbox.run("coordinator next study");
    run_all("--next-study");
    assert!(
        sandbox.read("study/earlier/1/model.safetensors") == model
            && sandbox.read("a.state/model.safetensors") != model
    );
}

#[test]
fn a_table_that_is_edited_during_a_study_is_completed_as_it_is_then() {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", clinic(50, 1)).write("b.csv", clinic(50, 2)).study(QUICK, &["a", "b"]);
    // A file that was saved just now would be profiled again in any case.
    let file = std::fs::File::options().write(true).open(sandbox.path("b.csv"));
    file.unwrap().set_modified(SystemTime::now() - Duration::from_secs(3600)).unwrap();
    let (coordinator, b) = (sandbox.start(SERVE), sandbox.agent("b"));
    eventually("b has offered its columns", || !sandbox.audit_entries("b.state", "join").is_empty());

    sandbox.write("b.csv", clinic(60, 2));
    sandbox.agent("a").succeeds();
    let summary = b.succeeds().stdout;
    assert!(summary.contains("60 rows:"), "{summary}");
    coordinator.succeeds();
}

#[test]
fn doubles_changed_data_and_signals_are_each_named() {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", clinic(50, 1)).write("b.csv", clinic(50, 2)).study(ENDLESS, &["a", "b"]);
    let [coordinator, a, b] = lines("").map(|line| sandbox.start(&line));
    b.logs("training");
    sandbox.refuses(SERVE, &["another `coordinator serve`"]);
    sandbox.refuses("site-agent --data a.csv", &["another site-agent"]);

    b.signal("INT");
    b.fails(1, &["run the same command again"]);
    sandbox
        .write("b.csv", clinic(50, 3))
        .refuses("site-agent --data b.csv", &["the data of b has changed", "put back the b.csv"]);
    coordinator.logs("b will not go on: the data of b has changed");

    std::fs::create_dir(sandbox.path("copy")).unwrap();
    ["state.json", "site.key"].iter().for_each(|name| {
        _ = sandbox.write(&format!("copy/{name}"), sandbox.read(&format!("a.state/{name}")))
    });
    let _copy = sandbox.start("site-agent --data a.csv --state copy");
    a.fails(2, &["a newer agent is running with this site's identity"]);
    coordinator.signal("TERM");
    coordinator.fails(1, &["run the same command again"]);
}

#[test]
fn a_study_goes_on_without_a_late_site_and_gives_up_below_its_quorum() {
    let (sandbox, sites) = (Sandbox::default(), ["a", "b", "c"]);
    (1..).zip(sites).for_each(|(seed, site)| _ = sandbox.write(&format!("{site}.csv"), clinic(50, seed)));
    let serve_under = |federation: &str| {
        sandbox.write("study/study.toml", format!("{ENDLESS}{federation}min_sites = 2")).serve()
    };
    let (proxy, variable) = Proxy::to(sandbox.study(ENDLESS, &sites));
    proxy.hold();
    let coordinator = serve_under("[federation]\n");
    let [a, b] = ["a", "b"].map(|site| sandbox.agent(site));
    let c = sandbox.start(&format!("{variable} site-agent --data c.csv --invite c.invite"));
    proxy.run_until(&c, "training");
    drop(coordinator);

    // A site can only miss the deadline of a sum that it was asked for.
    let coordinator = serve_under(IMPATIENT);
    proxy.release();
    eventually("c takes part in a round", || {
        let status = sandbox.status();
        status["round"] != 0 && status["attendance"].as_array().unwrap().last().unwrap()["present"][2] == "c"
    });
    proxy.hold();
    let attendance = || sandbox.status()["attendance"].as_array().unwrap().clone();
    eventually("c is left out", || attendance().last().unwrap()["absent"]["c"] == "missed the deadline");
    assert!(sandbox.run("coordinator status study").stdout.contains("a, b; without c (missed the deadline)"));
    let entries_before = attendance().len();
    proxy.release();
    eventually("c is back", || attendance()[entries_before..].iter().any(|entry| entry["present"][2] == "c"));
    drop((coordinator, a, b, c));

    // Only a site that has joined by then is told, so an attempt that gives up on `a` too is made again.
    eventually("the study gives up while a is there", || {
        let a = sandbox.agent("a");
        let coordinator = serve_under("[federation]\nround_deadline_seconds = 1\npause_limit_seconds = 2\n");
        let log = coordinator
            .fails(1, &["gave up waiting for", "b (not connected), c (not connected)", "nothing is lost"])
            .stderr;
        let was_there = log.contains("gave up waiting for b");
        if was_there {
            a.fails(1, &["gave up waiting"]);
        }
        was_there
    });
    let round = sandbox.status()["round"].as_u64().unwrap();
    let _all = (sites.map(|site| sandbox.agent(site)), serve_under("[federation]\n"));
    eventually("the study has resumed", || sandbox.status()["round"].as_u64().unwrap() > round);
}

#[test]
fn a_diverging_run_keeps_its_last_good_model() {
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", clinic(100, 1))
        .write("b.csv", clinic(100, 2))
        .write("plan.toml", format!("{QUICK}learning_rate = 1000"));
    let printed = sandbox.run("simulator run --out out --plan plan.toml a.csv b.csv").stdout;
    assert!(printed.contains("diverged") && printed.contains("Lower `learning_rate`"), "{printed}");
    assert!(
        sandbox
            .sheet("out/a.completed.csv")
            .numbers("height")
            .iter()
            .all(|height| (130.0..210.0).contains(height))
    );
}

#[test]
fn a_model_beyond_the_default_message_size_works() {
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", clinic(30, 1))
        .write("b.csv", clinic(30, 2))
        .write("plan.toml", "[model]\nwidth = 750\n[training]\nrounds = 1\nlocal_steps = 1\nbatch = 16");
    sandbox.run("simulator run --out out --plan plan.toml a.csv b.csv");
    assert!(sandbox.read("out/model.safetensors").len() > 4 << 20);
}

#[test]
fn the_others_go_on_when_a_site_is_revoked() {
    let (sandbox, sites) = (Sandbox::default(), ["a", "b", "c"]);
    (1..).zip(sites).for_each(|(seed, site)| _ = sandbox.write(&format!("{site}.csv"), clinic(50, seed)));
    sandbox.study(ENDLESS, &sites);
    let (coordinator, [a, b, _c]) = (sandbox.start(SERVE), sites.map(|site| sandbox.agent(site)));
    b.logs("training");
    sandbox.run("coordinator revoke study b");
    b.fails(2, &["revoked"]);
    eventually("a sum is done without b", || sandbox.status()["attendance"][1]["absent"]["b"] == "revoked");
    sandbox.run("coordinator revoke study c");
    a.fails(2, &["`min_peers`"]);
    coordinator.logs("a will not go on: the site's policy (`min_peers`)");
}
