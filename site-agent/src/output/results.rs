//! Where a site's results go, and writing them.

use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_model::{Accuracy, Correction, Evaluation, Model, Site};
use htree_report::{Occasion, SiteReport};
use htree_support::files::{self, Access, Draft};
use htree_support::mistake;
use serde::Serialize;

use super::completed::{Extras, write_completed};
use super::converting::Target;
use super::sample::Sample;
use super::summary::Summary;
use crate::model_file::ModelFiles;
use crate::progress::Traffic;
use crate::read::Input;
use crate::state::State;
use crate::table::Table;

/// What a finished run gives its user.
#[derive(Debug)]
pub struct Outcome {
    /// What was done to this site's table.
    pub summary: Summary,
    /// How accurate the model is, over all sites.
    pub evaluation: Evaluation,
    /// The model file and the site file.
    pub files: ModelFiles,
    /// What this run exchanged with the coordinator.
    pub traffic: Traffic,
}

/// What a run fitted.
#[derive(Clone)]
pub(crate) struct Trained {
    pub(crate) model: Model,
    pub(crate) evaluation: Evaluation,
    pub(crate) site: Site,
    pub(crate) occasion: Occasion,
}

/// The evaluation's file: the study's figures, and this site's.
#[derive(Serialize)]
struct Figures<'a> {
    #[serde(flatten)]
    study: &'a Evaluation,
    site: SiteFigures<'a>,
}

#[derive(Serialize)]
struct SiteFigures<'a> {
    /// Its name in the study, if these are a study's results.
    name: Option<&'a String>,
    columns: &'a [Accuracy],
    pairs: &'a [Correction],
    warnings: &'a [String],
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

/// The state folder of a site that names none.
pub(crate) fn state_beside(data: &Path) -> PathBuf {
    beside(data, "state")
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

/// The files of a run's results.
pub(crate) struct Places {
    completed: PathBuf,
    report: PathBuf,
    evaluation: PathBuf,
    regressions: PathBuf,
    mark: bool,
}

impl Places {
    /// `others` are the run's further inputs.
    pub(crate) fn new(
        input: &Input,
        others: &[Option<&Path>],
        out: Option<&Path>,
        mark: bool,
    ) -> Result<Self> {
        let (data, inputs) =
            (&input.data, Vec::from_iter(input.files().chain(others.iter().flatten().copied())));
        data.metadata().map_err(|error| files::explain("read", data, &error))?;
        let completed = out.map_or_else(|| beside(data, "completed.csv"), Path::to_owned);
        Target::of(&completed)?;
        let stem = completed.with_extension("");
        let base = if stem.extension().is_some_and(|last| last == "completed") { &stem } else { &completed };
        let places = Self {
            report: beside(base, "report.html"),
            evaluation: beside(base, "evaluation.json"),
            regressions: beside(base, "regressions.csv"),
            completed,
            mark,
        };
        [&places.completed, &places.report, &places.evaluation, &places.regressions]
            .into_iter()
            .try_for_each(|out| check_writable(out, &inputs))?;
        Ok(places)
    }

    /// Whether what lies there is a study's. That of release 0.1 does not say, but has a state folder beside it.
    pub(crate) fn hold_a_study(&self, data: &Path) -> bool {
        let figures = files::read(&self.evaluation)
            .ok()
            .and_then(|bytes| serde_json::from_slice::<serde_json::Value>(&bytes).ok());
        figures.is_some_and(|own| {
            own["site"]
                .get("name")
                .map_or_else(|| State::exists(&state_beside(data)), |name| name.is_string())
        })
    }

    /// `stored` says where `trained` is kept.
    pub(crate) fn write(&self, table: &Table, trained: Trained, stored: ModelFiles) -> Result<Outcome> {
        let (Trained { model, evaluation, site, occasion }, access) =
            (trained, Access::Like(&[table.path()]));
        let model = &site.adapt(model)?;
        let mut sample = Sample::new(model.schema(), table.rows);
        let mut summary = write_completed(
            table,
            model,
            Extras { mark: self.mark, ..Extras::default() },
            &self.completed,
            |cells| sample.add(cells),
        )?;
        summary.warnings.extend_from_slice(site.warnings());
        summary.findings = htree_report::site_findings(&site);
        let own = SiteFigures {
            name: occasion.study.as_ref().map(|own| &own.site),
            columns: site.columns(),
            pairs: site.pairs(),
            warnings: site.warnings(),
        };
        let figures = Figures { study: &evaluation, site: own };
        files::write(&self.evaluation, serde_json::to_vec_pretty(&figures)?, access)?;
        let ([sample, validated], Summary { rows, columns, warnings, .. }) = (sample.into_rows(), &summary);
        let name = &table.path().file_name().unwrap_or_default().to_string_lossy();
        let report = SiteReport {
            name,
            rows: *rows,
            occasion: &occasion,
            columns,
            warnings,
            sample,
            validated,
            model,
            evaluation: &evaluation,
            site: &site,
        };
        files::write(&self.report, report.html()?, access)?;
        summary.files.extend([("Report", self.report.clone()), ("Evaluation", self.evaluation.clone())]);
        if let Some(table) = htree_report::regressions_csv(&evaluation)? {
            files::write(&self.regressions, table, access)?;
            summary.files.push(("Regressions", self.regressions.clone()));
        }
        Ok(Outcome { summary, evaluation, files: stored, traffic: Traffic::default() })
    }
}
