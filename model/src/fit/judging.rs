//! Judging the trials of a site's own stage: how large their errors are, and what follows for intervals and corrections.

use super::Accuracy;
use super::error_sums::{cell_error, simple_guess};
use super::local::Local;
use crate::adaptation::{Adjustment, Trial};
use crate::data::{Field, FieldKind, Layout, PerField, Row};
use crate::impute::{Model, Prepared};
use crate::math::{Z90, likeliest};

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
/// In predicted standard deviations. It keeps an interval from closing where all errors are zero.
const LEAST_REACH: f64 = 1e-3;

/// Each field's adjustment and its trials.
pub(super) type Fitted = PerField<Option<(Adjustment, Vec<Trial>)>>;

/// The trials of all fields, with what is needed to judge them.
pub(super) struct Judge<'a> {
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
    own.map_or(prior, |own| {
        prior * (own.max(LEAST_REACH) / prior).powf(cells as f64 / (cells as f64 + prior_cells))
    })
}

impl<'a> Judge<'a> {
    pub(super) fn new(prepared: &'a Prepared, local: Local<'a>) -> Self {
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

    /// Of a `guess` at the trial's cell, as the evaluation measures it.
    fn error(&self, field: &Field, trial: &Trial, guess: f64) -> f64 {
        cell_error(field, guess, self.row(trial)[field.column].into())
    }

    /// The trial's error and that of the study's simple alternative.
    fn errors(&self, field: &Field, trial: &Trial) -> (f64, f64) {
        let guess = if let FieldKind::Number(scale) = &field.kind {
            scale.guess(trial.guess, trial.variance).0
        } else {
            trial.guess
        };
        [guess, simple_guess(self.model, self.layout, field, self.row(trial))]
            .map(|own| self.error(field, trial, own))
            .into()
    }

    /// This site's own mean or commonest label, without its held-out rows. Gold has its surrogate instead.
    fn usual(&self, field: &Field) -> Option<f64> {
        let rows = self
            .local
            .fitting
            .indices
            .iter()
            .map(|&row| self.local.row(row))
            .filter(|row| !field.trusted(row).is_nan());
        let (mut totals, mut count) = (vec![0.0; field.output.len()], 0.0);
        for cell in rows.map(|row| f64::from(row[field.column])) {
            count += 1.0;
            if field.is_number() { totals[0] += cell } else { totals[cell as usize] += 1.0 }
        }
        (count > 0.0 && !field.is_gold())
            .then(|| if field.is_number() { totals[0] / count } else { likeliest(&totals) as f64 })
    }

    pub(super) fn keeps_surrogate(&self, gold: &Field, trials: &[Trial]) -> bool {
        let gains = trials.iter().map(|trial| self.errors(gold, trial)).map(|(error, simple)| simple - error);
        let (gain, noise) =
            gains.fold((0.0, 0.0), |(sum, squares), gain| (sum + gain, squares + gain * gain));
        match self.model.keeps_surrogate(gold.index) {
            true if gold.is_number() => gain <= TO_CORRECT_A_NUMBER * f64::sqrt(noise),
            true => gain <= TO_CORRECT_A_LABEL * f64::sqrt(noise),
            false => gain < -TO_KEEP * f64::sqrt(noise),
        }
    }

    pub(super) fn set_intervals(&self, fitted: &mut Fitted) {
        let trials = |field: &Field| {
            fitted[field.index].iter().flat_map(|(_, trials)| trials).filter(|trial| !trial.is_copied)
        };
        let numbers = self.layout.numbers();
        let deviations = |field: &Field| Vec::from_iter(trials(field).map(|own| self.deviation(field, own)));
        let all = Vec::from_iter(numbers.iter().map(deviations));
        let common = ninth_decile(all.concat()).unwrap_or(Z90).max(LEAST_REACH);
        let reach = |own: &Vec<f64>| shrunk(ninth_decile(own.clone()), own.len(), common, PRIOR_CELLS);
        let reaches = Vec::from_iter(all.iter().map(reach));
        // The network errs more on the rows that it has not seen.
        let mut unseen = Vec::new();
        for ((field, deviations), reach) in numbers.iter().zip(&all).zip(&reaches) {
            let held_out =
                trials(field).zip(deviations).filter(|(trial, _)| self.is_held_out[trial.row as usize]);
            unseen.extend(held_out.map(|(_, deviation)| deviation / reach));
        }
        let optimism = shrunk(ninth_decile(unseen.clone()), unseen.len(), 1.0, PRIOR_HELD_OUT);
        for (own, reach) in fitted.iter_mut().zip(reaches) {
            own.iter_mut().for_each(|(adjustment, _)| adjustment.interval_scale = optimism * reach / Z90);
        }
    }

    /// On the rows that the network has not seen. A calibration hardly remembers a row, so gold is judged on all.
    pub(super) fn accuracy(
        &self,
        field: &Field,
        (adjustment, trials): &(Adjustment, Vec<Trial>),
    ) -> Option<Accuracy> {
        let trials = Vec::from_iter(
            trials.iter().filter(|trial| field.is_gold() || self.is_held_out[trial.row as usize]),
        );
        let mean = |of: &dyn Fn(&Trial) -> f64| {
            trials.iter().map(|trial| of(trial)).sum::<f64>() / trials.len() as f64
        };
        let usual = self.usual(field);
        let baseline = mean(&|trial| match usual {
            Some(guess) => self.error(field, trial, guess),
            None => self.errors(field, trial).1,
        });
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
    pub(super) fn doubt(&self, gold: &Field) -> Option<String> {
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
