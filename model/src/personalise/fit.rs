//! Adapting the shared model to one site. It is shown the site's rows with cells hidden, the site learns from its errors, and
//! measures what is left of them. Nothing is sent, so every row may be used.

use super::adaptation::{Adaptation, AdaptationSamples, Adjustment};
use super::file::{Fingerprint, Site};
use super::interval_calibration::calibrate_intervals;
use super::sampling::{Ensembles, Repeats, collect_samples};
use super::site_model::SiteModel;
use super::site_scores::{FieldFit, SiteScorer};
use super::unchecked::warn_of_unchecked_correction;
use super::unrecorded_columns::level_unrecorded;
use crate::data::{Column, ColumnIndex, Field, PerField, Rule};
use crate::error::Error;
use crate::evaluate::Figures;
use crate::impute::Ensemble;
use crate::longitudinal::estimate_visits;
use crate::roles::{Draft, Parameters, Purpose, SharedModel, StudyModel};
use crate::rules::RuleSet;
use crate::settings::Addition;
use crate::site_data::Split;

/// Whether a field is seldom recorded is judged on so many rows.
const ROWS_FOR_SHARES: usize = 2000;

fn has_refits_for_inference(model: &SharedModel) -> bool {
    model.refits.iter().any(|refit| refit.purpose() == Purpose::Inference)
}

/// The site file for this `model`.
pub(crate) fn site_file(model: &SharedModel, split: Split, found_rules: &[Rule]) -> Result<Site, Error> {
    let (ensemble, unrefined) = (Ensemble::from(model.prepare()?), model.unrefined());
    let (schema, layout, scorer) =
        (&model.parameters.schema, ensemble.layout(), SiteScorer::new(&ensemble, split));
    let ensembles = Ensembles { in_use: &ensemble, for_held_out: &unrefined.prepare()?.into() };
    let (mut fits, repeats) = fit_fields(&ensembles, split, found_rules, None)?;
    let mut figures = Figures::default();
    for (field, fit) in layout.fields.iter().zip(&mut fits) {
        let Some(fit) = fit else { continue };
        if field.surrogate().is_some() {
            fit.adjustment.keeps_surrogate = scorer.keeps_surrogate(field, fit);
        }
        figures.add_cells(
            (schema, layout),
            field,
            &scorer.scores(field, fit),
            fit.adjustment.keeps_surrogate,
        );
    }

    let warnings = layout
        .golds()
        .filter_map(|gold| warn_of_unchecked_correction((&model.parameters, layout), split, gold))
        .collect();
    let fields = adjustments(&ensemble, split, fits);
    let adaptation = Adaptation {
        fields_for_inference: adjustments_for_inference(model, split, found_rules)?,
        ..adaptation(ensemble, split, found_rules, fields, repeats)?
    };
    Ok(Site::new(Fingerprint::of_shared(model), adaptation, figures, warnings))
}

/// The `model`, adapted only as far as the site's multiple imputations of these `columns` need it.
pub(crate) fn adapted_for_draws(
    model: &SharedModel,
    split: Split,
    found_rules: &[Rule],
    columns: &[ColumnIndex],
) -> Result<SiteModel, Error> {
    let for_inference = has_refits_for_inference(model).then(|| model.draft_for_inference());
    let ensemble = Ensemble::from(for_inference.as_ref().map_or_else(|| model.prepare(), Draft::prepare)?);
    let (fits, repeats) = fit_fields(&Ensembles::of(&ensemble), split, found_rules, Some(columns))?;
    let fields = adjustments(&ensemble, split, fits);
    let adaptation = adaptation(ensemble, split, found_rules, fields, repeats)?;
    Ok(SiteModel { base: StudyModel::Shared(model.clone()), adaptation: adaptation.into(), guide: None })
}

/// Adds to the adjustments of the `fields` all else that the site's rows show.
fn adaptation(
    ensemble: Ensemble,
    split: Split,
    found_rules: &[Rule],
    fields: PerField<Option<Adjustment>>,
    Repeats { copies, twins }: Repeats,
) -> Result<Adaptation, Error> {
    let parameters @ Parameters { schema, shifts, .. } = ensemble.parameters();
    let first_value =
        |column: ColumnIndex| split.rows().each().map(|row| row[column]).find(|cell| !cell.is_nan());
    let by_site = schema.columns.keys().filter(|&column| schema.columns[column].is_by_site);
    let shifted = shifts.iter().map(|shift| shift.column);
    let some_rows = &split.all.indices[..split.all.indices.len().min(ROWS_FOR_SHARES)];
    let is_seldom = |field: &&Field| {
        let lacking = some_rows.iter().filter(|&&row| field.is_missing(split.row(row))).count();
        parameters.hyperparameters.has(Addition::Adaptation) && 2 * lacking > some_rows.len()
    };
    let adaptation = Adaptation {
        fields,
        copies,
        twins,
        seldom_recorded: ensemble.layout().fields.iter().filter(is_seldom).map(|field| field.index).collect(),
        constants: by_site.filter_map(|column| Some((column, first_value(column)?))).collect(),
        rules: found_rules.to_vec(),
        unrecorded: shifted.filter(|&column| first_value(column).is_none()).collect(),
        ..Adaptation::default()
    };
    let visits = estimate_visits(&ensemble.at_site(Some(&adaptation)), split.rows())?;
    Ok(Adaptation { visits: visits.map(Into::into), ..adaptation })
}

/// The errors that adapting `model` would leave in these `columns`.
pub(super) fn errors_after_adapting(
    model: &SharedModel,
    split: Split,
    found_rules: &[Rule],
    columns: &[ColumnIndex],
) -> Result<Figures, Error> {
    let ensemble = Ensemble::from(model.prepare()?);
    let (fits, _) = fit_fields(&Ensembles::of(&ensemble), split, found_rules, Some(columns))?;
    let (scorer, mut figures) = (SiteScorer::new(&ensemble, split), Figures::default());
    for (field, fit) in ensemble.layout().fields.iter().zip(&fits) {
        let scores = fit.as_ref().map(|fit| scorer.scores(field, fit)).unwrap_or_default();
        figures.add_cells((&model.parameters.schema, ensemble.layout()), field, &scores, false);
    }
    Ok(figures)
}

fn adjustments(
    ensemble: &Ensemble,
    split: Split,
    fits: PerField<Option<FieldFit>>,
) -> PerField<Option<Adjustment>> {
    let mut adjustments = fits.into_iter().map(|fit| Some(fit?.adjustment)).collect();
    level_unrecorded(ensemble, split, &mut adjustments);
    adjustments
}

/// Refits for inference have other stacking weights, and so make other errors.
fn adjustments_for_inference(
    model: &SharedModel,
    split: Split,
    found_rules: &[Rule],
) -> Result<PerField<Option<Adjustment>>, Error> {
    if !has_refits_for_inference(model) {
        return Ok(PerField::new());
    }
    let for_inference = model.draft_for_inference();
    let ensemble = Ensemble::from(for_inference.prepare()?);
    let (fits, _) = fit_fields(&Ensembles::of(&ensemble), split, found_rules, None)?;
    Ok(adjustments(&ensemble, split, fits))
}

/// Fits an adjustment to each field, or to those of `only_columns`, and finds the columns and rows that repeat each other.
fn fit_fields(
    ensembles: &Ensembles,
    split: Split,
    found_rules: &[Rule],
    only_columns: Option<&[ColumnIndex]>,
) -> Result<(PerField<Option<FieldFit>>, Repeats), Error> {
    let (parameters, layout) = (ensembles.in_use.parameters(), ensembles.in_use.layout());
    let (samples, repeats) = if parameters.hyperparameters.has(Addition::Adaptation) {
        let rules = RuleSet::new(&parameters.schema, found_rules, Column::is_recorded)?;
        collect_samples(ensembles, &rules, split, only_columns)
    } else {
        (AdaptationSamples::new(layout), Repeats::default())
    };
    // Trees would learn what other missing values say of a recorded cell, which does not hold for a missing one.
    let forests = (parameters.purpose == Purpose::Prediction).then(|| split.seed.named("forests"));
    let fits = samples.fit(layout, &split.rows().patients, repeats.twins.as_ref(), forests).into_iter();
    let mut fits =
        fits.map(|fit| fit.map(|(adjustment, predictions)| FieldFit { adjustment, predictions })).collect();
    calibrate_intervals(&SiteScorer::new(ensembles.in_use, split), &mut fits);
    Ok((fits, repeats))
}
