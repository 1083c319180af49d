//! What a site answers while missing values are redrawn for a regression.

#![expect(clippy::unwrap_used, reason = "these helpers serve tests alone")]

use htree_model::{Column, Direction, Fit, Learner, NotAtRandom, Phase, Regression, Rows, Schema, Settings};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

fn site(is_missing: impl Fn(usize, usize) -> bool) -> Learner {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let cell = |index: usize| match (index / 3, index % 3) {
        (row, column) if is_missing(row, column) => f32::NAN,
        (_, 0) => f32::from(random.random::<bool>()),
        _ => random.random(),
    };
    Learner::new(Rows::new(3, (0..600).map(cell).collect()), "site").withholding_below(5)
}

fn fit(change: impl FnOnce(&mut Settings)) -> Fit {
    let columns = vec![
        Column::categorical("arm", vec!["a".into(), "b".into()]),
        Column::continuous("x"),
        Column::continuous("y"),
    ];
    let mut settings = Settings::default();
    (settings.model.width, settings.training.rounds, settings.training.refits) = (Some(4), Some(1), Some(2));
    settings.regressions = vec![Regression::new("y", &["arm", "x"])];
    change(&mut settings);
    Fit::new(Schema::new(columns, Vec::new()).unwrap(), settings, 1).unwrap()
}

#[test]
fn a_site_that_restarts_and_a_fit_that_is_stored_go_on_as_they_would_have() {
    let is_missing = |row: usize, column: usize| row % 5 == column;
    let mut fit = fit(|settings| {
        settings.not_at_random.extend([("x".into(), NotAtRandom::Direction(Direction::Higher))])
    });
    let (mut running, mut compared) = (site(is_missing), 0);
    for step in 0.. {
        let Some(question) = fit.question() else { break };
        let answer = running.answer(&question).unwrap();
        if fit.progress().phase >= Phase::Refits && step % 9 == 0 {
            assert_eq!(site(is_missing).answer(&question).unwrap(), answer);
            (fit, compared) =
                (serde_json::from_value(serde_json::to_value(&fit).unwrap()).unwrap(), compared + 1);
        }
        fit.absorb(&answer).unwrap();
    }
    assert!(compared > 5 && fit.evaluation().regressions[0].pooled.problem.is_none());
}

#[test]
fn a_fit_that_format_1_stored_at_its_regressions_goes_on_without_chains() {
    let (mut fit, mut site) = (fit(|_| ()), site(|row, column| row % 5 == column));
    while serde_json::to_value(&fit).unwrap()["stage"]["Analysing"].is_null() {
        fit.absorb(&site.answer(&fit.question().unwrap()).unwrap()).unwrap();
    }
    let mut stored = serde_json::to_value(&fit).unwrap();
    let keep = |object: &mut serde_json::Value, keys: [&str; 3]| {
        object.as_object_mut().unwrap().retain(|key, _| keys.contains(&&**key))
    };
    let analysis = &mut stored["stage"]["Analysing"][0];
    keep(analysis, ["regression", "draws", "naive"]);
    keep(&mut analysis["regression"], ["outcome", "terms", "family"]);
    analysis["draws"]
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .for_each(|draw| keep(draw, ["coefficients", "rows", "state"]));
    let mut fit: Fit = serde_json::from_value(stored).unwrap();
    while let Some(question) = fit.question() {
        assert!(serde_json::to_value(&fit).unwrap()["stage"]["Analysing"][0]["chains"].is_null());
        fit.absorb(&site.answer(&question).unwrap()).unwrap();
    }
    assert_eq!(fit.evaluation().regressions[0].pooled.coefficients.len(), 3);
}
