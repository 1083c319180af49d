//! A site's errors on cells that the model is not shown, as sums.

use bytemuck::{Pod, Zeroable};
use rand::RngExt;

use super::calibrating::validation_rows;
use super::learner::{Local, MOST_HELD_OUT};
use crate::belief::{Belief, Case, likeliest};
use crate::completion::Guess;
use crate::layout::Layout;
use crate::mixture::MAX_COMPONENTS;
use crate::model::{Model, Prepared};
use crate::sums::add_up;

/// Each held-out cell is hidden in one of this many passes.
const PASSES: usize = 5;
/// Further passes hide what another row lacks.
const BORROWED_PASSES: usize = 2;
/// One wild cell must not overflow a sum.
const LARGEST_ERROR: f64 = 1e3;
pub(super) const DEVIATION_BINS: usize = 32;
/// The width of a bin of standardised errors.
pub(super) const DEVIATION_STEP: f64 = 0.125;

/// The sums for one field.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Tally {
    pub(super) cells: f64,
    pub(super) error: f64,
    pub(super) baseline: f64,
    /// The sum of (baseline − error)², for the standard error of the gain.
    pub(super) gain_squares: f64,
    /// With d the network's opinion less its rival's, and e the rival's error: Σ d·e, Σ d·d, Σ (d·e)².
    pub(super) blend: [f64; 3],
    /// Errors in predicted standard deviations, counted apart for two halves of the rows.
    pub(super) deviations: [[f64; DEVIATION_BINS]; 2],
    /// For each mixture component: its rows, and their squared errors.
    pub(super) components: [[f64; 2]; MAX_COMPONENTS],
}

const TALLY: usize = size_of::<Tally>() / size_of::<f64>();

pub(super) fn largest_sum(rows: f64) -> f64 {
    LARGEST_ERROR * rows.min(MOST_HELD_OUT * (PASSES + BORROWED_PASSES) as f64)
}

/// A tally per field; then the rows of each subgroup that take each branch.
pub(super) fn sums_len(model: &Model) -> usize {
    model.network_weights.len() * TALLY + MAX_COMPONENTS * model.design.depth * model.design.branches
}

pub(super) fn split<'s>(model: &Model, sums: &'s [f64]) -> (&'s [Tally], &'s [f64]) {
    let (tallies, routes) = sums.split_at(model.network_weights.len() * TALLY);
    (bytemuck::cast_slice(tallies), routes)
}

pub(super) fn sums(model: &Prepared, local: Local) -> Vec<f64> {
    let (layout, len) = (&model.network.layout, sums_len(model.model));
    let row = |index: u32| local.all.rows.row(index);
    let mut total = add_up(local.held_out.indices, len, |rows, sums| {
        let (tallies, routes) = sums.split_at_mut(layout.fields.len() * TALLY);
        let (tallies, mut done): (&mut [Tally], _) = (bytemuck::cast_slice_mut(tallies), 0);
        model.believe(rows.iter().flat_map(|&index| hidings(model, local, index)), |belief| {
            let half = done / (PASSES + BORROWED_PASSES) % 2;
            for (at, field) in layout.fields.iter().enumerate() {
                if belief.evidence.example.hidden[at] && !field.is_gold() {
                    tallies[at].add(model, belief, at, half, true);
                }
            }
            done += 1;
        });
        let design = &model.model.design;
        model.believe(rows.iter().map(|&index| model.case(row(index))), |belief| {
            for (depth, branch) in belief.path.iter().enumerate().filter(|_| model.mixture.len() > 0) {
                routes[(belief.subgroup * design.depth + depth) * design.branches + branch] += 1.0;
            }
        });
    });

    // A calibration can predict a row as if it had not seen it, so all validation rows can judge it.
    let validation = validation_rows(layout, local);
    let held_out: std::collections::BTreeSet<u32> = local.held_out.indices.iter().copied().collect();
    let golds = add_up(&validation, len, |rows, sums| {
        let tallies: &mut [Tally] = bytemuck::cast_slice_mut(&mut sums[..layout.fields.len() * TALLY]);
        let mut indices = rows.iter().enumerate();
        model.believe(rows.iter().map(|&index| model.case(row(index))), |belief| {
            let Some((done, index)) = indices.next() else { return };
            for (at, gold) in layout.golds() {
                let measured = gold.surrogate().is_some_and(|surrogate| {
                    !layout.fields[surrogate.field].trusted(belief.evidence.row).is_nan()
                });
                if measured && (held_out.contains(index) || model.model.network_weights[at] == 0.0) {
                    tallies[at].add(model, belief, at, done % 2, held_out.contains(index));
                }
            }
        });
    });
    total.iter_mut().zip(golds).for_each(|(total, gold)| *total += gold);
    total
}

/// The ways in which a held-out row is shown to the model.
fn hidings<'r>(model: &Prepared, local: Local<'r>, index: u32) -> impl Iterator<Item = Case<'r>> {
    let layout: &Layout = &model.network.layout;
    let mut random = local.seed.named("score").at(index.into()).stream();
    let turns: Vec<usize> = layout.fields.iter().map(|_| random.random_range(0..PASSES)).collect();
    (0..PASSES + BORROWED_PASSES).map(move |pass| {
        let mut case = model.case(local.all.rows.row(index));
        case.example.hidden.iter_mut().zip(&turns).for_each(|(hidden, &turn)| *hidden = turn == pass);
        if pass >= PASSES {
            case.example.borrow_gaps(layout, local.fitting.pick(&mut random));
        }
        case
    })
}

impl Tally {
    fn add(&mut self, model: &Prepared, belief: &Belief, at: usize, half: usize, is_held_out: bool) {
        let (fields, row) = (&model.network.layout.fields, belief.evidence.row);
        let field = &fields[at];
        let truth = f64::from(field.trusted(row));
        if truth.is_nan() {
            return;
        }
        let surrogate = field.surrogate().map(|surrogate| (surrogate, row[fields[surrogate.field].column]));
        let (error, baseline) = match (model.guess(belief, at), &field.scale) {
            (Guess::Number { value, .. }, Some(scale)) => {
                let (mean, variance) = model.gaussian(belief, at);
                let deviation = (truth - mean).abs() / variance.sqrt() / DEVIATION_STEP;
                self.deviations[half][(deviation as usize).min(DEVIATION_BINS - 1)] += 1.0;
                let views = &belief.evidence.conditional.views;
                for (at, [rows, squares]) in self.components.iter_mut().enumerate().take(views.len().max(1)) {
                    let weight = views.get(at).map_or(1.0, |view| view.responsibility);
                    *rows += weight;
                    *squares += weight * (truth - mean).powi(2).min(LARGEST_ERROR);
                }
                let error = |guess: f64| {
                    ((guess - f64::from(row[field.column])) / scale.unit()).powi(2).min(LARGEST_ERROR)
                };
                (error(value), error(surrogate.map_or(scale.mean, |(_, cell)| cell.into())))
            }
            (Guess::Label { label, .. }, _) => {
                let commonest = || Some(likeliest(model.model.schema.columns[field.column].shares()));
                let simple =
                    surrogate.map_or_else(commonest, |(surrogate, cell)| surrogate.same_label[cell as usize]);
                (f64::from(label != truth as usize), f64::from(simple != Some(truth as usize)))
            }
            (Guess::Number { .. }, None) => return,
        };
        self.cells += 1.0;
        self.error += error;
        self.baseline += baseline;
        self.gain_squares += (baseline - error).powi(2).min(LARGEST_ERROR);
        if is_held_out {
            let (mut agreement, mut difference) = (0.0, 0.0);
            for (label, feature) in field.output.clone().enumerate() {
                let target = if field.scale.is_some() { truth } else { f64::from(label == truth as usize) };
                let (network, rival) = (belief.network.means[feature], belief.rival.means[feature]);
                agreement += (network - rival) * (target - rival);
                difference += (network - rival).powi(2);
            }
            for (sum, term) in self.blend.iter_mut().zip([agreement, difference, agreement * agreement]) {
                *sum += term.clamp(-LARGEST_ERROR, LARGEST_ERROR);
            }
        }
    }
}
