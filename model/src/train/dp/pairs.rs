//! The shared corrections of a private study, from one sum over the validation rows.
//!
//! A number's error is regressed on its surrogate, and on how far that lies from what the rest of the row predicts. For each
//! gold category, the rows are counted in which the surrogate has it too, and those in which it has another.

use nalgebra::DMatrix;

use super::budget_shares;
use crate::calibration::{Calibration, are_in_same_units};
use crate::data::{ColumnKind, Field, Layout, Rows, Scale, Schema};
use crate::error::{Error, well_formed};
use crate::impute::{Case, Ensemble, EnsemblePrediction, RowPredictor};
use crate::math::symmetric::{add_outer, map_eigenvalues, soft_floor, unpacked};
use crate::math::triangle;
use crate::roles::{Parameters, PrivateModel};
use crate::settings::Settings;
use crate::stage::{Budget, ClippedRequest, Flow, NoisyStage, Phase, PrivateDraft, Study};
use crate::sums::{ClippedSum, NoisyTotal, clipping, mean_of_rows};

/// A number's terms are the intercept, the surrogate, the surrogate's residual, and the error.
const TERMS: usize = 4;
/// A row whose terms have a larger sum of squares than this is clipped to it.
const LARGEST_SQUARES: f64 = 5.0;
/// The count of validation rows must be so many standard deviations of the noise.
const ENOUGH: f64 = 5.0;
const LEAST_VARIANCE: f64 = 0.01;
const MOST_PAIRS: usize = 16;

/// Fits the calibrations from one sum.
#[derive(Clone, Default)]
pub(crate) struct Pairs;

impl Pairs {
    /// There is none without a gold column.
    pub(crate) fn start(model: &PrivateModel) -> Option<Self> {
        pairs(&model.parameters.layout()).next().map(|_| Self)
    }
}

impl ClippedRequest for Pairs {
    fn roster_scope(&self) -> Phase {
        Phase::Calibration
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn len(&self, model: &PrivateModel) -> usize {
        pairs(&model.parameters.layout()).map(width).sum()
    }

    fn clipped_sum(&self, model: &PrivateModel, rows: &Rows, cost: f64) -> Result<ClippedSum, Error> {
        let ensemble = Ensemble::from(model.prepare()?);
        well_formed(Self::start(model).is_some(), "pairs")?;
        ClippedSum::of(rows, (self.len(model), cost), || writer(&ensemble, rows))
    }
}

impl NoisyStage for Pairs {
    type Request = Self;
    const PHASE: Phase = Phase::Calibration;

    fn cost(&self, budget: Budget) -> f64 {
        budget.share_of_model(budget_shares::PAIRS)
    }

    fn clipped_request(&self, _: &PrivateDraft, _: &Study) -> Self {
        Self
    }

    fn absorb_noisy(&mut self, total: NoisyTotal, draft: &mut PrivateDraft, _: &mut Study) -> Flow {
        add_calibrations(&mut draft.model.parameters, total);
        Flow::Done
    }

    fn give_up_sums(&mut self, _: &mut PrivateModel) -> Option<&'static str> {
        Some("each site corrects its columns by itself")
    }
}

/// A gold number that is in its surrogate's units, or too rare to tell, takes that one's scale.
pub(super) fn scale_gold(schema: &mut Schema) {
    for pair in schema.pairs.clone() {
        let surrogate = schema.columns[pair.surrogate()].clone();
        let is_known = schema.columns[pair.gold()].is_recorded();
        match (&mut schema.columns[pair.gold()].kind, surrogate.kind) {
            (ColumnKind::Continuous(gold), ColumnKind::Continuous(surrogate))
                if surrogate.recorded && (!is_known || are_in_same_units(gold, &surrogate)) =>
            {
                *gold = Scale { bounds: gold.bounds, ..surrogate };
            }
            (ColumnKind::Categorical { shares, .. }, _) if !is_known => {
                *shares = vec![1.0 / shares.len() as f64; shares.len()]
            }
            _ => {}
        }
    }
}

/// The gold fields that get a calibration.
fn pairs(layout: &Layout) -> impl Iterator<Item = &Field> {
    layout.golds().filter(|gold| gold.surrogate().is_some()).take(MOST_PAIRS)
}

/// The number of a pair's cells. A number has the products of its terms. Each category has three counts: the rows in which both
/// columns have it, the gold alone, and the surrogate alone.
fn width(gold: &Field) -> usize {
    if gold.is_number() { triangle(TERMS) } else { 3 * gold.output.len() }
}

/// What a pair's cells are divided by.
fn unit(gold: &Field, layout: &Layout) -> f64 {
    (pairs(layout).count() as f64).sqrt() * if gold.is_number() { LARGEST_SQUARES } else { 2f64.sqrt() }
}

/// Adds a validation row to one pair's cells, and gives `None` for any other row.
fn add_row(
    gold: &Field,
    EnsemblePrediction { evidence, .. }: &EnsemblePrediction,
    out: &mut [f64],
) -> Option<()> {
    let (pair, unit) = (gold.surrogate()?, unit(gold, evidence.layout));
    let (truth, cell) = (
        Some(gold.encode(evidence.row)).filter(|truth| !truth.is_nan())?,
        evidence.example.seen(pair.field)?,
    );
    if let Some(value) = evidence.face_value(gold) {
        let terms = [1.0, cell.into(), evidence.surrogate_residual(gold), f64::from(truth) - value];
        let squares: f64 = terms.iter().map(|term| term * term).sum();
        add_outer(out, &terms, clipping(squares / LARGEST_SQUARES).powi(2) / unit);
        return Some(());
    }
    let (truth, same) = (truth as usize, *pair.gold_category.get(cell as usize)?);
    out[3 * truth + usize::from(same != Some(truth))] += unit.recip();
    same.filter(|&claimed| claimed != truth)
        .into_iter()
        .for_each(|claimed| out[3 * claimed + 2] += unit.recip());
    Some(())
}

/// Writes what one patient, given by their rows, adds to the sum.
fn writer<'a>(ensemble: &'a Ensemble, rows: &'a Rows) -> impl FnMut(&[u32], &mut [f64]) {
    let (layout, mut predictor) = (ensemble.layout(), RowPredictor::new(ensemble));
    move |patient, out| {
        let mut first = 0;
        for gold in pairs(layout) {
            mean_of_rows(patient, &mut out[first..][..width(gold)], |row, out| {
                let case = || Case::without_gold(layout, rows.row(row));
                !gold.is_missing(rows.row(row)) && add_row(gold, &predictor.predict(&case()), out).is_some()
            });
            first += width(gold);
        }
    }
}

/// A number's regression: the coefficients, shrunk as far as the noise is large, and the variance that they leave.
fn line(NoisyTotal { cells, noise }: NoisyTotal) -> Option<([f64; TERMS - 1], f64)> {
    let moments = unpacked(cells, TERMS);
    let (rows, products) = (
        Some(moments[(0, 0)]).filter(|&rows| rows > ENOUGH * noise)?,
        moments.view((0, TERMS - 1), (TERMS - 1, 1)),
    );
    let information: DMatrix<f64> = moments.view((0, 0), (TERMS - 1, TERMS - 1)).into();
    let coefficients =
        map_eigenvalues(information, |eigenvalue| soft_floor(eigenvalue, ENOUGH * noise).recip()) * products;
    let explained = coefficients.dot(&products);
    let share = explained / (explained + (TERMS - 1) as f64 * noise * noise / rows);
    let variance = ((moments[(TERMS - 1, TERMS - 1)] - explained).max(noise) / rows).max(LEAST_VARIANCE);
    Some((std::array::from_fn(|term| share * coefficients[term]), variance))
}

/// For each gold category, its probability where the surrogate has another category, and where it has the same.
fn agreement(NoisyTotal { cells, noise }: NoisyTotal) -> Option<Vec<[f64; 2]>> {
    let categories = cells.as_chunks::<3>().0;
    let rows: f64 = categories.iter().map(|[both, gold, _]| both + gold).sum();
    let probabilities = |counts: &[f64; 3]| {
        let [both, gold, surrogate] = counts.map(|count| soft_floor(count, noise / 2.0));
        let rest = soft_floor(rows - both - gold - surrogate, noise);
        [gold / (gold + rest), both / (both + surrogate)]
    };
    (rows > ENOUGH * noise * (categories.len() as f64).sqrt())
        .then(|| categories.iter().map(probabilities).collect())
}

fn add_calibrations(parameters: &mut Parameters, total: NoisyTotal) {
    let (layout, mut cells) = (parameters.layout(), total.cells.iter());
    for gold in pairs(&layout) {
        let unit = unit(gold, &layout);
        let rescaled = Vec::from_iter(cells.by_ref().take(width(gold)).map(|cell| cell * unit));
        let (sums, basis) =
            (NoisyTotal { cells: &rescaled, noise: total.noise * unit }, parameters.basis(&layout));
        let calibration = match gold.is_number() {
            true => line(sums)
                .map(|(coefficients, variance)| Calibration::of_line(basis, gold, coefficients, variance)),
            false => {
                agreement(sums).map(|probabilities| Calibration::of_agreement(basis, gold, &probabilities))
            }
        };
        parameters.calibrations.extend(calibration);
    }
}

/// A gold column without a correction keeps its surrogate.
pub(crate) fn keep_surrogates(parameters: &mut Parameters) {
    let layout = parameters.layout();
    for gold in layout.golds().filter(|gold| gold.surrogate().is_some()) {
        if parameters.calibration_of(gold.index).is_none() {
            parameters.calibrations.push(Calibration::of_surrogate(parameters.basis(&layout), gold));
        }
    }
}
