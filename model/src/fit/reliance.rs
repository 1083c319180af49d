//! How far a site relies on a private study's model, from both models' guesses at cells that neither has been fitted to.

use super::error_sums::{cell_error, simple_guess};
use super::shaping::own_ties;
use super::{Accuracy, Correction};
use crate::data::{Field, FieldKind, Layout, Panels, PerField, Rows, Subset};
use crate::impute::{Case, EnsemblePrediction, Guide, LEADING, Model, Prepared, Reliance};
use crate::math::Z90;
use crate::math::random::Seed;

/// A row's cells are hidden in at most so many turns.
const PASSES: usize = 8;
/// This bounds time and memory.
const MOST_CELLS: usize = 1_000_000;
/// The prior of the share that all fields of a type have in common: its mean and variance. Then a field's variance about that.
const COMMON: (f64, f64) = (0.3, 0.25);
const SCATTER: f64 = 0.04;
/// With so few values, a site's own model knows a column hardly at all.
const FEW_VALUES: f64 = 10.0;
/// A level is discounted by so many times its own sampling variance.
const PRICE_OF_A_LEVEL: f64 = 2.0;

/// One hidden cell. It has no `Debug`, so that no value can reach a log.
struct Trial {
    cell: f64,
    /// The cell, and the site's own and the shared model's prediction: a number in its [units](crate::data::Scale::unit), or each label's chance.
    truth: Vec<f64>,
    means: [Vec<f64>; 2],
    /// A number's, on the scale of the site's final model.
    gaussians: [(f64, f64); 2],
    /// The site's own guess, and the simple alternative.
    guesses: [f64; 2],
}

pub(super) struct Trials<'m> {
    model: &'m Model,
    layout: Layout,
    fields: PerField<Vec<Trial>>,
}

/// The posterior mean of what estimates scatter about, from each with its variance.
fn pooled(all: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (sum, total) = all
        .fold((0.0, 0.0), |(sum, total), (own, variance)| (sum + own / variance, total + variance.recip()));
    (sum / total).clamp(0.0, 1.0)
}

/// How far a number lies above the shared model's guesses, less what chance would give.
fn level(trials: &[Trial]) -> f64 {
    let errors = trials.iter().map(|Trial { truth, means: [_, shared], .. }| truth[0] - shared[0]);
    let count = trials.len().max(1) as f64;
    let mean = errors.clone().sum::<f64>() / count;
    let squares = errors.map(|own| own * own).sum::<f64>() / count;
    mean * (1.0 - PRICE_OF_A_LEVEL * squares / count / (mean * mean + f64::EPSILON)).max(0.0)
}

/// The share by least squares, and its variance. `None` where the models agree.
fn share(trials: &[Trial], level: f64) -> Option<(f64, f64)> {
    let products = |Trial { truth, means: [own, shared], .. }: &Trial| {
        let each = truth
            .iter()
            .zip(own)
            .zip(shared)
            .map(|((truth, own), shared)| (truth - own, shared + level - own));
        each.fold((0.0, 0.0), |(agreement, size), (error, change)| {
            (agreement + error * change, size + change * change)
        })
    };
    let (agreement, size) = trials.iter().map(products).fold((0.0, 0.0), |(a, b), (c, d)| (a + c, b + d));
    let noise: f64 = trials.iter().map(products).map(|own| (own.0 - agreement / size * own.1).powi(2)).sum();
    // A few residuals understate the noise.
    (size > 1e-9).then(|| (agreement / size, noise / (size * size) + (trials.len() as f64).powi(-2)))
}

impl<'m> Trials<'m> {
    /// For the site's final `model`.
    pub(super) fn new(model: &'m Model) -> Self {
        let layout = Layout::new(&model.schema);
        Self { fields: layout.fields.iter().map(|_| Vec::new()).collect(), model, layout }
    }

    fn add_cell(&mut self, prepared: &Prepared, ensemble: &EnsemblePrediction, field: &Field) -> Option<()> {
        // The same column in the site's final model, whose scale is not this fold's.
        let last = self.layout.fields.iter().find(|own| own.column == field.column)?;
        let (row, both) = (ensemble.evidence.row, ensemble.guided?);
        let cell = (!last.trusted(row).is_nan()).then_some(f64::from(row[field.column]))?;
        let guesses = [
            prepared.guess(ensemble, field).cell(),
            simple_guess(prepared.model, prepared.layout(), field, row),
        ];
        let (truth, means, gaussians) = match (&last.kind, &field.kind) {
            (FieldKind::Number(scale), FieldKind::Number(from)) => (
                vec![cell / scale.unit()],
                prepared.both_guesses(ensemble, field)?.map(|own| vec![own / scale.unit()]),
                [prepared.gaussian(ensemble, field), both[1].gaussian(field)]
                    .map(|own| scale.converted(from, own)),
            ),
            _ => (
                (0..last.output.len()).map(|label| f64::from(label == cell as usize)).collect(),
                both.each_ref().map(|own| own.means(field).to_vec()),
                Default::default(),
            ),
        };
        self.fields[last.index].push(Trial { cell, truth, means, gaussians, guesses });
        Some(())
    }

    /// Hides the cells of `rows` from a guided model that was fitted without them.
    pub(super) fn add(&mut self, prepared: &Prepared, rows: &Rows, seed: Seed) {
        let layout = prepared.layout();
        let indices = Vec::from_iter(0..rows.len().min(MOST_CELLS / layout.outputs) as u32);
        let panels = Panels::new(layout, &own_ties(Subset { rows, indices: &indices }));
        let cases = |&index: &u32| {
            let (row, mut random) = (rows.row(index), seed.at(index.into()).stream());
            let is_validated = |gold: &&Field| {
                layout.surrogate_of(gold).is_some_and(|own| !own.is_gap(row)) && !gold.is_gap(row)
            };
            let golds = Case {
                targets: layout.golds().filter(is_validated).map(|gold| gold.index).collect(),
                ..prepared.without_gold(row)
            };
            let hidden = panels
                .hidings(layout, row, PASSES, &mut random)
                .into_iter()
                .map(move |own| prepared.hiding(row, own));
            hidden.chain([golds]).filter(|case| !case.targets.is_empty())
        };
        prepared.predict(indices.iter().flat_map(cases), |ensemble| {
            let exact = ensemble.targets.iter().map(|&target| &layout.fields[target]);
            exact.for_each(|field| _ = self.add_cell(prepared, ensemble, field));
        });
    }

    /// Each field's is drawn towards that of all fields of its type, and towards one where the site's `rows` hardly have it.
    pub(super) fn reliances(&self, guide: &Guide, rows: &Rows) -> PerField<Reliance> {
        let level = |field: &Field| if field.is_number() { level(&self.fields[field.index]) } else { 0.0 };
        let estimate = |field: &Field| {
            guide.counterparts[field.index].and_then(|_| share(&self.fields[field.index], level(field)))
        };
        let [numbers, labels] = [self.layout.numbers(), self.layout.labels()].map(|fields| {
            let each =
                fields.iter().filter_map(estimate).map(|(share, variance)| (share, variance + SCATTER));
            pooled(each.chain([COMMON]))
        });
        let reliance = |field: &Field| {
            let values = rows.each().filter(|row| !field.is_gap(row)).count() as f64;
            let (common, ignorance) =
                (if field.is_number() { numbers } else { labels }, (-values / FEW_VALUES).exp());
            let share = pooled(estimate(field).into_iter().chain([(common, SCATTER)]));
            let own = Reliance { share: 1.0 - (1.0 - ignorance) * (1.0 - share), level: level(field) };
            guide.counterparts[field.index].map_or(Reliance::default(), |_| own)
        };
        self.layout.fields.iter().map(reliance).collect()
    }

    fn accuracy(&self, field: &Field, reliance: Reliance) -> Option<Accuracy> {
        let trials = Some(&self.fields[field.index]).filter(|own| !own.is_empty())?;
        let mut sums = [0.0; 4];
        for Trial { cell, means: [own, shared], gaussians, guesses: [alone, simple], .. } in trials {
            let (guess, is_inside) = match &field.kind {
                FieldKind::Number(scale) => {
                    let mut mean = [gaussians[0].0];
                    let variance = reliance.mix(&mut mean, &[gaussians[1].0], gaussians.map(|own| own.1));
                    let guess = if reliance.share > 0.0 {
                        reliance.guess(scale, [*alone, shared[0] * scale.unit()])
                    } else {
                        *alone
                    };
                    (guess, (scale.standardise(*cell) - mean[0]).abs() <= Z90 * variance.sqrt())
                }
                FieldKind::Label if field.is_gold() && reliance.share <= LEADING => (*alone, false),
                FieldKind::Label => {
                    let mut chances = own.clone();
                    reliance.mix(&mut chances, shared, [0.0; 2]);
                    (field.best_label(&chances) as f64, false)
                }
            };
            let [error, alone, baseline] = [guess, *alone, *simple].map(|own| cell_error(field, own, *cell));
            sums.iter_mut()
                .zip([error, alone, baseline, is_inside.into()])
                .for_each(|(sum, own)| *sum += own / trials.len() as f64);
        }
        let ([error, alone, baseline, coverage], column) =
            (sums, self.model.schema.columns[field.column].name.clone());
        Some(Accuracy {
            column,
            cells: trials.len() as u64,
            error,
            baseline,
            alone: Some(alone),
            coverage: field.is_number().then_some(coverage),
        })
    }

    /// The errors that these `reliances` leave.
    pub(super) fn figures(&self, reliances: &PerField<Reliance>) -> (Vec<Accuracy>, Vec<Correction>) {
        let (mut columns, mut pairs) = (Vec::new(), Vec::new());
        for (field, &reliance) in self.layout.fields.iter().zip(reliances) {
            let Some(accuracy) = self.accuracy(field, reliance) else { continue };
            match self
                .layout
                .surrogate_of(field)
                .map(|own| self.model.schema.columns[own.column].name.clone())
            {
                Some(surrogate) => pairs.push(Correction {
                    surrogate,
                    keeps_surrogate: accuracy.error == accuracy.baseline,
                    accuracy,
                }),
                None => columns.push(accuracy),
            }
        }
        (columns, pairs)
    }
}
