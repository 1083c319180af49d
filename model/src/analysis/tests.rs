//! The expected values come from R 4's `lm` and `glm`, and from mice's `pool.scalar`.

use proptest::prelude::*;

use super::*;
use crate::data::{Column, Kind};

/// Columns x, g, y and d, and a twin of x.
fn table(rows: i32, event: impl Fn(i32, f32) -> bool) -> (Schema, Rows) {
    let labels = |count: usize| (0..count).map(|label| label.to_string()).collect();
    let [mut x, y, twin] = ["x", "y", "twin"].map(Column::continuous);
    if let Kind::Continuous(scale) = &mut x.kind {
        (scale.mean, scale.spread) = (104.0, 3.0);
    }
    let columns = vec![x, Column::categorical("g", labels(3)), y, Column::categorical("d", labels(2)), twin];
    let row = |at: i32| {
        let x = (100 + at * 7 % 11) as f32;
        [x, (at % 3) as f32, 0.5 * x + (at * 5 % 7) as f32, f32::from(event(at, x)), 2.0 * x - 200.0]
    };
    (Schema::new(columns, Vec::new()).unwrap(), Rows::new(5, (0..rows).flat_map(row).collect()))
}

fn usual(at: i32, x: f32) -> bool {
    (at * at % 5) as f32 + (x - 100.0) / 3.0 > 3.2
}

fn fit((schema, rows): &(Schema, Rows), outcome: &str, terms: &[&str]) -> Fitted {
    Regression::new(outcome, terms).fit(schema, rows).unwrap()
}

#[test]
fn linear_and_logistic_fits_are_those_of_r() {
    let linear = [
        (7.461641487, 11.146987117),
        (0.457623487, 0.105734031),
        (-0.079251457, 0.824881722),
        (0.048516843, 0.827900721),
    ];
    let logistic = [
        (-28.859827009, 12.578301778),
        (0.280927233, 0.120331772),
        (0.230262303, 0.892649306),
        (-0.334825886, 0.862719506),
    ];
    for (outcome, expected) in [("y", linear), ("D", logistic)] {
        let found = fit(&table(40, usual), outcome, &["x", "g"]).coefficients;
        assert_eq!(
            found.iter().map(|own| &own.term).collect::<Vec<_>>(),
            ["(intercept)", "x", "g = 1", "g = 2"]
        );
        for (own, (estimate, error)) in found.iter().zip(expected) {
            assert!(
                (own.estimate - estimate).abs() < 1e-8 && (own.standard_error / error - 1.0).abs() < 1e-6,
                "{own:?}"
            );
        }
    }
}

#[test]
fn rubins_rules_are_those_of_mice() {
    let own = rubin::coefficient("x", &[(1.0, 0.04), (1.4, 0.05), (0.9, 0.045), (1.3, 0.055)], 27.0);
    let found =
        [own.estimate, own.standard_error, own.degrees_of_freedom, own.missing_information, own.interval.1];
    let expected = [1.15, 0.343996124, 4.580945678, 0.704490857, 2.059163241];
    assert!(found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-8), "{own:?}");
}

#[test]
fn separation_collinearity_and_too_few_rows_are_each_named() {
    let problem = |table, terms: &[&str]| fit(&table, "d", terms).problem.unwrap();
    assert!(problem(table(60, |_, x| x > 105.0), &["g", "x"]).starts_with("Separation: the term \"x\""));
    assert!(
        problem(table(60, |at, x| at % 3 == 2 || usual(at, x)), &["x", "g"])
            .starts_with("Separation: the term \"g = 2\"")
    );
    assert!(
        problem(table(60, usual), &["x", "g", "twin"])
            .starts_with("The term \"twin\" is constant, or collinear")
    );
    assert!(problem(table(13, usual), &["x", "g"]).starts_with("There are too few rows: 13"));
}

#[test]
fn a_site_with_too_few_complete_rows_adds_nothing() {
    let (schema, rows) = table(4, usual);
    let formula = Formula::new(&Regression::new("y", &["x"]), &schema, false).unwrap();
    let sums = |min_count| {
        let rule = Rule::new(min_count);
        let screened = formula.screen_complete(&schema, &rows, &mut Ledger::new(rule, Seed(0), None), &[]);
        Vec::from(rule.release(Estimate::new(&formula).sums(&formula, &screened, recorded(&rows))))
    };
    assert!(sums(5).iter().all(|&sum| sum == 0.0) && sums(4)[1] == 4.0);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn pooling_never_narrows_an_interval(draws in prop::collection::vec((-1e3..1e3f64, 0.0..10.0f64), 2..30), complete in 10.0..1e7f64) {
        let own = rubin::coefficient("x", &draws, complete);
        let within = draws.iter().map(|(_, variance)| variance).sum::<f64>() / draws.len() as f64;
        prop_assert!(own.interval.1 - own.estimate >= 1.959 * within.sqrt() && own.interval.1.is_finite());
        prop_assert!((0.0..=1.0).contains(&own.missing_information) && own.degrees_of_freedom <= complete);
    }
}
