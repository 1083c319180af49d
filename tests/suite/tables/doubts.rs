//! Cells that are not what they seem are read rightly, or their reader is told.

use htree_tests::{Dice, Sandbox, TINY, table};
use serde_json::Value;

/// Patients with an ordinary `age`, and these further columns.
fn patients(header: &str, seed: u64, cells: impl Fn(usize, &mut Dice) -> String) -> String {
    table(&format!("age,{header}"), 300, seed, |row, dice| {
        format!("{:.1},{}", 60.0 + 12.0 * dice.normal(), cells(row, dice))
    })
}

fn pick<'a>(dice: &mut Dice, cells: &[&'a str]) -> &'a str {
    cells[dice.below(cells.len())]
}

fn check(rows: &str, plan: &str) -> Value {
    let sandbox = Sandbox::default();
    sandbox.write("t.csv", rows).write("plan.toml", plan);
    serde_json::from_str(&sandbox.run("site-agent check --data t.csv --plan plan.toml --json").stdout)
        .unwrap()
}

fn kinds(findings: &Value) -> Vec<&str> {
    findings["doubts"].as_array().unwrap().iter().map(|doubt| doubt["kind"].as_str().unwrap()).collect()
}

/// Completes `rows` with `--alone`, and returns the completed table and what was printed.
fn alone(rows: &str, plan: &str) -> (htree_tests::Sheet, String) {
    let sandbox = Sandbox::default();
    sandbox.write("t.csv", rows).write("plan.toml", format!("{plan}\n{TINY}"));
    let printed = sandbox.run("site-agent --data t.csv --alone --plan plan.toml").stdout;
    (sandbox.sheet("t.completed.csv"), printed)
}

#[test]
fn each_doubt_names_its_column_and_its_own_line_settles_it() {
    type Case = (&'static str, &'static str, &'static str, fn(usize, &mut Dice) -> String);
    let cases: [Case; 7] = [
        ("died", "flag", "[not_missing]", |_, dice| pick(dice, &["Y", "", "", ""]).into()),
        ("health", "missing_code", "[missing]", |_, dice| {
            pick(dice, &["1", "2", "3", "4", "77", "99"]).into()
        }),
        ("symptoms", "answers", "", |_, dice| pick(dice, &["1", "2", "\"1,3\"", "\"2,4\""]).into()),
        ("admitted", "dates", "", |_, dice| {
            format!("2019{:02}{:02}", 1 + dice.below(12), 1 + dice.below(28))
        }),
        ("left", "dates", "", |_, dice| format!("{}{:02}2019", 1 + dice.below(28), 1 + dice.below(12))),
        ("icd9", "codes", "", |_, dice| pick(dice, &["250.01", "401.9", "486"]).into()),
        ("temp", "two_units", "", |row, dice| {
            let celsius = 37.0 + 0.7 * dice.normal();
            format!("{:.1}", if row % 3 == 0 { 1.8 * celsius + 32.0 } else { celsius })
        }),
    ];
    for ((name, kind, section, cells), seed) in
        cases.into_iter().flat_map(|case| (1..4).map(move |seed| (case, seed)))
    {
        let rows = patients(name, seed, cells);
        let found = check(&rows, "");
        assert_eq!((kinds(&found), &found["doubts"][0]["columns"][0]["name"]), (vec![kind], &name.into()));
        assert_eq!(found["sent_doubts"], serde_json::json!([{ "column": name, "kind": kind }]));
        let plan = format!("{section}\n{}", found["doubts"][0]["lines"][0].as_str().unwrap());
        assert_eq!(kinds(&check(&rows, &plan)), [""; 0], "{plan}");
    }
}

#[test]
fn ordinary_columns_raise_no_doubt() {
    for seed in 0..10 {
        let rows = patients("crp,stays,pain,change,cost,ward", seed, |_, dice| {
            let (crp, stays, change) =
                ((1.2 * dice.normal()).exp(), dice.normal().powi(2).floor(), 1.5 * dice.normal());
            format!(
                "{crp:.1},{stays},{},{change:.0},${:.2},{}",
                dice.below(11),
                900.0 * dice.normal().exp(),
                pick(dice, &["a", "b", ""])
            )
        });
        assert_eq!(check(&rows, "")["warnings"], serde_json::json!([]), "seed {seed}");
    }
}

#[test]
fn doubts_are_grouped_and_the_most_harmful_come_first() {
    let rows = patients("a,b,c,flag", 1, |row, dice| {
        let [a, b, c] = [(); 3].map(|()| if dice.chance(0.1) { -1 } else { 1 + dice.below(40) as i32 });
        format!("{},{b},{c},{}", if row == 140 { 327_457 } else { a }, pick(dice, &["x", ""]))
    });
    let found = check(&rows.replacen('\n', "\n,,,,\n", 1), "");
    assert_eq!(kinds(&found), ["missing_code", "flag", "stray", "layout"]);
    assert_eq!(
        (&found["doubts"][0]["lines"][0], &found["doubts"][2]["columns"][0]["line"]),
        (&"\"*\" = [\"-1\"]".into(), &143.into())
    );
    assert!(!found.to_string().contains("327457") && !found["sent_doubts"].to_string().contains("stray"));
    let (completed, _) = alone(&rows, "[missing]\n\"*\" = [\"-1\"]");
    assert!(["a", "b", "c"].iter().all(|name| completed.numbers(name).iter().all(|&value| value >= 0.0)));
}

#[test]
fn one_run_names_every_column_that_cannot_be_read_and_the_doubts_too() {
    let rows = patients("a,b,flag", 1, |row, dice| match row % 9 {
        0 => "Not Collected,Not Collected,Y".into(),
        _ => format!("{:.1},{:.1},", dice.normal(), dice.normal()),
    });
    let sandbox = Sandbox::default();
    let finished =
        sandbox.write("t.csv", rows).start("site-agent check --data t.csv").fails(2, &["(\"a\")", "(\"b\")"]);
    assert!(
        finished.stdout.contains("Warning: Column \"flag\"")
            && !format!("{finished:?}").contains("Collected")
    );
}

#[test]
fn recorded_cells_keep_their_text_and_missing_values_get_no_invented_value() {
    let rows = patients("died,symptoms,dx,cost,course", 1, |_, dice| {
        let cost = format!("\"${},{:03}.50\"", 1 + dice.below(9), dice.below(1000));
        let [died, symptoms] = [pick(dice, &["Y", "", ""]), pick(dice, &["1", "3", "\"1,3\"", ""])];
        let [dx, course] = [
            pick(dice, &["250.1", "250.10", "486", ""]),
            pick(dice, &["gu\u{e9}ri", "gue\u{301}ri", "stable"]),
        ];
        format!("{died},{symptoms},{dx},{},{course}", dice.or_missing(0.1, cost))
    });
    let given = htree_tests::Sheet::parse(&rows);
    for plan in ["", "categorical = [\"died\", \"symptoms\", \"dx\"]"] {
        let (completed, printed) = alone(&rows, plan);
        assert!(printed.contains("Column \"died\"") && completed.column("died") == given.column("died"));
        for name in ["symptoms", "dx"] {
            let (before, after) = (given.column(name), completed.column(name));
            assert!(
                before
                    .iter()
                    .zip(after)
                    .all(|(old, new)| *old == new || (old.is_empty() && before.contains(&new)))
            );
        }
        assert!(
            completed
                .column("cost")
                .iter()
                .all(|cell| cell[1..].parse::<f64>().is_ok() && cell.starts_with('$'))
        );
    }
    let sent = check(&rows, "")["sent"].clone();
    assert_eq!(sent[2]["labels"], serde_json::json!(["250.1", "250.10", "486"]));
    assert_eq!(sent[4]["labels"].as_array().unwrap().len(), 2);
}

#[test]
fn the_odd_site_and_the_operator_are_told_and_the_other_sites_are_not() {
    let sandbox = Sandbox::default();
    for (seed, site) in (1..).zip(["a", "b", "c"]) {
        let rows = patients("hb,chol,sex", seed, |_, dice| {
            let (hb, chol, sex) = (13.0 + 1.6 * dice.normal(), 240.0 + 45.0 * dice.normal(), dice.below(2));
            match site {
                "c" => format!("{:.1},0,{}", 0.6206 * hb, ["Female", "Male"][sex]),
                _ => format!("{hb:.1},{chol:.0},{}", ["F", "M"][sex]),
            }
        });
        sandbox.write(&format!("{site}.csv"), rows);
    }
    sandbox.study(TINY, &["a", "b", "c"]);
    let agents = ["a", "b", "c"].map(|site| sandbox.agent(site));
    let operator = sandbox.run("coordinator serve study").stderr;
    let [a, b, c] = agents.map(|agent| agent.succeeds().stdout);
    assert!(!a.contains("Warning: Column") && !b.contains("Warning: Column"), "{a}{b}");
    for (name, words) in [("hb", "another unit"), ("chol", "every value is 0"), ("sex", "\"Female\" = \"F\"")]
    {
        assert!(
            c.lines().any(|line| line.contains(&format!("Column {name:?}")) && line.contains(words)),
            "{c}"
        );
        assert!(operator.contains(&format!("In {name:?}, c has")), "{operator}");
    }

    let swapped = sandbox.text("a.csv").replacen("age,hb", "hb,age", 1);
    let printed = sandbox
        .write("new.csv", swapped)
        .run("site-agent impute --model study/model.safetensors --data new.csv --out out.csv");
    assert!(printed.stdout.contains("Warning: Column \"hb\""), "{printed:?}");
}

#[test]
fn the_text_of_r_qualtrics_and_redcap_gives_the_plain_result() {
    let rows = patients("q1,ward", 1, |_, dice| {
        let answer = dice.below(5);
        format!("{},{}", dice.or_missing(0.1, answer), pick(dice, &["east wing", "west"]))
    });
    let (header, body) = rows.split_once('\n').unwrap();
    let each_line = |line: &dyn Fn(usize, &str) -> String| {
        String::from_iter(body.lines().enumerate().map(|(row, text)| line(row + 1, text)))
    };
    let of_r = |row, line: &str| {
        let [age, answer, ward] = line.split(',').collect::<Vec<_>>()[..] else { unreachable!() };
        format!("\"{row}\" {age} {} \"{ward}\"\n", if answer.is_empty() { "NA" } else { answer })
    };
    let id = "\"{\"\"ImportId\"\":\"\"QID1\"\"}\"";
    let expected = alone(&rows, "").0;
    for form in [
        format!("\"age\" \"q1\" \"ward\"\n{}", each_line(&of_r)),
        format!("{header}\n{}", each_line(&|row, line| format!("{row},{line}\n"))),
        format!("{header}\nYour age?,Your sleep?,Where?\n{id},{id},{id}\n{body}"),
        format!("{header}\nyears,score,\n{body}"),
        format!(
            "\u{feff}{header},Complete?,Complete?\n{}",
            each_line(&|_, line| format!("{line},Complete,Incomplete\n"))
        ),
    ] {
        let found = alone(&form, "").0;
        assert!(
            ["age", "q1", "ward"].iter().all(|name| found.column(name) == expected.column(name)),
            "{}",
            &form[..80]
        );
    }
}
