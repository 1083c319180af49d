//! Small studies in memory.

use crate::{Column, Fit, Learner, Privacy, Rows, Schema, Settings};

#[test]
fn a_private_study_that_saw_no_column_still_completes_a_table_of_patients() {
    let schema = Schema::new(vec![Column::continuous("x")], Vec::new()).unwrap();
    let settings = Settings { privacy: Some(Privacy::new(3.0)), ..Settings::default() };
    let mut fit = Fit::new(schema, settings, 1).unwrap();
    // Nothing shows through the noise, whose share is the last number.
    let mut survey = vec![0.0; fit.answer_len() - 1];
    survey.push(1.0);
    fit.absorb(&survey).unwrap();

    let rows = Rows::new(1, vec![1.0, f32::NAN, 2.0, 3.0]).of_patients(vec![0, 0, 1, 1], Vec::new());
    let completed = fit.model().unwrap().complete(&rows).unwrap();
    assert!(completed.len() == 4 && completed.iter().all(|row| row.guesses.is_empty()));
}

#[test]
fn a_site_file_does_not_depend_on_what_the_learner_adapted_before() {
    let schema = Schema::new(vec![Column::continuous("x"), Column::continuous("y")], Vec::new()).unwrap();
    let row = |number: i32| {
        [number as f32, if number % 4 == 0 { f32::NAN } else { (number + number * 7 % 13) as f32 }]
    };
    let learner = || Learner::new(Rows::new(2, (0..100).flat_map(row).collect()), "site");
    let mut used = learner();
    for refits in [0, 2] {
        let mut settings = Settings::default();
        (settings.training.rounds, settings.training.refits) = (Some(1), Some(refits));
        let (model, _) = used.fit_alone(schema.clone(), settings, |_| ()).unwrap();
        assert!(used.adapt(&model).unwrap() == learner().adapt(&model).unwrap(), "{refits} refits");
    }
}
