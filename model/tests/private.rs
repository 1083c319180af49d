//! Differential privacy: the sensitivity of every kind of sum, and an audit of whole studies.

#![expect(clippy::unwrap_used, reason = "these helpers serve tests alone")]

use std::collections::BTreeSet;

use htree_model::{Coefficient, Column, Fit, Pair, Privacy, Question, Regression, Rows, Schema, Settings};
use proptest::prelude::*;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rayon::prelude::*;
use statrs::distribution::{Beta, ContinuousCDF};

const WIDTH: usize = 7;
type Row = [f32; WIDTH];

fn schema() -> Schema {
    let categorical = |name| Column::categorical(name, vec!["no".into(), "yes".into()]);
    let numbers = ["x", "year", "y", "true_x"].map(Column::continuous);
    let pairs = vec![Pair { gold: 3, surrogate: 0 }, Pair { gold: 6, surrogate: 5 }];
    Schema::new([&numbers[..], &["event", "ill", "truly_ill"].map(categorical)].concat(), pairs).unwrap()
}

fn table(count: usize) -> Vec<Row> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let row = |_| {
        let [x, year, y, error]: [f32; 4] = [(); 4].map(|()| random.sample(StandardNormal));
        let (is_validated, has_x) =
            (random.random_bool(0.5), random.random_bool(if y > 0.0 { 0.6 } else { 0.9 }));
        let kept = |cell: f32, is_kept| if is_kept { cell } else { f32::NAN };
        let [event, ill, truly] = [x + y, error + year, year].map(|latent| f32::from(latent > 0.0));
        [
            kept(x, has_x),
            2000.0 + year,
            x + y,
            kept(x + 0.3 * error, is_validated),
            event,
            ill,
            kept(truly, is_validated),
        ]
    };
    (0..count).map(row).collect()
}

fn settings(epsilon: f64) -> Settings {
    let mut settings = Settings::default();
    settings.privacy = Some(Privacy::new(epsilon));
    settings
}

/// Runs a study of one site, whose noise is as if shared among `sharers`. `watch` is shown each question and its answer.
fn study(
    mut fit: Fit,
    rows: &Rows,
    (seed, sharers): (u64, usize),
    mut watch: impl FnMut(&Fit, Question, &[f64]),
) -> Fit {
    let mut noise_keys = Xoshiro256PlusPlus::seed_from_u64(seed);
    while let Some(question) = fit.question() {
        let answer = question.clipped_sum(rows).unwrap().with_noise(noise_keys.random(), sharers).unwrap();
        watch(&fit, question, &answer);
        fit.absorb(&answer).unwrap();
    }
    fit
}

fn exact(question: &Question, rows: &Rows) -> Vec<f64> {
    question.clipped_sum(rows).unwrap().exact().collect()
}

/// One question of each kind, from a study that has every stage.
fn questions() -> Vec<Question> {
    let mut settings = settings(100.0);
    settings.regressions = vec![Regression::new("y", &["x", "ill"]), Regression::new("event", &["x", "x^2"])];
    let (fit, rows) = (Fit::new(schema(), settings, 1).unwrap(), Rows::new(WIDTH, table(900).concat()));
    let (mut questions, mut cost, mut phases) = (Vec::new(), 0.0, BTreeSet::new());
    let fit = study(fit, &rows, (1, 1), |fit, question, _| {
        cost += question.cost().unwrap();
        phases.insert(fit.progress().phase.name());
        questions.extend((fit.progress().round % 50 == 0).then_some(question));
    });
    let budget = Privacy::new(100.0).budget();
    assert!((0.9 * budget..=budget).contains(&cost), "{cost} of {budget}");
    assert_eq!(Vec::from_iter(phases), ["calibration", "regressions", "statistics", "training"]);
    assert!(fit.evaluation().regressions.iter().all(|analysis| analysis.pooled.coefficients.len() == 3));
    assert!(fit.evaluation().warnings.iter().any(|warning| warning.contains("are weighted")));
    questions
}

#[test]
fn one_patient_moves_every_sum_by_their_own_vector_which_is_no_longer_than_one() {
    let (questions, others) = (questions(), table(40));
    let odd = prop::sample::select(vec![
        f32::NAN,
        f32::INFINITY,
        f32::MIN,
        f32::MIN_POSITIVE,
        0.0,
        1.0,
        2000.0,
        7e5,
    ]);
    let rows = prop::collection::vec(prop::array::uniform7(prop_oneof![odd, -3f32..3.0, any::<f32>()]), 1..9);
    let config = ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(64)
    };
    let longest = std::cell::RefCell::new(vec![0f64; questions.len()]);
    proptest!(config, |(rows in rows, place in 0..40usize, is_usual: bool)| {
        // The others have two rows each, and the patient's lie among them.
        let rows = if is_usual { vec![others[place]; rows.len()] } else { rows };
        let of_patients = |cells: Vec<Row>, owners| Rows::new(WIDTH, cells.concat()).of_patients(owners, Vec::new());
        let (mut cells, mut owners) = (others.clone(), Vec::from_iter((0..40).map(|row| row % 20)));
        let without = of_patients(cells.clone(), owners.clone());
        cells.splice(place..place, rows.clone());
        owners.splice(place..place, vec![99; rows.len()]);
        let (with, alone) = (of_patients(cells, owners), of_patients(rows.clone(), vec![0; rows.len()]));
        for (question, longest) in questions.iter().zip(longest.borrow_mut().iter_mut()) {
            let change = Vec::from_iter(exact(question, &with).iter().zip(exact(question, &without)).map(|(a, b)| a - b));
            *longest = longest.max(change.iter().map(|entry| entry * entry).sum::<f64>().sqrt());
            prop_assert!(*longest <= 1.0 && change == exact(question, &alone));
        }
    });
    assert!(longest.borrow().iter().all(|&length| length > 0.05), "{longest:?}");
}

/// A lower bound on ε, at 99% confidence, from studies with and without one patient. The attacker knows all other rows and
/// sees every answer, and goes by the likelihood ratio.
fn audit(epsilon: f64, sharers: usize) -> f64 {
    const RUNS: u64 = 1000;
    const PILOT_RUNS: usize = 100;
    let others = Vec::from_iter(table(300).into_iter().flat_map(|row| [row[0], row[2]]));
    let patient = [3.0, -4.0];
    let [without, alone, with] =
        [others.clone(), patient.to_vec(), [&others[..], &patient].concat()].map(|cells| Rows::new(2, cells));
    let evidence = |rows: &Rows, seed: u64| {
        let schema = Schema::new(["x", "y"].map(Column::continuous).to_vec(), Vec::new()).unwrap();
        let mut total = 0.0;
        study(
            Fit::new(schema, settings(epsilon), 1).unwrap(),
            rows,
            (seed, sharers),
            |_, question, answer| {
                let cells = answer.iter().zip(exact(&question, &without)).zip(exact(&question, &alone));
                total += question.cost().unwrap()
                    * cells
                        .map(|((seen, known), contribution)| {
                            contribution * (seen - known - contribution / 2.0)
                        })
                        .sum::<f64>();
            },
        );
        total
    };
    let [absent, present] = [(&without, 0), (&with, RUNS)].map(|(rows, first)| {
        (first..first + RUNS).into_par_iter().map(|seed| evidence(rows, seed)).collect::<Vec<_>>()
    });
    // Clopper and Pearson's limits, at a threshold that a tenth of the runs choose.
    let (mut pilot, runs) = (absent[..PILOT_RUNS].to_vec(), RUNS as f64 - PILOT_RUNS as f64);
    pilot.sort_by(f64::total_cmp);
    let threshold = pilot[PILOT_RUNS * 95 / 100 - 1];
    let [false_alarms, hits] = [absent, present].map(|log_ratios| {
        log_ratios[PILOT_RUNS..].iter().filter(|&&log_ratio| log_ratio > threshold).count() as f64
    });
    let most_false = Beta::new(false_alarms + 1.0, runs - false_alarms).unwrap().inverse_cdf(0.995);
    let fewest_hits = Beta::new(hits, runs - hits + 1.0).unwrap().inverse_cdf(0.005);
    ((fewest_hits - Privacy::new(epsilon).delta) / most_false).ln()
}

#[test]
fn an_audit_stays_under_the_claimed_epsilon_and_finds_the_breach_when_the_noise_is_turned_down() {
    let (honest, eighth) = (audit(2.0, 1), audit(2.0, 64));
    println!("lower bounds on epsilon 2: {honest:.2}; with an eighth of the noise, {eighth:.2}");
    assert!((0.0..2.0).contains(&honest) && eighth > 2.0);
}

/// The coefficient of `ill` in many studies, in which `y` is 2 higher where it is set. No study may overspend.
fn effects(
    patients: u32,
    visits: u32,
    epsilon: f64,
    row: impl Fn(f32, f32, f64) -> [f32; 2] + Sync,
) -> Vec<Option<Coefficient>> {
    let run_study = |seed: u64| {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let cells = (0..patients * visits).flat_map(|_| {
            row(random.random_bool(0.5).into(), random.sample(StandardNormal), random.random())
        });
        let rows = Rows::new(2, cells.collect())
            .of_patients((0..patients * visits).map(|row| row / visits).collect(), Vec::new());
        let columns =
            vec![Column::categorical("ill", vec!["no".into(), "yes".into()]), Column::continuous("y")];
        let (mut settings, mut cost) = (settings(epsilon), 0.0);
        settings.regressions = vec![Regression::new("y", &["ill"])];
        let fit = Fit::new(Schema::new(columns, Vec::new()).unwrap(), settings, 1).unwrap();
        let fit = study(fit, &rows, (seed, 1), |_, question, _| cost += question.cost().unwrap());
        assert!(cost <= Privacy::new(epsilon).budget());
        fit.evaluation().regressions[0].pooled.coefficient("ill = yes").cloned()
    };
    (0..40).into_par_iter().map(run_study).collect()
}

#[test]
fn intervals_cover_with_a_skewed_outcome_and_with_missing_values_that_depend_on_it() {
    let skewed = |ill: f32, error: f32, _| [ill, (error - 0.5).exp() * (1.0 + 2.0 * ill)];
    let missing_by_outcome = |ill: f32, error: f32, uniform: f64| {
        let y = 2.0 * ill + error;
        [if uniform < 1.0 / (1.0 + f64::from(1.5 - y).exp()) { f32::NAN } else { ill }, y]
    };
    for studies in [
        effects(5000, 1, 3.0, skewed),
        effects(5000, 1, 8.0, missing_by_outcome),
        effects(2500, 4, 8.0, missing_by_outcome),
    ] {
        let fitted = Vec::from_iter(studies.into_iter().flatten());
        let covering = fitted.iter().filter(|effect| {
            (effect.interval.0..effect.interval.1).contains(&2.0) && effect.standard_error < 0.3
        });
        let mean = fitted.iter().map(|effect| effect.estimate).sum::<f64>() / fitted.len() as f64;
        assert!(covering.count() >= 35 && (mean - 2.0).abs() < 0.08, "{mean}");
    }
    assert!(effects(250, 1, 1.0, missing_by_outcome).iter().any(Option::is_none));
}
