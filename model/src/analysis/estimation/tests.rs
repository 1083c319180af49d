//! The expected values come from R 4's `lm` and `glm`, survival 3.8's `coxph` and statsmodels 0.15.

use proptest::prelude::*;

use crate::data::{Column, ColumnKind, Rows, Schema};
use crate::results::Fitted;
use crate::settings::Regression;

/// A table with the columns x, g, y and d, and a twin of x. `event` gives d from a row's number and its x.
fn table(rows: i32, event: impl Fn(i32, f32) -> bool) -> (Schema, Rows) {
    let category_names = |count: usize| (0..count).map(|category| category.to_string()).collect();
    let [mut x, y, twin] = ["x", "y", "twin"].map(Column::continuous);
    if let ColumnKind::Continuous(scale) = &mut x.kind {
        (scale.mean, scale.spread) = (104.0, 3.0);
    }
    let columns = vec![
        x,
        Column::categorical("g", category_names(3)),
        y,
        Column::categorical("d", category_names(2)),
        twin,
    ];
    let row = |index: i32| {
        let x = (100 + index * 7 % 11) as f32;
        [x, (index % 3) as f32, 0.5 * x + (index * 5 % 7) as f32, f32::from(event(index, x)), 2.0 * x - 200.0]
    };
    (Schema::new(columns, Vec::new()).unwrap(), Rows::new(5, (0..rows).flat_map(row).collect()))
}

fn usual_event(index: i32, x: f32) -> bool {
    (index * index % 5) as f32 + (x - 100.0) / 3.0 > 3.2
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
        let found = fit(&table(40, usual_event), outcome, &["x", "g"]).coefficients;
        assert_eq!(
            found.iter().map(|coefficient| &coefficient.term).collect::<Vec<_>>(),
            ["(intercept)", "x", "g = 1", "g = 2"]
        );
        for (coefficient, (estimate, standard_error)) in found.iter().zip(expected) {
            assert!(
                (coefficient.estimate - estimate).abs() < 1e-8
                    && (coefficient.standard_error / standard_error - 1.0).abs() < 1e-6,
                "{coefficient:?}"
            );
        }
    }
}

/// Fits a regression across two sites, which have a time t, a count n and a weight w too. With `has_patients`, each
/// four rows are one patient's.
fn fit_two_sites(has_patients: bool, regression: &str) -> Fitted {
    let (schema, rows) = table(120, usual_event);
    let columns = [&schema.columns()[..4], &["t", "n", "w"].map(Column::continuous)].concat();
    let schema = Schema::new(columns, Vec::new()).unwrap().with_patient(has_patients.then(|| "p".into()));
    let row = |(index, cells): (i32, &[f32])| {
        let x = cells[0] as i32;
        let more = [
            (1 + (index * 13 % 17 + 110 - x) / 2) as f32,
            ((index * 5 % 7 + x - 100) / 2) as f32,
            1.0 + (index % 5) as f32 / 2.0,
        ];
        [&cells[..4], &more].concat()
    };
    let mut rows = Rows::new(7, (0..).zip(rows.iter()).flat_map(row).collect());
    if has_patients {
        rows = rows.of_patients((0..120).map(|row| row / 4).collect(), Vec::new());
    }
    let sites = [0..48, 48..120].map(|range| rows.select(&Vec::from_iter(range), |_| false));
    let regression: Regression =
        serde_json::from_str(&format!("{{{}}}", regression.replace('\'', "\""))).unwrap();
    regression.fit_across(&schema, &sites.each_ref()).unwrap()
}

#[track_caller]
fn assert_gives(fitted: Fitted, expected: &[(&str, f64, f64)]) {
    for &(term, estimate, standard_error) in expected {
        let coefficient = fitted.coefficient(term).unwrap_or_else(|| panic!("{term}: {fitted:?}"));
        assert!(
            (coefficient.estimate / estimate - 1.0).abs() < 1e-5
                && (coefficient.standard_error / standard_error - 1.0).abs() < 1e-5,
            "{coefficient:?}"
        );
    }
}

#[test]
fn powers_products_and_intercepts_by_site_are_those_of_statsmodels() {
    assert_gives(
        fit_two_sites(false, "'outcome': 'y', 'terms': ['x', 'x ^ 2', '`x`:g']"),
        &[
            ("(intercept)", 7.811474, 234.3992),
            ("x", 0.4251338, 4.467982),
            ("x^2", 0.0002659813, 0.02127547),
            ("x:g = 2", 0.001762886, 0.00436654),
        ],
    );
    assert_gives(
        fit_two_sites(false, "'outcome': 'y', 'terms': ['g', 'g:x']"),
        &[
            ("g = 1", 9.792656, 15.57571),
            ("g = 0:x", 0.5423313, 0.1018064),
            ("g = 2:x", 0.4519475, 0.09866067),
        ],
    );
    let by_site = fit_two_sites(false, "'outcome': 'd', 'terms': ['x', 'w', 'x:w'], 'by_site': true");
    assert_eq!(by_site.coefficients.len(), 3);
    assert_gives(
        by_site,
        &[("x", 0.1888502, 0.2162894), ("w", -5.444034, 11.39138), ("x:w", 0.0635925, 0.1091172)],
    );
}

#[test]
fn poisson_fits_are_those_of_statsmodels() {
    assert_gives(
        fit_two_sites(false, "'outcome': 'n', 'family': 'poisson', 'terms': ['x', 'g'], 'exposure': 'w'"),
        &[
            ("(intercept)", -13.37307, 1.688756),
            ("x", 0.1322353, 0.01582513),
            ("g = 1", 0.03508494, 0.1162643),
        ],
    );
    assert_gives(
        fit_two_sites(
            false,
            "'outcome': 'n', 'family': 'poisson', 'terms': ['x'], 'by_site': true, 'where': 'g != 1 and x > 101'",
        ),
        &[("x", 0.1194719, 0.02400244)],
    );
}

#[test]
fn robust_errors_are_those_of_statsmodels() {
    for (has_patients, regression, estimate, standard_error) in [
        (false, "'outcome': 'y', 'weights': 'w'", 0.4634833, 0.06186499),
        (true, "'outcome': 'y', 'by_site': true", 0.4810217, 0.07120408),
        (true, "'outcome': 'd'", 0.2753999, 0.05228406),
        (true, "'outcome': 'n', 'family': 'poisson'", 0.13508, 0.01032816),
    ] {
        assert_gives(
            fit_two_sites(has_patients, &format!("{regression}, 'terms': ['x']")),
            &[("x", estimate, standard_error)],
        );
    }
}

#[test]
fn cox_fits_with_ties_strata_weights_and_clusters_are_those_of_r() {
    let cox = |has_patients, rest: &str| {
        fit_two_sites(has_patients, &format!("'outcome': 't', 'family': 'cox', {rest}"))
    };
    assert_gives(
        cox(false, "'event': 'd', 'terms': ['x', 'g']"),
        &[("x", 0.344619048, 0.049233508), ("g = 1", 0.039058101, 0.299744882)],
    );
    assert_gives(
        cox(false, "'event': 'd == 1', 'terms': ['x'], 'weights': 'w'"),
        &[("x", 0.31008165, 0.048439052)],
    );
    assert_gives(cox(true, "'event': 'd', 'terms': ['x']"), &[("x", 0.34466742, 0.049867932)]);
}

#[test]
fn a_separated_term_is_named_and_leaves_the_others_nearly_as_they_are_without_its_rows() {
    let table = table(600, |index, x| index % 3 == 2 || usual_event(index, x));
    let (all_rows, mut regression) = (fit(&table, "d", &["x", "g"]), Regression::new("d", &["x", "g"]));
    regression.condition = Some("g != 2".into());
    let other_rows = regression.fit(&table.0, &table.1).unwrap();
    assert_eq!([&all_rows.separated, &other_rows.withheld], [&["g = 2"]; 2]);
    assert!((all_rows.coefficients[1].estimate / other_rows.coefficients[1].estimate - 1.0).abs() < 0.01);
    assert!(
        all_rows.coefficients[3].interval.0 > 0.0 && all_rows.coefficients[3].interval.1 < 20.0,
        "{all_rows:?}"
    );
    assert_eq!(fit(&self::table(60, |_, x| x > 105.0), "d", &["x"]).separated, ["x"]);
}

#[test]
fn without_the_first_category_the_next_is_the_reference() {
    let fitted = fit_two_sites(false, "'outcome': 'y', 'terms': ['g'], 'where': 'g != 0'");
    let mean = |category: &str| {
        fit_two_sites(false, &format!("'outcome': 'y', 'terms': [], 'where': 'g == {category}'")).coefficients
            [0]
        .estimate
    };
    assert_eq!(fitted.references, ["g = 1"]);
    assert!((fitted.coefficients[1].estimate - mean("2") + mean("1")).abs() < 1e-9);
}

#[test]
fn collinearity_and_too_few_rows_are_named() {
    let problem = |table, terms: &[&str]| fit(&table, "d", terms).problem.unwrap();
    assert!(
        problem(table(60, usual_event), &["x", "g", "twin"])
            .starts_with("The term \"twin\" is constant, or collinear")
    );
    assert!(problem(table(13, usual_event), &["x", "g"]).starts_with("There are too few rows: 13"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_term_is_fitted_or_refused(term in "[xgd:^`* 0-9]{0,8}") {
        let (schema, rows) = table(40, usual_event);
        if let Ok(fitted) = Regression::new("y", &[&term]).fit(&schema, &rows) {
            prop_assert!(fitted.problem.is_some() || fitted.coefficients.len() > 1);
        }
    }
}
