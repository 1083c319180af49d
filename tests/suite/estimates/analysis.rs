//! Multiple imputation, and regressions across sites.

use htree_tests::{Dice, QUICK, Sandbox, Sheet, clinic, real_data, table};

const IMPUTE: &str = "site-agent impute --model out/model.safetensors";

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

fn covariance(a: &[f64], b: &[f64]) -> f64 {
    mean(a.iter().zip(b).map(|(a, b)| a * b)) - mean(a.iter().copied()) * mean(b.iter().copied())
}

/// A column's numbers in one block of a long table.
fn block(long: &Sheet, column: &str, block: usize) -> Vec<f64> {
    let cells = long.column(".imp").into_iter().zip(long.column(column));
    cells.filter(|(number, _)| *number == block.to_string()).map(|(_, cell)| cell.parse().unwrap()).collect()
}

#[test]
fn the_long_table_has_the_recorded_rows_and_then_each_draw() {
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", clinic(200, 1).replace(",,", ",NA,")).write("b.csv", clinic(150, 2));
    sandbox.write(
        "plan.toml",
        format!("{QUICK}refits = 3\n[[regression]]\noutcome = \"height\"\nterms = [\"weight\"]"),
    );
    let printed = sandbox.run("simulator run --out out --plan plan.toml a.csv b.csv").stdout;
    assert!(printed.contains("Pooled over 3 draws (350 rows)") && printed.contains("reported"), "{printed}");
    let printed =
        sandbox.run(&format!("{IMPUTE} --site out/a.site.safetensors --data a.csv --out long.csv --draws 3"));
    assert!(!printed.stdout.contains("refits"));

    let (recorded, long) = (Sheet::parse(&clinic(200, 1)), sandbox.sheet("long.csv"));
    assert_eq!(long.column(".id")[199..201], ["200", "1"]);
    for column in ["id", "sex", "height", "reported", "weight"] {
        let (cells, given) = (long.column(column), recorded.column(column));
        assert_eq!(cells[..200], given);
        assert!(
            cells[200..]
                .iter()
                .zip(given.iter().cycle())
                .all(|(drawn, given)| !drawn.is_empty() && (given.is_empty() || drawn == given))
        );
    }
    assert!(
        sandbox
            .run(&format!("{IMPUTE} --data a.csv --out long.csv --draws 4"))
            .stdout
            .contains("share their parameters")
    );
}

#[test]
fn draws_keep_the_spread_and_the_correlation_of_a_rows_missing_values() {
    // Both columns go missing together, and nothing else tells of them.
    let rows = table("a,b,c", 1500, 1, |_, dice| {
        let ([a, noise, c], is_missing) = ([(); 3].map(|()| dice.normal()), dice.chance(0.3));
        if is_missing { format!(",,{c:.2}") } else { format!("{a:.2},{:.2},{c:.2}", 0.8 * a + 0.6 * noise) }
    });
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", rows).write("new.csv", table("a,b,c", 3000, 2, |_, _| ",,0.5".into()));
    // The spread of a network alone is set on 225 held-out rows, and varies with them.
    for (plan, warning, tolerance) in [
        ("", "single fitted model", 0.2),
        ("refits = 2\n[model]\nwithout = [\"mixture\"]", "from a network alone", 0.3),
    ] {
        sandbox
            .write("plan.toml", format!("[training]\nrounds = 40\n{plan}"))
            .run("simulator run --out out --plan plan.toml a.csv");
        assert!(
            sandbox
                .run(&format!("{IMPUTE} --data new.csv --out long.csv --draws 2"))
                .stdout
                .contains(warning)
        );
        let long = sandbox.sheet("long.csv");
        let (a, b, other) = (block(&long, "a", 1), block(&long, "b", 1), block(&long, "a", 2));
        let means = [&a, &b].map(|drawn| mean(drawn.iter().copied()));
        assert!(means.iter().all(|mean| mean.abs() < tolerance), "{plan}: {means:?}");
        let found = [covariance(&a, &a), covariance(&b, &b), covariance(&a, &b), covariance(&a, &other)];
        assert!(
            found
                .iter()
                .zip([1.0, 1.0, 0.8, 0.0])
                .all(|(found, expected)| (found - expected).abs() < tolerance),
            "{plan}: {found:?}"
        );
    }
}

#[test]
fn missing_values_in_a_precise_surrogate_do_not_blur_its_gold() {
    let rows = table("s,x,z", 2000, 1, |_, dice| {
        let [x, error, z] = [(); 3].map(|()| dice.normal());
        let cell =
            |value: f64, is_recorded: bool| if is_recorded { format!("{value:.3}") } else { String::new() };
        format!("{},{},{z:.3}", cell(x + 0.05 * error, dice.chance(0.7)), cell(x, dice.chance(0.25)))
    });
    let sandbox = Sandbox::default();
    sandbox
        .write("a.csv", &rows)
        .write("plan.toml", "[gold]\nx = \"s\"\n[training]\nrounds = 10\nrefits = 2");
    sandbox.run("simulator run --out out --plan plan.toml a.csv");
    sandbox.run(&format!("{IMPUTE} --data a.csv --out long.csv --draws 2"));
    let (recorded, long) = (Sheet::parse(&rows), sandbox.sheet("long.csv"));
    let [s, x] = ["s", "x"].map(|column| block(&long, column, 1));
    // First the rows whose gold value is drawn, then those whose surrogate is drawn to fit a recorded gold value.
    for (is_gold_drawn, allowed) in [(true, 0.04..0.06), (false, 0.04..0.15)] {
        let missing = recorded
            .column("s")
            .into_iter()
            .zip(recorded.column("x"))
            .map(|(s, x)| (s.is_empty(), x.is_empty()));
        let drawn_rows = missing.enumerate().filter(|&(_, (s, x))| if is_gold_drawn { x } else { s && !x });
        let errors: Vec<f64> = drawn_rows.map(|(row, _)| s[row] - x[row]).collect();
        let root_mean_square = mean(errors.iter().map(|error| error * error)).sqrt();
        assert!(allowed.contains(&root_mean_square), "{root_mean_square}");
    }
}

#[test]
fn a_regression_that_cannot_be_fitted_says_why() {
    let (sandbox, run) = (Sandbox::default(), "simulator run --out out --plan plan.toml a.csv");
    let plan = |outcome: &str, rest: &str| {
        format!("{QUICK}refits = 2\n[[regression]]\noutcome = {outcome:?}\nterms = {rest}")
    };
    sandbox.write("a.csv", clinic(100, 1));
    sandbox
        .write("plan.toml", plan("sex", "[\"hieght\"]"))
        .refuses(run, &["\"hieght\", which no site offers"]);
    assert!(
        sandbox.run("site-agent check --data a.csv --plan plan.toml").stdout.contains("\"hieght\", which")
    );
    sandbox.write("plan.toml", plan("age", "[\"sex\"]\nfamily = \"logistic\"")).refuses(run, &["is linear"]);
    for (rest, words) in [
        (r#"["sex*height"]"#, "write a product as"),
        (r#"["sex^2"]"#, "holds labels"),
        ("[\"sex\"]\nfamily = \"cox\"", "add `event"),
        ("[\"sex\"]\nexposure = \"height\"", "`exposure` does nothing"),
        ("[\"sex\"]\nwhere = \"height >\"", "`where` in the regression of \"age\", at its end"),
        ("[\"sex\"]\nwhere = \"hieght > 170\"", "the nearest is \"height\""),
        ("[\"sex\"]\n[not_at_random]\nheight = \"high\"", "expected \"higher\", \"lower\" or a number"),
    ] {
        sandbox.write("plan.toml", plan("age", rest)).refuses(run, &[words]);
    }
    sandbox.write("plan.toml", plan("age", "[\"sex\", \"sex\"]"));
    assert!(sandbox.run(run).stdout.contains("\"sex = M\" is constant, or collinear"));
    sandbox
        .write("policy.toml", "allow_regressions = false")
        .refuses(&format!("{run} --policy policy.toml"), &["`allow_regressions`"]);
}

#[test]
fn a_plan_without_refits_is_told_so_before_the_study() {
    let (sandbox, check) = (Sandbox::default(), "site-agent check --data a.csv --plan plan.toml");
    for (plan, is_told) in [("", true), ("training.refits = 5", false)] {
        let printed = sandbox.write("a.csv", clinic(30, 1)).write("plan.toml", plan).run(check);
        assert_eq!(printed.stdout.contains("too narrow"), is_told);
    }
}

#[test]
fn draws_keep_the_effect_of_a_rare_category_and_the_mean_after_drop_out() {
    let rows = table("drug,first,second,third", 12_000, 1, |row, dice| {
        let (is_rare, level, mut is_gone) = (row % 110 == 0, dice.normal(), false);
        let visit = |()| {
            let score = level + 0.5 * dice.normal();
            let cell =
                dice.or_missing(f64::from(is_gone), format!("{:.2}", score + 3.0 * f64::from(is_rare)));
            is_gone |= dice.chance(if is_rare { 0.3 } else { 1.0 / (1.0 + (1.5 - 1.5 * score).exp()) });
            cell
        };
        format!("{},{}", if is_rare { "rare" } else { "usual" }, [(); 3].map(visit).join(","))
    });
    let sandbox = Sandbox::default();
    sandbox.write("a.csv", rows).write("plan.toml", "[training]\nrounds = 20\nrefits = 5");
    sandbox.run("simulator run --out out --plan plan.toml a.csv");
    sandbox.run(&format!("{IMPUTE} --site out/a.site.safetensors --data a.csv --out long.csv --draws 5"));
    let long = sandbox.sheet("long.csv");
    for (is_rare, tolerance) in [(true, 0.3), (false, 0.035)] {
        let changes = (1..=5).flat_map(|draw| {
            let both = block(&long, "third", draw).into_iter().zip(block(&long, "first", draw)).enumerate();
            both.filter(move |(row, _)| (row % 110 == 0) == is_rare).map(|(_, (third, first))| third - first)
        });
        let change = mean(Vec::from_iter(changes).into_iter());
        assert!(change.abs() < tolerance, "{is_rare}: {change}");
    }
}

#[test]
fn multiple_imputation_removes_the_bias_of_the_naive_fit() {
    let lines = htree_simulator::coverage::Studies {
        replicates: 4,
        first: 1,
        only: vec!["corrected".into()],
        afterwards: false,
        write: None,
    }
    .run(false)
    .unwrap()
    .0;
    for way in ["multiple imputation", "naive"] {
        let terms = Vec::from_iter(lines.iter().filter(|line| line.way == way));
        let allowed = if way == "naive" { -0.6..-0.25 } else { -0.1..0.1 };
        assert_eq!(terms.len(), 4);
        for term in terms {
            assert!(allowed.contains(&term.bias), "{}, {way}: {}", term.coefficient, term.bias);
        }
    }
}

/// `HTREE_FIFTHS` asks for a longer run.
#[test]
#[cfg_attr(not(real_data), ignore = "set HTREE_DATA to the folder of real tables")]
fn a_fifth_of_the_central_readings_recovers_the_odds_ratio_of_relapse() {
    let (sandbox, text) =
        (Sandbox::default(), std::fs::read_to_string(real_data("nwtco/nwtco.csv")).unwrap());
    let (header, lines) = text.split_once('\n').unwrap();
    let plan = "skip = [\"seqno\", \"edrel\", \"in.subcohort\"]\ngold.histol = \"instit\"\ntraining.rounds = 5\n[[regression]]\noutcome = \"rel\"\nterms = [\"histol\", \"stage\", \"age\"]";
    let estimates = |kept: f64, seed: usize| {
        let (mut dice, mut sites) = (Dice::new(seed as u64), [(); 2].map(|()| format!("{header}\n")));
        for mut cells in lines.lines().map(|line| line.split(',').collect::<Vec<_>>()) {
            cells[2] = if dice.chance(kept) { cells[2] } else { "" };
            sites[usize::from(cells[4] == "4")] += &(cells.join(",") + "\n");
        }
        sandbox.write("a.csv", &sites[0]).write("b.csv", &sites[1]).write("plan.toml", plan);
        sandbox.run("simulator run --out out --plan plan.toml a.csv b.csv");
        let analysis = &sandbox.json("out/evaluation.json")["regressions"][0];
        ["pooled", "naive"].map(|fit| analysis[fit]["coefficients"][1]["estimate"].as_f64().unwrap())
    };
    let (fifths, [full, naive]) =
        (std::env::var("HTREE_FIFTHS").map_or(8, |count| count.parse().unwrap()), estimates(1.0, 0));
    let found = mean((0..fifths).map(|seed| estimates(0.2, seed)[0]));
    println!(
        "log odds ratio: {found:.3} from fifths, {full:.3} from all rows, {naive:.3} from the local reading"
    );
    assert!((found / full - 1.0).abs() < 0.1 && (found - full).abs() < (naive - full).abs());
}
