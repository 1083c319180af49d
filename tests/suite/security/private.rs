//! Studies with `[privacy]`, through the real programs.

use std::path::Path;

use htree_tests::{Proxy, QUICK, Running, Sandbox, clinic, eventually, repository, table};
use serde_json::Value;

const LABELS: &str = "[labels]\nsex = [\"F\", \"M\"]\n";
const SERVE: &str = "coordinator serve study";

fn plan(epsilon: f64) -> String {
    format!("{QUICK}{LABELS}[privacy]\nepsilon = {epsilon}\n")
}

fn study(plan: &str, sites: &[&str]) -> (Sandbox, u16) {
    let sandbox = Sandbox::default();
    (1..).zip(sites).for_each(|(seed, site)| _ = sandbox.write(&format!("{site}.csv"), clinic(400, seed)));
    let port = sandbox.study(plan, sites);
    (sandbox, port)
}

/// The contents of a site's audit entries of one kind.
fn logged(sandbox: &Sandbox, site: &str, kind: &str) -> Vec<Value> {
    let entries = sandbox.audit_entries(&format!("{site}.state"), kind);
    entries.iter().map(|entry| entry["content"].clone()).collect()
}

/// How many questions the ledger in a site's `state` folder holds answers to.
fn answers(state: &Path) -> usize {
    std::fs::read_to_string(state.join("privacy.json")).unwrap_or_default().matches("\"cost\"").count()
}

/// Twelve measures of three traits. All but a complete table lack a fifth of their cells.
fn measures(rows: usize, seed: u64, is_complete: bool) -> String {
    table(&Vec::from_iter((0..12).map(|measure| format!("m{measure}"))).join(","), rows, seed, |_, dice| {
        let traits = [(); 3].map(|()| dice.normal());
        let cell = |measure: usize| {
            let value = 100.0 * measure as f64
                + 10.0
                    * (traits[measure % 3]
                        + measure as f64 / 6.0 * traits[measure / 4]
                        + 0.4 * dice.normal());
            if dice.chance(0.2) && !is_complete { String::new() } else { format!("{value:.1}") }
        };
        Vec::from_iter((0..12).map(cell)).join(",")
    })
}

#[test]
fn a_small_site_gains_without_types_or_bounds_and_gets_a_column_that_it_never_recorded() {
    let sandbox = Sandbox::default();
    let blanked = |line: &str| {
        format!("{}\n", if line.starts_with('m') { line } else { &line[line.find(',').unwrap()..] })
    };
    sandbox.write("a.csv", measures(2500, 1, false)).write("b.csv", measures(2500, 2, false));
    sandbox.write("small.csv", String::from_iter(measures(40, 3, false).lines().map(blanked)));
    sandbox.write("new.csv", measures(300, 4, false)).write("truth.csv", measures(300, 4, true));
    sandbox
        .write("plan.toml", "training.rounds = 5\nprivacy.epsilon = 3")
        .run("simulator run --out out --plan plan.toml a.csv b.csv small.csv");
    let alone = sandbox.run("site-agent --data small.csv --alone --plan plan.toml");
    assert!(alone.stdout.contains("[privacy] was not applied"));
    let error = |model: &str, columns: std::ops::Range<usize>| {
        sandbox.run(&format!("site-agent impute --model {model} --data new.csv --out filled.csv"));
        let [filled, truth] = ["filled.csv", "truth.csv"].map(|name| sandbox.sheet(name));
        let cells = columns
            .map(|measure| format!("m{measure}"))
            .flat_map(|name| filled.numbers(&name).into_iter().zip(truth.numbers(&name)));
        cells.map(|(filled, truth)| (filled - truth).powi(2)).sum::<f64>()
    };
    let (joined, shared) =
        ("out/model.safetensors --site out/small.site.safetensors", "out/model.safetensors");
    let alone = error("small.alone/model.safetensors", 1..12);
    assert!(error(joined, 1..12) < 0.9 * alone && error(shared, 1..12) < 0.9 * alone);
    // The column's mean would leave a squared error of 116 for each of about 60 missing values.
    assert!(error(joined, 0..1) < 3500.0);
    assert!(sandbox.sheet("out/small.completed.csv").column("m0").iter().all(|cell| !cell.is_empty()));
}

#[test]
fn a_few_whole_values_of_a_shared_number_are_no_categories() {
    let sandbox = Sandbox::default();
    let rows = |count, seed, recorded| {
        table("x,y", count, seed, |row, dice| {
            let x = 50.0 + 10.0 * dice.normal();
            format!(
                "{x:.1},{}",
                if row < recorded { format!("{:.0}", 2.0 * x + dice.normal()) } else { String::new() }
            )
        })
    };
    sandbox
        .write("a.csv", rows(1500, 1, 1500))
        .write("b.csv", rows(100, 2, 5))
        .write("plan.toml", "training.rounds = 3\nprivacy.epsilon = 5");
    sandbox.run("simulator run --out out --plan plan.toml a.csv b.csv");
    let [x, y] = ["x", "y"].map(|name| sandbox.sheet("out/b.completed.csv").numbers(name));
    assert!(x.iter().zip(y).map(|(x, y)| (2.0 * x - y).abs()).sum::<f64>() < 400.0);
}

#[test]
fn value_labels_are_read_cell_by_cell() {
    let sandbox = Sandbox::default();
    // One value has no label, which must not change how the others are read.
    let table = std::fs::read(repository("tests/samples/partly_labelled.dta")).unwrap();
    sandbox
        .write("a.dta", &table)
        .write("b.dta", &table)
        .write("plan.toml", format!("training.rounds = 3\nprivacy.epsilon = 50\n{LABELS}"));
    sandbox.run("simulator run --out out --plan plan.toml a.dta b.dta");
    assert!(sandbox.json("out/evaluation.json")["gaps"]["sex"].as_f64().unwrap() < 0.1);
}

#[test]
fn only_names_and_noisy_sums_leave_and_every_account_says_what_was_spent() {
    let regressions = "[[regression]]\noutcome = \"reported\"\nterms = [\"sex\"]\n[[regression]]\noutcome = \"reported\"\nterms = [\"sex\"]\nby_site = true\n";
    let (sandbox, _) = study(
        &format!(
            "continuous = [\"reported\"]\n{}{regressions}",
            plan(20.0).replace("rounds = 8", "rounds = 8\nrefits = 2")
        ),
        &["a", "b"],
    );
    // Without privacy, the code for a missing value would be doubted and the further category named.
    let coded = |(row, line): (usize, &str)| {
        if row % 9 == 1 { format!("X{row},other,999,,70.0,\n") } else { format!("{line}\n") }
    };
    sandbox.write("a.csv", String::from_iter(clinic(400, 1).lines().enumerate().map(coded)));
    let [_, a, _] = [sandbox.start(SERVE), sandbox.agent("a"), sandbox.agent("b")].map(Running::succeeds);
    assert!(a.stderr.contains("999"), "{a:#?}");
    let join = &logged(&sandbox, "a", "join")[0];
    let columns = join["columns"].as_array().unwrap();
    assert!(
        columns.len() == 5
            && columns.iter().all(|column| column["content"] == "EMPTY" && column["labels"][0].is_null())
    );
    assert!(join["doubts"][0].is_null() && logged(&sandbox, "a", "stored")[0]["doubts"][0].is_null());
    assert_eq!(logged(&sandbox, "a", "privacy").len(), logged(&sandbox, "a", "masked share").len());

    let printed = ["coordinator status study", "coordinator audit study", "site-agent audit a.state"]
        .map(|line| sandbox.run(line).stdout);
    for text in
        printed.into_iter().chain(["study/report.html", "a.report.html"].map(|name| sandbox.text(name)))
    {
        assert!(text.contains(" of 20 spent, at delta 1e-6") && !text.contains("epsilon 0.00"), "{text}");
    }
    assert!(
        sandbox
            .run("site-agent check --data a.csv")
            .stdout
            .contains("spent epsilon 20 and delta 1.0e-6 in 1 private study")
    );
    let fits = &sandbox.json("study/evaluation.json")["regressions"];
    assert!((fits[0]["pooled"]["coefficients"][1]["estimate"].as_f64().unwrap() - 12.6).abs() < 3.5);
    assert!(fits[1]["pooled"]["problem"].as_str().unwrap().contains("Remove `by_site`"));
    assert!(sandbox.sheet("b.completed.csv").column("weight").iter().all(|cell| !cell.is_empty()));
}

#[test]
fn a_kill_gives_the_same_model_and_changed_rows_are_refused() {
    let (sandbox, port) = study(&plan(5.0), &["a", "b"]);
    let (proxy, variable) = Proxy::to(port);
    // Holds the study once both sites have answered so many questions, and returns a test of whether they have.
    let hold_after = |count: usize| {
        let states = ["a.state", "b.state"].map(|name| sandbox.path(name));
        let have_answered = move || states.iter().all(|state| answers(state) >= count);
        proxy.hold_when(have_answered.clone());
        have_answered
    };
    let agent = |site| format!("{variable} site-agent --data {site}.csv --invite {site}.invite");
    let lines = [SERVE.to_owned(), agent("a"), agent("b")];
    let start = || lines.each_ref().map(|line| sandbox.start(line));
    let shell = |line| {
        drop(
            sandbox
                .start_words(&["sh".into(), "-c".into(), format!("PATH=/bin:/usr/bin; {line}")])
                .succeeds(),
        )
    };
    let have_secrets = hold_after(1);
    let begun = start();
    eventually("both sites have a secret", have_secrets);
    drop(begun);
    shell("mkdir kept; cp -a study a.state b.state kept");
    proxy.release();
    drop(start().map(Running::succeeds));
    let calm = sandbox.read("study/model.safetensors");

    shell("rm -r study a.state b.state; cp -a kept/* .");
    let table = sandbox.text("a.csv");
    sandbox.write("a.csv", format!("{table}P0,F,44,160.0,60.0,\n"));
    let [coordinator, a, b] = start();
    a.fails(2, &["its data has changed since the study began", "put back"]);
    sandbox.write("a.csv", table);
    proxy.hold();
    let mut processes = [coordinator, sandbox.start(&lines[1]), b];
    for (count, victim) in (2..).zip([0, 1, 2, 0]) {
        eventually("a further question is answered", hold_after(count));
        processes[victim].kill();
        processes[victim] = sandbox.start(&lines[victim]);
    }
    proxy.release();
    drop(processes.map(Running::succeeds));
    assert!(sandbox.read("study/model.safetensors") == calm);
}

#[test]
fn the_policy_limits_all_studies_together_and_each_has_new_noise() {
    let (sandbox, _) = study(QUICK, &["a", "b"]);
    let agent = |site| {
        sandbox.start(&format!(
            "site-agent --data {site}.csv --invite {site}.invite --policy policy.toml --next-study"
        ))
    };
    sandbox.write("policy.toml", "max_epsilon = 10");
    let refuses = |plan: &str, words: &[&str]| {
        let _coordinator = sandbox.write("study/study.toml", plan).start(SERVE);
        agent("a").fails(2, words);
    };
    refuses(QUICK, &["`max_epsilon`", "has no [privacy]"]);
    refuses(&format!("{}delta = 1e-4", plan(1.0)), &["`max_delta`"]);
    let models = [(); 2].map(|()| {
        drop(
            [sandbox.write("study/study.toml", plan(4.0)).start(SERVE), agent("a"), agent("b")]
                .map(Running::succeeds),
        );
        let model = sandbox.read("study/model.safetensors");
        sandbox.run("coordinator next study");
        model
    });
    assert!(models[0] != models[1]);
    refuses(&plan(4.0), &["`max_epsilon`", "epsilon 12 and delta 3.0e-6 in 3 private studies"]);
    sandbox.write("a.state/privacy.json", "{");
    refuses(&plan(1.0), &["privacy.json is damaged"]);
}

#[test]
fn a_site_shares_the_noise_only_with_pinned_peers_and_for_the_smallest_roster() {
    let (sandbox, _) = study(&format!("{}[federation]\nmin_sites = 2", plan(5.0)), &["a", "b", "c"]);
    let (coordinator, b, c) = (sandbox.serve(), sandbox.agent("b"), sandbox.agent("c"));
    let pin = |site: usize| sandbox.status()["sites"][site]["fingerprint"].clone();
    eventually("the peers have enrolled", || pin(1).is_string() && pin(2).is_string());
    let a = sandbox
        .write("policy.toml", format!("peers.b = {}\npeers.c = {}", pin(1), pin(2)))
        .start("site-agent --data a.csv --invite a.invite --policy policy.toml");
    drop([coordinator, a, b, c].map(Running::succeeds));
    for (site, share) in [("a", 0.5), ("b", 1.0)] {
        let entries = logged(&sandbox, site, "privacy");
        assert!(entries.len() > 2 && entries.iter().all(|entry| entry["share_of_noise"] == share));
    }
}

#[test]
fn what_the_plan_lacks_is_asked_for_with_the_lines_to_add() {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", clinic(60, 1)).write("b.csv", clinic(60, 2));
    let run = "simulator run --out out --plan plan.toml a.csv b.csv";
    sandbox.write("plan.toml", "privacy.epsilon = 1\nregression = [{ outcome = 'height', terms = ['sex'] }]");
    sandbox.refuses(run, &["continuous = [\"height\", \"sex\"]", "[labels]"]);
    sandbox.write("plan.toml", "privacy.epsilon = 0.1\ncategorical = ['sex']\ntraining.rounds = 3");
    assert!(
        sandbox
            .run("site-agent check --data a.csv --plan plan.toml")
            .stdout
            .contains("[labels]\n  \"sex\" = [\"F\", \"M\"]")
    );
    // Nothing shows through this much noise, and each site still gets what it would alone.
    assert!(sandbox.run(run).stderr.contains("\"sex\" = ["));
    sandbox.run("site-agent --data a.csv --alone --plan plan.toml");
    assert_eq!(
        sandbox.sheet("out/a.completed.csv").column("sex"),
        sandbox.sheet("a.completed.csv").column("sex")
    );

    sandbox.write("a.csv", table("x;y", 30, 1, |row, _| format!("1,{row:03};{row},5")));
    let printed = sandbox.run("site-agent check --data a.csv --plan plan.toml").stdout;
    assert!(printed.contains("each cell by itself") && printed.contains("--decimal"), "{printed}");
}

#[test]
fn listed_categories_are_not_named_without_privacy_either() {
    let sandbox = Sandbox::default();
    let printed = sandbox
        .write("a.csv", clinic(60, 1))
        .write("plan.toml", LABELS)
        .run("site-agent check --data a.csv --plan plan.toml")
        .stdout;
    assert!(printed.contains("\"sex\": labels\n"), "{printed}");
}
