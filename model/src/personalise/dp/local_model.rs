//! The model that a site fits by itself after a private study, and the folds on which it is compared with the study's.

use rand::seq::SliceRandom;

use super::reliance::CrossValidation;
use crate::data::{Column, ColumnIndex, ColumnKind, Rows, Schema};
use crate::error::Error;
use crate::evaluate::Figures;
use crate::impute::{Ensemble, Guide};
use crate::math::random::Seed;
use crate::personalise::adaptation::Adaptation;
use crate::personalise::file::{Fingerprint, LocalModel, Site};
use crate::results::Evaluation;
use crate::roles::{SharedModel, StudyModel};
use crate::settings::{MIN_ROWS, Settings};

/// A fold is one patient in so many. Folds are set aside in turn, until [`ENOUGH_PATIENTS`] have been.
const FOLDS: usize = 5;
const ENOUGH_PATIENTS: usize = 300;
const LARGEST_FOLD: usize = 2000;
/// With fewer values in a column, a site takes its scale from the study's model.
const FEWEST_VALUES: usize = 8;
const TOO_SMALL: &str =
    "This table has too few rows or values for a model of its own, so the shared model is used as it is.";

/// What a site's own model is to be fitted with.
pub(crate) struct LocalPlan {
    /// The rows to fit to, unless they are all of the site's.
    pub(crate) only_rows: Option<Rows>,
    pub(crate) schema: Schema,
    pub(crate) settings: Settings,
    /// The study's scales and shares, for the columns that the rows hardly have.
    pub(crate) given_columns: Vec<(ColumnIndex, ColumnKind)>,
}

/// A model that was fitted and adapted to a [`LocalPlan`].
pub(crate) struct LocalFit {
    pub(crate) model: SharedModel,
    pub(crate) evaluation: Evaluation,
    pub(crate) site_file: Site,
}

/// A site that can run a whole study by itself.
pub(crate) trait LocalTrainer {
    fn rows(&self) -> &Rows;

    fn fit(&mut self, plan: LocalPlan) -> Result<LocalFit, Error>;
}

impl LocalPlan {
    fn new(rows: &Rows, study_schema: &Schema, mut schema: Schema, settings: Settings) -> Self {
        let values =
            |column: ColumnIndex| rows.each().filter(|row| !row[column].is_nan()).take(FEWEST_VALUES).count();
        let given = |(index, column): (ColumnIndex, &Column)| {
            let in_study = study_schema.find(&column.name).filter(|_| values(index) < FEWEST_VALUES)?;
            let study_column = Some(&study_schema.columns[in_study]).filter(|column| column.varies())?;
            Some((index, study_kind(column, study_column)?))
        };
        let given_columns = Vec::from_iter(schema.columns.iter_enumerated().filter_map(given));
        let is_known = |column: ColumnIndex| {
            values(column) > 0 || given_columns.iter().any(|&(given, _)| given == column)
        };
        schema.pairs.retain(|pair| is_known(pair.gold()) && is_known(pair.surrogate()));
        Self { only_rows: None, schema, settings, given_columns }
    }
}

/// The scale or the shares of the study's column, for the site's column. There are none if the two differ in kind.
fn study_kind(site_column: &Column, study_column: &Column) -> Option<ColumnKind> {
    let Some(categories) = site_column.labels() else {
        return study_column.is_continuous().then(|| study_column.kind.clone());
    };
    let share = |category: &String| {
        let cell = study_column.cell_of(category);
        if cell.is_nan() { 0.0 } else { study_column.shares()[cell as usize] }
    };
    let shares = study_column.labels().map(|_| categories.iter().map(share).collect())?;
    Some(ColumnKind::Categorical { labels: categories.to_vec(), shares })
}

/// A warning of the site's categorical columns that the study's model does not have as such.
fn warn_of_unlisted(site_schema: &Schema, study_schema: &Schema) -> Option<String> {
    let is_listed = |name: &str| {
        study_schema.find(name).is_some_and(|column| !study_schema.columns[column].is_continuous())
    };
    let unlisted = site_schema
        .columns
        .iter()
        .filter(|column| !column.is_continuous() && column.varies() && !is_listed(&column.name));
    let names = Vec::from_iter(unlisted.map(Column::name));
    (!names.is_empty()).then(|| format!("These columns were filled without the study's help, because its plan does not list their labels: {}. `site-agent check --plan` prints the lines to add under [labels].", names.join(", ")))
}

/// The rows that one fold sets aside, and the rest.
struct Fold {
    set_aside: Rows,
    rest: Rows,
}

fn folds(rows: &Rows, seed: Seed) -> Vec<Fold> {
    let mut patients = Vec::from_iter(0..rows.patient_count() as u32);
    patients.shuffle(&mut seed.named("folds").stream());
    let size = (patients.len() / FOLDS).min(LARGEST_FOLD).min(rows.len().saturating_sub(MIN_ROWS)).max(1);
    let rows_of = |patients: &[u32]| {
        rows.select(
            &Vec::from_iter(patients.iter().flat_map(|&patient| rows.patients.rows_of(patient))),
            |_| false,
        )
    };
    let fold = |first: usize| Fold {
        set_aside: rows_of(&patients[first..first + size]),
        rest: rows_of(&[&patients[..first], &patients[first + size..]].concat()),
    };
    let count = FOLDS.min(ENOUGH_PATIENTS.div_ceil(size)).min(patients.len());
    (0..count).map(|number| fold(number * size)).collect()
}

/// The site file for a private study's model. The `trainer`'s rows have the columns of `schema`.
pub(crate) fn personalise_privately(
    study_model: &StudyModel,
    schema: Schema,
    mut settings: Settings,
    trainer: &mut impl LocalTrainer,
) -> Result<Site, Error> {
    let (prepared, study_schema) = (study_model.prepare()?, &study_model.parameters().schema);
    (settings.training.refits, settings.regressions, settings.privacy) =
        (Some(settings.refits()), Vec::new(), None);
    let (mut in_a_fold, seed) = (settings.clone(), Seed(settings.seed));
    (in_a_fold.training.refits, in_a_fold.not_at_random) = Default::default();

    // The folds are cut before the fit gives censored cells their values.
    let folds = folds(trainer.rows(), seed);
    let plan = LocalPlan::new(trainer.rows(), study_schema, schema.clone(), settings);
    let LocalFit { model, evaluation, site_file } = match trainer.fit(plan) {
        Err(Error::Unusable(_)) if trainer.rows().len() < MIN_ROWS => {
            let unadapted = Adaptation {
                fields: vec![None; prepared.layout().fields.len()].into(),
                ..Adaptation::default()
            };
            return Ok(Site::new(
                Fingerprint::of(study_model),
                unadapted,
                Figures::default(),
                vec![TOO_SMALL.into()],
            ));
        }
        other => other?,
    };

    let mut validation = CrossValidation::new(&model.parameters.schema);
    for Fold { set_aside, rest } in folds {
        let plan = LocalPlan::new(&rest, study_schema, schema.clone(), in_a_fold.clone());
        // The rest may be too few to fit.
        let Ok(fold_fit) = trainer.fit(LocalPlan { only_rows: Some(rest), ..plan }) else { continue };
        let guide = Guide::new(study_model, &fold_fit.model.parameters.schema);
        let adapted = fold_fit.site_file.applied_to(StudyModel::Shared(fold_fit.model))?;
        let ensemble = Ensemble::from(adapted.base.prepare()?).at_site(Some(&*adapted.adaptation));
        validation.add_fold(&ensemble.guided_by(Some(&guide))?, &set_aside, seed.named("trials"));
    }
    let reliances = validation.reliances(&Guide::new(study_model, &model.parameters.schema), trainer.rows());
    let (figures, warning) =
        (validation.figures(&reliances), warn_of_unlisted(&model.parameters.schema, study_schema));
    Ok(site_file.guided_by(study_model, LocalModel(model, evaluation, reliances), figures, warning))
}
