//! Where a site's results go, and writing them.

use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_model::{Accuracy, Correction, Evaluation, Gain, Model, Site, SiteEstimate, ValidationList};
use htree_report::{AnswerReport, Occasion, RESULT_TABLES, SiteReport};
use htree_support::files::{self, Access, DraftFile};
use htree_support::mistake;
use htree_table::{CompletionOptions, OutputFormat, RowSample, Table, TableFile};
use serde::Serialize;

use super::summary::Summary;
use crate::model_file::ModelFiles;
use crate::progress::Traffic;

use crate::state::StateFolder;

const NO_LIST: &str = "This site has no list of rows to validate, because it missed the regressions or its table has changed since. A question with [validation] can make one.";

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
    /// The rows to validate next, with the number of the table's first row in that list.
    pub(crate) list: Option<(ValidationList, usize)>,
    /// The site's own estimates, for its report alone.
    pub(crate) own_estimates: Vec<SiteEstimate>,
    /// What the results rest on, where that is not this table as it now is.
    pub(crate) caveats: Vec<String>,
}

/// The evaluation's file: the study's figures, and this site's.
#[derive(Serialize)]
struct EvaluationFile<'a> {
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
    gains: Vec<Gain>,
    warnings: &'a [String],
}

/// Adds a `caveat` to the warnings of an `evaluation`, and to each of its main fits, so that `regressions.csv` has it too.
pub(crate) fn add_caveat(evaluation: &mut Evaluation, caveat: &str) {
    evaluation.warnings.insert(0, caveat.to_owned());
    let first_sentence = caveat.split_inclusive(". ").next().unwrap_or(caveat).trim_end();
    for analysis in &mut evaluation.regressions {
        let notes = [Some(first_sentence), analysis.pooled.note.as_deref()];
        analysis.pooled.note = Some(Vec::from_iter(notes.into_iter().flatten()).join(" "));
    }
}

/// A table's name without its extensions: `local`, of `local.csv` or `local.csv.gz`.
pub fn stem(data: &Path) -> String {
    let name = data.file_name().unwrap_or_default().to_string_lossy();
    let name = Path::new(name.strip_suffix(".gz").or(name.strip_suffix(".zip")).unwrap_or(&name));
    name.file_stem().unwrap_or_default().to_string_lossy().into_owned()
}

/// The path of a table, with `suffix` in place of its extension.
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
    DraftFile::new(out, Access::Owner).map(drop)
}

/// The files of a run's results.
#[derive(Clone)]
pub(crate) struct ResultFiles {
    /// The table that they are made from. Nobody may read them who cannot read that.
    data: PathBuf,
    completed: PathBuf,
    report: PathBuf,
    evaluation: PathBuf,
    /// The path beside which each of the tables of results lies.
    base: PathBuf,
    validation_list: PathBuf,
    /// The folder that holds a folder for each question.
    pub(crate) answers: PathBuf,
    pub(crate) mark: bool,
}

impl ResultFiles {
    /// Fails if a file cannot be written, or would overwrite `input` or one of the run's `others`.
    pub(crate) fn new(
        input: &TableFile,
        others: &[Option<&Path>],
        out: Option<&Path>,
        mark: bool,
    ) -> Result<Self> {
        let (data, inputs) =
            (&input.path, Vec::from_iter(input.files().chain(others.iter().flatten().copied())));
        data.metadata().map_err(|error| files::explain("read", data, &error))?;
        let completed = out.map_or_else(|| beside(data, "completed.csv"), Path::to_owned);
        OutputFormat::of(&completed)?;
        let stem = completed.with_extension("");
        let base = if stem.extension().is_some_and(|last| last == "completed") { &stem } else { &completed };
        let results = Self {
            data: data.clone(),
            report: beside(base, "report.html"),
            evaluation: beside(base, "evaluation.json"),
            base: base.clone(),
            validation_list: beside(base, "validate.csv"),
            answers: beside(base, "answers"),
            completed,
            mark,
        };
        let tables = RESULT_TABLES.map(|name| beside(&results.base, name));
        let always = [&results.completed, &results.report, &results.evaluation, &results.validation_list];
        for out in always.into_iter().chain(&tables) {
            check_writable(out, &inputs)?;
        }
        Ok(results)
    }

    /// Whether these files hold a study's results. An evaluation of release 0.1 does not say, but has a state folder beside it.
    pub(crate) fn hold_a_study(&self) -> bool {
        let figures = files::read(&self.evaluation)
            .ok()
            .and_then(|bytes| serde_json::from_slice::<serde_json::Value>(&bytes).ok());
        figures.is_some_and(|figures| {
            figures["site"]
                .get("name")
                .map_or_else(|| StateFolder::exists(&state_beside(&self.data)), |name| name.is_string())
        })
    }

    /// Whether the files that every run writes are there.
    pub(crate) fn exist(&self) -> bool {
        [&self.completed, &self.report, &self.evaluation].iter().all(|path| path.exists())
    }

    /// Makes way for the answers of another study.
    pub(crate) fn put_answers_aside(&self) -> Result<()> {
        files::put_aside(&self.answers)
    }

    /// Writes the results of a question among the `answers`, with the site's `list` of rows to validate if it has one, and returns their folder. Those of
    /// another question with this name are kept if `is_name_taken`.
    pub(crate) fn write_answer(
        &self,
        answers: &Path,
        report: &AnswerReport,
        list: Option<&[u8]>,
        is_name_taken: bool,
    ) -> Result<PathBuf> {
        let (folder, access) = (answers.join(report.name), Access::Like(&[&self.data]));
        if is_name_taken {
            files::put_aside(&folder)?;
        }
        files::create_folder(answers, access)?;
        files::create_folder(&folder, access)?;
        let list = self
            .validation_list
            .file_name()
            .zip(list)
            .map(|(name, bytes)| (folder.join(name), bytes.to_vec()));
        let others = report.files()?.into_iter().map(|(name, bytes)| (folder.join(name), bytes));
        list.into_iter().chain(others).try_for_each(|(path, bytes)| files::write(&path, bytes, access))?;
        Ok(folder)
    }

    /// Completes the table, and writes all results. `stored` says where `trained` is kept.
    pub(crate) fn write(&self, table: &Table, trained: Trained, stored: ModelFiles) -> Result<Outcome> {
        let (Trained { model, mut evaluation, site, occasion, list, own_estimates, caveats }, access) =
            (trained, Access::Like(&[&self.data]));
        caveats.iter().for_each(|caveat| add_caveat(&mut evaluation, caveat));
        let model = &site.adapt(model)?;
        let mut sample = RowSample::new(model.schema(), table.row_count());
        let options = CompletionOptions { mark: self.mark, ..CompletionOptions::default() };
        let tally = table.complete_to_file(model, options, &self.completed, Some(&mut sample))?;
        let mut summary = Summary::new(tally, &self.completed);
        summary.warnings.extend_from_slice(site.warnings());
        summary.findings = htree_report::site_findings(&site);
        let site_figures = SiteFigures {
            name: occasion.study.as_ref().map(|membership| &membership.site),
            columns: site.columns(),
            pairs: site.pairs(),
            gains: site.gains(),
            warnings: site.warnings(),
        };
        let figures = EvaluationFile { study: &evaluation, site: site_figures };
        files::write(&self.evaluation, serde_json::to_vec_pretty(&figures)?, access)?;
        let ([sample, validated], Summary { rows, columns, warnings, .. }) = (sample.into_rows(), &summary);
        let name = &self.data.file_name().unwrap_or_default().to_string_lossy();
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
            own_estimates: &own_estimates,
        };
        files::write(&self.report, report.html()?, access)?;
        summary.files.extend([("Report", self.report.clone()), ("Evaluation", self.evaluation.clone())]);
        for (name, table) in htree_report::result_tables(&evaluation)? {
            files::write(&beside(&self.base, name), table, access)?;
            summary.files.push((
                if name == RESULT_TABLES[0] { "Regressions" } else { "Results" },
                beside(&self.base, name),
            ));
        }
        if let Some((ValidationList { validate, probability, .. }, first)) = list {
            table.write_validation_list(
                validate.into_iter().zip(probability).skip(first),
                &self.validation_list,
            )?;
            summary.files.push(("Rows to validate", self.validation_list.clone()));
        } else if evaluation.validation.is_some() {
            summary.warnings.push(NO_LIST.into());
        }
        Ok(Outcome { summary, evaluation, files: stored, traffic: Traffic::default() })
    }
}
