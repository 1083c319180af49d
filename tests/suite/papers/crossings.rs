//! The analyses of a paper where they meet missing values, gold columns, weights and repeated rows, on tables whose truth is known.

use htree_tests::{Dice, logistic};

use super::results::Study;

#[test]
fn a_confounder_with_a_curve_and_missing_values_is_adjusted_for() {
    let plan = "regression = [{ name = 'fit', outcome = 'y', terms = ['dose', 'spline(x, 4)'] }]";
    let study = Study::simulated((plan, ""), "x,dose,y", 800, |_, dice| {
        let x = dice.normal();
        let (dose, y) = (x.hypot(1.0) * 2.0 + dice.normal(), x.hypot(1.0) * 2.0 + dice.normal());
        format!("{},{dose:.2},{y:.2}", dice.or_missing(0.4, format!("{x:.2}")))
    });
    study.assert_finds("regressions", "fit;pooled;dose", 0.0, 0.13);
    assert!(study.figure("statistics", "fit;nonlinearity;spline(x, 4)", "p_value") < 1e-6);
}

/// Treatment is useless, and starts on day 200 for half of those who live so long.
fn periods(patient: usize, dice: &mut Dice) -> String {
    let (death, is_treated) = ((500.0 * dice.exponential()).ceil(), dice.chance(0.5));
    let (end, died) = (death.min(900.0), u8::from(death <= 900.0));
    match is_treated && end > 200.0 {
        true => format!("P{patient},0,200,0,no\nP{patient},200,{end},{died},yes"),
        false => format!("P{patient},0,{end},{died},no"),
    }
}

#[test]
fn periods_of_one_follow_up_need_an_entry() {
    let cox = "outcome = 'stop', family = 'cox', event = 'died', terms = ['treated']";
    let plan = format!(
        "patient = 'id'
        survival = [{{ name = 'curve', time = 'stop', event = 'died', entry = 'start', at = [500] }}]
        regression = [{{ name = 'right', entry = 'start', {cox} }}, {{ name = 'wrong', {cox} }}]"
    );
    let study = Study::simulated((&plan, ""), "id,start,stop,died,treated", 500, periods);
    study.assert_finds("regressions", "right;pooled;treated = yes", 0.0, 0.35);
    study.assert_finds("survival", "curve;all;500", (-1.0f64).exp(), 0.06);
    let regressions = &study.sandbox.json("out/evaluation.json")["regressions"];
    let is_warned = |nth: usize| regressions[nth]["warnings"].to_string().contains("no `entry`");
    assert!(!is_warned(0) && is_warned(1), "{}", study.printed);
}

#[test]
fn an_ordinal_outcome_and_its_covariate_may_be_missing() {
    let plan = "regression = [{ name = 'fit', outcome = 'grade', family = 'ordinal', order = ['low', 'middle', 'high'], terms = ['x'] }]";
    let study = Study::simulated((plan, ""), "x,grade", 700, |_, dice| {
        let x = dice.normal();
        let latent = x + (dice.exponential() / dice.exponential()).ln();
        let grade = usize::from(latent > -0.5) + usize::from(latent > 1.0);
        match dice.chance(0.5) {
            true => format!(
                "{},{}",
                dice.or_missing(0.2 + 0.3 * grade as f64, format!("{x:.2}")),
                ["low", "middle", "high"][grade]
            ),
            false => format!(
                "{x:.2},{}",
                dice.or_missing(0.5 * logistic(2.0 * x), ["low", "middle", "high"][grade])
            ),
        }
    });
    study.assert_finds("regressions", "fit;pooled;x", 1.0, 0.3);
    study.assert_finds("regressions", "fit;pooled;(intercept) >= high", -1.0, 0.3);
}

#[test]
fn an_average_effect_follows_a_gold_confounder_and_sampling_weights() {
    let plan = "gold.x = 'read'
        regression = [{ name = 'fit', outcome = 'y', terms = ['arm', 'x', 'arm:x'], weights = 'w', effect_of = 'arm' }]";
    let study = Study::simulated((plan, ""), "x,read,old,w,arm,y", 700, |_, dice| {
        // The old are a quarter of the population, and half of the sample. Only they gain from the drug.
        let is_old = dice.chance(0.5);
        let x = f64::from(is_old) + 0.7 * dice.normal();
        let is_treated = dice.chance(logistic(x - 0.5));
        let (read, y) = (x + 0.5 * dice.normal(), x + 2.0 * x * f64::from(is_treated) + dice.normal());
        let (weight, arm) = (if is_old { 1.0 } else { 3.0 }, if is_treated { "b" } else { "a" });
        format!("{},{read:.2},{is_old},{weight},{arm},{y:.2}", dice.or_missing(0.5, format!("{x:.2}")))
    });
    study.assert_finds("statistics", "fit;mean_difference;arm = b", 0.5, 0.4);
    assert!(study.figure("statistics", "fit;smd_before;x | arm = b", "value") > 0.5);
    assert!(study.figure("statistics", "fit;smd_after;x | arm = b", "value").abs() < 0.1);
    assert!(!study.printed.contains("hardly overlap"));
}

#[test]
fn groups_that_hardly_overlap_get_a_warning() {
    let plan = "regression = [{ outcome = 'y', terms = ['arm', 'x'], effect_of = 'arm' }]";
    let study = Study::simulated((plan, ""), "x,arm,y", 300, |_, dice| {
        let x = dice.normal();
        format!("{x:.2},{},{:.2}", ["a", "b"][usize::from(dice.chance(logistic(4.0 * x)))], x + dice.normal())
    });
    assert!(study.printed.contains("hardly overlap"), "{}", study.printed);
}

#[test]
fn curves_and_the_flow_allow_for_a_missing_group_and_a_condition() {
    let plan = "survival = [{ name = 'curves', time = 'days', event = 'died', by = 'arm', at = [300], where = 'age >= 40' }]";
    let study = Study::simulated((plan, "exact = true"), "age,arm,days,died", 800, |row, dice| {
        let arm = dice.below(2);
        let death = ([300.0, 600.0][arm] * dice.exponential()).ceil();
        let days = if row % 100 == 1 { String::new() } else { death.min(700.0).to_string() };
        let arm = dice.or_missing(if death < 300.0 { 0.5 } else { 0.1 }, ["a", "b"][arm]);
        format!("{},{arm},{days},{}", 39 + row % 4 * (1 + row % 7), u8::from(death <= 700.0))
    });
    study.assert_finds("survival", "curves;a;300", (-1.0f64).exp(), 0.09);
    study.assert_finds("survival", "curves;b;300", (-0.5f64).exp(), 0.09);
    let steps = [
        "all rows",
        "left out: the row does not meet `where`",
        "left out: a time or the event is missing",
        "analysed",
    ];
    assert_eq!(
        steps.map(|step| study.figure("flow", &format!("curves;{step}"), "rows")),
        [2400.0, 600.0, 24.0, 1776.0]
    );
}

#[test]
fn curves_that_cross_keep_their_shapes_when_the_group_is_imputed() {
    const POWERS: [f64; 2] = [1.6, 0.33];
    let plan =
        "survival = [{ name = 'os', time = 'days', event = 'died', by = 'arm', at = [100, 400, 600] }]";
    let study = Study::simulated((plan, ""), "arm,days,died", 1200, |_, dice| {
        let arm = dice.below(2);
        let (death, end) = ((400.0 * dice.exponential().powf(POWERS[arm])).ceil(), 500 + dice.below(400));
        let (days, died) = (death.min(end as f64), u8::from(death <= end as f64));
        format!("{},{days},{died}", dice.or_missing(0.4, ["a", "b"][arm]))
    });
    for (arm, power) in ["a", "b"].into_iter().zip(POWERS) {
        for time in [100.0f64, 400.0, 600.0] {
            let truth = (-(time / 400.0).powf(power.recip())).exp();
            study.assert_finds("survival", &format!("os;{arm};{time}"), truth, 0.07);
        }
    }
}

#[test]
fn a_cox_regression_says_when_it_cannot_test_its_hazards() {
    let plan = "regression = [{ outcome = 'days', event = 'died', family = 'cox', terms = ['x'] }]\ncontinuous = ['days']";
    let study = Study::simulated((plan, ""), "x,days,died", 200, |_, dice| {
        let x = dice.normal();
        format!("{x:.2},{}", if dice.chance(logistic(x - 1.0)) { "30,1" } else { "365,0" })
    });
    assert!(study.printed.contains("which could not be tested"), "{}", study.printed);
}

#[test]
fn a_curve_says_where_it_starts() {
    let plan = "survival = [{ time = 'age', event = 'died', entry = 'enrolled' }]";
    let study = Study::simulated((plan, ""), "enrolled,age,died", 200, |_, dice| {
        let enrolled = 40 + dice.below(20);
        format!("{enrolled},{},{}", enrolled + 1 + dice.below(30), dice.below(2))
    });
    assert!(
        study.printed.contains("start at 4") || study.printed.contains("start at 39"),
        "{}",
        study.printed
    );
}

#[test]
fn a_reference_reverses_an_outcome_that_is_imputed() {
    let plan = "regression = [{ name = 'fit', outcome = 'status', family = 'poisson', robust = true, reference.status = 'well', terms = ['arm'] }]";
    let study = Study::simulated((plan, ""), "arm,status", 600, |row, dice| {
        let status = if dice.chance([0.15, 0.3][row % 2]) { "ill" } else { "well" };
        format!("{},{}", ["a", "b"][row % 2], dice.or_missing(0.4, status))
    });
    study.assert_finds("regressions", "fit;pooled;arm = b", 2.0f64.ln(), 0.7);
}

#[test]
fn a_reciprocal_leaves_out_the_zeros() {
    let plan = "regression = [{ name = 'fit', outcome = 'y', terms = ['1 / count'] }]";
    let study = Study::simulated((plan, ""), "count,y", 400, |_, dice| {
        let count = (dice.below(2) * (1 + dice.below(39))) as f64;
        format!("{count},{:.2}", 3.0 / count.max(1.0) + 0.3 * dice.normal())
    });
    study.assert_finds("regressions", "fit;pooled;1 / count", 3.0, 0.6);
}

#[test]
fn a_table_passes_over_enrolment_rows_and_names_what_varies() {
    let plan = "patient = 'id'\ntable = [{ name = 'one', columns = ['sbp', 'sex'] }]";
    let study = Study::simulated((plan, "exact = true"), "id,sex,sbp", 100, |patient, _| {
        format!(
            "P{patient},{},\nP{patient},,{}\nP{patient},,{}",
            ["F", "M"][patient % 2],
            100 + patient,
            300 - patient
        )
    });
    let figures = ["sbp;;mean", "sbp;;missing", "sex;F;n"]
        .map(|key| study.figure("tables", &format!("one;all;{key}"), "value"));
    assert_eq!(figures.map(|figure| (figure * 10.0).round()), [1495.0, 0.0, 1500.0]);
    assert!(study.printed.contains("rows differ in \"sbp\"."), "{}", study.printed);
}

#[test]
fn sites_of_other_levels_are_said_to_lower_the_performance() {
    let (plan, mut rows) = ("regression = [{ outcome = 'y', terms = ['x'], performance = true }]", 0..);
    let study = Study::simulated((plan, ""), "x,y", 200, |_, dice| {
        let (x, level) = (dice.normal(), f64::from(rows.next().unwrap() / 200));
        format!("{x:.2},{:.2}", x + level + dice.normal())
    });
    assert!(study.printed.contains("wrong level"), "{}", study.printed);
}

#[test]
fn the_tail_of_a_curve_is_right_where_most_follow_up_ends_early() {
    let plan = "survival = [{ name = 'curve', time = 'days', event = 'died', at = [500] }]";
    let study = Study::simulated((plan, ""), "days,died", 8000, |_, dice| {
        let death = if dice.chance(0.3) { 1.0 + 90.0 * dice.exponential() } else { f64::MAX };
        let end = if dice.chance(0.95) {
            170.0 + 15.0 * dice.exponential()
        } else {
            200.0 + 250.0 * dice.exponential()
        };
        format!("{:.0},{}", death.min(end), u8::from(death < end))
    });
    study.assert_finds("survival", "curve;all;500", 0.701, 0.08);
}

#[test]
fn a_site_with_a_few_patients_of_another_term_counts_towards_heterogeneity() {
    let plan = "labels.state = ['alert', 'coma']\nregression = [{ name = 'fit', outcome = 'died', terms = ['arm', 'state'], heterogeneity = 'arm' }]";
    let mut rows = 0..;
    let study = Study::simulated((plan, ""), "arm,state,died", 400, |row, dice| {
        let is_of_the_first = rows.next().unwrap() < 400;
        let is_in_a_coma = row < if is_of_the_first { 3 } else { 40 };
        let died = if is_in_a_coma { is_of_the_first || dice.chance(0.6) } else { dice.chance(0.1) };
        format!("{},{},{}", ["a", "b"][row % 2], if is_in_a_coma { "coma" } else { "alert" }, u8::from(died))
    });
    assert_eq!(study.figure("statistics", "fit;i2;arm = b", "df"), 2.0);
}
