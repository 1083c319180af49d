//! The site's own stage. It shows the shared model the site's rows with cells hidden, learns from the errors,
//! and measures what is left of them. It sends nothing, so it may use every row.

use rayon::prelude::*;

use super::error_sums::{LARGEST_ERROR, simple_guess};
use super::levelling::level_unrecorded;
use super::local::Local;
use super::shaping::own_ties;
use super::site::Site;
use super::{Accuracy, Correction};
use crate::adaptation::{Adaptation, Adjustment, Copies, Samples, Trial};
use crate::data::{
    Column, Field, FieldKind, Given, Hiding, Layout, Panels, PerField, Row, Rows, Rule, Rulebook, Subset,
    Worksheet,
};
use crate::error::Error;
use crate::impute::{Case, Model, Prepared};
use crate::math::Z90;
use crate::settings::Addition;

/// A row's cells are hidden in at most so many turns.
const PASSES: usize = 8;
/// These bound time and memory. The held-out rows come first, so a large site learns from those alone.
const MOST_ROWS: usize = 8000;
const MOST_CELLS: usize = 1_000_000;
const ROWS_PER_TASK: usize = 128;
/// A column's errors are joined by this many from all columns, when its intervals are set.
const PRIOR_CELLS: f64 = 30.0;
/// The same, for how much larger errors are in the rows that the network has not seen.
const PRIOR_HELD_OUT: f64 = 100.0;
/// By how many standard errors this site's validation rows must speak against the study's choice between
/// surrogate and correction. A number's correction is already shrunk, so it needs no more proof than it would alone.
const TO_CORRECT_A_NUMBER: f64 = 0.5;
const TO_CORRECT_A_LABEL: f64 = 2.0;
const TO_KEEP: f64 = 0.5;
/// With fewer validation rows, a site cannot tell whether the correction suits it.
const FEWEST_VALIDATED: usize = 10;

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

fn samples(prepared: &Prepared, book: &Rulebook, local: Local) -> (Samples, Copies) {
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
    let validation =
        Vec::from_iter(local.all.indices.iter().copied().filter(|&row| is_validated(row)).take(most));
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

/// The trials of all fields, with what is needed to judge them.
struct Judge<'a> {
    model: &'a Model,
    layout: &'a Layout,
    local: Local<'a>,
    is_held_out: Vec<bool>,
}

/// The value below which nine in ten lie.
fn ninth_decile(mut values: Vec<f64>) -> Option<f64> {
    let rank = (values.len() * 9 / 10).min(values.len().checked_sub(1)?);
    Some(*values.select_nth_unstable_by(rank, f64::total_cmp).1)
}

/// Between `prior` and `own`, on a logarithmic scale, as `cells` are many beside `prior_cells`.
fn shrunk(own: Option<f64>, cells: usize, prior: f64, prior_cells: f64) -> f64 {
    own.map_or(prior, |own| prior * (own.max(1e-3) / prior).powf(cells as f64 / (cells as f64 + prior_cells)))
}

impl<'a> Judge<'a> {
    fn new(prepared: &'a Prepared, local: Local<'a>) -> Self {
        let mut is_held_out = vec![false; local.all.indices.len()];
        local.held_out.indices.iter().for_each(|&row| is_held_out[row as usize] = true);
        Self { model: prepared.model, layout: prepared.layout(), local, is_held_out }
    }

    fn row(&self, trial: &Trial) -> &Row {
        self.local.row(trial.row)
    }

    /// A number's error in predicted standard deviations.
    fn deviation(&self, field: &Field, trial: &Trial) -> f64 {
        (f64::from(field.encode(self.row(trial))) - trial.guess).abs() / (trial.variance.sqrt() + 1e-9)
    }

    /// The trial's error and that of the simple alternative, as the evaluation measures them.
    fn errors(&self, field: &Field, trial: &Trial) -> (f64, f64) {
        let (row, simple) = (self.row(trial), simple_guess(self.model, self.layout, field, self.row(trial)));
        let truth = f64::from(row[field.column]);
        match &field.kind {
            FieldKind::Number(scale) => {
                let error = |guess: f64| (guess - truth).powi(2).min(LARGEST_ERROR * scale.unit().powi(2));
                (error(scale.guess(trial.guess, trial.variance).0), error(simple))
            }
            FieldKind::Label => (f64::from(trial.guess != truth), f64::from(simple != truth)),
        }
    }

    fn keeps_surrogate(&self, gold: &Field, trials: &[Trial]) -> bool {
        let gains = trials.iter().map(|trial| self.errors(gold, trial)).map(|(error, simple)| simple - error);
        let (gain, noise) =
            gains.fold((0.0, 0.0), |(sum, squares), gain| (sum + gain, squares + gain * gain));
        match self.model.keeps_surrogate(gold.index) {
            true if gold.is_number() => gain <= TO_CORRECT_A_NUMBER * f64::sqrt(noise),
            true => gain <= TO_CORRECT_A_LABEL * f64::sqrt(noise),
            false => gain < -TO_KEEP * f64::sqrt(noise),
        }
    }

    fn set_intervals(&self, fitted: &mut Fitted) {
        let deviations = |field: &Field, fitted: &Fitted| -> Vec<(f64, bool)> {
            let trials = fitted[field.index].iter().flat_map(|own| &own.1).filter(|trial| !trial.is_copied);
            trials.map(|trial| (self.deviation(field, trial), self.is_held_out[trial.row as usize])).collect()
        };
        let all = Vec::from_iter(self.layout.numbers().iter().map(|field| deviations(field, fitted)));
        let reach = |own: &[(f64, bool)]| ninth_decile(own.iter().map(|own| own.0).collect());
        let common = reach(&all.concat()).unwrap_or(Z90).max(1e-3);
        let reaches =
            Vec::from_iter(all.iter().map(|own| shrunk(reach(own), own.len(), common, PRIOR_CELLS)));
        let unseen = all
            .iter()
            .zip(&reaches)
            .flat_map(|(own, reach)| own.iter().filter(|own| own.1).map(move |own| own.0 / reach));
        let unseen: Vec<f64> = unseen.collect();
        let optimism = shrunk(ninth_decile(unseen.clone()), unseen.len(), 1.0, PRIOR_HELD_OUT);
        for (own, reach) in fitted.iter_mut().zip(reaches) {
            own.iter_mut().for_each(|(adjustment, _)| adjustment.interval_scale = optimism * reach / Z90);
        }
    }

    /// On the rows that the network has not seen. A calibration hardly remembers a row, so gold is judged on all.
    fn accuracy(&self, field: &Field, (adjustment, trials): &(Adjustment, Vec<Trial>)) -> Option<Accuracy> {
        let trials = Vec::from_iter(
            trials.iter().filter(|trial| field.is_gold() || self.is_held_out[trial.row as usize]),
        );
        let mean = |of: &dyn Fn(&Trial) -> f64| {
            trials.iter().map(|trial| of(trial)).sum::<f64>() / trials.len() as f64
        };
        let baseline = mean(&|trial| self.errors(field, trial).1);
        let is_inside =
            |trial: &Trial| f64::from(self.deviation(field, trial) <= Z90 * adjustment.interval_scale);
        (!trials.is_empty()).then(|| Accuracy {
            column: self.model.schema.columns[field.column].name.clone(),
            cells: trials.len() as u64,
            error: if adjustment.keeps_surrogate {
                baseline
            } else {
                mean(&|trial| self.errors(field, trial).0)
            },
            baseline,
            alone: None,
            coverage: field.is_number().then(|| mean(&is_inside)),
        })
    }

    /// A warning, if this site's values are corrected without any check here.
    fn doubt(&self, gold: &Field) -> Option<String> {
        let surrogate = self.layout.surrogate_of(gold).filter(|_| !self.model.keeps_surrogate(gold.index))?;
        let measured = || self.local.all.rows.each().filter(|row| !surrogate.is_gap(row));
        let validated = measured().filter(|row| !gold.is_gap(row)).take(FEWEST_VALIDATED).count();
        let name = |field: &Field| &self.model.schema.columns[field.column].name;
        (validated < FEWEST_VALIDATED && measured().any(|row| gold.is_gap(row))).then(|| format!(
            "This site has too few validation rows for {:?} ({validated}), so {:?} is corrected as at the other sites. If it is measured differently here, the corrected values can be worse than the recorded ones; validate at least {FEWEST_VALIDATED} patients.",
            name(gold), name(surrogate)
        ))
    }
}

/// Each field's adjustment and its trials.
type Fitted = PerField<Option<(Adjustment, Vec<Trial>)>>;

fn fit(prepared: &Prepared, local: Local, found: &[Rule]) -> Result<(Fitted, Copies), Error> {
    let (model, layout) = (prepared.model, prepared.layout());
    let (samples, copies) = match model.hyperparameters.has(Addition::Adaptation) {
        true => samples(prepared, &Rulebook::new(&model.schema, found, Column::is_recorded)?, local),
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
    Ok(adjustments(&prepared, local, fit(&prepared, local, found)?.0))
}

pub(super) fn adapt(model: &Model, local: Local, found: &[Rule]) -> Result<Site, Error> {
    let prepared = model.prepare()?;
    let (layout, judge) = (prepared.layout(), Judge::new(&prepared, local));
    let (mut fitted, copies) = fit(&prepared, local, found)?;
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
