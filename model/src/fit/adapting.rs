//! The site's own stage. It shows the shared model the site's rows with cells hidden, learns from the errors,
//! and measures what is left of them. It sends nothing, so it may use every row.

use rayon::prelude::*;

use super::judging::{Fitted, Judge};
use super::levelling::level_unrecorded;
use super::local::Local;
use super::shaping::own_ties;
use super::site::Site;
use super::{Accuracy, Correction};
use crate::adaptation::{Adaptation, Adjustment, Copies, Samples};
use crate::data::{
    Column, ColumnIndex, Field, Given, Hiding, Layout, Panels, PerField, Rows, Rule, Rulebook, Subset,
    Worksheet,
};
use crate::error::Error;
use crate::impute::{Case, Model, Prepared};

use crate::settings::Addition;

/// A row's cells are hidden in at most so many turns.
const PASSES: usize = 8;
/// These bound time and memory. The held-out rows come first, so a large site learns from those alone.
const MOST_ROWS: usize = 8000;
const MOST_CELLS: usize = 1_000_000;
const ROWS_PER_TASK: usize = 128;

/// Takes out of the targets each label that opens a recorded cell in view. The rules would settle it, so the model is
/// asked only where such cells are empty, and must learn what that says.
fn spare_deduced(hiding: &mut Hiding, (book, layout): (&Rulebook, &Layout), rows: &Rows, row: u32) {
    let is_gate = |field: &Field| !field.is_number() && book.is_gate(field.column);
    if !hiding.targets.iter().any(|&target| is_gate(&layout.fields[target])) {
        return;
    }
    let mut sheet = Worksheet::new(book, rows, row);
    layout
        .fields
        .iter()
        .filter(|field| hiding.hidden[field.index])
        .for_each(|field| sheet.given[field.column] = Given::Gap);
    sheet.forget_choices();
    let deduced = sheet.deduce();
    hiding.targets.retain(|&target| {
        !(is_gate(&layout.fields[target]) && deduced.contains(&layout.fields[target].column))
    });
}

/// If some columns are `judged`, of those alone.
fn samples(
    prepared: &Prepared,
    book: &Rulebook,
    local: Local,
    judged: Option<&[ColumnIndex]>,
) -> (Samples, Copies) {
    let layout = prepared.layout();
    let most = MOST_ROWS.min(MOST_CELLS / layout.fields.len());
    let rows = &local.all.indices[..most.min(local.all.indices.len())];
    let mut panels = Panels::new(layout, &own_ties(Subset { indices: rows, ..local.all }));
    // That a cell is recorded may depend on its companions, so without them in view its errors would not average zero.
    if prepared.model.is_for_inference {
        panels.part_companions();
    }
    let copies = Copies::find(layout, &Vec::from_iter(rows.iter().map(|&row| local.row(row))));
    let hidden = |row: u32| {
        let mut random = local.seed.named("adapt").at(row.into()).stream();
        let mut hidings = panels.hidings(layout, local.row(row), PASSES, &mut random);
        hidings.iter_mut().for_each(|hiding| spare_deduced(hiding, (book, layout), local.all.rows, row));
        if let Some(judged) = judged {
            hidings.retain_mut(|own| {
                own.targets.retain(|&target| judged.contains(&layout.fields[target].column));
                !own.targets.is_empty()
            });
        }
        hidings.into_iter().map(|hiding| prepared.hiding(local.row(row), hiding)).collect()
    };
    let validated = |row: u32| {
        let is_validated = |gold: &&Field| {
            layout.surrogate_of(gold).into_iter().chain([*gold]).all(|own| !own.is_gap(local.row(row)))
        };
        let targets = layout.golds().filter(is_validated).map(|gold| gold.index).collect();
        vec![Case { targets, ..prepared.without_gold(local.row(row)) }]
    };
    let is_validated = local.is_validated(layout);
    let validation = Vec::from_iter(
        local.all.indices.iter().copied().filter(|&row| judged.is_none() && is_validated(row)).take(most),
    );
    let mut all = observe(prepared, &copies, rows, hidden);
    all.append(observe(prepared, &copies, &validation, validated));
    (all, copies)
}

fn observe<'r>(
    prepared: &Prepared,
    copies: &Copies,
    rows: &[u32],
    cases: impl Fn(u32) -> Vec<Case<'r>> + Sync,
) -> Samples {
    let part = |rows: &[u32]| {
        let numbered = rows.iter().flat_map(|&row| cases(row).into_iter().map(move |case| (row, case)));
        let (numbers, cases): (Vec<u32>, Vec<Case>) = numbered.unzip();
        let (mut samples, mut numbers) = (Samples::new(prepared.layout()), numbers.into_iter());
        prepared.predict(cases.into_iter(), |ensemble| {
            samples.add(
                numbers.next().unwrap_or(0),
                &ensemble.evidence,
                copies,
                ensemble.targets,
                ensemble.blended,
            )
        });
        samples
    };
    let mut all = Samples::new(prepared.layout());
    rows.par_chunks(ROWS_PER_TASK).map(part).collect::<Vec<_>>().into_iter().for_each(|own| all.append(own));
    all
}

fn fit(
    prepared: &Prepared,
    local: Local,
    found: &[Rule],
    judged: Option<&[ColumnIndex]>,
) -> Result<(Fitted, Copies), Error> {
    let (model, layout) = (prepared.model, prepared.layout());
    let (samples, copies) = match model.hyperparameters.has(Addition::Adaptation) {
        true => samples(prepared, &Rulebook::new(&model.schema, found, Column::is_recorded)?, local, judged),
        false => (Samples::new(layout), Copies::default()),
    };
    // Trees would learn what other gaps say of a recorded cell, which does not hold for a missing one.
    let boosting = (!model.is_for_inference).then(|| local.seed.named("boost"));
    let mut fitted = samples.fit(layout, &local.all.rows.patients, boosting);
    Judge::new(prepared, local).set_intervals(&mut fitted);
    Ok((fitted, copies))
}

fn adjustments(prepared: &Prepared, local: Local, fitted: Fitted) -> PerField<Option<Adjustment>> {
    let mut fields = fitted.into_iter().map(|own| Some(own?.0)).collect();
    level_unrecorded(prepared, local, &mut fields);
    fields
}

fn adjustments_for_inference(
    model: &Model,
    local: Local,
    found: &[Rule],
) -> Result<PerField<Option<Adjustment>>, Error> {
    if !model.refits.iter().any(|own| own.is_for_inference) {
        return Ok(PerField::new());
    }
    let model = model.clone().for_inference();
    let prepared = model.prepare()?;
    Ok(adjustments(&prepared, local, fit(&prepared, local, found, None)?.0))
}

/// The errors in the `judged` columns that adapting `model` would leave.
pub(super) fn errors(
    model: &Model,
    local: Local,
    found: &[Rule],
    judged: &[ColumnIndex],
) -> Result<Vec<Accuracy>, Error> {
    let prepared = model.prepare()?;
    let (judge, (fitted, _)) = (Judge::new(&prepared, local), fit(&prepared, local, found, Some(judged))?);
    Ok(prepared
        .layout()
        .fields
        .iter()
        .zip(&fitted)
        .filter_map(|(field, own)| judge.accuracy(field, own.as_ref()?))
        .collect())
}

pub(super) fn adapt(model: &Model, local: Local, found: &[Rule]) -> Result<Site, Error> {
    let prepared = model.prepare()?;
    let (layout, judge) = (prepared.layout(), Judge::new(&prepared, local));
    let (mut fitted, copies) = fit(&prepared, local, found, None)?;
    let (mut columns, mut pairs) = (Vec::new(), Vec::new());
    for (field, own) in
        layout.fields.iter().zip(&mut fitted).filter_map(|(field, own)| Some((field, own.as_mut()?)))
    {
        let Some(surrogate) = layout.surrogate_of(field) else {
            columns.extend(judge.accuracy(field, own));
            continue;
        };
        let (surrogate, keeps_surrogate) =
            (model.schema.columns[surrogate.column].name.clone(), judge.keeps_surrogate(field, &own.1));
        own.0.keeps_surrogate = keeps_surrogate;
        pairs.extend(judge.accuracy(field, own).map(|accuracy| Correction {
            surrogate,
            keeps_surrogate,
            accuracy,
        }));
    }
    let by_site = model.schema.columns.keys().filter(|&column| model.schema.columns[column].is_by_site);
    let constants = by_site.filter_map(|column| {
        Some((column, local.all.rows.each().map(|row| row[column]).find(|cell| !cell.is_nan())?))
    });
    let mut adaptation = Adaptation {
        fields: adjustments(&prepared, local, fitted),
        fields_for_inference: adjustments_for_inference(model, local, found)?,
        copies,
        constants: constants.collect(),
        rules: found.to_vec(),
        visits: None,
        unrecorded: model
            .departures
            .iter()
            .map(|own| own.column)
            .filter(|&own| local.all.rows.each().all(|row| row[own].is_nan()))
            .collect(),
    };

    if local.all.rows.patients.are_known() {
        let adapted = Model { adaptation: Some(adaptation.clone().into()), ..model.clone() };
        adaptation.visits = adapted.prepare()?.learn_visits(local.all.rows).map(Into::into);
    }
    Ok(Site::new(
        model,
        adaptation,
        columns,
        pairs,
        layout.golds().filter_map(|gold| judge.doubt(gold)).collect(),
    ))
}
