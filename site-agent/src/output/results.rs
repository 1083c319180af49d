//! Where a site's results go, and writing them.

use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_model::{Evaluation, Model};
use htree_report::SiteReport;
use htree_support::files::{self, Access, Draft};
use htree_support::mistake;

use super::completed::{Extras, write_completed};
use super::sample::Sample;
use super::summary::Summary;
use crate::progress::Traffic;
use crate::read::Input;
use crate::table::Table;

/// What a finished run gives its user.
#[derive(Debug)]
pub struct Outcome {
    /// What was done to this site's table.
    pub summary: Summary,
    /// How accurate the model is, over all sites.
    pub evaluation: Evaluation,
    /// The model file.
    pub model: PathBuf,
    /// What this run exchanged with the coordinator.
    pub traffic: Traffic,
}

/// `local`, of `local.csv` or `local.csv.gz`.
pub fn stem(data: &Path) -> String {
    let name = data.file_name().unwrap_or_default().to_string_lossy();
    let name = Path::new(name.strip_suffix(".gz").unwrap_or(&name));
    name.file_stem().unwrap_or_default().to_string_lossy().into_owned()
}

/// `local.csv` with `suffix` in place of its extension.
pub(crate) fn beside(data: &Path, suffix: &str) -> PathBuf {
    data.with_file_name(format!("{}.{suffix}", stem(data)))
}

/// Fails now, and not after hours of training, if `out` cannot be written or is one of `inputs`.
pub(crate) fn check_writable(out: &Path, inputs: &[&Path]) -> Result<()> {
    if inputs.iter().any(|input| files::is_same_file(input, out)) {
        return Err(mistake!(
            "{} is an input, and inputs are never overwritten; choose another --out",
            out.display()
        ));
    }
    Draft::new(out, Access::Owner).map(drop)
}

#[derive(Clone)]
pub(crate) struct Places {
    completed: PathBuf,
    report: PathBuf,
    evaluation: PathBuf,
}

impl Places {
    /// `others` are the run's further inputs.
    pub(crate) fn new(input: &Input, others: &[Option<&Path>], out: Option<&Path>) -> Result<Self> {
        let (data, inputs) =
            (&input.data, Vec::from_iter(input.files().chain(others.iter().flatten().copied())));
        data.metadata().map_err(|error| files::explain("read", data, &error))?;
        let completed = out.map_or_else(|| beside(data, "completed.csv"), Path::to_owned);
        let stem = completed.with_extension("");
        let base = if stem.extension().is_some_and(|last| last == "completed") { &stem } else { &completed };
        let places = Self {
            report: beside(base, "report.html"),
            evaluation: beside(base, "evaluation.json"),
            completed,
        };
        [&places.completed, &places.report, &places.evaluation]
            .into_iter()
            .try_for_each(|out| check_writable(out, &inputs))?;
        Ok(places)
    }

    pub(crate) fn write(
        &self,
        table: &Table,
        model: &Model,
        model_file: PathBuf,
        evaluation: Evaluation,
    ) -> Result<Outcome> {
        let access = Access::Like(&[table.path()]);
        let mut sample = Sample::new(model.schema(), table.rows);
        let mut summary =
            write_completed(table, model, Extras::default(), &self.completed, |cells| sample.add(cells))?;
        files::write(&self.evaluation, serde_json::to_vec_pretty(&evaluation)?, access)?;
        let ([sample, validated], Summary { rows, gaps, passed, warnings, .. }) =
            (sample.into_rows(), &summary);
        let name = &table.path().file_name().unwrap_or_default().to_string_lossy();
        let gaps = &Vec::from_iter(gaps.iter().map(|&(column, gaps)| (column.0, gaps)));
        let report = SiteReport {
            name,
            rows: *rows,
            gaps,
            passed,
            warnings,
            sample,
            validated,
            model,
            evaluation: &evaluation,
        };
        files::write(&self.report, report.html()?, access)?;
        summary.files.extend([("Report", self.report.clone()), ("Evaluation", self.evaluation.clone())]);
        Ok(Outcome { summary, evaluation, model: model_file, traffic: Traffic::default() })
    }
}
