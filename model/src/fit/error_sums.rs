//! A site's errors on cells that the model is not shown, as sums.

use std::collections::BTreeSet;
use std::f64::consts::TAU;

use super::describing::{LabelCounts, count_labels, no_counts};
use super::local::Local;
use super::table::MOST_HELD_OUT;
use crate::calibration::{Calibration, Residuals};
use crate::data::{Field, FieldKind, Layout, Panels, PerField, Row};
use crate::impute::{Case, EnsemblePrediction, Guess, Model, Prepared};
use crate::math::likeliest;
use crate::mixture::MAX_COMPONENTS;
use crate::sums::{Count, Guarded, Partition, Sum, add_up, disclosable, sum};

/// A row's cells are hidden in at most so many turns.
const PASSES: usize = 16;
/// One wild cell must not overflow a sum.
const LARGEST_ERROR: f64 = 1e3;
pub(super) const DEVIATION_BINS: usize = 32;
/// The width of a bin of standardised errors.
pub(super) const DEVIATION_STEP: f64 = 0.125;

/// The shares of draws that might come from the network's bins.
pub(super) const SHAPE_SHARES: [f64; 4] = [0.25, 0.5, 0.75, 1.0];
/// No cell counts for more than this ratio of likelihoods.
const LARGEST_RATIO: f64 = 50.0;

/// For each of those shares, the log-likelihood gained over a Gaussian.
type ShapeGains = [f64; SHAPE_SHARES.len()];

/// Counts of errors, by their size in predicted standard deviations.
pub(super) type Deviations = [f64; DEVIATION_BINS];

sum! {
    /// With d the network's prediction less the base learner's, and e the base learner's error.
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
    /// For one field.
    #[derive(Default)]
    pub(super) struct ErrorSums {
        pub(super) cells: f64,
        pub(super) error: f64,
        pub(super) baseline: f64,
        /// The sum of (baseline − error)², for the standard error of the gain.
        pub(super) gain_squares: f64,
        /// Apart for two halves of the rows.
        pub(super) deviations: [Deviations; 2],
    }
}

disclosable! {
    pub(super) struct FieldScores {
        pub(super) errors: Guarded<ErrorSums>,
        /// From held-out rows alone.
        pub(super) stacking: Guarded<StackingSums>,
        pub(super) shapes: Guarded<ShapeGains>,
        /// For gold alone.
        pub(super) components: Partition<Residuals>,
    }
}

disclosable! {
    pub(super) struct Scores {
        pub(super) fields: PerField<FieldScores>,
        /// The rows of each subgroup that take, at each depth, each branch.
        pub(super) routes: Vec<Vec<Vec<Count>>>,
        pub(super) labels: LabelCounts,
    }
}

/// All that one patient adds to one field.
#[derive(Clone, Default)]
struct Patient {
    errors: ErrorSums,
    stacking: StackingSums,
    shapes: ShapeGains,
}

impl FieldScores {
    fn add_patient(
        &mut self,
        field: &Field,
        Patient { errors, stacking, shapes }: &Patient,
        is_held_out: bool,
    ) {
        if errors.cells == 0.0 {
            return;
        }
        // Wrong labels are only counted, so nobody's can dominate.
        let &ErrorSums { cells, deviations, error, baseline, gain_squares } = errors;
        self.errors.add_counts(&ErrorSums { cells, deviations, ..ErrorSums::default() });
        self.errors.add_patient(
            &ErrorSums { error, baseline, gain_squares, ..ErrorSums::default() },
            1.0,
            if field.is_number() { errors.error + errors.baseline } else { 0.0 },
        );
        if is_held_out {
            self.stacking.add_patient(stacking, 1.0, stacking.difference);
            self.shapes.add_patient(shapes, 1.0, 0.0);
        }
    }
}

pub(super) fn largest_sum(rows: f64) -> f64 {
    LARGEST_ERROR * rows.min(MOST_HELD_OUT * PASSES as f64)
}

impl Scores {
    pub(super) fn zero(model: &Model) -> Self {
        let (hyper, layout) = (&model.hyperparameters, Layout::new(&model.schema));
        let field = |field: &Field| FieldScores {
            errors: Guarded::default(),
            stacking: Guarded::default(),
            shapes: Guarded::default(),
            components: model
                .calibration_of(field.index)
                .map_or(Partition::empty(0), Calibration::zero_residuals),
        };
        Self {
            fields: layout.fields.iter().map(field).collect(),
            routes: vec![vec![vec![Count::default(); hyper.branches]; hyper.depth]; MAX_COMPONENTS],
            labels: no_counts(model, &layout),
        }
    }

    pub(super) fn of(prepared: &Prepared, local: Local) -> Self {
        let zero = Self::zero(prepared.model);
        let mut total = add_up(&Vec::from_iter(local.held_out.one_each(|_| true)), &zero, |rows, scores| {
            scores.add_hidden_cells(prepared, local, rows);
            scores.add_routes(prepared, local, rows);
        });
        let held_out = local.held_out.indices.iter().copied().collect();
        total.add(&add_up(&local.validation_rows(prepared.layout()), &zero, |rows, scores| {
            scores.add_golds(prepared, local, rows, &held_out)
        }));
        Self { labels: count_labels(prepared, local), ..total }
    }

    fn add_hidden_cells(&mut self, prepared: &Prepared, local: Local, rows: &[u32]) {
        let (layout, panels) = (prepared.layout(), Panels::new(prepared.layout(), &prepared.model.ties));
        let cases = |(done, &row): (usize, &u32)| {
            let mut random = local.seed.named("score").at(row.into()).stream();
            let hidings = panels.hidings(layout, local.row(row), PASSES, &mut random);
            hidings.into_iter().map(move |hiding| (done % 2, prepared.hiding(local.row(row), hiding)))
        };
        let (halves, cases): (Vec<usize>, Vec<Case>) = rows.iter().enumerate().flat_map(cases).unzip();
        let mut halves = halves.into_iter();
        prepared.predict(cases.into_iter(), |ensemble| {
            let half = halves.next().unwrap_or(0);
            for field in ensemble.targets.iter().map(|&target| &layout.fields[target]) {
                let mut own = Patient::default();
                own.add_cell(prepared, ensemble, field, half);
                self.fields[field.index].add_patient(field, &own, true);
            }
        });
    }

    fn add_routes(&mut self, prepared: &Prepared, local: Local, rows: &[u32]) {
        if prepared.mixture.is_empty() {
            return;
        }
        prepared.predict(rows.iter().map(|&row| prepared.case(local.row(row))), |ensemble| {
            let depths = self.routes[ensemble.subgroup].iter_mut();
            depths.zip(ensemble.path).for_each(|(branches, &taken)| branches[taken].add_one());
        });
    }

    /// A calibration can predict a row as if it had not seen it, so all validation rows can judge it.
    fn add_golds(&mut self, prepared: &Prepared, local: Local, rows: &[u32], held_out: &BTreeSet<u32>) {
        let (layout, mut numbered) = (prepared.layout(), rows.iter().enumerate());
        prepared.predict(rows.iter().map(|&row| prepared.case(local.row(row))), |ensemble| {
            let Some((done, row)) = numbered.next() else { return };
            let is_held_out = held_out.contains(row);
            for gold in layout.golds() {
                let is_measured =
                    layout.surrogate_of(gold).is_some_and(|own| !own.trusted(ensemble.evidence.row).is_nan());
                if is_measured && (is_held_out || prepared.model.stacking_weights[gold.index] == 0.0) {
                    let (scores, mut own) = (&mut self.fields[gold.index], Patient::default());
                    own.add_cell(prepared, ensemble, gold, done % 2);
                    scores.add_patient(gold, &own, is_held_out);
                    if gold.is_number() && own.errors.cells > 0.0 {
                        let error = f64::from(gold.trusted(ensemble.evidence.row))
                            - prepared.gaussian(ensemble, gold).0;
                        let weights = ensemble.evidence.mixture.memberships();
                        Residuals::add_patient(
                            &mut scores.components,
                            weights,
                            error.powi(2).min(LARGEST_ERROR),
                        );
                    }
                }
            }
        });
    }
}

/// What a guess is compared with: gold's surrogate, or else the column's mean or commonest label. It is NaN where
/// gold has no such label.
pub(super) fn simple_guess(model: &Model, layout: &Layout, field: &Field, row: &Row) -> f64 {
    let surrogate = field.surrogate().map(|own| (own, row[layout.fields[own.field].column]));
    match (&field.kind, surrogate) {
        (FieldKind::Number(scale), None) => scale.mean,
        (FieldKind::Number(_), Some((_, cell))) => cell.into(),
        (FieldKind::Label, None) => likeliest(model.schema.columns[field.column].shares()) as f64,
        (FieldKind::Label, Some((own, cell))) => {
            own.same_label.get(cell as usize).copied().flatten().map_or(f64::NAN, |label| label as f64)
        }
    }
}

/// The squared error of a `guess` in its column's units, within a bound; or whether its label is wrong.
pub(super) fn cell_error(field: &Field, guess: f64, truth: f64) -> f64 {
    match &field.kind {
        FieldKind::Number(scale) => (guess - truth).powi(2).min(LARGEST_ERROR * scale.unit().powi(2)),
        FieldKind::Label => f64::from(guess != truth),
    }
}

impl Patient {
    fn add_cell(&mut self, prepared: &Prepared, ensemble: &EnsemblePrediction, field: &Field, half: usize) {
        let (layout, row) = (prepared.layout(), ensemble.evidence.row);
        let truth = f64::from(field.trusted(row));
        if truth.is_nan() {
            return;
        }
        let simple = simple_guess(prepared.model, layout, field, row);
        let (error, baseline) = match (prepared.guess(ensemble, field), &field.kind) {
            (Guess::Number { value, .. }, FieldKind::Number(scale)) => {
                let (mean, variance) = prepared.gaussian(ensemble, field);
                let deviation = (truth - mean).abs() / variance.sqrt() / DEVIATION_STEP;
                self.errors.deviations[half][(deviation as usize).min(DEVIATION_BINS - 1)] += 1.0;
                if let Some(shaped) = ensemble.shaped(field) {
                    let gaussian = (-0.5 * (truth - mean).powi(2) / variance).exp() / (TAU * variance).sqrt();
                    let ratio = shaped.density(truth as f32) / gaussian.max(1e-30);
                    let ratio = ratio.clamp(LARGEST_RATIO.recip(), LARGEST_RATIO);
                    self.shapes = SHAPE_SHARES.map(|share| (1.0 - share + share * ratio).ln());
                }
                let error = |guess: f64| {
                    ((guess - f64::from(row[field.column])) / scale.unit()).powi(2).min(LARGEST_ERROR)
                };
                (error(value), error(simple))
            }
            (Guess::Label { label, .. }, _) => {
                (f64::from(label != truth as usize), f64::from(simple != truth))
            }
            (Guess::Number { .. }, FieldKind::Label) => return,
        };
        self.errors.cells += 1.0;
        self.errors.error += error;
        self.errors.baseline += baseline;
        self.errors.gain_squares += (baseline - error).powi(2).min(LARGEST_ERROR);
        self.stacking.add_cell(ensemble, field, truth);
    }
}

impl StackingSums {
    fn add_cell(&mut self, ensemble: &EnsemblePrediction, field: &Field, truth: f64) {
        let (mut agreement, mut difference) = (0.0, 0.0);
        for (label, (network, base)) in
            ensemble.network.means(field).iter().zip(ensemble.base.means(field)).enumerate()
        {
            let target = if field.is_number() { truth } else { f64::from(label == truth as usize) };
            agreement += (network - base) * (target - base);
            difference += (network - base).powi(2);
        }
        let bounded = |term: f64| term.clamp(-LARGEST_ERROR, LARGEST_ERROR);
        self.agreement += bounded(agreement);
        self.difference += bounded(difference);
        self.agreement_squares += bounded(agreement * agreement);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::{Column, Kind, Pair, Rows, Schema};
    use crate::settings::{Hyperparameters, ModelSettings};

    #[test]
    fn a_surrogate_cell_that_is_no_label_gives_no_simple_guess() {
        let labels = vec!["no".to_owned(), "yes".to_owned()];
        let columns = ["gold", "surrogate"].map(|name| {
            let mut column = Column::categorical(name, labels.clone());
            column.kind = Kind::Categorical { labels: labels.clone(), shares: vec![0.5; 2] };
            column
        });
        let schema = Schema::new(columns.into(), vec![Pair { gold: 0, surrogate: 1 }]).unwrap();
        let layout = Layout::new(&schema);
        let model = Model::blank(schema, Hyperparameters::new(&ModelSettings::default(), 1, 0));
        let rows = Rows::new(2, vec![0.0, 1.0, 0.0, 7.0]);
        let guess = |row| simple_guess(&model, &layout, layout.golds().next().unwrap(), rows.row(row));
        assert!(guess(0) == 1.0 && guess(1).is_nan());
    }
}
