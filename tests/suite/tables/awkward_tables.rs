//! Tables that break other imputers.

use htree_tests::{QUICK, Sandbox, Sheet, clinic, table};

const SHORT: &str = "[model]\nwidth = 16\n[training]\nrounds = 8\n";

/// Completes `text` with `--alone`, and returns the completed table and what the agent printed.
fn alone(sandbox: &Sandbox, plan: &str, text: &str) -> (Sheet, String) {
    let finished = sandbox
        .write("t.csv", text)
        .write("plan.toml", plan)
        .run("site-agent --data t.csv --alone --plan plan.toml");
    (sandbox.sheet("t.completed.csv"), finished.stdout)
}

fn with_columns(text: &str, names: &str, cells: impl Fn(usize) -> String) -> String {
    text.lines()
        .enumerate()
        .map(|(row, line)| format!("{line},{}\n", if row == 0 { names.to_owned() } else { cells(row) }))
        .collect()
}

#[test]
fn constant_empty_and_unmodelled_columns_move_nothing_else() {
    let (sandbox, plain) = (Sandbox::default(), clinic(100, 1));
    let (expected, _) = alone(&sandbox, QUICK, &plain);
    let extra = with_columns(&plain, "dose,void,unit,mrn,note,seen,at", |row| {
        let mostly = |cell: &'static str| if row % 7 == 0 { "" } else { cell };
        format!(
            "{},,{},{},felt {row} times better,2024-03-{:02},{}:30",
            mostly("2.5"),
            mostly("mg"),
            5000 + row,
            1 + row % 3,
            row % 4
        )
    });
    let (found, summary) = alone(&sandbox, &format!("continuous = [\"dose\"]\n{QUICK}"), &extra);
    assert!(found.rows.iter().zip(&expected.rows).all(|(found, expected)| found[..6] == expected[..]));
    assert_eq!(
        (found.column("dose"), found.column("void"), found.column("unit")),
        (vec!["2.5"; 100], vec![""; 100], vec!["mg"; 100])
    );
    assert!(summary.contains("stay as they are: void."), "{summary}");
    assert!(
        summary.contains(
            "id (identifier), mrn (identifier), note (free text), seen (date or time), at (date or time)"
        ),
        "{summary}"
    );

    let sent = sandbox
        .write("plan.toml", "categorical = [\"seen\"]")
        .run("site-agent check --data t.csv --plan plan.toml")
        .stdout;
    let sent = sent.split("in the clear").nth(1).unwrap();
    assert!(
        sent.contains("2024-03-01")
            && !["mrn", "note", "\"id\"", "\"at\""].iter().any(|name| sent.contains(name)),
        "{sent}"
    );
}

#[test]
fn impute_gives_a_row_the_same_imputations_in_any_company() {
    let sandbox = Sandbox::default();
    let (full, summary) = alone(&sandbox, QUICK, &(clinic(200, 1) + "X1,,50,,70.0,\nX2,,,,,\n"));
    assert!(summary.contains("filled from the population alone: 1."), "{summary}");
    assert!(full.rows[201][0] == "X2" && full.rows[201].iter().all(|cell| !cell.is_empty()));

    let impute = "site-agent impute --model t.alone/model.safetensors --data new.csv --out out.csv";
    sandbox.write("new.csv", "extra,REPORTED,height,age\nx,70.0,,50\n").run(impute);
    let one = sandbox.sheet("out.csv");
    assert_eq!(one.header, ["extra", "REPORTED", "height", "age", "weight"]);
    assert_eq!((&one.rows[0][2], &one.rows[0][4]), (&full.rows[200][3], &full.rows[200][5]));

    let summary = sandbox.write("new.csv", "sex,reported,height,age\nOther,70.0,,50\n").run(impute).stdout;
    assert_eq!(sandbox.sheet("out.csv").rows[0][..3], ["Other", "70.0", &full.rows[200][3]]);
    assert!(summary.contains("kept as written: 1 in sex."), "{summary}");
}

#[test]
fn only_valid_codes_are_filled_in_and_three_hundred_categories_work() {
    let text = table("flag,stage,ward,x", 3000, 1, |row, dice| {
        let (ward, x) = (format!("W{}", row % 300), dice.normal());
        format!(
            "{},{},{},{x:.2}",
            dice.or_missing(0.2, u8::from(x > 0.0)),
            dice.or_missing(0.2, [1, 3, 7][row % 3]),
            dice.or_missing(0.1, ward)
        )
    });
    let (found, _) = alone(&Sandbox::default(), &format!("categorical = [\"ward\"]\n{SHORT}"), &text);
    found.assert_completes(&Sheet::parse(&text), |_, cell| cell.is_empty());
    assert!(found.numbers("stage").iter().all(|stage| [1.0, 3.0, 7.0].contains(stage)));
    assert!(
        found
            .numbers("flag")
            .iter()
            .zip(found.numbers("x"))
            .filter(|(flag, x)| **flag != f64::from(*x > 0.0))
            .count()
            < 40
    );
}

#[test]
fn a_double_is_found_at_any_scale_and_an_outlier_barely_moves_it() {
    for unit in [1e-3, 1.0, 1e6] {
        let text = table("x,y", 400, 1, |_, dice| {
            let x = unit * (0.002 + dice.normal().abs());
            format!("{x:.7},{}", dice.or_missing(0.2, format!("{:.7}", 2.0 * x)))
        });
        for text in [
            text.clone(),
            format!("{text}{:.1},{:.4}\n{:.4},{:.1}\n", 1000.0 * unit, unit, unit, 2000.0 * unit),
        ] {
            let (found, _) = alone(&Sandbox::default(), SHORT, &text);
            for (x, y) in found.numbers("x").into_iter().zip(found.numbers("y")).take(400) {
                assert!(y > 0.0 && (y - 2.0 * x).abs() < 0.12 * unit, "{unit}: {x} {y}");
            }
        }
    }
}

#[test]
fn too_few_rows_are_refused_and_too_many_columns_draw_a_warning() {
    let sandbox = Sandbox::default();
    sandbox
        .write("t.csv", clinic(5, 1))
        .refuses("site-agent --data t.csv --alone", &["there are 5 rows", "at least 20"]);
    let header: Vec<String> = (0..90).map(|column| format!("c{column}")).collect();
    let cell = |dice: &mut htree_tests::Dice| {
        let value = dice.normal();
        dice.or_missing(0.1, format!("{value:.2}"))
    };
    let wide = table(&header.join(","), 25, 1, |_, dice| {
        header.iter().map(|_| cell(dice)).collect::<Vec<_>>().join(",")
    });
    let (found, summary) = alone(&sandbox, SHORT, &wide);
    found.assert_completes(&Sheet::parse(&wide), |_, cell| cell.is_empty());
    assert!(summary.contains("more columns (90) than rows (25)"), "{summary}");
}

#[test]
fn a_spike_far_from_the_other_values_suggests_the_missing_line() {
    for code in ["0", "-1", "999", "9999"] {
        let text = table("chol,count", 200, 1, |row, dice| {
            let (chol, count) = (format!("{:.0}", 240.0 + 40.0 * dice.normal()), dice.below(30));
            format!("{},{count}", if row % 10 == 0 { code } else { &chol })
        });
        let found = Sandbox::default().write("t.csv", text).run("site-agent check --data t.csv").stdout;
        assert!(
            found.contains(&format!("[missing] in the plan: chol = [\"{code}\"]"))
                && found.matches("Warning").count() == 1,
            "{found}"
        );
    }
}

#[test]
fn na_can_be_a_category_and_control_characters_never_reach_the_terminal() {
    let (sandbox, text) = (
        Sandbox::default(),
        table("region,x\u{1b}[2J", 60, 1, |row, _| {
            format!("{},{}.5", ["NA", "EU", ""][row % 3], row % 3 % 2)
        }),
    );
    let (found, summary) = alone(&sandbox, &format!("[not_missing]\nregion = [\"NA\"]\n{SHORT}"), &text);
    assert_eq!(found.column("region")[..3], ["NA", "EU", "NA"]);
    assert!(!(summary + &sandbox.run("site-agent check --data t.csv").stdout).contains('\u{1b}'));
}
