//! In a private study, no patient's cells decide whether a site takes part.

use htree_tests::{Running, Sandbox, TINY, table};

const HEADER: &str = "id,sex,x,y,ward";
const PLAN: &str = "patient = 'id'\ncontinuous = ['x']\ncategorical = ['ward']\nlabels.sex = ['F', 'M']\nprivacy.epsilon = 5\n";
const PATIENTS: usize = 60;

/// A sound table, with `odd` lines from line 32 on.
fn with_lines(odd: &[u8]) -> Vec<u8> {
    let sound = table(HEADER, PATIENTS, 1, |row, dice| {
        let x = 50.0 + 10.0 * dice.normal();
        format!("P{row},{},{x:.1},{:.1},\"w{}\"", ["F", "M"][row % 2], 2.0 * x + dice.normal(), row % 3)
    });
    let (above, below) = sound.split_at(sound.find("P30,").unwrap());
    [above.as_bytes(), odd, below.as_bytes()].concat()
}

/// Runs a study in which the site `a` has this table, and `b` a sound one. Gives the sandbox, and the running agent of `a`
/// once the study is over.
fn study(plan: &str, table: &[u8]) -> (Sandbox, Running) {
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", table)
        .write("b.csv", with_lines(b""))
        .study(&format!("{plan}{TINY}"), &["a", "b"]);
    let (coordinator, a, b) = (sandbox.serve(), sandbox.agent("a"), sandbox.agent("b"));
    a.logs("the study is over");
    drop([coordinator, b].map(Running::succeeds));
    let joined = |state| sandbox.audit_entries(state, "join").remove(0)["content"].take();
    assert!(["columns", "doubts"].iter().all(|key| joined("a.state")[key] == joined("b.state")[key]));
    assert!(sandbox.audit_entries("a.state", "refusal").is_empty());
    (sandbox, a)
}

#[test]
fn a_site_with_every_kind_of_odd_row_takes_part_and_completes_its_table() {
    let long = format!("Q4,F,50.0,100.0,{}\n", "SECRET".repeat(50));
    let odd = [
        &b"Q0,F,SECRET,100.0,w0\nQ1,M,50.0,SECRET,w1\nQ2,SECRET,50.0,100.0,w2\nQ3,F,\"50,5\",Inf,w\xe9\n"[..],
        long.as_bytes(),
        b",F,50.0,,w0\nQ5,SECRET\nQ6,F,\"SECRET,100.0,w0\n",
    ];
    let (sandbox, a) = study(PLAN, &with_lines(&odd.concat()));
    let (a, checked) = (a.succeeds(), sandbox.run("site-agent check --data a.csv --plan plan.toml"));
    for text in [&a.stderr, &checked.stdout] {
        for place in ["32, column 3", "33, column 4", "34, column 2", "37, column 1", "38, column 3"] {
            assert!(text.contains(&format!("a.csv, line {place}")), "{place}: {text}");
        }
    }
    assert!(![a.stderr, a.stdout, checked.stdout].concat().contains("SECRET"));
    let completed = sandbox.sheet("a.completed.csv");
    assert_eq!(completed.rows.len(), PATIENTS + 6);
    assert!((completed.numbers("y")[31] - 100.0).abs() < 15.0);
    assert!(completed.column("x")[30].parse::<f64>().is_ok() && completed.column("sex")[32] == "SECRET");
}

#[test]
fn a_cell_that_takes_a_column_from_under_a_rule_stops_nothing() {
    let plan = "derived.twice = '2 * count'\nprivacy.epsilon = 5\n";
    let rows = |odd: &str| {
        table("count,twice,x", PATIENTS, 1, |row, dice| {
            let count = if row == 7 { odd.to_owned() } else { (row % 3).to_string() };
            format!("{count},{},{}", 2 * (row % 3), dice.or_missing(0.2, format!("{row}.5")))
        })
    };
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", rows("many"))
        .write("b.csv", rows("1"))
        .write("plan.toml", format!("{plan}{TINY}"));
    let run = sandbox.run("simulator run --out out --plan plan.toml a.csv b.csv");
    assert!(run.stderr.contains("goes without the plan's rules"), "{run:#?}");
    assert!(sandbox.sheet("out/a.completed.csv").column("x").iter().all(|cell| !cell.is_empty()));
}
