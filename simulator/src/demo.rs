//! `simulator demo`: the paper's cohort over four sites, from start to finish.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result};
use htree_site_agent::{Extras, Input, ModelFiles, compute, impute};
use htree_support::files::{self, Access};

use crate::SimulatedStudy;
use crate::cohort::{self, Cohort, MARKERS, Measure, SUBGROUPS, Score, ScoredCells, Subject, VISITS};

/// The mean squared errors of the paper's Table 1, over the test subjects.
#[derive(Clone, Copy, Debug)]
pub struct MeanSquaredErrors {
    /// The error of the imputed biomarkers.
    pub imputation: f64,
    /// The error of the corrected severity.
    pub measurement: f64,
    /// The error of the surrogate, left as it is.
    pub uncorrected: f64,
}

impl MeanSquaredErrors {
    /// Scores the `completed` table of the test `subjects`.
    fn of(completed: &Path, subjects: &[Subject]) -> Result<Self> {
        let text = files::read_text(completed)?;
        let mut lines = text.lines().map(|line| line.split(',').collect::<Vec<_>>());
        let header = lines.next().unwrap_or_default();
        let read_subject = |(row, subject): (Vec<&str>, &Subject)| {
            let number = |name: &str| {
                let column = header.iter().position(|heading| *heading == name);
                column.and_then(|column| row[column].parse::<f64>().ok()).context("a gap was left")
            };
            let mut imputed = Subject { severity: number("S_true")?, ..subject.clone() };
            for visit in (0..VISITS).filter(|&visit| !subject.attended[visit]) {
                for marker in 0..MARKERS {
                    imputed.markers[visit][marker] = number(&cohort::marker_name(visit, marker))?;
                }
            }
            Ok(imputed)
        };
        let imputed: Vec<Subject> = lines.zip(subjects).map(read_subject).collect::<Result<_>>()?;
        let uncorrected = Vec::from_iter(subjects.iter().map(Subject::uncorrected));
        let mse = |task, estimates: &[Subject]| Score(task, Measure::Mse, None).of(estimates, subjects);
        Ok(Self {
            imputation: mse(ScoredCells::Imputation, &imputed),
            measurement: mse(ScoredCells::Measurement, &imputed),
            uncorrected: mse(ScoredCells::Measurement, &uncorrected),
        })
    }
}

impl fmt::Display for MeanSquaredErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Mean squared error on test subjects   imputation   measurement error")?;
        writeln!(
            f,
            "  this run, over four sites           {:10.3}   {:17.4}",
            self.imputation, self.measurement
        )?;
        writeln!(f, "  the paper's HTree-VAE, pooled            4.055              0.172")?;
        writeln!(f, "  the surrogate left as it is                  -   {:17.4}", self.uncorrected)
    }
}

/// Writes `plan`, and a table for each subgroup of `cohort` as its own site.
pub(crate) fn study(cohort: &Cohort, plan: &str, out: &Path, is_interactive: bool) -> Result<SimulatedStudy> {
    files::create_folder(out, Access::Usual)?;
    let write =
        |name: &str, text: &str| files::write(&out.join(name), text, Access::Usual).map(|()| out.join(name));
    let site = |subgroup: usize| {
        write(
            &format!("site-{}.csv", subgroup + 1),
            &cohort::csv(cohort.training.iter().filter(|subject| subject.subgroup == subgroup)),
        )
    };
    Ok(SimulatedStudy {
        mark: false,
        tables: (0..SUBGROUPS.len()).map(site).collect::<Result<_>>()?,
        plan: Some(write("study.toml", plan)?),
        policy: None,
        out: out.to_owned(),
        is_interactive,
    })
}

/// Gives each subgroup of `cohort` to its own site, trains by `plan`, and completes the test subjects.
pub async fn run(cohort: &Cohort, plan: &str, out: &Path, is_interactive: bool) -> Result<MeanSquaredErrors> {
    let study = study(cohort, plan, out, is_interactive)?;
    study.federate().await?;

    let (test, completed) = (Input::new(out.join("test.csv")), out.join("test.completed.csv"));
    files::write(&test.data, cohort::csv(&cohort.test), Access::Usual)?;
    let path = completed.clone();
    let shared = ModelFiles { model: study.model(), site: None };
    compute(move || impute(shared, &test, Extras { subgroups: true, ..Extras::default() }, None, &path))
        .await??;
    MeanSquaredErrors::of(&completed, &cohort.test)
}
