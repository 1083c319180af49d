//! What the analyses of a paper keep back.

use htree_tests::{Sandbox, clinic};

use super::results::{EXACT, Study};

#[test]
fn a_sites_own_estimate_is_in_its_own_report_alone() {
    let plan = "regression = [{ outcome = 'y', terms = ['x'], heterogeneity = 'x' }]";
    let mut rows = 0..;
    let study = Study::simulated((plan, EXACT), "x,y", 200, |row, _| {
        // The residuals cancel, so each site's slope is exact.
        let (slope, x) = ([1.37, 2.59, 7.83][rows.next().unwrap() / 200], (row / 2) as f64);
        format!("{x},{:.2}", slope * x + [-40.0, 40.0][row % 2])
    });
    let mentions = |file: &str| {
        ["1.37", "2.59", "7.83"].map(|slope| study.sandbox.text(file).contains(&format!("{slope} (")))
    };
    assert_eq!(mentions("out/0.report.html"), [true, false, false]);
    assert_eq!(mentions("out/2.report.html"), [false, false, true]);
    assert_eq!(mentions("out/report.html"), [false; 3]);
    assert!(study.figure("statistics", "regression 1;i2;x", "value") > 0.99);
}

#[test]
fn a_table_gives_no_small_count_even_by_subtraction() {
    let plan = "labels.kind = ['common', 'other', 'rare']\ntable = [{ name = 'one', columns = ['kind'], by = 'arm' }]";
    let study = Study::simulated((plan, EXACT), "arm,kind", 200, |row, _| {
        let is_rare = row == 0 || row % 20 == 1;
        format!("{},{}", ["a", "b"][row % 2], if is_rare { "rare" } else { ["common", "other"][row / 2 % 2] })
    });
    let count =
        |group: &str, label: &str| study.find("tables", &format!("one;{group};kind;{label};n"), "value");
    assert_eq!(count("a", "rare"), None);
    assert!(count("all", "rare").and(count("b", "rare")).is_none());
    assert!(count("a", "common").and(count("a", "other")).is_none());
    assert!(count("b", "other").is_some());
}

#[test]
fn a_curve_has_round_times_and_many_events_between_them() {
    let plan = "survival = [{ time = 'days', event = 'died' }]";
    let study = Study::simulated((plan, ""), "days,died", 200, |_, dice| {
        format!("{:.4},{}", 300.0 * dice.exponential(), u8::from(dice.chance(0.7)))
    });
    let curve = study.sandbox.sheet("out/survival.csv");
    assert!(
        curve.rows.len() > 5 && curve.numbers("time").iter().all(|time| time.fract() == 0.0),
        "{curve:?}"
    );
    assert!(
        curve.numbers("events").iter().all(|&events| events % 5.0 == 0.0)
            && curve.numbers("at_risk").iter().all(|&rows| rows >= 5.0)
    );
}

#[test]
fn a_private_study_refuses_what_it_cannot_give_before_it_starts() {
    let (sandbox, fit) = (Sandbox::default(), "[[regression]]\noutcome = 'height'\nterms = ['age']");
    sandbox.write("a.csv", clinic(100, 1)).write("b.csv", clinic(100, 2));
    for (analysis, word) in [
        ("[[table]]\ncolumns = ['age']".into(), "table"),
        ("[[survival]]\ntime = 'age'\nevent = 'sex'".into(), "survival"),
        (format!("{fit}\nheterogeneity = 'age'"), "heterogeneity"),
        (format!("{fit}\neffect_of = 'age'"), "effect_of"),
        (format!("{fit}\nperformance = true"), "performance"),
        (format!("{fit}\nfamily = 'ordinal'"), "ordinal"),
        (fit.replace("'age'", "'spline(age, 3)'"), "spline"),
    ] {
        sandbox
            .write("plan.toml", format!("continuous = ['age', 'height']\nprivacy.epsilon = 3\n{analysis}"));
        sandbox.refuses("site-agent check --data a.csv --plan plan.toml", &[word]);
        sandbox.refuses("simulator run --out out --plan plan.toml a.csv b.csv", &[word]);
    }
}

#[test]
fn the_time_of_a_categorys_only_event_is_in_no_test() {
    let plan = "regression = [{ name = 'fit', outcome = 'days', family = 'cox', event = 'died', terms = ['kind', 'x'] }]";
    let mut rows = 0..;
    let study = Study::simulated((plan, ""), "kind,x,days,died", 300, |row, dice| {
        let (is_mild, is_first) = (row % 10 == 0, rows.next() == Some(0));
        let died = u8::from(if is_mild { is_first } else { dice.chance(0.6) });
        format!(
            "{},{:.2},{:.0},{died}",
            if is_mild { "mild" } else { "grave" },
            dice.normal(),
            1.0 + 300.0 * dice.exponential()
        )
    });
    let is_tested = |term: &str| {
        study.find("statistics", &format!("fit;proportional_hazards;{term}"), "p_value").is_some()
    };
    assert!(
        is_tested("x") && !is_tested("kind") && study.printed.contains("not tested"),
        "{}",
        study.printed
    );
}
