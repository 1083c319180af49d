//! The shared corrections of a private study, from one sum over the validation rows.
//!
//! A number's error is regressed on its surrogate, and on how far that lies from what the rest of the row predicts. For each
//! gold label, the rows are counted in which the surrogate has it too, and those in which it has another.

use nalgebra::DMatrix;

use crate::calibration::{Calibration, are_in_same_units};
use crate::data::{Field, Kind, Layout, Rows, Scale, Schema};
use crate::impute::{Ensemble, EnsemblePrediction, Model, Prepared};
use crate::math::symmetric::{add_outer, map_eigenvalues, softly_above, unpacked};
use crate::math::triangle;
use crate::sums::{Noisy, clipping, mean_of_rows};

/// One, the surrogate, its residual, and the error.
const TERMS: usize = 4;
/// Of their squares. A longer row counts for less.
const LARGEST_SQUARES: f64 = 5.0;
/// The validation rows must be so many standard deviations of the noise.
const ENOUGH: f64 = 5.0;
const LEAST_VARIANCE: f64 = 0.01;
const MOST_PAIRS: usize = 16;

/// A gold number that is in its surrogate's units, or too rare to tell, takes that one's scale.
pub(super) fn scale_gold(schema: &mut Schema) {
    for pair in schema.pairs.clone() {
        let surrogate = schema.columns[pair.surrogate()].clone();
        let is_known = schema.columns[pair.gold()].is_recorded();
        match (&mut schema.columns[pair.gold()].kind, surrogate.kind) {
            (Kind::Continuous(own), Kind::Continuous(other))
                if other.recorded && (!is_known || are_in_same_units(own, &other)) =>
            {
                *own = Scale { bounds: own.bounds, ..other };
            }
            (Kind::Categorical { shares, .. }, _) if !is_known => {
                *shares = vec![1.0 / shares.len() as f64; shares.len()]
            }
            _ => {}
        }
    }
}

fn pairs(layout: &Layout) -> impl Iterator<Item = &Field> {
    layout.golds().filter(|gold| gold.surrogate().is_some()).take(MOST_PAIRS)
}

pub(super) fn any(layout: &Layout) -> bool {
    pairs(layout).next().is_some()
}

/// For each label: the rows in which both have it, the gold alone, and the surrogate alone.
fn width(gold: &Field) -> usize {
    if gold.is_number() { triangle(TERMS) } else { 3 * gold.output.len() }
}

pub(super) fn len(layout: &Layout) -> usize {
    pairs(layout).map(width).sum()
}

/// What a pair's cells are divided by.
fn unit(gold: &Field, layout: &Layout) -> f64 {
    (pairs(layout).count() as f64).sqrt() * if gold.is_number() { LARGEST_SQUARES } else { 2f64.sqrt() }
}

/// `None` unless the row is a validation row.
fn add_row(
    gold: &Field,
    EnsemblePrediction { evidence, .. }: &EnsemblePrediction,
    out: &mut [f64],
) -> Option<()> {
    let (pair, unit) = (gold.surrogate()?, unit(gold, evidence.layout));
    let (truth, cell) =
        (Some(gold.encode(evidence.row)).filter(|own| !own.is_nan())?, evidence.example.seen(pair.field)?);
    if let Some(value) = evidence.face_value(gold) {
        let terms = [1.0, cell.into(), evidence.surrogate_residual(gold), f64::from(truth) - value];
        let squares: f64 = terms.iter().map(|own| own * own).sum();
        add_outer(out, &terms, clipping(squares / LARGEST_SQUARES).powi(2) / unit);
        return Some(());
    }
    let (truth, same) = (truth as usize, *pair.same_label.get(cell as usize)?);
    out[3 * truth + usize::from(same != Some(truth))] += unit.recip();
    same.filter(|&own| own != truth).into_iter().for_each(|own| out[3 * own + 2] += unit.recip());
    Some(())
}

pub(super) fn writer(prepared: &Prepared, rows: &Rows) -> impl FnMut(&[u32], &mut [f64]) {
    let (layout, mut ensemble) = (prepared.layout(), Ensemble::new(prepared));
    move |patient, out| {
        let mut first = 0;
        for gold in pairs(layout) {
            mean_of_rows(patient, &mut out[first..][..width(gold)], |row, out| {
                let case = || prepared.without_gold(rows.row(row));
                !gold.is_gap(rows.row(row)) && add_row(gold, &ensemble.predict(&case()), out).is_some()
            });
            first += width(gold);
        }
    }
}

/// The coefficients, shrunk as far as the noise is large, and the variance that they leave.
fn line(Noisy { cells, noise }: Noisy) -> Option<([f64; TERMS - 1], f64)> {
    let moments = unpacked(cells, TERMS);
    let (rows, products) = (
        Some(moments[(0, 0)]).filter(|&own| own > ENOUGH * noise)?,
        moments.view((0, TERMS - 1), (TERMS - 1, 1)),
    );
    let information: DMatrix<f64> = moments.view((0, 0), (TERMS - 1, TERMS - 1)).into();
    let coefficients =
        map_eigenvalues(information, |own| softly_above(own, ENOUGH * noise).recip()) * products;
    let explained = coefficients.dot(&products);
    let share = explained / (explained + (TERMS - 1) as f64 * noise * noise / rows);
    let variance = ((moments[(TERMS - 1, TERMS - 1)] - explained).max(noise) / rows).max(LEAST_VARIANCE);
    Some((std::array::from_fn(|term| share * coefficients[term]), variance))
}

/// For each label, its chance where the surrogate has another label, and where it has the same.
fn agreement(Noisy { cells, noise }: Noisy) -> Option<Vec<[f64; 2]>> {
    let labels = cells.as_chunks::<3>().0;
    let rows: f64 = labels.iter().map(|[both, gold, _]| both + gold).sum();
    let chances = |counts: &[f64; 3]| {
        let [both, gold, surrogate] = counts.map(|own| softly_above(own, noise / 2.0));
        let rest = softly_above(rows - both - gold - surrogate, noise);
        [gold / (gold + rest), both / (both + surrogate)]
    };
    (rows > ENOUGH * noise * (labels.len() as f64).sqrt()).then(|| labels.iter().map(chances).collect())
}

pub(super) fn absorb(model: &mut Model, total: Noisy) {
    let (layout, mut cells) = (Layout::new(&model.schema), total.cells.iter());
    for gold in pairs(&layout) {
        let unit = unit(gold, &layout);
        let own = Vec::from_iter(cells.by_ref().take(width(gold)).map(|own| own * unit));
        let (own, basis) = (Noisy { cells: &own, noise: total.noise * unit }, model.basis(&layout));
        let calibration = match gold.is_number() {
            true => line(own)
                .map(|(coefficients, variance)| Calibration::of_line(basis, gold, coefficients, variance)),
            false => agreement(own).map(|chances| Calibration::of_agreement(basis, gold, &chances)),
        };
        model.calibrations.extend(calibration);
    }
}

/// A gold column without a correction keeps its surrogate.
pub(super) fn keep_surrogates(model: &mut Model) {
    let layout = Layout::new(&model.schema);
    for gold in layout.golds().filter(|gold| gold.surrogate().is_some()) {
        if model.calibration_of(gold.index).is_none() {
            model.calibrations.push(Calibration::of_surrogate(model.basis(&layout), gold));
        }
    }
}
