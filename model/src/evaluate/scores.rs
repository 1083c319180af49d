//! Scoring the stacked model: its errors, the widths of its intervals, how it draws numbers, and its subgroups.

use super::hidden_cells::Figures;
use super::interval_widths::{Deviations, added, covered_out_of_sample, half_width};
use super::score_sums::{BIN_SHARES, BinGains, ErrorSums, ScoreRequest, ScoreSums};
use super::stacking::NOT_MEASURED;
use super::subgroup_profiles::profile;
use crate::data::Schema;
use crate::data::{Field, FieldKind};
use crate::error::Error;
use crate::math::{Z90, likeliest};
use crate::results::{Accuracy, Correction};
use crate::roles::Draft;
use crate::stage::{Flow, Phase, Stage, Study};
use crate::sums::Sum;

/// A gold column seems a second reading if, in so many rows, its mean is within so many standard deviations of its surrogate's, the
/// ratio of their spreads is in this range, and their mean squared difference is over this share of its variance.
const FEWEST_TO_COMPARE: u64 = 100;
const SAME_MEAN: f64 = 0.25;
const SAME_SPREAD: std::ops::Range<f64> = 0.9..1.08;
const WIDE_DIFFERENCE: f64 = 0.4;

/// The log-likelihood by which the network's bins must beat a Gaussian before any draw comes from them.
const BINS_PROVEN: f64 = 3.0;

#[derive(Clone, Default)]
pub(crate) struct Scoring;

/// Only the bins keep spikes whole, so they get the largest share of the draws that is not shown to be worse than the best.
fn bin_share(gains: &BinGains) -> f64 {
    let best = gains[likeliest(gains)];
    let largest = gains.iter().rposition(|&gain| best > BINS_PROVEN && gain > best - BINS_PROVEN);
    largest.map_or(0.0, |place| BIN_SHARES[place])
}

/// `all_columns` holds the deviations of all numbers, in each half of the rows.
fn accuracy(column: String, field: &Field, sums: &ErrorSums, all_columns: &[Deviations; 2]) -> Accuracy {
    let (to_mean_in_units, coverage) = match &field.kind {
        FieldKind::Continuous(scale) => {
            let covered = covered_out_of_sample(&sums.deviations, all_columns);
            (scale.unit().powi(2) / sums.weight, Some(covered / sums.weight))
        }
        FieldKind::Categorical => (1.0 / sums.weight, None),
    };
    Accuracy {
        column,
        cells: sums.cells.round() as u64,
        error: sums.error * to_mean_in_units,
        baseline: sums.baseline * to_mean_in_units,
        alone: None,
        coverage,
    }
}

/// Whether a gold column has the mean and the spread of its surrogate, and yet differs widely from it. A surrogate with that much error
/// would vary more than the truth. The `accuracy` is the gold column's.
fn seems_a_second_reading(schema: &Schema, accuracy: &Accuracy) -> bool {
    let scales = schema.find(&accuracy.column).and_then(|gold| {
        schema.columns[gold].scale().zip(schema.columns[schema.surrogate_of(gold)?].scale())
    });
    scales.is_some_and(|(gold, surrogate)| {
        accuracy.cells >= FEWEST_TO_COMPARE
            && (gold.mean - surrogate.mean).abs() < SAME_MEAN * gold.unit()
            && SAME_SPREAD.contains(&(surrogate.unit() / gold.unit()))
            && accuracy.baseline > WIDE_DIFFERENCE * gold.unit().powi(2)
    })
}

impl Stage for Scoring {
    type Model = Draft;
    type Request = ScoreRequest;

    fn phase(&self) -> Phase {
        Phase::Evaluation
    }

    fn request(&self, _: &Draft, _: &Study) -> ScoreRequest {
        ScoreRequest
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        ScoreSums::zero(&draft.parameters).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, study: &mut Study) -> Result<Flow, Error> {
        let (parameters, evaluation) = (&mut draft.parameters, &mut study.evaluation);
        let (layout, sums) = (parameters.layout(), ScoreSums::zero(parameters).read(total));
        let errors = || sums.fields.iter().map(|field| &field.errors);
        let all_columns = [0, 1].map(|half| added(errors().map(|errors| &errors.deviations[half])));
        for (scale, errors) in parameters.stacking.interval_scales.iter_mut().zip(errors()) {
            *scale = half_width(&added(&errors.deviations), &added(&all_columns)) / Z90;
        }
        let numbers = sums.fields.iter().take(layout.continuous);
        parameters.stacking.bin_shares = numbers.map(|field| bin_share(&field.bin_gains)).collect();

        let mut figures = Figures::default();
        for (field, errors) in layout.fields.iter().zip(errors()) {
            let column = parameters.schema.columns[field.column].name.clone();
            if errors.cells < 0.5 {
                evaluation.withheld.push(column);
                continue;
            }
            let accuracy = accuracy(column, field, errors, &all_columns);
            figures.add(
                (&parameters.schema, &layout),
                field,
                accuracy,
                parameters.keeps_surrogate(field.index),
            );
        }
        for Accuracy { column, cells, .. } in figures.pairs.iter().map(|pair| &pair.accuracy) {
            if *cells < Accuracy::FEW_CELLS {
                evaluation.warn(&format!("The correction of {column:?} was checked on too few rows to tell how good it is ({cells}); validate more rows."));
            }
        }
        for Correction { surrogate, accuracy, .. } in &figures.pairs {
            if seems_a_second_reading(&parameters.schema, accuracy) {
                evaluation.warn(&format!(
                    "{:?} varies as much as its surrogate {surrogate:?}, and they differ widely, as two readings of one kind do. If it is a second reading and not the true value, nothing is corrected; list both under [replicates] instead.",
                    accuracy.column
                ));
            }
        }
        (evaluation.columns, evaluation.pairs) = (figures.columns, figures.pairs);

        let subgroups = sums.routes.iter().enumerate();
        evaluation.subgroups = subgroups
            .filter_map(|(number, routes)| profile(parameters, &layout, number, routes, &sums.categories))
            .collect();
        Ok(Flow::Done)
    }

    fn give_up(&mut self, _: &mut Draft) -> Option<&'static str> {
        Some(NOT_MEASURED)
    }
}
