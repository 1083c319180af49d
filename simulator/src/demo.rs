//! `simulator demo`: the paper's cohort over four sites, from start to finish.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result};
use htree_site_agent::{Extras, Input, ModelFiles, compute, impute};
use htree_support::files::{self, Access};

use crate::Study;
use crate::cohort::{self, Cohort, MARKERS, SUBGROUPS, Subject, VISITS};

/// The mean squared errors of the paper's Table 1, over the test subjects.
#[derive(Clone, Copy, Debug)]
pub struct Errors {
    /// Of the missing biomarkers.
    pub imputation: f64,
    /// Of the corrected severity.
    pub measurement: f64,
    /// Of the surrogate, left as it is.
    pub uncorrected: f64,
}

impl Errors {
    fn of(completed: &Path, subjects: &[Subject]) -> Result<Self> {
        let text = files::read_text(completed)?;
        let mut lines = text.lines().map(|line| line.split(',').collect::<Vec<_>>());
        let header = lines.next().unwrap_or_default();
        let (mut imputation, mut cells, mut measurement, mut uncorrected) = (0.0, 0.0, 0.0, 0.0);
        for (row, subject) in lines.zip(subjects) {
            let guess = |name: &str| {
                header
                    .iter()
                    .position(|heading| *heading == name)
                    .and_then(|at| row[at].parse::<f64>().ok())
                    .context("a gap was left")
            };
            measurement += (guess("S_true")? - subject.severity).powi(2);
            uncorrected += (subject.surrogate - subject.severity).powi(2);
            for (visit, marker) in (0..VISITS)
                .filter(|&visit| !subject.attended[visit])
                .flat_map(|visit| (0..MARKERS).map(move |marker| (visit, marker)))
            {
                imputation +=
                    (guess(&cohort::marker_name(visit, marker))? - subject.markers[visit][marker]).powi(2);
                cells += 1.0;
            }
        }
        let count = subjects.len() as f64;
        Ok(Self {
            imputation: imputation / cells,
            measurement: measurement / count,
            uncorrected: uncorrected / count,
        })
    }
}

impl fmt::Display for Errors {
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
pub(crate) fn study(cohort: &Cohort, plan: &str, out: &Path, is_interactive: bool) -> Result<Study> {
    files::create_folder(out, Access::Usual)?;
    let write =
        |name: &str, text: &str| files::write(&out.join(name), text, Access::Usual).map(|()| out.join(name));
    let site = |subgroup: usize| {
        write(
            &format!("site-{}.csv", subgroup + 1),
            &cohort::csv(cohort.training.iter().filter(|subject| subject.subgroup == subgroup)),
        )
    };
    Ok(Study {
        mark: false,
        tables: (0..SUBGROUPS.len()).map(site).collect::<Result<_>>()?,
        plan: Some(write("study.toml", plan)?),
        policy: None,
        out: out.to_owned(),
        is_interactive,
    })
}

/// Gives each subgroup of `cohort` to its own site, trains by `plan`, and completes the test subjects.
pub async fn run(cohort: &Cohort, plan: &str, out: &Path, is_interactive: bool) -> Result<Errors> {
    let study = study(cohort, plan, out, is_interactive)?;
    study.federate().await?;

    let (test, completed) = (Input::new(out.join("test.csv")), out.join("test.completed.csv"));
    files::write(&test.data, cohort::csv(&cohort.test), Access::Usual)?;
    let path = completed.clone();
    let shared = ModelFiles { model: study.model(), site: None };
    compute(move || impute(shared, &test, Extras { subgroups: true, ..Extras::default() }, None, &path))
        .await??;
    Errors::of(&completed, &cohort.test)
}
