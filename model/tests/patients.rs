//! A patient's many rows do not pass for many patients.

use htree_model::{Column, Error, Evaluation, Fit, Learner, Model, Regression, Rows, Schema, Settings};

const VISITS: u32 = 12;

/// `y` is recorded for the first patients only, and each has their own level of it.
fn rows(patients: u32, with_y: u32, has_patient_ids: bool) -> Rows {
    let noise = |row: u32, salt: u32| ((row * 7919 + salt).pow(2) % 101) as f32 / 101.0;
    let row = |row: u32| {
        let (patient, pattern) = (row / VISITS, row % 7);
        let y = if patient < with_y { patient as f32 + noise(pattern, patient) } else { f32::NAN };
        [noise(pattern, patient + 50), noise(pattern, 3 * patient), y]
    };
    let rows = Rows::new(3, (0..patients * VISITS).flat_map(row).collect());
    if has_patient_ids {
        rows.of_patients((0..patients * VISITS).map(|row| row / VISITS).collect(), Vec::new())
    } else {
        rows
    }
}

fn fit(rows: Rows) -> Result<(Option<Model>, Evaluation), Error> {
    let schema = Schema::new(["a", "b", "y"].map(Column::continuous).into(), Vec::new())?;
    let mut settings = Settings::default();
    (settings.training.rounds, settings.training.refits) = (Some(1), Some(2));
    settings.regressions = vec![Regression::new("y", &["a"])];
    let (mut fit, mut site) =
        (Fit::new(schema, settings, 1)?, Learner::new(rows, "site").withholding_below(5));
    while let Some(question) = fit.question() {
        fit.absorb(&site.answer(&question)?)?;
    }
    Ok((fit.model().cloned(), fit.evaluation().clone()))
}

#[test]
fn a_column_that_four_patients_have_is_withheld_however_many_rows_they_have() {
    for (with_y, has_patient_ids, is_sent) in [(4, false, true), (4, true, false), (16, true, true)] {
        let (model, evaluation) = fit(rows(40, with_y, has_patient_ids)).unwrap();
        assert_eq!(
            model.unwrap().schema().columns()[2].is_recorded(),
            is_sent,
            "{with_y}, {has_patient_ids}"
        );
        assert_eq!(
            evaluation.regressions[0].pooled.problem.is_none(),
            is_sent,
            "{with_y}, {has_patient_ids}"
        );
    }
}

#[test]
fn errors_are_measured_on_one_row_of_each_patient_who_is_held_out() {
    let cells = |has_patient_ids| fit(rows(40, 40, has_patient_ids)).unwrap().1.columns[0].cells;
    assert_eq!([cells(false), cells(true)], [72, 6]);
}
