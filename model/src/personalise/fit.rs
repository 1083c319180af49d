//! Adapting the shared model to one site. It is shown the site's rows with cells hidden, the site learns from its errors, and
//! measures what is left of them. Nothing is sent, so every row may be used.

use rayon::prelude::*;

use super::adaptation::{Adaptation, AdaptationSamples, Adjustment, Copies};
use super::file::{Fingerprint, Site};
use super::interval_calibration::calibrate_intervals;
use super::site_model::SiteModel;
use super::site_scores::{FieldFit, SiteScorer};
use super::unchecked::warn_of_unchecked_correction;
use super::unrecorded_columns::level_unrecorded;
use crate::data::{Column, ColumnIndex, Field, HidingPattern, Layout, PerField, Rows, Rule, Subset};
use crate::error::Error;
use crate::evaluate::{CellHider, Figures, gold_case};
use crate::impute::{Case, Ensemble};
use crate::longitudinal::estimate_visits;
use crate::results::Accuracy;
use crate::roles::{Draft, Parameters, Purpose, SharedModel, StudyModel};
use crate::rules::{CellStatus, ConstrainedRow, RuleSet};
use crate::settings::Addition;
use crate::site_data::Split;

// These two bound time and memory. The held-out rows come first, so a large site learns from those alone.
const MOST_ROWS: usize = 8000;
const MOST_CELLS: usize = 1_000_000;
const ROWS_PER_TASK: usize = 128;

fn has_refits_for_inference(model: &SharedModel) -> bool {
    model.refits.iter().any(|refit| refit.purpose() == Purpose::Inference)
}

/// The site file for this `model`.
pub(crate) fn site_file(model: &SharedModel, split: Split, found_rules: &[Rule]) -> Result<Site, Error> {
    let ensemble = Ensemble::from(model.prepare()?);
    let (schema, layout, scorer) =
        (&model.parameters.schema, ensemble.layout(), SiteScorer::new(&ensemble, split));
    let (mut fits, copies) = fit_fields(&ensemble, split, found_rules, None)?;
    let mut figures = Figures::default();
    for (field, fit) in layout.fields.iter().zip(&mut fits) {
        let Some(fit) = fit else { continue };
        if field.surrogate().is_some() {
            fit.adjustment.keeps_surrogate = scorer.keeps_surrogate(field, fit);
        }
        if let Some(accuracy) = scorer.accuracy(field, fit) {
            figures.add((schema, layout), field, accuracy, fit.adjustment.keeps_surrogate);
        }
    }

    let warnings = layout
        .golds()
        .filter_map(|gold| warn_of_unchecked_correction((&model.parameters, layout), split, gold))
        .collect();
    let fields = adjustments(&ensemble, split, fits);
    let adaptation = Adaptation {
        fields_for_inference: adjustments_for_inference(model, split, found_rules)?,
        ..adaptation(ensemble, split, found_rules, fields, copies)?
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
    let (fits, copies) = fit_fields(&ensemble, split, found_rules, Some(columns))?;
    let fields = adjustments(&ensemble, split, fits);
    let adaptation = adaptation(ensemble, split, found_rules, fields, copies)?;
    Ok(SiteModel { base: StudyModel::Shared(model.clone()), adaptation: adaptation.into(), guide: None })
}

/// Adds to the adjustments of the `fields` all else that the site's rows show.
fn adaptation(
    ensemble: Ensemble,
    split: Split,
    found_rules: &[Rule],
    fields: PerField<Option<Adjustment>>,
    copies: Copies,
) -> Result<Adaptation, Error> {
    let Parameters { schema, shifts, .. } = ensemble.parameters();
    let first_value =
        |column: ColumnIndex| split.rows().each().map(|row| row[column]).find(|cell| !cell.is_nan());
    let by_site = schema.columns.keys().filter(|&column| schema.columns[column].is_by_site);
    let shifted = shifts.iter().map(|shift| shift.column);
    let adaptation = Adaptation {
        fields,
        copies,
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
) -> Result<Vec<Accuracy>, Error> {
    let ensemble = Ensemble::from(model.prepare()?);
    let (scorer, (fits, _)) =
        (SiteScorer::new(&ensemble, split), fit_fields(&ensemble, split, found_rules, Some(columns))?);
    let fields = ensemble.layout().fields.iter().zip(&fits);
    Ok(fields.filter_map(|(field, fit)| scorer.accuracy(field, fit.as_ref()?)).collect())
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
    let (fits, _) = fit_fields(&ensemble, split, found_rules, None)?;
    Ok(adjustments(&ensemble, split, fits))
}

/// Fits an adjustment to each field, or to those of `only_columns`, and finds the columns that copy each other.
fn fit_fields(
    ensemble: &Ensemble,
    split: Split,
    found_rules: &[Rule],
    only_columns: Option<&[ColumnIndex]>,
) -> Result<(PerField<Option<FieldFit>>, Copies), Error> {
    let (parameters, layout) = (ensemble.parameters(), ensemble.layout());
    let (samples, copies) = if parameters.hyperparameters.has(Addition::Adaptation) {
        let rules = RuleSet::new(&parameters.schema, found_rules, Column::is_recorded)?;
        collect_samples(ensemble, &rules, split, only_columns)
    } else {
        (AdaptationSamples::new(layout), Copies::default())
    };
    // Trees would learn what other missing values say of a recorded cell, which does not hold for a missing one.
    let boosting = (parameters.purpose == Purpose::Prediction).then(|| split.seed.named("boost"));
    let fits = samples.fit(layout, &split.rows().patients, boosting).into_iter();
    let mut fits =
        fits.map(|fit| fit.map(|(adjustment, predictions)| FieldFit { adjustment, predictions })).collect();
    calibrate_intervals(&SiteScorer::new(ensemble, split), &mut fits);
    Ok((fits, copies))
}

/// The shared model's predictions of hidden cells, and of the gold values in validation rows.
fn collect_samples(
    ensemble: &Ensemble,
    rules: &RuleSet,
    split: Split,
    only_columns: Option<&[ColumnIndex]>,
) -> (AdaptationSamples, Copies) {
    let layout = ensemble.layout();
    let most_rows = MOST_ROWS.min(MOST_CELLS / layout.fields.len());
    let rows = &split.all.indices[..most_rows.min(split.all.indices.len())];
    let mut hider = CellHider::at_site(layout, Subset { indices: rows, ..split.all });
    // That a cell is recorded may depend on its companions, so without them in view its errors would not average zero.
    if ensemble.parameters().purpose == Purpose::Inference {
        hider.show_companions();
    }
    let copies = Copies::find(layout, &Vec::from_iter(rows.iter().map(|&row| split.row(row))));
    let hidden_cases = |row: u32| {
        let mut patterns = hider.patterns(split.row(row), split.seed.named("adapt").at(row.into()));
        patterns.iter_mut().for_each(|pattern| spare_deduced(pattern, (rules, layout), split.rows(), row));
        if let Some(columns) = only_columns {
            patterns.retain_mut(|pattern| {
                pattern.targets.retain(|&target| columns.contains(&layout.fields[target].column));
                !pattern.targets.is_empty()
            });
        }
        patterns.into_iter().map(|pattern| Case::hiding(layout, split.row(row), pattern)).collect()
    };
    let mut samples = predict_cases(ensemble, &copies, rows, hidden_cases);
    if layout.golds().any(|gold| only_columns.is_none_or(|columns| columns.contains(&gold.column))) {
        let has_gold = split.has_gold(layout);
        let validation =
            Vec::from_iter(split.all.indices.iter().copied().filter(|&row| has_gold(row)).take(most_rows));
        let gold_cases =
            |row: u32| vec![gold_case(layout, split.row(row), |gold| layout.validates(gold, split.row(row)))];
        samples.append(predict_cases(ensemble, &copies, &validation, gold_cases));
    }
    (samples, copies)
}

/// Takes out of the targets each answer that the rules would deduce from the follow-up questions in view. The model is asked
/// for such an answer only where those are empty, and must learn what that says.
fn spare_deduced(pattern: &mut HidingPattern, (rules, layout): (&RuleSet, &Layout), rows: &Rows, row: u32) {
    let is_gate = |field: &Field| !field.is_number() && rules.is_gate(field.column);
    if !pattern.targets.iter().any(|&target| is_gate(&layout.fields[target])) {
        return;
    }
    let mut sheet = ConstrainedRow::new(rules, rows, row);
    for field in layout.fields.iter().filter(|field| pattern.hidden[field.index]) {
        sheet.status[field.column] = CellStatus::Missing;
    }
    sheet.forget_choices();
    let deduced = sheet.deduce();
    pattern.targets.retain(|&target| {
        !(is_gate(&layout.fields[target]) && deduced.contains(&layout.fields[target].column))
    });
}

fn predict_cases<'r>(
    ensemble: &Ensemble,
    copies: &Copies,
    rows: &[u32],
    cases_of: impl Fn(u32) -> Vec<Case<'r>> + Sync,
) -> AdaptationSamples {
    let task = |rows: &[u32]| {
        let numbered = rows.iter().flat_map(|&row| cases_of(row).into_iter().map(move |case| (row, case)));
        let (numbers, cases): (Vec<u32>, Vec<Case>) = numbered.unzip();
        let (mut samples, mut numbers) = (AdaptationSamples::new(ensemble.layout()), numbers.into_iter());
        ensemble.predict(cases.into_iter(), |prediction| {
            let row = numbers.next().unwrap_or(0);
            samples.add(row, &prediction.evidence, copies, prediction.targets, prediction.stacked)
        });
        samples
    };
    let mut samples = AdaptationSamples::new(ensemble.layout());
    let parts: Vec<_> = rows.par_chunks(ROWS_PER_TASK).map(task).collect();
    parts.into_iter().for_each(|part| samples.append(part));
    samples
}
