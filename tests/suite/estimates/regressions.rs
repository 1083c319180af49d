//! The regressions across sites: draws that agree with them, their warnings, and values that are missing not at random (MNAR).

use htree_tests::{Dice, Sandbox, logistic, table};
use serde_json::Value;

const SITES: usize = 3;

/// Runs a study of three sites, whose rows `line` makes from the site's number. What it printed is in the file `printed`.
fn study(plan: &str, header: &str, rows: usize, mut line: impl FnMut(f64, &mut Dice) -> String) -> Sandbox {
    let sandbox = Sandbox::default();
    for site in 0..SITES {
        sandbox.write(
            &format!("{site}.csv"),
            table(header, rows, site as u64, |_, dice| line(site as f64, dice)),
        );
    }
    sandbox.write("plan.toml", format!("training = {{ rounds = 5, refits = 6 }}\n{plan}"));
    let printed = sandbox.run("simulator run --out out --plan plan.toml 0.csv 1.csv 2.csv").stdout;
    sandbox.write("printed", printed);
    sandbox
}

fn coefficient(sandbox: &Sandbox, regression: usize, term: &str) -> Value {
    let pooled = &sandbox.json("out/evaluation.json")["regressions"][regression]["pooled"];
    let found =
        pooled["coefficients"].as_array().unwrap().iter().find(|coefficient| coefficient["term"] == term);
    found.unwrap_or_else(|| panic!("{term}: {pooled}")).clone()
}

#[track_caller]
fn assert_near(sandbox: &Sandbox, regression: usize, term: &str, truth: f64, tolerance: f64) {
    let found = coefficient(sandbox, regression, term);
    assert!((found["estimate"].as_f64().unwrap() - truth).abs() < tolerance, "{found}");
}

/// A study of two arms, whose outcome has the given `mean`. Both `x` and `arm` have missing values.
fn two_arms(plan: &str, mean: fn(f64, f64) -> f64) -> Sandbox {
    study(plan, "x,arm,y", 800, |_, dice| {
        let (x, arm) = (dice.normal(), dice.below(2));
        let y = mean(x, arm as f64) + dice.normal();
        format!(
            "{},{},{y:.2}",
            dice.or_missing(0.4, format!("{x:.2}")),
            dice.or_missing(0.3, ["a", "b"][arm])
        )
    })
}

#[test]
fn draws_keep_a_curve_and_a_product_with_a_category() {
    let plan = r#"regression = [{ outcome = "y", terms = ["x", "x^2", "arm", "x:arm"] }]"#;
    let sandbox = two_arms(plan, |x, arm| x * x + x * arm);
    assert_near(&sandbox, 0, "x^2", 1.0, 0.07);
    assert_near(&sandbox, 0, "x:arm = b", 1.0, 0.15);
    assert!(!sandbox.text("printed").contains("by_site"));
}

#[test]
fn draws_keep_an_effect_within_a_condition_whose_column_has_missing_values() {
    let plan = r#"regression = [{ outcome = "y", terms = ["x"], where = "arm == 'b'" }]"#;
    assert_near(&two_arms(plan, |x, arm| 2.0 * x * arm), 0, "x", 2.0, 0.12);
}

#[test]
fn a_corrected_exposure_gives_its_hazard_ratio_and_its_rate_ratio() {
    let plan = r#"gold.dose = "reported"
        regression = [
            { outcome = "days", family = "cox", event = "died", terms = ["dose"] },
            { outcome = "falls", family = "poisson", exposure = "years", terms = ["dose"], by_site = true },
        ]"#;
    let sandbox = study(plan, "dose,reported,days,died,falls,years", 800, |site, dice| {
        let (dose, years) = (0.5 * site + dice.normal(), 1 + dice.below(3));
        let (reported, death) =
            (dose + 0.8 * dice.normal(), 500.0 * dice.exponential() / (0.6 * dose + site).exp());
        let mut left = years as f64 * (0.4 * dose - 0.3 * site).exp();
        let falls = (0..).find(|_| {
            left -= dice.exponential();
            left < 0.0
        });
        let (dose, falls) =
            (dice.or_missing(0.7, format!("{dose:.2}")), dice.or_missing(0.1, falls.unwrap()));
        format!(
            "{dose},{reported:.2},{},{},{falls},{years}",
            death.min(300.0).ceil(),
            u8::from(death < 300.0)
        )
    });
    assert_near(&sandbox, 0, "dose", 0.6, 0.09);
    assert_near(&sandbox, 1, "dose", 0.4, 0.06);
    let table = sandbox.sheet("out/regressions.csv");
    assert_eq!(table.column("measure"), [["hazard ratio"; 3], ["rate ratio"; 3]].concat());
    assert!((table.numbers("ratio")[0].ln() - table.numbers("estimate")[0]).abs() < 1e-9);
    assert_eq!(sandbox.text("out/regressions.csv"), sandbox.text("out/0.regressions.csv"));
    assert!(sandbox.text("out/report.html").contains("Each term's estimate"));
}

#[test]
fn sites_that_confound_are_warned_of_and_adjusted_for() {
    let plan = r#"regression = [{ outcome = "stay", terms = ["dose"] }, { outcome = "stay", terms = ["dose"], by_site = true }]"#;
    let sandbox = study(plan, "dose,stay", 700, |site, dice| {
        let dose = site + dice.normal();
        format!(
            "{},{:.2}",
            dice.or_missing(0.4, format!("{dose:.2}")),
            0.5 * dose + 2.0 * site + dice.normal()
        )
    });
    assert_near(&sandbox, 0, "dose", 1.3, 0.1);
    assert_near(&sandbox, 1, "dose", 0.5, 0.08);
    assert_eq!(sandbox.text("printed").matches("Add `by_site = true`").count(), 1);
}

#[test]
fn weights_count_in_the_draws_too() {
    let plan = r#"regression = [{ outcome = "y", terms = ["x"], weights = "w" }]"#;
    let sandbox = study(plan, "x,y,w", 600, |_, dice| {
        let (x, (slope, weight)) = (dice.normal(), [(3.0, 1), (1.0, 9)][dice.below(2)]);
        let y = slope * x + dice.normal();
        format!("{x:.2},{},{weight}", dice.or_missing(0.5, format!("{y:.2}")))
    });
    assert_near(&sandbox, 0, "x", 1.2, 0.12);
}

#[test]
fn separation_and_overdispersion_are_warned_of() {
    let plan = r#"regression = [{ outcome = "died", terms = ["age", "=drug"] }, { outcome = "stay", family = "poisson", terms = ["age"] }]"#;
    let sandbox = study(plan, "age,=drug,died,stay", 500, |_, dice| {
        let (age, is_rare) = (dice.normal(), dice.chance(0.04));
        let died = dice.chance(logistic(age - 1.0)) && !is_rare;
        format!("{age:.2},{},{},{:.0}", u8::from(is_rare), u8::from(died), 9.0 * dice.exponential())
    });
    assert_near(&sandbox, 0, "age", 1.0, 0.2);
    let printed = sandbox.text("printed");
    assert!(
        printed.contains("\"=drug = 1\" would be infinite") && printed.contains("`robust = true`"),
        "{printed}"
    );
    assert_eq!(sandbox.sheet("out/regressions.csv").column("term")[2], "'=drug = 1");
}

#[test]
fn an_assumed_shift_moves_the_table_and_has_a_tipping_point() {
    let plan = "not_at_random.y = -0.5\nregression = [{ outcome = \"y\", terms = [\"arm\"] }]";
    // Half of one arm is missing, so the effect of 1 falls by half of the shift.
    let sandbox = study(plan, "arm,y", 600, |_, dice| {
        let arm = dice.below(2);
        let y = arm as f64 + dice.normal();
        format!("{arm},{}", dice.or_missing(0.5 * arm as f64, format!("{y:.2}")))
    });
    assert_near(&sandbox, 0, "arm = 1", 0.75, 0.15);
    let sensitivity = &sandbox.json("out/evaluation.json")["regressions"][0]["sensitivity"]["terms"][1];
    assert!((sensitivity["tipping_point"].as_f64().unwrap() - 3.5).abs() < 0.5, "{sensitivity}");
    assert!(sandbox.text("out/report.html").contains("first includes no effect at a shift of y -1."));
    assert!((filled_mean(&sandbox, "y") - 0.5).abs() < 0.2);
}

#[test]
fn a_shift_reaches_a_derived_category_a_condition_and_whole_numbers() {
    let plan = r#"derived.high = "sbp >= 140"
        not_at_random = { sbp = 15, falls = 0.3 }
        regression = [{ outcome = "high", terms = [] }, { outcome = "age", terms = [], where = "sbp >= 140" }]"#;
    let sandbox = study(plan, "age,sbp,high,falls", 500, |_, dice| {
        let age = dice.normal();
        let sbp = (125.0 + 10.0 * age + 11.0 * dice.normal()).round();
        let (cells, falls) = (format!("{sbp},{}", u8::from(sbp >= 140.0)), dice.below(3));
        format!("{age:.2},{},{}", if dice.chance(0.5) { "," } else { &cells }, dice.or_missing(0.8, falls))
    });
    let evaluation = sandbox.json("out/evaluation.json");
    let change = |regression: usize| {
        let all = &evaluation["regressions"][regression]["sensitivity"]["terms"][0]["coefficients"];
        all[4]["estimate"].as_f64().unwrap() - all[2]["estimate"].as_f64().unwrap()
    };
    // From a sixth of the patients to a third, and these are younger.
    assert!((change(0) - 0.95).abs() < 0.2 && change(1) < -0.2, "{}, {}", change(0), change(1));
    assert!((filled_mean(&sandbox, "falls") - 1.3).abs() < 0.15);
}

#[test]
fn the_few_events_among_the_rows_with_a_missing_value_stay_and_may_also_be_counted() {
    let plan = r#"regression = [{ outcome = "died", terms = ["x"] }, { outcome = "died", family = "poisson", terms = ["x"] }]"#;
    let mut events = 0;
    let sandbox = study(plan, "x,died", 500, |_, dice| {
        let (x, died) = (dice.normal(), dice.chance(0.05));
        events += u64::from(died);
        format!("{},{}", dice.or_missing(0.1, format!("{x:.2}")), u8::from(died))
    });
    let all = &sandbox.json("out/evaluation.json")["regressions"];
    // The published count is blurred, and then rounded to the nearest 5.
    let published = all[0]["pooled"]["events"].as_u64().unwrap();
    assert!(published.abs_diff(events) <= 8, "{published} for {events}");
    assert_eq!(all[0]["pooled"]["rows"], 1500);
    assert_eq!([&all[0]["family"], &all[1]["family"]], ["logistic", "poisson"]);
}

#[test]
fn a_site_stays_in_though_few_of_its_events_have_a_category_recorded() {
    let sandbox =
        study(r#"regression = [{ outcome = "died", terms = ["arm"] }]"#, "arm,died", 300, |site, dice| {
            let (arm, died) = (dice.below(2), dice.chance(0.1));
            format!("{},{}", dice.or_missing(if site == 0.0 { 0.92 } else { 0.0 }, arm), u8::from(died))
        });
    assert_eq!(sandbox.json("out/evaluation.json")["regressions"][0]["pooled"]["rows"], 900);
}

#[test]
fn a_direction_that_no_other_column_bears_on_gives_no_shift() {
    let sandbox = study("not_at_random.x = \"higher\"", "x,a", 500, |_, dice| {
        let [x, a] = [(); 2].map(|()| format!("{:.2}", dice.normal()));
        format!("{},{a}", dice.or_missing(0.4, x))
    });
    assert!(
        sandbox.text("printed").contains("filled as if at random") && filled_mean(&sandbox, "x").abs() < 0.12
    );
}

/// The mean of the values that site 0 imputed in `column`.
fn filled_mean(sandbox: &Sandbox, column: &str) -> f64 {
    let (given, done) = (sandbox.sheet("0.csv"), sandbox.sheet("out/0.completed.csv").numbers(column));
    let filled =
        Vec::from_iter(given.column(column).into_iter().zip(done).filter(|(given, _)| given.is_empty()));
    filled.iter().map(|(_, imputed)| imputed).sum::<f64>() / filled.len() as f64
}

#[test]
fn values_that_go_missing_because_they_are_low_are_filled_low() {
    let (plan, mut hidden) =
        ("not_at_random.x = \"lower\"\nregression = [{ outcome = \"x\", terms = [\"a\"] }]", Vec::new());
    let sandbox = study(plan, "x,a,b", 1000, |site, dice| {
        let factor = dice.normal();
        let [x, a, b] = [(); 3].map(|()| 0.8 * factor + 0.6 * dice.normal());
        let cell = dice.or_missing(logistic(-1.0 - 2.5 * x), format!("{x:.2}"));
        hidden.extend((site == 0.0 && cell.is_empty()).then_some(x));
        format!("{cell},{a:.2},{b:.2}")
    });
    // Under MAR they would be filled 0.9 too high.
    let error = filled_mean(&sandbox, "x") - hidden.iter().sum::<f64>() / hidden.len() as f64;
    assert!(error.abs() < 0.2, "{error}");
    assert_near(&sandbox, 0, "(intercept)", 0.0, 0.07);
    assert!(sandbox.text("printed").contains("The missing values of x are estimated to lie"));
}
