//! Raked fits against those of R's survey 4.5, which `survey.R` prints.

use nalgebra::DMatrix;

use super::{RakedFit, Sample, SecondPhase};
use crate::analysis::design::Formula;
use crate::analysis::estimation::{Estimate, pool};
use crate::analysis::frame::AnalysisFrame;
use crate::data::{Column, Rows, Schema};
use crate::disclosure::DisclosureRule;
use crate::math::glm::Family;
use crate::results::Fitted;
use crate::settings::Regression;

const ROWS: usize = 900;

fn noise(row: usize, multiplier: usize) -> f64 {
    ((row + 1) * multiplier % 1009) as f64 / 1009.0
}

fn logistic(log_odds: f64) -> f64 {
    Family::Logistic.response(log_odds).0
}

/// A row's x, z, y and time.
fn cells(row: usize) -> [f64; 4] {
    let (x, z) = (4.0 * noise(row, 211) - 2.0, noise(row, 389));
    [x, z, (noise(row, 577) < logistic(x - z)).into(), (1 + (row + 1) * 733 % 1009) as f64 / 100.0]
}

fn influences(row: usize) -> [f64; 2] {
    let [x, z, y, _] = cells(row);
    let read = x + 2.0 * noise(row, 97) - 1.0;
    [read, 1.0].map(|factor| factor * (y - logistic(read - z)))
}

/// The raked fit, where the plan's chances are this `multiple` of the true ones.
fn raked(regression: &Regression, multiple: f64) -> Fitted {
    let [x, z, time] = ["x", "z", "time"].map(Column::continuous);
    let y = Column::categorical("y", vec!["0".into(), "1".into()]);
    let formula = Formula::new(regression, &Schema::new(vec![x, z, y, time], Vec::new()).unwrap()).unwrap();
    let rows = Rows::new(4, (0..ROWS).flat_map(cells).map(|cell| cell as f32).collect());
    let frame = AnalysisFrame::new(&rows, formula.columns.clone(), |_| false);
    let chance = |row: usize| 0.2 + 0.5 * cells(row)[2];
    let phase = SecondPhase {
        population: frame.recorded.set_of(0..ROWS),
        validated: frame.recorded.set_of((0..ROWS).filter(|&row| noise(row, 853) < chance(row))),
        chances: (0..ROWS).map(|row| multiple * chance(row)).collect(),
    };
    let sample = Sample {
        formula: &formula,
        cells: frame.recorded.clone(),
        patients: &frame.patients,
        phase: &phase,
        rate: 0.4,
        influences: &DMatrix::from_iterator(2, ROWS, (0..ROWS).flat_map(influences)),
        weightings: Default::default(),
        withheld: &[],
        rule: DisclosureRule::default(),
    };
    let mut fit = RakedFit::new(Estimate::new(&formula), 2);
    while fit.is_open() {
        let sums = fit.sums(&sample);
        fit.absorb(&formula, &sums, 0);
    }
    pool(&formula, &[fit.estimate])
}

#[test]
fn raked_fits_are_those_of_the_survey_package() {
    let cox = Regression {
        family: Some(Family::Cox),
        event: Some("y".into()),
        ..Regression::new("time", &["x", "z"])
    };
    for (regression, estimate, standard_error) in [
        (Regression::new("y", &["x", "z"]), 0.97102812, 0.10093730),
        (Regression::new("time", &["x", "z"]), 0.11557191, 0.14566767),
        (cox, 0.464194998, 0.069983368),
    ] {
        let fitted = raked(&regression, 1.0);
        let found = fitted.coefficient("x").unwrap();
        // The two estimate the first phase's variance from different rows.
        assert!(
            (found.estimate - estimate).abs() < 1e-4 * standard_error
                && (found.standard_error / standard_error - 1.0).abs() < 0.05,
            "{found:?} is not {estimate} with {standard_error}"
        );
    }
}

#[test]
fn chances_that_do_not_add_up_to_the_rows_are_refused() {
    let problem = raked(&Regression::new("y", &["x"]), 0.5).problem.unwrap();
    assert!(problem.contains("do not add up"), "{problem}");
}
