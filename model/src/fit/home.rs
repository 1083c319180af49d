//! A site's own stage after a private study. The site fits the model that it would fit alone, without noise, and learns
//! on patients that it sets aside how far the shared model should move that one's guesses.

use rand::seq::SliceRandom;

use super::reliance::Trials;
use super::{Fit, Learner, MIN_ROWS, Progress, Site};
use crate::data::{Column, ColumnIndex, Kind, Rows, Schema};
use crate::error::Error;
use crate::impute::{Guide, Model};
use crate::math::random::Seed;
use crate::settings::Settings;

/// A fold is one patient in so many. Folds are set aside in turn, until enough patients have been.
const FOLDS: usize = 5;
const ENOUGH_PATIENTS: usize = 300;
const LARGEST_FOLD: usize = 2000;
/// With fewer values, a site takes a column's scale from the shared model.
const FEWEST_VALUES: usize = 8;
const TOO_SMALL: &str =
    "This table has too few rows or values for a model of its own, so the shared model is used as it is.";

/// A `shared` column's scale or shares, for the site's `own`. `None` if the two differ in kind.
fn borrowed(own: &Column, shared: &Column) -> Option<Kind> {
    let Some(labels) = own.labels() else { return shared.is_continuous().then(|| shared.kind.clone()) };
    let share = |label: &String| {
        Some(shared.cell_of(label))
            .filter(|own| !own.is_nan())
            .map_or(0.0, |own| shared.shares()[own as usize])
    };
    shared
        .labels()
        .map(|_| Kind::Categorical { labels: labels.to_vec(), shares: labels.iter().map(share).collect() })
}

/// Fits and adapts a model to the `learner`'s rows. What they lack is taken from the `shared` model.
fn fit(
    learner: &mut Learner,
    shared: &Model,
    mut schema: Schema,
    settings: Settings,
    watch: &mut dyn FnMut(Progress),
) -> Result<(Fit, Site), Error> {
    let values = |column: ColumnIndex| {
        learner.rows().each().filter(|row| !row[column].is_nan()).take(FEWEST_VALUES).count()
    };
    let lend = |(index, own): (ColumnIndex, &Column)| {
        let other = &shared.schema.columns
            [shared.schema.find(&own.name).filter(|_| values(index) < FEWEST_VALUES)?];
        Some((index, borrowed(own, other).filter(|_| other.varies())?))
    };
    let lent = Vec::from_iter(schema.columns.iter_enumerated().filter_map(lend));
    let is_known = |column: ColumnIndex| values(column) > 0 || lent.iter().any(|own| own.0 == column);
    schema.pairs.retain(|pair| is_known(pair.gold()) && is_known(pair.surrogate()));
    let fit = learner.finish(Fit { lent, ..Fit::new(schema, settings, 1)? }, watch)?;
    let site = learner.adapt(&fit.draft)?;
    Ok((fit, site))
}

/// A warning of the site's `own` columns of labels that the `shared` model does not have as such.
fn unlisted(own: &Schema, shared: &Schema) -> Option<String> {
    let is_listed = |name: &str| shared.find(name).is_some_and(|own| !shared.columns[own].is_continuous());
    let names = Vec::from_iter(
        own.columns
            .iter()
            .filter(|own| !own.is_continuous() && own.varies() && !is_listed(&own.name))
            .map(Column::name),
    );
    (!names.is_empty()).then(|| format!("These columns were filled without the study's help, because its plan does not list their labels: {}. `site-agent check --plan` prints the lines to add under [labels].", names.join(", ")))
}

/// Each fold's rows, and the rest.
fn folds(rows: &Rows, seed: Seed) -> Vec<[Rows; 2]> {
    let mut patients = Vec::from_iter(0..rows.patient_count() as u32);
    patients.shuffle(&mut seed.named("folds").stream());
    let size = (patients.len() / FOLDS).min(LARGEST_FOLD).min(rows.len().saturating_sub(MIN_ROWS)).max(1);
    let part = |patients: &[u32]| {
        rows.select(&Vec::from_iter(patients.iter().flat_map(|&own| rows.patients.rows_of(own))), |_| false)
    };
    let starts = (0..FOLDS.min(ENOUGH_PATIENTS.div_ceil(size)).min(patients.len())).map(|fold| fold * size);
    starts
        .map(|first| {
            [
                part(&patients[first..first + size]),
                part(&[&patients[..first], &patients[first + size..]].concat()),
            ]
        })
        .collect()
}

impl Learner {
    /// The site's own stage after a private study, whose model is `shared`. The rows have the columns of `schema`, which may hold
    /// more columns and labels than were shared. The result must not leave the site.
    pub fn fit_beside(
        &mut self,
        shared: &Model,
        schema: Schema,
        mut settings: Settings,
        mut watch: impl FnMut(Progress),
    ) -> Result<Site, Error> {
        shared.prepare()?;
        (settings.training.refits, settings.regressions, settings.privacy) =
            (Some(settings.refits()), Vec::new(), None);
        let mut in_a_fold = settings.clone();
        (in_a_fold.training.refits, in_a_fold.not_at_random) = Default::default();
        // Before the fit gives censored cells their values.
        let (folds, seed) = (folds(self.rows(), Seed(settings.seed)), Seed(settings.seed).named("trials"));
        let (Fit { draft: own, evaluation, .. }, site) =
            match fit(self, shared, schema.clone(), settings, &mut watch) {
                Err(Error::Unusable(_)) if self.rows().len() < MIN_ROWS => {
                    return Ok(Site::unadapted(shared, TOO_SMALL));
                }
                other => other?,
            };
        let mut trials = Trials::new(&own);
        for [aside, rest] in folds {
            let mut learner = Learner::new(rest, "alone").keeping_to(self.found_rules().to_vec());
            // The rest may be too few to fit.
            let Ok((Fit { draft, .. }, site)) =
                fit(&mut learner, shared, schema.clone(), in_a_fold.clone(), &mut watch)
            else {
                continue;
            };
            let guide = Some(Guide::new(shared, &draft.schema).into());
            trials.add(&Model { guide, ..site.adapt(draft)? }.prepare()?, &aside, seed);
        }
        let reliances = trials.reliances(&Guide::new(shared, &own.schema), self.rows());
        let figures = trials.figures(&reliances);
        let warning = unlisted(&own.schema, &shared.schema);
        Ok(site.beside(shared, (own, evaluation, reliances), figures, warning))
    }
}
