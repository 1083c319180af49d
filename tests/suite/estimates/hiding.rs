//! What hiding the patients does to a regression: nobody is left out, and what is withheld or bounded is named.

use std::collections::BTreeMap;

use htree_tests::{Dice, Sandbox, Sheet, real_data, table};
use serde_json::Value;

const QUICK: &str = "training = { rounds = 1, refits = 2 }";

/// Sites of so many rows, which `line` makes from the numbers of the site and of the row.
fn sites(
    sites: usize,
    rows: usize,
    header: &str,
    mut line: impl FnMut(usize, usize, &mut Dice) -> String,
) -> Sandbox {
    let sandbox = Sandbox::default();
    for site in 0..sites {
        sandbox.write(
            &format!("s{site}.csv"),
            table(header, rows, site as u64, |row, dice| line(site, row, dice)),
        );
    }
    sandbox
}

/// Runs a study of all sites in the `sandbox`, and returns its evaluation.
fn run(sandbox: &Sandbox, plan: &str, policy: &str) -> Value {
    let tables = (0..).map(|site| format!("s{site}.csv")).take_while(|name| sandbox.path(name).exists());
    sandbox.write("plan.toml", format!("{QUICK}\n{plan}")).write("policy.toml", policy);
    let flags = if policy == POOLED { "--pooled" } else { "--policy policy.toml" };
    sandbox.run(&format!(
        "simulator run --out out --plan plan.toml {flags} {}",
        Vec::from_iter(tables).join(" ")
    ));
    sandbox.json("out/evaluation.json")
}

/// Stands for a policy, and asks for the fit to the pooled table.
const POOLED: &str = "# pooled";

/// Each coefficient of a regression's pooled fit, with its standard error.
fn coefficients(evaluation: &Value, regression: usize) -> Vec<[f64; 2]> {
    let all = evaluation["regressions"][regression]["pooled"]["coefficients"].as_array().unwrap();
    all.iter()
        .map(|coefficient| ["estimate", "standard_error"].map(|key| coefficient[key].as_f64().unwrap()))
        .collect()
}

fn warns(evaluation: &Value, words: &str) -> bool {
    evaluation["warnings"].as_array().unwrap().iter().any(|warning| warning.as_str().unwrap().contains(words))
}

#[test]
fn sites_with_a_few_events_each_keep_every_patient_and_exact_ones_give_the_pooled_fit() {
    let sandbox = sites(12, 60, "age,arm,bleed", |_, row, dice| {
        format!("{:.1},{},{}", 60.0 + 9.0 * dice.normal(), dice.below(2), u8::from(row < 4))
    });
    let plan = r#"labels.bleed = ["0", "1"]
        regression = [{ outcome = "bleed", terms = ["arm", "age"] }]"#;
    let pooled = coefficients(&run(&sandbox, plan, POOLED), 0);
    for (policy, is_exact) in [("", false), ("exact = true", true), ("min_count = 1", true)] {
        let evaluation = run(&sandbox, plan, policy);
        let (analysis, found) = (&evaluation["regressions"][0], coefficients(&evaluation, 0));
        assert_eq!(
            (&analysis["pooled"]["rows"], &analysis["exact"], &evaluation["exact"]),
            (&720.into(), &is_exact.into(), &is_exact.into())
        );
        assert_eq!(sandbox.sheet("out/regressions.csv").column("exact")[0], is_exact.to_string());
        let events = analysis["pooled"]["events"].as_u64().unwrap();
        assert!(if is_exact { events == 48 } else { [45, 50].contains(&events) }, "{events}");
        assert_eq!(found.len(), pooled.len());
        for ([estimate, error], [right, right_error]) in found.into_iter().zip(&pooled) {
            let (moved, widened) = ((estimate - right).abs() / right_error, error / right_error - 1.0);
            let holds = if is_exact {
                moved < 1e-5 && widened.abs() < 1e-5
            } else {
                (1e-3..1.0).contains(&moved) && widened < 0.3
            };
            assert!(holds, "{policy}: moved by {moved}, widened by {widened}");
        }
    }
}

#[test]
fn a_category_is_withheld_if_anyone_could_see_too_few_of_its_patients() {
    let plan = r#"regression = [{ outcome = "y", terms = ["drug", "x"] }]"#;
    let unmasked =
        (format!("{plan}\nfederation.secure_aggregation = false"), "require_secure_aggregation = false");
    for (holders, is_masked, is_withheld) in [
        ([30, 2, 0], true, true),
        ([30, 2, 20], true, false),
        ([30, 2, 20], false, true),
        ([6, 0, 0], true, false),
    ] {
        let sandbox = sites(3, 80, "x,drug,y", |site, row, dice| {
            format!(
                "{:.2},{},{:.2}",
                dice.normal(),
                if row < holders[site] { "rare" } else { "common" },
                dice.normal()
            )
        });
        let evaluation =
            if is_masked { run(&sandbox, plan, "") } else { run(&sandbox, &unmasked.0, unmasked.1) };
        let fit = &evaluation["regressions"][0]["pooled"];
        assert_eq!(
            (fit["withheld"][0] == "drug = rare", warns(&evaluation, "withholds \"drug = rare\"")),
            (is_withheld, is_withheld),
            "{holders:?}"
        );
        assert_eq!(
            (&fit["rows"], coefficients(&evaluation, 0).len()),
            (&240.into(), 3 - usize::from(is_withheld))
        );
    }
}

#[test]
fn a_fit_to_three_events_is_withheld_whole() {
    let sandbox =
        sites(3, 80, "x,died", |_, row, dice| format!("{:.2},{}", dice.normal(), u8::from(row == 0)));
    let plan = "labels.died = [\"0\", \"1\"]\nregression = [{ outcome = \"died\", terms = [\"x\"] }]";
    let fit = &run(&sandbox, plan, "")["regressions"][0]["pooled"];
    assert!(fit["problem"].as_str().unwrap().contains("withheld") && fit["events"].is_null(), "{fit}");
}

#[test]
fn categories_that_no_site_names_keep_their_patients_in_a_term_of_their_own() {
    let sandbox = sites(10, 60, "stage,y", |_, row, dice| {
        let (stage, mean) = if row < 4 { ("IV", 9.0) } else { [("I", 0.0), ("II", 1.0)][row % 2] };
        format!("{stage},{:.2}", mean + dice.normal())
    });
    let evaluation = run(&sandbox, r#"regression = [{ outcome = "y", terms = ["stage"] }]"#, "");
    let fit = &evaluation["regressions"][0]["pooled"];
    assert_eq!(
        (&fit["rows"], &fit["coefficients"][2]["term"]),
        (&600.into(), &"stage = (rare categories)".into())
    );
    assert!(
        coefficients(&evaluation, 0)
            .iter()
            .zip([0.0, 1.0, 9.0])
            .all(|([estimate, error], truth)| (estimate - truth).abs() < 3.0 * error)
    );
    assert!(!sandbox.text("out/evaluation.json").contains("IV"));
}

#[test]
fn a_patient_who_would_outweigh_the_rest_is_bounded_and_the_result_says_why() {
    let plan = r#"patient = "id"
        regression = [{ outcome = "y", terms = ["x"] }]"#;
    let cases = [
        ("", [1.0, 1.0], 1),
        ("far-out covariates", [1e4, 1.0], 1),
        ("an outcome", [1.0, 1e4], 1),
        ("far more rows", [1.0, 1.0], 150),
    ];
    for (reason, [x_factor, y_factor], visits) in cases {
        let sandbox = sites(3, 300, "id,x,y", |site, row, dice| {
            let x = dice.normal();
            let (y, is_odd) = (x + dice.normal(), site == 0 && row < visits);
            let [x, y] = if is_odd {
                [x * x_factor, y * y_factor + if visits > 1 { 3.0 } else { 0.0 }]
            } else {
                [x, y]
            };
            format!("p{},{x:.2},{y:.2}", if is_odd { 0 } else { row })
        });
        let evaluation = run(&sandbox, plan, "");
        let fit = &evaluation["regressions"][0]["pooled"];
        assert_eq!((fit["bounded"] == true, &fit["rows"]), (!reason.is_empty(), &900.into()), "{reason}");
        assert!(reason.is_empty() || warns(&evaluation, reason), "{reason}: {}", evaluation["warnings"]);
        let [[intercept, _], [slope, _]] = coefficients(&evaluation, 0)[..] else { panic!("{fit}") };
        assert!(intercept.abs() < 0.15 && (slope - 1.0).abs() < 0.15, "{reason}: {intercept}, {slope}");
    }
}

#[test]
fn a_regression_gives_the_same_answer_in_any_company_and_another_after_any_change() {
    let study = |last_age: f64| {
        sites(3, 120, "age,sex,sbp,chol", |site, row, dice| {
            let (age, sex, sbp, chol) = (
                60.0 + 9.0 * dice.normal(),
                dice.below(2),
                130.0 + 9.0 * dice.normal(),
                200.0 + 30.0 * dice.normal(),
            );
            format!(
                "{:.1},{sex},{},{chol:.1}",
                if (site, row) == (2, 119) { last_age } else { age },
                dice.or_missing(0.2, format!("{sbp:.1}"))
            )
        })
    };
    let (first, other) = (
        r#"{ outcome = "chol", terms = ["sbp", "sex"] }"#,
        r#"{ outcome = "age", terms = ["sex"], where = "chol < 220" }"#,
    );
    let alone = coefficients(&run(&study(50.0), &format!("regression = [{first}]"), ""), 0);
    let in_company = run(&study(50.0), &format!("regression = [{other}, {first}]"), "");
    assert_eq!(coefficients(&in_company, 1), alone);
    assert_eq!(in_company["regressions"][0]["pooled"]["rows"].as_u64().unwrap() % 5, 0);

    // This regression uses no age and no imputation, so only new weights can move it.
    let complete = |last_age| {
        coefficients(&run(&study(last_age), r#"regression = [{ outcome = "chol", terms = ["sex"] }]"#, ""), 0)
            [1][0]
    };
    assert!((complete(50.0) - complete(51.0)).abs() > 1e-3);
}

#[test]
#[cfg_attr(not(real_data), ignore = "set HTREE_DATA to the folder of real tables")]
fn the_stroke_trial_keeps_every_patient_with_countries_as_sites() {
    let text =
        String::from_utf8_lossy(&std::fs::read(real_data("ist/IST_corrected.csv")).unwrap()).into_owned();
    let (sheet, sandbox, mut countries) =
        (Sheet::parse(&text), Sandbox::default(), BTreeMap::<&str, String>::new());
    for ((country, aspirin), bleed) in
        sheet.column("COUNTRY").into_iter().zip(sheet.column("RXASP")).zip(sheet.column("H14"))
    {
        *countries.entry(country).or_insert("aspirin,bleed\n".into()) += &format!("{aspirin},{bleed}\n");
    }
    // The countries that are too small for a site of their own share one.
    let (mut tables, small): (Vec<String>, Vec<String>) =
        countries.into_values().partition(|table| table.lines().count() > 20);
    tables.push(small.concat().replace("\naspirin,bleed", ""));
    tables.iter().enumerate().for_each(|(site, table)| _ = sandbox.write(&format!("s{site}.csv"), table));
    let evaluation = run(&sandbox, r#"regression = [{ outcome = "bleed", terms = ["aspirin"] }]"#, "");
    let [estimate, error] = coefficients(&evaluation, 0)[1];
    println!("odds ratio {:.3}, with a standard error of {error:.4} in its logarithm", estimate.exp());
    // statsmodels gives the pooled table an odds ratio of 1.1767, and its logarithm a standard error of 0.159.
    assert!((estimate - 1.1767f64.ln()).abs() < 0.5 * 0.159 && error < 1.1 * 0.159);
    assert_eq!(evaluation["regressions"][0]["pooled"]["rows"], 19_435);
}
