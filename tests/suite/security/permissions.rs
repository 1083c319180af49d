//! No output is more readable than the table that it is made from.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use htree_tests::{QUICK, Sandbox, clinic};

fn is_open(path: &Path) -> bool {
    path.metadata().unwrap().permissions().mode() & 0o077 != 0
}

fn all_within(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| [all_within(&path), vec![path]].concat()).collect()
}

#[test]
fn what_is_made_from_a_private_table_is_private_and_nothing_else_is() {
    let sandbox = Sandbox::default();
    std::fs::create_dir(sandbox.path("closed")).unwrap();
    sandbox.write("closed/a.csv", clinic(50, 1)).write("b.csv", clinic(50, 2)).study(QUICK, &["a", "b"]);
    for (table, mode) in [("closed/a.csv", 0o600), ("b.csv", 0o644)] {
        std::fs::set_permissions(sandbox.path(table), PermissionsExt::from_mode(mode)).unwrap();
    }
    let start = |line: &str| sandbox.start_after("umask 022", line);
    let study = [
        "coordinator serve study",
        "site-agent --data closed/a.csv --invite a.invite",
        "site-agent --data b.csv --invite b.invite",
    ];
    drop(study.map(start).map(|process| process.succeeds()));
    for line in [
        "site-agent --data closed/a.csv --alone --plan plan.toml --out closed/alone.csv",
        "site-agent impute --model study/model.safetensors --data closed/a.csv --out closed/new.csv",
        "simulator run --out closed/run --plan plan.toml closed/a.csv",
        "simulator run --out closed/pooled --pooled --plan plan.toml closed/a.csv",
    ] {
        start(line).succeeds();
    }
    all_within(&sandbox.path("closed")).iter().for_each(|path| assert!(!is_open(path), "{path:?}"));
    assert!(is_open(&sandbox.path("b.completed.csv")));
}
