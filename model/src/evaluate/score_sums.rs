//! A site's errors on cells that the model is not shown, as sums.

use std::collections::BTreeSet;
use std::f64::consts::TAU;

use super::hidden_cells::{CellHider, LARGEST_ERROR, POOLED_PASSES, baseline, standardised_error};
use super::interval_widths::{Deviations, count_deviation};
use super::subgroup_profiles::{CategoryCounts, count_categories, zero_category_counts};
use crate::calibration::{Calibration, ResidualSums};
use crate::data::{Field, FieldKind, PerField};
use crate::disclosure::{Count, Guarded, Partition, Released, disclosable};
use crate::error::Error;
use crate::impute::{Case, Ensemble, EnsemblePrediction};
use crate::math::random::Seed;
use crate::mixture::MAX_COMPONENTS;
use crate::roles::{BaseLearnerKind, Draft, Parameters};
use crate::settings::Settings;
use crate::site_data::{MOST_HELD_OUT, Split};
use crate::stage::{Phase, Request, Responder};
use crate::sums::{Sum, add_up, sum};

/// The shares of draws that might come from the network's bins.
pub(super) const BIN_SHARES: [f64; 4] = [0.25, 0.5, 0.75, 1.0];
/// No cell counts for more than this ratio of likelihoods.
const LARGEST_RATIO: f64 = 50.0;

/// For each of the [`BIN_SHARES`], the log-likelihood gained over a Gaussian.
pub(super) type BinGains = [f64; BIN_SHARES.len()];

/// Asks for the [`ScoreSums`] of the draft.
#[derive(Clone, Default)]
pub(crate) struct ScoreRequest;

sum! {
    /// The sums for the least-squares weight of the network against a field's other base learner. Here d is the network's
    /// prediction less the other's, and e is the other's error.
    #[derive(Default)]
    pub(super) struct StackingSums {
        /// Σ d·e
        pub(super) agreement: f64,
        /// Σ d·d
        pub(super) difference: f64,
        /// Σ (d·e)²
        pub(super) agreement_squares: f64,
    }
}

sum! {
    /// One field's standardised errors.
    #[derive(Default)]
    pub(super) struct ErrorSums {
        pub(super) cells: f64,
        /// The total of the cells' secret weights, which all the other sums have.
        pub(super) weight: f64,
        pub(super) error: f64,
        pub(super) baseline: f64,
        /// The sum of the squares of the weighted (baseline − error), for the standard error of the gain.
        pub(super) gain_squares: f64,
        /// One histogram for each half of the rows.
        pub(super) deviations: [Deviations; 2],
    }
}

disclosable! {
    pub(super) struct FieldSums {
        pub(super) errors: Guarded<ErrorSums>,
        /// These and the bins' gains come from held-out rows alone.
        pub(super) stacking: Guarded<StackingSums>,
        pub(super) bin_gains: Guarded<BinGains>,
        /// A gold number's squared residuals, in each component of the mixture.
        pub(super) residuals: Partition<ResidualSums>,
    }
}

disclosable! {
    pub(super) struct ScoreSums {
        pub(super) fields: PerField<FieldSums>,
        /// For each subgroup, the rows that take each branch at each depth.
        pub(super) routes: Vec<Vec<Vec<Count>>>,
        pub(super) categories: CategoryCounts,
    }
}

/// A bound on any number in a site's answer, in a study with so many `rows`.
pub(crate) fn largest_score_sum(rows: f64) -> f64 {
    LARGEST_ERROR * rows.min(MOST_HELD_OUT * POOLED_PASSES as f64)
}

/// A patient's leverage in one field's sums.
#[derive(Clone, Copy)]
struct Leverage {
    in_errors: f64,
    in_stacking: f64,
}

/// Whether a field is scored on all validation rows. A calibration can predict a row as if it had not seen it, but the network cannot.
fn is_scored_on_all_rows(ensemble: &Ensemble, field: &Field) -> bool {
    field.is_gold() && ensemble.parameters().stacking.weights[field.index].network() == 0.0
}

/// One over the number of patients who have each field, among those that it is scored on.
fn leverages(ensemble: &Ensemble, split: Split, held_out: &[u32], validated: &[u32]) -> PerField<Leverage> {
    let leverage = |field: &Field| {
        let among = |rows: &[u32]| {
            (rows.iter().filter(|&&row| !field.trusted(split.row(row)).is_nan()).count() as f64).recip()
        };
        let in_stacking = among(held_out);
        Leverage {
            in_errors: if is_scored_on_all_rows(ensemble, field) { among(validated) } else { in_stacking },
            in_stacking,
        }
    };
    ensemble.layout().fields.iter().map(leverage).collect()
}

impl Leverage {
    /// The secret weights of a `row`'s patient in a `field`'s errors, and in its sums of held-out rows.
    fn weights(self, split: Split, field: &Field, row: u32) -> [f64; 2] {
        let weights = split.weights.freshened(Seed(field.column.0 as u64));
        let weight = |leverage: f64| weights.of(split.rows().patients.of(row), leverage);
        let in_errors = weight(self.in_errors);
        [in_errors, if self.in_stacking == self.in_errors { in_errors } else { weight(self.in_stacking) }]
    }
}

impl Request for ScoreRequest {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Evaluation)
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        let (ensemble, split) = (&Ensemble::from(draft.prepare()?), site.split);
        let (zero, hider) =
            (ScoreSums::zero(&draft.parameters), CellHider::pooled(ensemble.layout(), &draft.origin.ties));
        let (held_out, validated) =
            (Vec::from_iter(split.held_out.one_each(|_| true)), split.validation_rows(ensemble.layout()));
        let leverages = leverages(ensemble, split, &held_out, &validated);
        let mut total = add_up(&held_out, &zero, |rows, sums| {
            sums.add_hidden_cells(ensemble, &hider, split, rows, &leverages);
            sums.add_routes(ensemble, split, rows);
        });
        let held_out = split.held_out.indices.iter().copied().collect();
        total.add(&add_up(&validated, &zero, |rows, sums| {
            sums.add_gold_cells(ensemble, split, rows, &held_out, &leverages)
        }));
        Ok(site.release(ScoreSums { categories: count_categories(ensemble, split), ..total }))
    }
}

impl ScoreSums {
    pub(super) fn zero(parameters: &Parameters) -> Self {
        let (hyperparameters, layout) = (&parameters.hyperparameters, parameters.layout());
        let field = |field: &Field| FieldSums {
            errors: Guarded::default(),
            stacking: Guarded::default(),
            bin_gains: Guarded::default(),
            residuals: parameters
                .calibration_of(field.index)
                .map_or(Partition::empty(0), Calibration::zero_residuals),
        };
        let routes = vec![vec![Count::default(); hyperparameters.branches]; hyperparameters.depth];
        Self {
            fields: layout.fields.iter().map(field).collect(),
            routes: vec![routes; MAX_COMPONENTS],
            categories: zero_category_counts(parameters, &layout),
        }
    }

    fn add_hidden_cells(
        &mut self,
        ensemble: &Ensemble,
        hider: &CellHider,
        split: Split,
        rows: &[u32],
        leverages: &PerField<Leverage>,
    ) {
        let cases = |(done, &row): (usize, &u32)| {
            let seed = split.seed.named("score").at(row.into());
            hider.cases(split.row(row), seed).map(move |case| ((done % 2, row), case))
        };
        let (origins, cases): (Vec<(usize, u32)>, Vec<Case>) =
            rows.iter().enumerate().flat_map(cases).unzip();
        let mut origins = origins.into_iter();
        ensemble.predict(cases.into_iter(), |prediction| {
            let Some((half, row)) = origins.next() else { return };
            for field in prediction.targets.iter().map(|&target| &ensemble.layout().fields[target]) {
                if let Some(cell) = CellSums::of(ensemble, prediction, field, half) {
                    self.fields[field.index].add_patient(
                        field,
                        cell,
                        leverages[field.index].weights(split, field, row),
                        true,
                    );
                }
            }
        });
    }

    fn add_routes(&mut self, ensemble: &Ensemble, split: Split, rows: &[u32]) {
        if ensemble.parameters().components.is_empty() {
            return;
        }
        ensemble.predict(
            rows.iter().map(|&row| Case::whole(ensemble.layout(), split.row(row))),
            |prediction| {
                let depths = self.routes[prediction.subgroup].iter_mut();
                depths.zip(prediction.path()).for_each(|(branches, &taken)| branches[taken].add_one());
            },
        );
    }

    fn add_gold_cells(
        &mut self,
        ensemble: &Ensemble,
        split: Split,
        rows: &[u32],
        held_out: &BTreeSet<u32>,
        leverages: &PerField<Leverage>,
    ) {
        let (layout, mut numbered) = (ensemble.layout(), rows.iter().enumerate());
        ensemble.predict(rows.iter().map(|&row| Case::whole(layout, split.row(row))), |prediction| {
            let Some((done, number)) = numbered.next() else { return };
            let (row, is_held_out) = (prediction.evidence.row, held_out.contains(number));
            for gold in layout.golds() {
                let has_surrogate =
                    layout.surrogate_of(gold).is_some_and(|surrogate| !surrogate.trusted(row).is_nan());
                let is_unseen = is_held_out || is_scored_on_all_rows(ensemble, gold);
                if has_surrogate
                    && is_unseen
                    && let Some(cell) = CellSums::of(ensemble, prediction, gold, done % 2)
                {
                    let (sums, weights) =
                        (&mut self.fields[gold.index], leverages[gold.index].weights(split, gold, *number));
                    sums.add_patient(gold, cell, weights, is_held_out);
                    if gold.is_number() {
                        let error = f64::from(gold.trusted(row)) - ensemble.gaussian(prediction, gold).0;
                        let memberships = prediction.evidence.mixture.memberships();
                        ResidualSums::add_patient(
                            &mut sums.residuals,
                            memberships,
                            weights[0],
                            error.powi(2).min(LARGEST_ERROR),
                        );
                    }
                }
            }
        });
    }
}

impl FieldSums {
    fn add_patient(
        &mut self,
        field: &Field,
        CellSums { mut errors, mut stacking, mut bin_gains }: CellSums,
        [in_errors, in_stacking]: [f64; 2],
        is_held_out: bool,
    ) {
        // Wrong categories are only counted, so nobody's error can dominate.
        let size = if field.is_number() { errors.error + errors.baseline } else { 0.0 };
        errors.scale(in_errors);
        errors.gain_squares *= in_errors;
        let ErrorSums { weight, deviations, error, baseline, gain_squares, .. } = errors;
        self.errors.add_counts(&ErrorSums { cells: 1.0, weight, deviations, ..ErrorSums::default() });
        self.errors.add_patient(
            &ErrorSums { error, baseline, gain_squares, ..ErrorSums::default() },
            1.0,
            size,
        );
        if is_held_out {
            let size = stacking.difference;
            stacking.scale(in_stacking);
            bin_gains.scale(in_stacking);
            self.stacking.add_patient(&stacking, 1.0, size);
            self.bin_gains.add_patient(&bin_gains, 1.0, 0.0);
        }
    }
}

/// All that one hidden cell adds to its field's sums.
struct CellSums {
    errors: ErrorSums,
    stacking: StackingSums,
    bin_gains: BinGains,
}

impl CellSums {
    /// There are none if the cell is missing, or an outlier. `half` says which histogram takes the error.
    fn of(ensemble: &Ensemble, prediction: &EnsemblePrediction, field: &Field, half: usize) -> Option<Self> {
        let row = prediction.evidence.row;
        let encoded = Some(f64::from(field.trusted(row))).filter(|encoded| !encoded.is_nan())?;
        let truth = if field.is_number() { row[field.column].into() } else { encoded };
        let simple = baseline(&ensemble.parameters().schema, ensemble.layout(), field, row);
        let [error, baseline] = [ensemble.impute(prediction, field).cell(), simple]
            .map(|imputed| standardised_error(field, imputed, truth));
        let gain_squares = (baseline - error).powi(2).min(LARGEST_ERROR);
        let mut errors = ErrorSums { weight: 1.0, error, baseline, gain_squares, ..ErrorSums::default() };
        let mut bin_gains = BinGains::default();
        if let FieldKind::Continuous(scale) = &field.kind {
            let (mean, variance) = ensemble.gaussian(prediction, field);
            count_deviation(&mut errors.deviations[half], (encoded - mean).abs() / variance.sqrt());
            if let Some(binned) = prediction.binned(field) {
                let gaussian = (-0.5 * (encoded - mean).powi(2) / variance).exp() / (TAU * variance).sqrt();
                // A recorded value stands for all that round to it. The bins' density at the value itself would miss the lumps that rounding makes.
                let half_step = scale.standardise(truth + 0.5 * 0.1f64.powi(scale.decimals.into())) - encoded;
                let ratio = binned.density_near(encoded, half_step) / gaussian.max(1e-30);
                let ratio = ratio.clamp(LARGEST_RATIO.recip(), LARGEST_RATIO);
                bin_gains = BIN_SHARES.map(|share| (1.0 - share + share * ratio).ln());
            }
        }
        Some(Self { errors, stacking: StackingSums::of(prediction, field, encoded), bin_gains })
    }
}

impl StackingSums {
    fn of(prediction: &EnsemblePrediction, field: &Field, encoded: f64) -> Self {
        let network = prediction.of(BaseLearnerKind::Network, field).means(field);
        let both = network.iter().zip(prediction.of_specialist(field).means(field));
        let (mut agreement, mut difference) = (0.0, 0.0);
        for (category, (network, other)) in both.enumerate() {
            let target = if field.is_number() { encoded } else { f64::from(category == encoded as usize) };
            agreement += (network - other) * (target - other);
            difference += (network - other).powi(2);
        }
        let bounded = |term: f64| term.clamp(-LARGEST_ERROR, LARGEST_ERROR);
        Self {
            agreement: bounded(agreement),
            difference: bounded(difference),
            agreement_squares: bounded(agreement * agreement),
        }
    }
}
