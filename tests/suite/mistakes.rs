//! A user's mistake exits with code 2, names the remedy, and harms nothing.

use htree_tests::{QUICK, Sandbox, clinic};

#[test]
fn a_bad_file_or_plan_leaves_no_output() {
    let sandbox = Sandbox::default();
    sandbox
        .write("local.csv", clinic(50, 1))
        .write("ragged.csv", "a,b,c\n1,2,3\n4,5\n")
        .write("plan.toml", "[training]\nround = 3");
    sandbox.refuses("site-agent --data absent.csv --alone", &["absent.csv", "check the path"]);
    sandbox
        .refuses("site-agent --data ragged.csv --alone", &["ragged.csv, line 3, column 3", "mend the row"]);
    sandbox.refuses(
        "site-agent --data local.csv --alone --plan plan.toml",
        &["plan.toml, line 2", "did you mean `rounds`"],
    );
    sandbox.refuses("site-agent --data local.csv", &["--invite", "--alone"]);
    sandbox.refuses("site-agent --data local.csv --invite plan.toml", &["not a whole invite"]);
    sandbox.refuses("site-agent --data local.csv --alone --out ./local.csv", &["never overwritten"]);
    sandbox.write("empty.toml", "");
    for flags in ["--alone --plan", "--alone --settings", "--policy", "--invite"] {
        sandbox.refuses(
            &format!("site-agent --data local.csv {flags} empty.toml --out empty.toml"),
            &["never overwritten"],
        );
    }
    sandbox.refuses("site-agent --data local.csv --alone --out absent/out.csv", &["absent/out.csv"]);
    sandbox.refuses(
        "site-agent impute --model local.csv --data local.csv --out out.csv",
        &["not a whole model file"],
    );
    sandbox.refuses("coordinator init study --plan plan.toml", &["line 2"]);
    sandbox.refuses("coordinator serve study", &["coordinator init"]);
    assert_eq!(std::fs::read_dir(sandbox.path("")).unwrap().count(), 4);
    sandbox.refuses("simulator run --out out local.csv ragged.csv", &["ragged.csv, line 3"]);
    assert_eq!(std::fs::read_dir(sandbox.path("out")).unwrap().count(), 0);
}

#[test]
fn a_setting_that_would_do_nothing_is_refused() {
    let sandbox = Sandbox::default();
    for (kind, key, value) in [
        ("htree", "bound_draws", "5"),
        ("htree-paper", "without", "[\"mixture\"]"),
        ("miwae", "lambda", "0.5"),
        ("not-miwae", "branches", "2"),
        ("psmvae", "depth", "2"),
        ("psmvae", "gamma", "0.1"),
    ] {
        sandbox.write("plan.toml", format!("[model]\nkind = {kind:?}\n{key} = {value}"));
        sandbox.refuses("coordinator init study --plan plan.toml", &[key, "does nothing"]);
    }
}

#[test]
fn init_never_overwrites_an_authority() {
    let sandbox = Sandbox::default();
    sandbox.study(QUICK, &[]);
    let key = sandbox.read("study/ca.key");
    sandbox.refuses("coordinator init study", &["never overwritten"]);
    sandbox.refuses("coordinator invite study north --out study/ca.key", &["is no invite"]);
    sandbox.refuses("coordinator invite study ../north", &["cannot be a site's name"]);
    sandbox.refuses("coordinator serve study", &["coordinator invite"]);
    assert!(key == sandbox.read("study/ca.key"));
}
