//! Every public item as released, with its type spelled out, so that a break fails to compile.
//! Add to this file; never change a line of it.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};

use htree_model::bench::{HAS_NDARRAY, Shape, Stepper, square_product};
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
        [Error::Unusable("a".into()), Error::Malformed("b".into())].map(|error| error.to_string()),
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

// The rest of this file follows rustdoc's list of the public items of release 0.2, so it leaves none out.

/// Compiles only if each of the types meets the bounds.
macro_rules! implements {
    ([$($bound:tt)+]: $($kind:ty),+) => {{
        fn check<T: $($bound)+>() {}
        $(check::<$kind>();)+
    }};
}

/// Compiles only if each field is public, and has exactly this type.
macro_rules! fields {
    ($owner:ty: $($field:ident: $kind:ty),+) => { $(let _: fn($owner) -> $kind = |owner| owner.$field;)+ };
}

#[test]
fn every_type_keeps_every_trait() {
    implements!([Send + Unpin]: Accuracy, Addition, Analysis, Averaging, ClippedSum, Coefficient, Column,
        Completion, Correction, Direction, EngineKind, Error, Evaluation, Family, Filled, Fit, Fitted,
        Guess, Learner, Limit, Model, ModelKind, ModelSettings, Narrow, NotAtRandom, Pair, Phase, Place,
        Privacy, Progress, Question, Regression, Remark, Rows, Rule, RuleKind, Schema, Sensitivity,
        Settings, Shape, Shift, Site, Spending, Stepper<'static>, Subgroup, TermSensitivity,
        TrainingSettings, Trait);
    implements!([Sync + UnwindSafe + RefUnwindSafe]: Accuracy, Addition, Analysis, Averaging, ClippedSum,
        Coefficient, Column, Completion, Correction, Direction, EngineKind, Error, Evaluation, Family,
        Filled, Fit, Fitted, Guess, Limit, Model, ModelKind, ModelSettings, Narrow, NotAtRandom, Pair,
        Phase, Place, Privacy, Progress, Question, Regression, Remark, Rows, Rule, RuleKind, Schema,
        Sensitivity, Settings, Shape, Shift, Site, Spending, Subgroup, TermSensitivity, TrainingSettings,
        Trait);
    implements!([Serialize]: Accuracy, Addition, Analysis, Averaging, Coefficient, Column, Correction,
        Direction, EngineKind, Evaluation, Family, Fit, Fitted, Model, ModelKind, ModelSettings,
        NotAtRandom, Pair, Phase, Privacy, Progress, Question, Regression, Rule, RuleKind, Schema,
        Sensitivity, Settings, Shape, Shift, Site, Spending, Subgroup, TermSensitivity, TrainingSettings,
        Trait);
    implements!([Clone]: Accuracy, Addition, Analysis, Averaging, ClippedSum, Coefficient, Column,
        Completion, Correction, Direction, EngineKind, Evaluation, Family, Fit, Fitted, Guess, Limit,
        Model, ModelKind, ModelSettings, Narrow, NotAtRandom, Pair, Phase, Place, Privacy, Progress,
        Question, Regression, Remark, Rows, Rule, RuleKind, Schema, Sensitivity, Settings, Shift, Site,
        Spending, Subgroup, TermSensitivity, TrainingSettings, Trait);
    implements!([Debug]: Accuracy, Addition, Analysis, Averaging, Coefficient, Column, Completion,
        Correction, Direction, EngineKind, Error, Evaluation, Family, Filled, Fitted, Guess, Model,
        ModelKind, ModelSettings, Narrow, NotAtRandom, Pair, Phase, Place, Privacy, Progress, Regression,
        Rows, Rule, RuleKind, Schema, Sensitivity, Settings, Shift, Site, Spending, Subgroup,
        TermSensitivity, TrainingSettings, Trait);
    implements!([PartialEq]: Accuracy, Addition, Analysis, Averaging, ClippedSum, Coefficient, Column,
        Completion, Correction, Direction, EngineKind, Evaluation, Family, Fitted, Guess, Limit, Model,
        ModelKind, ModelSettings, Narrow, NotAtRandom, Pair, Phase, Privacy, Progress, Regression,
        Remark, Rule, RuleKind, Schema, Sensitivity, Settings, Shift, Site, Spending, Subgroup,
        TermSensitivity, TrainingSettings, Trait);
    implements!([DeserializeOwned]: Accuracy, Addition, Analysis, Averaging, Coefficient, Column,
        Correction, Direction, EngineKind, Evaluation, Family, Fit, Fitted, Model, ModelKind,
        ModelSettings, NotAtRandom, Pair, Phase, Privacy, Progress, Question, Regression, Rule, RuleKind,
        Schema, Sensitivity, Settings, Shift, Site, Spending, Subgroup, TermSensitivity,
        TrainingSettings, Trait);
    implements!([Default]: Averaging, EngineKind, Evaluation, Fitted, ModelKind, ModelSettings, Narrow,
        Schema, Settings, TrainingSettings);
    implements!([Copy]: Addition, Averaging, Direction, EngineKind, Family, Guess, Limit, ModelKind,
        Narrow, NotAtRandom, Pair, Phase, Place, Privacy, Progress, Remark, RuleKind, Spending);
    implements!([Eq]: Addition, Averaging, Direction, EngineKind, Family, ModelKind, Narrow, Pair, Phase,
        Rule, RuleKind);
    implements!([Display]: Error, Privacy, Rule, Spending);
    implements!([PartialOrd + Ord]: Phase, RuleKind);
    implements!([std::error::Error]: Error);
}

#[test]
fn every_field_keeps_its_type() {
    fields!(Accuracy: column: String, cells: u64, error: f64, baseline: f64, alone: Option<f64>,
        coverage: Option<f64>);
    fields!(Analysis: outcome: String, family: Family, draws: usize, pooled: Fitted, naive: Fitted,
        condition: Option<String>, by_site: bool, robust: bool, sensitivity: Option<Sensitivity>);
    fields!(Coefficient: term: String, estimate: f64, standard_error: f64, degrees_of_freedom: f64,
        interval: (f64, f64), missing_information: f64);
    fields!(Completion: guesses: Vec<(usize, Guess)>, subgroup: usize, broken: Vec<usize>,
        repeats: Vec<usize>);
    fields!(Correction: surrogate: String, keeps_surrogate: bool, accuracy: Accuracy);
    fields!(Evaluation: rows: u64, sites: usize, gaps: BTreeMap<String, f64>, settings: Option<Settings>,
        rounds: u32, best_round: u32, losses: Vec<f64>, columns: Vec<Accuracy>, pairs: Vec<Correction>,
        withheld: Vec<String>, subgroups: Vec<Subgroup>, regressions: Vec<Analysis>,
        not_at_random: Vec<Shift>, privacy: Option<Spending>, warnings: Vec<String>);
    fields!(Fitted: rows: u64, coefficients: Vec<Coefficient>, problem: Option<String>,
        withheld: Vec<String>, references: Vec<String>, separated: Vec<String>, events: Option<u64>);
    fields!(Limit: value: f32, is_below: bool, is_strict: bool);
    fields!(ModelSettings: kind: ModelKind, latent: Option<usize>, width: Option<usize>,
        depth: Option<usize>, branches: Option<usize>, beta: Option<f32>, lambda: Option<f32>,
        gamma: Option<f32>, bound_draws: Option<usize>, guess_draws: Option<usize>,
        without: Vec<Addition>);
    fields!(Narrow: count: usize, has_two_bytes: bool);
    fields!(Pair: gold: usize, surrogate: usize);
    fields!(Place: draw: usize, first_row: usize, table_rows: usize);
    fields!(Privacy: epsilon: f64, delta: f64);
    fields!(Progress: phase: Phase, round: u32, rounds: u32, loss: Option<f64>);
    fields!(Regression: outcome: String, terms: Vec<String>, family: Option<Family>,
        event: Option<String>, exposure: Option<String>, condition: Option<String>,
        weights: Option<String>, by_site: bool, robust: bool);
    fields!(Rule: kind: RuleKind, column: String, text: String);
    fields!(Sensitivity: shifts: Vec<(String, f64)>, multiples: Vec<f64>, terms: Vec<TermSensitivity>);
    fields!(Settings: seed: u64, model: ModelSettings, training: TrainingSettings,
        regressions: Vec<Regression>, not_at_random: BTreeMap<String, NotAtRandom>,
        privacy: Option<Privacy>);
    fields!(Shift: column: String, shift: f64, odds_ratio: Option<f64>);
    fields!(Spending: planned: Privacy, epsilon: f64);
    fields!(Subgroup: share: f64, branches: Vec<Vec<f64>>, profile: Vec<(String, f64)>,
        traits: Vec<Trait>);
    fields!(TermSensitivity: term: String, coefficients: Vec<Coefficient>, tipping_point: Option<f64>);
    fields!(TrainingSettings: rounds: Option<u32>, local_steps: Option<u32>, batch: Option<usize>,
        learning_rate: Option<f32>, averaging: Averaging, proximal: Option<f32>, held_out: Option<f64>,
        search: bool, refits: Option<u32>, engine: EngineKind);
    fields!(Trait: column: String, label: Option<String>, value: f64, overall: f64);
    // Callers may build these, so they can gain no field.
    let _ = |Limit { value, is_below, is_strict }| Limit { value, is_below, is_strict };
    let _ = |Narrow { count, has_two_bytes }| Narrow { count, has_two_bytes };
    let _ = |Pair { gold, surrogate }| Pair { gold, surrogate };
    let _ = |Place { draw, first_row, table_rows }| Place { draw, first_row, table_rows };
}

#[test]
fn every_variant_keeps_its_shape() {
    let _ = [
        Addition::Hiding,
        Addition::Shortcuts,
        Addition::Warping,
        Addition::Smoothing,
        Addition::Mixture,
        Addition::Calibration,
        Addition::Shapes,
        Addition::Filling,
        Addition::Adaptation,
    ];
    let _ =
        [Averaging::Auto, Averaging::Momentum, Averaging::Corrected, Averaging::Fedavg, Averaging::Fedprox];
    let _ = [Direction::Higher, Direction::Lower];
    let _ = [EngineKind::Fused, EngineKind::Burn];
    let _: fn(String) -> Error = Error::Unusable;
    let _: fn(String) -> Error = Error::Malformed;
    let _ = [Family::Linear, Family::Logistic, Family::Poisson, Family::Cox];
    let _ =
        [ModelKind::Htree, ModelKind::HtreePaper, ModelKind::Miwae, ModelKind::NotMiwae, ModelKind::Psmvae];
    let _: fn(Direction) -> NotAtRandom = NotAtRandom::Direction;
    let _: fn(f64) -> NotAtRandom = NotAtRandom::Shift;
    let _ = [
        Phase::Statistics,
        Phase::Training,
        Phase::Subgroups,
        Phase::Calibration,
        Phase::Evaluation,
        Phase::Refits,
        Phase::Regressions,
    ];
    let _: fn(Limit) -> Remark = Remark::Limit;
    let _: fn(f32) -> Remark = Remark::OtherLabel;
    let _ = [RuleKind::Applies, RuleKind::Derived, RuleKind::AtLeast, RuleKind::AtMost];
    // Callers may match these without a wildcard, so they can gain no variant.
    let _ = |(Direction::Higher | Direction::Lower)| ();
    let _ = |(Guess::Number { .. } | Guess::Label { .. })| ();
    assert!([RuleKind::Applies, RuleKind::Derived, RuleKind::AtLeast, RuleKind::AtMost].is_sorted());
}

#[test]
#[allow(clippy::type_complexity, reason = "each type is spelled out on purpose")]
fn every_function_keeps_its_signature() {
    let _: bool = HAS_NDARRAY;
    let _: fn(&Accuracy) -> f64 = Accuracy::ratio;
    let _: fn(&ClippedSum, [u8; 32], usize) -> Result<Vec<f64>, Error> = ClippedSum::with_noise;
    let _: fn(&Coefficient) -> bool = Coefficient::is_intercept;
    let _: fn(&str, &[(f64, f64)], f64) -> Result<Coefficient, Error> = Coefficient::pooled;
    let _: fn(Column, f64, f64) -> Column = Column::bounded;
    let _: fn(String, Vec<String>) -> Column = Column::categorical;
    let _: fn(&'static str, Vec<String>) -> Column = Column::categorical;
    let _: fn(String) -> Column = Column::continuous;
    let _: fn(&'static str) -> Column = Column::continuous;
    let _: fn(&Column) -> usize = Column::decimals;
    let _: fn(&Column) -> bool = Column::is_constant;
    let _: fn(&Column) -> bool = Column::is_recorded;
    let _: fn(&Column) -> Option<&[String]> = Column::labels;
    let _: fn(&Column) -> Option<f64> = Column::mean;
    let _: fn(&Column) -> &str = Column::name;
    let _: fn(String, Vec<String>) -> Column = Column::ordinal;
    let _: fn(&'static str, Vec<String>) -> Column = Column::ordinal;
    let _: fn(&Column, f64) -> Option<f64> = Column::quantile;
    let _: fn(&Column) -> &[f64] = Column::shares;
    let _: fn(Column, Vec<String>, Vec<String>) -> Column = Column::spelled;
    let _: fn(&Column) -> (&[String], &[String]) = Column::spellings;
    let _: fn(Family) -> &'static str = Family::name;
    let _: fn(Family) -> Option<&'static str> = Family::ratio;
    let _: fn(&Filled, usize) -> Option<Completion> = Filled::get;
    let _: fn(&Model, &Rows, Option<Place>, bool) -> Result<Filled, Error> = Filled::new;
    let _: fn(&mut Fit) -> bool = Fit::skip_topic;
    let _: fn(&Fit) -> Option<Phase> = Fit::topic;
    let _: fn(&mut Fit) = Fit::sites_changed;
    let _: fn(&mut Fit, &[f64]) -> Result<(), Error> = Fit::absorb;
    let _: fn(
        Schema,
        Settings,
        Rows,
        &'static mut dyn FnMut(Progress),
    ) -> Result<(Model, Evaluation), Error> = Fit::alone;
    let _: fn(&Fit) -> usize = Fit::answer_len;
    let _: fn(&Fit) -> &Evaluation = Fit::evaluation;
    let _: fn(&Fit) -> f64 = Fit::largest_answer;
    let _: fn(&Fit) -> Option<&Model> = Fit::model;
    let _: fn(Schema, Settings, usize) -> Result<Fit, Error> = Fit::new;
    let _: fn(&Fit) -> Progress = Fit::progress;
    let _: fn(&Fit) -> Option<Question> = Fit::question;
    let _: for<'a> fn(&'a Fitted, &str) -> Option<&'a Coefficient> = Fitted::coefficient;
    let _: fn(Guess) -> f64 = Guess::cell;
    let _: fn(&mut Learner, &Model, Settings, Site) -> Result<Site, Error> = Learner::compare_with_alone;
    let _: fn(
        &mut Learner,
        &Model,
        Schema,
        Settings,
        &'static mut dyn FnMut(Progress),
    ) -> Result<Site, Error> = Learner::fit_beside;
    let _: fn(&mut Learner, &Model) -> Result<Site, Error> = Learner::adapt;
    let _: fn(&mut Learner, &Question) -> Result<Vec<f64>, Error> = Learner::answer;
    let _: fn(
        &mut Learner,
        Schema,
        Settings,
        &'static mut dyn FnMut(Progress),
    ) -> Result<(Model, Evaluation), Error> = Learner::fit_alone;
    let _: fn(Learner, Vec<Rule>) -> Learner = Learner::keeping_to;
    let _: fn(Rows, &str) -> Learner = Learner::new;
    let _: fn(&Learner) -> &Rows = Learner::rows;
    let _: fn(&mut Learner, u64) = Learner::vary;
    let _: fn(Learner, u64) -> Learner = Learner::withholding_below;
    let _: fn(&Model, &Rows, Option<Place>) -> Result<Vec<Completion>, Error> = Model::completions;
    let _: fn(&Model, &Rows) -> Result<Vec<Completion>, Error> = Model::complete;
    let _: fn(&Model, &Rows, Place) -> Result<Vec<Vec<(usize, Guess)>>, Error> = Model::draw;
    let _: fn(&[u8]) -> Result<Model, Error> = Model::from_bytes;
    let _: fn(&Model) -> Result<Vec<u8>, Error> = Model::to_bytes;
    let _: fn(&Model, usize) -> bool = Model::copies_surrogate;
    let _: fn(&Model) -> Option<&'static str> = Model::doubt_about_privacy;
    let _: fn(&Model) -> &[Rule] = Model::found_rules;
    let _: fn(&Model) -> Option<Privacy> = Model::privacy;
    let _: fn(&Model) -> &Schema = Model::schema;
    let _: fn(&Model) -> usize = Model::weight_count;
    let _: fn(&Model) -> Option<&'static str> = Model::doubt_about_draws;
    let _: fn(&Model) -> usize = Model::refit_count;
    let _: fn(Phase) -> &'static str = Phase::name;
    let _: fn(Privacy) -> f64 = Privacy::budget;
    let _: fn(Privacy, f64) -> f64 = Privacy::epsilon_of;
    let _: fn(f64) -> Privacy = Privacy::new;
    let _: fn(&Question, &Rows) -> Result<ClippedSum, Error> = Question::clipped_sum;
    let _: fn(&Question) -> Option<f64> = Question::cost;
    let _: fn(&Question, &Settings) -> Result<(), Error> = Question::check;
    let _: fn(&Question) -> Narrow = Question::narrow;
    let _: fn(&Question) -> &Schema = Question::schema;
    let _: fn(&Question) -> u64 = Question::training_rows;
    let _: fn(&Question) -> usize = Question::weight_count;
    let _: fn(&Question) -> Option<Phase> = Question::topic;
    let _: fn(&str, &[&str]) -> Regression = Regression::new;
    let _: fn(&Regression, &Schema, &Rows) -> Result<Fitted, Error> = Regression::fit;
    let _: fn(&Regression, &Schema, &[&Rows]) -> Result<Fitted, Error> = Regression::fit_across;
    let _: fn(&Regression) -> Vec<String> = Regression::columns;
    let _: fn(&Regression, &Settings) -> Option<&'static str> = Regression::private_refusal;
    let _: fn(&Rows) -> bool = Rows::is_empty;
    let _: fn(&Rows) -> usize = Rows::len;
    let _: fn(usize, Vec<f32>) -> Rows = Rows::new;
    let _: fn(Rows, Vec<u32>, Vec<f32>) -> Rows = Rows::of_patients;
    let _: fn(&Rows) -> usize = Rows::patient_count;
    let _: fn(&Rows, u32) -> usize = Rows::patient_of;
    let _: fn(&Rows, &[u32], &'static mut dyn FnMut(usize) -> bool) -> Rows = Rows::select;
    let _: fn(Rows, Vec<(usize, Remark)>) -> Rows = Rows::with_remarks;
    let _: fn(&[Rule], Vec<Column>) -> Result<(), Error> = Rule::check_ahead;
    let _: fn(&Rule) -> Result<Vec<String>, Error> = Rule::columns;
    let _: fn(RuleKind, String, String) -> Rule = Rule::new;
    let _: fn(RuleKind, &'static str, &'static str) -> Rule = Rule::new;
    let _: fn(&Schema, &Rows, Option<usize>) -> Vec<Rule> = Schema::find_rules;
    let _: fn(&Schema) -> &[Column] = Schema::columns;
    let _: fn(Vec<Column>, Vec<Pair>) -> Result<Schema, Error> = Schema::new;
    let _: fn(&Schema, usize) -> Option<Pair> = Schema::pair_of;
    let _: fn(&Schema) -> &[Pair] = Schema::pairs;
    let _: fn(&Schema) -> Option<&str> = Schema::patient;
    let _: fn(Schema, Option<String>) -> Schema = Schema::with_patient;
    let _: fn(Schema, Vec<Rule>) -> Result<Schema, Error> = Schema::with_rules;
    let _: fn(&Settings) -> Result<(), Error> = Settings::check;
    let _: fn(&Settings) -> u32 = Settings::refits;
    let _: fn(&Site, Model) -> Result<Model, Error> = Site::adapt;
    let _: fn(&Site, &Model) -> bool = Site::belongs_to;
    let _: fn(&Site) -> &[Accuracy] = Site::columns;
    let _: fn(&[u8]) -> Result<Site, Error> = Site::from_bytes;
    let _: fn(&Site) -> Option<&Evaluation> = Site::own_evaluation;
    let _: fn(&Site) -> &[Correction] = Site::pairs;
    let _: fn(&Site) -> Result<Vec<u8>, Error> = Site::to_bytes;
    let _: fn(&Site) -> &[String] = Site::warnings;
    let _: fn(Privacy, f64) -> Spending = Spending::new;
    let _: fn(&Stepper<'static>) -> usize = Stepper::flops_per_row;
    let _: fn(&Model, &'static Rows, EngineKind) -> Result<Stepper<'static>, Error> = Stepper::new;
    let _: fn(&Stepper<'static>) -> Shape = Stepper::shape;
    let _: fn(&mut Stepper<'static>, usize) = Stepper::step;
    let _: fn(&mut Stepper<'static>) = Stepper::use_burn_flex;
    let _: fn(&str) -> String = name_key;
    // The types that these return have no name.
    let _: fn(&ClippedSum) -> Option<f64> = |sum| sum.exact().next();
    let _: fn(&Model) -> Option<&Rule> = |model| model.rules().next();
    let _: fn(&Regression) -> Option<&String> = |regression| regression.numeric_columns().next();
    let _: fn(&Rows) -> Option<&[f32]> = |rows| rows.iter().next();
    let _: fn(usize) -> Box<dyn FnMut()> = |size| Box::new(square_product(size));
}
