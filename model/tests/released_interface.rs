//! Every public item as released, with its type spelled out, so that a break fails to compile.
//! Add to this file; never change a line of it.

use std::fmt::Debug;

use htree_model::bench::{Shape, Stepper, square_product};
use htree_model::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

fn threadsafe<T: Send + Sync + Unpin + 'static>() {}
fn value<T: Clone + Debug + PartialEq + Send + Sync + 'static>() {}
fn stored<T: Clone + Serialize + DeserializeOwned + Send + Sync + 'static>() {}
fn choice<T: Copy + Eq>() {}
fn defaulted<T: Default>() {}

macro_rules! each {
    ($bound:ident: $($kind:ty),+) => { $($bound::<$kind>();)+ };
}

#[test]
fn types_keep_their_traits() {
    each!(value: Accuracy, Addition, Analysis, Averaging, Coefficient, Column, Completion, Correction, EngineKind);
    each!(value: Evaluation, Family, Fitted, Guess, Model, ModelKind, ModelSettings, Pair, Phase, Progress);
    each!(value: Regression, Schema, Settings, Subgroup, TrainingSettings);
    each!(stored: Accuracy, Addition, Analysis, Averaging, Coefficient, Column, Correction, EngineKind, Evaluation);
    each!(stored: Family, Fit, Fitted, Model, ModelKind, ModelSettings, Pair, Phase, Progress, Question);
    each!(stored: Regression, Schema, Settings, Subgroup, TrainingSettings);
    each!(choice: Addition, Averaging, EngineKind, Family, ModelKind, Pair, Phase);
    each!(defaulted: Averaging, EngineKind, Evaluation, Fitted, ModelKind, ModelSettings, Schema, Settings);
    each!(defaulted: TrainingSettings);
    each!(threadsafe: Error, Place, Rows);
    fn rest<
        A: Copy,
        B: Copy,
        C: Copy + Debug,
        D: Clone + Debug,
        E: std::error::Error,
        F: Send,
        G: Serialize,
    >() {
    }
    rest::<Guess, Progress, Place, Rows, Error, Learner, Shape>();
}

#[test]
fn constants_keep_their_values() {
    use Phase::*;
    let phases = [Statistics, Training, Subgroups, Calibration, Evaluation, Refits, Regressions];
    assert!(phases.is_sorted() && phases.iter().max() == Some(&Regressions));
    let names: [&'static str; 2] = [Statistics.name(), Family::Logistic.name()];
    assert_eq!(names, ["statistics", "logistic"]);
    let limits: (usize, usize, usize, u64) = (MAX_COLUMNS, MAX_LABELS, MIN_ROWS, Accuracy::FEW_CELLS);
    assert_eq!(limits, (10_000, 2_000, 20, 20));
    assert_eq!(
        [Error::Unusable("a".into()), Error::Malformed("b".into())].map(|own| own.to_string()),
        ["a", "b"]
    );
}

fn schema() -> Result<Schema, Error> {
    let columns: Vec<Column> = vec![
        Column::continuous("read").bounded(0.0, 1e3).spelled(vec!["-1".to_owned()], Vec::new()),
        Column::continuous(String::from("true")),
        Column::categorical("sex", vec!["F".to_owned(), "M".to_owned()]),
    ];
    Schema::new(columns, vec![Pair { gold: 1usize, surrogate: 0usize }])
}

fn rows() -> Rows {
    let row = |number: u16| {
        let truth = f32::from(number * 37 % 101);
        let gold = if number.is_multiple_of(2) { truth } else { f32::NAN };
        [
            truth + f32::from(number % 7),
            gold,
            if number % 9 == 1 { f32::NAN } else { f32::from(truth > 50.0) },
        ]
    };
    Rows::new(3usize, (0..300).flat_map(row).collect::<Vec<f32>>())
}

fn settings() -> Settings {
    use Addition::*;
    use ModelKind::*;
    let mut settings = Settings::default();
    let model: &mut ModelSettings = &mut settings.model;
    [model.kind, ..] = [Htree, HtreePaper, Miwae, NotMiwae, Psmvae];
    [model.latent, model.width, model.depth, model.branches] = [Some(2usize); 4];
    [model.beta, model.lambda, model.gamma] = [Some(0.1f32); 3];
    [model.bound_draws, model.guess_draws] = [None::<usize>; 2];
    model.without = [Hiding, Shortcuts, Warping, Smoothing, Mixture, Calibration][2..3].to_vec();
    let training: &mut TrainingSettings = &mut settings.training;
    [training.rounds, training.local_steps, training.refits] = [Some(2u32); 3];
    (training.batch, training.learning_rate, training.proximal) = (Some(32usize), Some(0.01f32), None::<f32>);
    (training.held_out, training.search) = (Some(0.2f64), false);
    [training.averaging, ..] = [Averaging::Corrected, Averaging::Fedavg, Averaging::Fedprox];
    [training.engine, _] = [EngineKind::Fused, EngineKind::Burn];
    let mut regression: Regression = Regression::new("true", &["read"]);
    regression.family = Some(Family::Linear);
    let _: (&String, &Vec<String>) = (&regression.outcome, &regression.terms);
    (settings.seed, settings.regressions) = (1u64, vec![regression]);
    settings
}

#[test]
fn a_fit_is_driven_question_by_question() -> Result<(), Error> {
    let settings = settings();
    settings.check()?;
    let mut fit: Fit = Fit::new(schema()?, settings.clone(), 1usize)?;
    let mut learner: Learner = Learner::new(rows(), "north").withholding_below(5u64);
    learner.vary(0u64);
    let skipped: bool = fit.skip_topic();
    assert!(!skipped);
    fit.sites_changed();
    while let Some::<Question>(question) = fit.question() {
        question.check(&settings)?;
        let _: (&Schema, usize, u64) = (question.schema(), question.weight_count(), question.training_rows());
        let topics: [Option<Phase>; 2] = [question.topic(), fit.topic()];
        let (answer, length, largest): (Vec<f64>, usize, f64) =
            (learner.answer(&question)?, fit.answer_len(), fit.largest_answer());
        assert!(
            topics[0] == topics[1] && answer.len() == length && answer.iter().all(|sum| sum.abs() <= largest)
        );
        fit.absorb(&answer[..])?;
    }
    let Progress { phase, round, rounds, loss, .. } = fit.progress();
    let _: (Phase, u32, u32, Option<f64>) = (phase, round, rounds, loss);
    let (model, evaluation): (Option<&Model>, &Evaluation) = (fit.model(), fit.evaluation());
    assert!(model.is_some() && evaluation.rows == 300u64);
    Ok(())
}

fn fitted() -> Result<(Model, Evaluation), Error> {
    Fit::alone(schema()?, settings(), rows(), |_: Progress| {})
}

#[test]
fn a_model_is_stored_and_asked() -> Result<(), Error> {
    let (bytes, rows): (Vec<u8>, Rows) = (fitted()?.0.to_bytes()?, rows());
    let model: Model = Model::from_bytes(&bytes[..])?;
    let _: (usize, usize, Option<&'static str>) =
        (model.weight_count(), model.refit_count(), model.doubt_about_draws());
    let _: (usize, bool, Option<&[f32]>) = (rows.len(), rows.is_empty(), rows.iter().next());

    let schema: &Schema = model.schema();
    let (columns, pairs, pair): (&[Column], &[Pair], Option<Pair>) =
        (schema.columns(), schema.pairs(), schema.pair_of(1usize));
    let read = &columns[0];
    let _: (&str, Option<&[String]>, usize, Option<f64>, bool) =
        (read.name(), read.labels(), read.decimals(), read.mean(), read.is_recorded());
    let _: ((&[String], &[String]), String) = (read.spellings(), name_key(read.name()));
    assert_eq!(pair, Some(pairs[0]));

    let completions: Vec<Completion> = model.complete(&rows)?;
    let (guesses, _): (&Vec<(usize, Guess)>, usize) = (&completions[1].guesses, completions[1].subgroup);
    for &(_, guess) in guesses {
        let cell: f64 = match guess {
            Guess::Number { value, sd, interval, .. } => {
                std::convert::identity::<(f64, f64, (f64, f64))>((value, sd, interval)).0
            }
            Guess::Label { label, probability, .. } => {
                std::convert::identity::<(usize, f64)>((label, probability)).0 as f64
            }
        };
        assert_eq!(cell, guess.cell());
    }
    let draws: Vec<Vec<(usize, Guess)>> =
        model.draw(&rows, Place { draw: 0usize, first_row: 0usize, table_rows: 300usize })?;
    assert_eq!((guesses.len(), draws[1].len()), (2, 2));
    let fitted: Fitted = Regression::new("true", &["read"]).fit(schema, &rows)?;
    assert_eq!(fitted.rows, 150);

    let mut stepper: Stepper = Stepper::new(&model, &rows, EngineKind::Fused)?;
    stepper.step(16usize);
    let _: (usize, Shape) = (stepper.flops_per_row(), stepper.shape());
    square_product(4usize)();
    Ok(())
}

#[test]
fn an_evaluation_keeps_its_fields() -> Result<(), Error> {
    let Evaluation {
        rows, rounds, best_round, losses, columns, pairs, subgroups, regressions, warnings, ..
    } = fitted()?.1;
    let _: (u64, u32, u32, Vec<f64>, Vec<Accuracy>, Vec<String>) =
        (rows, rounds, best_round, losses, columns, warnings);

    let Correction { surrogate, keeps_surrogate, accuracy, .. } = Vec::remove(&mut { pairs }, 0);
    let _: (String, bool, f64) = (surrogate, keeps_surrogate, accuracy.ratio());
    let Accuracy { column, cells, error, baseline, coverage, .. } = accuracy;
    let _: (String, u64, f64, f64, Option<f64>) = (column, cells, error, baseline, coverage);

    let Subgroup { share, branches, profile, .. } = Vec::remove(&mut { subgroups }, 0);
    let _: (f64, Vec<Vec<f64>>) = (share, branches);
    let _: Vec<(String, f64)> = profile;

    let Analysis { outcome, family, draws, pooled, naive, .. } = Vec::remove(&mut { regressions }, 0);
    let _: (String, Family, usize, Fitted) = (outcome, family, draws, naive);
    let Fitted { rows, coefficients, problem, .. } = pooled;
    let _: (u64, Option<String>) = (rows, problem);
    let Coefficient {
        term, estimate, standard_error, degrees_of_freedom, interval, missing_information, ..
    } = Vec::remove(&mut { coefficients }, 1);
    let _: ([f64; 3], (f64, f64)) = ([standard_error, degrees_of_freedom, missing_information], interval);
    assert!(term == "read" && (estimate - 1.0).abs() < 0.1);
    Ok(())
}
