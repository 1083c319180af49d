//! Small studies in memory.

use crate::{Column, Fit, Privacy, Rows, Schema, Settings};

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
