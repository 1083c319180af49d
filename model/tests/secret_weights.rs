//! The secret weights add no bias, and an interval includes their variance, whoever adds the noise.

#![expect(clippy::unwrap_used, reason = "these helpers serve tests alone")]

use htree_model::{Addition, Analysis, Column, Fit, Learner, Regression, Rows, Schema, Settings};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

const REPLICATES: u32 = 120;
const SITE_ROWS: usize = 100;

/// A linear and a logistic regression over three sites, of which those that `are_exact` use no weights. The `replicate` changes a column
/// that neither uses, and so nothing but the weights.
fn analyses(replicate: u32, are_exact: [bool; 3]) -> Vec<Analysis> {
    let site = |(number, is_exact): (u64, bool)| {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(number);
        let row = |_| {
            let [x, error]: [f32; 2] = [(); 2].map(|()| random.sample(StandardNormal));
            let arm = f32::from(random.random_bool(0.3));
            [x, arm, x + arm + error, f32::from(random.random_bool(0.3)), replicate as f32]
        };
        let rows = Rows::new(5, (0..SITE_ROWS).flat_map(row).collect());
        let mut learner = Learner::new(rows, &number.to_string()).withholding_below(5).exact(is_exact);
        learner.set_masked(true);
        learner
    };
    let binary = |name: &str| Column::categorical(name, vec!["no".into(), "yes".into()]);
    let columns = vec![
        Column::continuous("x"),
        binary("arm"),
        Column::continuous("y"),
        binary("died"),
        Column::continuous("unused"),
    ];
    let mut settings = Settings::default();
    (settings.model.width, settings.training.rounds, settings.training.refits) = (Some(4), Some(1), Some(2));
    settings.model.without = vec![Addition::Adaptation];
    settings.regressions = ["y", "died"].map(|outcome| Regression::new(outcome, &["x", "arm"])).into();
    let (mut fit, mut sites) = (
        Fit::new(Schema::new(columns, Vec::new()).unwrap(), settings, 3).unwrap(),
        Vec::from_iter((0..).zip(are_exact).map(site)),
    );
    while let Some(question) = fit.question() {
        let mut total = vec![0.0; fit.answer_len()];
        for site in &mut sites {
            total.iter_mut().zip(site.answer(&question).unwrap()).for_each(|(total, share)| *total += share);
        }
        fit.absorb(&total).unwrap();
    }
    fit.evaluation().regressions.clone()
}

/// The variance of the arm's coefficient about the exact one, over that one's squared standard error, in each regression.
fn checked_noise(are_exact: [bool; 3]) -> [f64; 2] {
    let (exact, replicates) = (
        analyses(0, [true; 3]),
        Vec::from_iter((0..REPLICATES).map(|replicate| analyses(replicate, are_exact))),
    );
    assert!(exact[0].exact == Some(true) && replicates[0][0].exact == Some(false));
    [0, 1].map(|regression| {
        let right = &exact[regression].pooled.coefficients[2];
        let mean = |value: &dyn Fn(f64, f64) -> f64| {
            let found = replicates.iter().map(|analyses| &analyses[regression].pooled.coefficients[2]);
            let values = found.map(|found| {
                value(
                    (found.estimate - right.estimate) / right.standard_error,
                    found.standard_error / right.standard_error,
                )
            });
            values.sum::<f64>() / f64::from(REPLICATES)
        };
        let (bias, noise, claimed) =
            (mean(&|moved, _| moved), mean(&|moved, _| moved * moved), mean(&|_, ratio| ratio * ratio - 1.0));
        assert!(bias.abs() < 3.0 * (noise / f64::from(REPLICATES)).sqrt(), "{regression}: {bias}");
        assert!((0.7..1.5).contains(&(claimed / noise)), "{regression}: {claimed} for {noise}");
        noise
    })
}

#[test]
fn the_intervals_hold_the_noise_also_if_one_site_must_add_it_all() {
    let (shared, alone) = (checked_noise([false; 3]), checked_noise([false, true, true]));
    // In the smaller arm's 90 patients, 1.5 patients' worth is a sixtieth of the variance. The rest of the leverage adds to that.
    for noise in [shared, alone].as_flattened() {
        assert!((1.0 / 60.0..0.12).contains(noise), "{shared:?}, {alone:?}");
    }
}
