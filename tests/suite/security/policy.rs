//! Each rule of a site's policy, and what both ends say when it is broken.

use htree_tests::{QUICK, Running, Sandbox, clinic, eventually};

const AGENT: &str = "site-agent --data a.csv --invite a.invite --policy policy.toml";

fn study(plan: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", clinic(60, 1)).write("b.csv", clinic(60, 2)).study(plan, &["a", "b"]);
    sandbox
}

#[test]
fn a_refusal_names_its_rule_at_both_ends_and_nothing_is_lost() {
    let sandbox = study(QUICK);
    let (coordinator, b) = (sandbox.serve(), sandbox.agent("b"));
    let wrong = "0".repeat(64);
    let policies = [
        ("approved_plan", format!("approved_plan = {wrong:?}")),
        ("min_rows", "min_rows = 61".into()),
        ("min_peers", "min_peers = 2".into()),
        ("peers", format!("peers.b = {wrong:?}")),
        ("peers", format!("peers.c = {wrong:?}")),
        ("max_weights", "max_weights = 100".into()),
        ("max_rows_per_round", "max_rows_per_round = 100".into()),
        ("max_sums", "max_sums = 5".into()),
    ];
    for (earlier, (rule, policy)) in policies.into_iter().enumerate() {
        sandbox.write("policy.toml", policy).refuses(AGENT, &[&format!("policy (`{rule}`)"), "--policy"]);
        let reason =
            || coordinator.stderr.text().split("a will not go on: ").nth(earlier + 1).map(String::from);
        eventually("the operator is told", || reason().is_some());
        assert!(reason().unwrap().starts_with(&format!("the site's policy (`{rule}`)")));
    }
    sandbox.refuses("site-agent --data a.csv", &["`max_sums`"]);
    std::fs::remove_file(sandbox.path("policy.toml")).unwrap();
    sandbox.refuses("site-agent --data a.csv", &["an earlier run had a policy"]);

    let checked = sandbox.run("site-agent check --data a.csv --plan plan.toml").stdout;
    let hash = &checked.split("The plan's hash: ").nth(1).unwrap()[..64];
    let pin = &sandbox.status()["sites"][1]["fingerprint"];
    let finished =
        sandbox.write("policy.toml", format!("approved_plan = {hash:?}\npeers.b = {pin}")).run(AGENT);
    assert!(finished.stderr.contains("each can work out the other's part"));
    drop([coordinator, b].map(Running::succeeds));
}

#[test]
fn the_coordinator_cannot_turn_masks_off_or_lower_a_default() {
    let sandbox = study(&format!("{QUICK}[federation]\nsecure_aggregation = false"));
    let coordinator = sandbox.start("coordinator serve study");
    sandbox
        .write("few.csv", clinic(19, 3))
        .refuses("site-agent --data few.csv --invite a.invite --state a.state", &["`min_rows`"]);
    let _b = sandbox.agent("b");
    sandbox.agent("a").fails(2, &["`require_secure_aggregation`"]);
    coordinator.logs("`require_secure_aggregation`");
    assert!(!sandbox.run("site-agent audit a.state --json").stdout.contains("share"));
}

#[test]
fn a_column_that_is_never_used_is_not_named_and_its_only_other_holder_is_warned() {
    let sandbox = study(QUICK);
    sandbox.write("policy.toml", "never_use = [\"Height\", \"hieght\"]\nmin_count = 40");
    let [_, a, b] = [sandbox.start("coordinator serve study"), sandbox.start(AGENT), sandbox.agent("b")]
        .map(Running::succeeds);
    assert!(a.stderr.contains("\"hieght\", which this file lacks") && !a.stderr.contains("only this site"));
    assert!(b.stderr.contains(r#"only this site holds the columns ["height", "weight"]"#), "{b:#?}");
    let sent = sandbox.run("site-agent audit a.state").stdout;
    assert!(!sent.contains("height") && sent.contains("\"sex\"\n"), "{sent}");
    sandbox.run("site-agent impute --model a.state/model.safetensors --data a.csv --out remembered.csv");
    sandbox.run(
        "site-agent impute --model study/model.safetensors --data a.csv --out given.csv --policy policy.toml",
    );
    for name in ["a.completed.csv", "remembered.csv", "given.csv"] {
        assert_eq!(sandbox.sheet(name).column("height"), sandbox.sheet("a.csv").column("height"));
    }
    // Going alone afterwards keeps the study's results.
    let results = || ["a.completed.csv", "a.report.html", "a.evaluation.json"].map(|name| sandbox.read(name));
    let before = results();
    assert!(
        sandbox
            .run("site-agent --data a.csv --alone --plan plan.toml")
            .stdout
            .contains("a.alone.report.html")
            && results() == before
    );
}

#[test]
fn a_mistyped_policy_is_refused_and_none_applies_where_nothing_is_sent() {
    let sandbox = study(QUICK);
    sandbox.write("policy.toml", "min_peer = 2").refuses(AGENT, &["line 1", "did you mean `min_peers`"]);
    sandbox.write("policy.toml", "peers.b = \"abc\"").refuses(AGENT, &["`b` is no SHA-256"]);
    sandbox
        .write("policy.toml", "min_rows = 1000")
        .run("site-agent --data a.csv --alone --plan plan.toml --policy policy.toml");
    sandbox.run("simulator run --out out --plan plan.toml --policy policy.toml --pooled a.csv b.csv");
    sandbox.refuses(
        "simulator run --out out --plan plan.toml --policy policy.toml a.csv b.csv",
        &["`min_rows`"],
    );
}

#[test]
fn a_site_that_wants_more_peers_takes_part_once_they_are_invited() {
    let sandbox = study(QUICK);
    let (coordinator, b) = (sandbox.serve(), sandbox.agent("b"));
    sandbox.write("policy.toml", "min_peers = 2").refuses(AGENT, &["`min_peers`"]);
    sandbox.write("c.csv", clinic(60, 3)).run("coordinator invite study c");
    let c = sandbox.agent("c");
    c.logs("enrolled");
    eventually("c has joined", || sandbox.status()["sites"][2]["state"] == "ready");
    drop([sandbox.start(AGENT), b, c, coordinator].map(Running::succeeds));
}

#[test]
fn a_plan_that_has_identifiers_modelled_draws_a_warning() {
    let sandbox = study("categorical = [\"id\", \"sex\"]");
    let printed = sandbox.run("site-agent check --data a.csv --plan plan.toml").stdout;
    assert!(printed.contains("column \"id\" modelled") && !printed.contains("\"sex\" modelled"), "{printed}");
}
