//! The input with its fill (equation 1), the mask m and the target mask m† (equation 2).

use rand::{Rng, RngExt};
use rand_distr::StandardNormal;

use super::linear_fill::{FillScratch, FilledCell, LinearFill};
use crate::data::{Example, Feature, Field, FieldKind, FieldRole, Layout};
use crate::engine::Matrix;
use crate::engine::graph::{Graph, Tensor};
use crate::math::kernels::{exp, vectorised, zip1, zip2};
use crate::math::random::Random;
use crate::settings::{Addition, Hyperparameters, ModelKind};

/// How much a cell that the encoder can see counts in the loss, when others are hidden from it.
pub(crate) const VISIBLE_WEIGHT: f32 = 0.05;
/// The weight of a categorical cell in a network with shapes, where a number counts twice: by its Gaussian,
/// and by its bins.
const CATEGORY_WEIGHT: f32 = 2.0;
/// The dropout rate, in 256ths.
const DROPOUT_RATE: u8 = 25;
/// The logit by which a categorical surrogate's category starts ahead as the gold category.
const SAME_CATEGORY_LOGIT: f32 = 3.0;

/// The parts of a network that decide how its rows are encoded.
#[derive(Clone, Copy)]
pub(super) struct InputEncoding<'n> {
    pub(super) layout: &'n Layout,
    pub(super) hyper: &'n Hyperparameters,
    pub(super) fill: &'n LinearFill,
}

/// Rows as the network takes them. Every matrix is `[features, rows]`.
#[derive(Default)]
pub(crate) struct Minibatch {
    /// x̃: standardised values and one-hot categories. A cell that is not visible has its fill, or zero.
    pub(crate) input: Matrix,
    /// The mask m, less the hidden cells.
    pub(crate) seen: Matrix,
    /// The mask m, which the missingness head predicts.
    pub(crate) recorded: Matrix,
    /// The numbers' ramps, and the gold values that are shown. Like `dropout`, it serves only a network with
    /// shapes.
    pub(crate) details: Matrix,
    /// The dropout factor of each unit of each decision point's branch, which is zero if the unit is dropped.
    pub(crate) dropout: Matrix,
    /// Standardised continuous targets.
    pub(crate) values: Matrix,
    /// The target mask m† of the continuous targets that count by their likelihood.
    pub(crate) judged: Matrix,
    /// The weight of the continuous targets that count by squared error alone, because the encoder sees them.
    pub(crate) visible: Matrix,
    /// One-hot categorical targets, times their weights.
    pub(crate) categories: Matrix,
    /// The one-hot bin of each continuous target, times its weight.
    pub(crate) bins: Matrix,
    /// Added to the output, so that gold is predicted as its surrogate plus a correction, and a number as its fill plus one.
    pub(crate) offset: Matrix,
    /// The logarithm of the unit in which a number's fill is corrected: the fill's own standard deviation.
    pub(crate) scale: Matrix,
    /// ε of equation 8, for each draw of each pattern set of each row; zero when the posterior mean is
    /// decoded. For `not-miwae`, the noise of the continuous inputs follows that of the latent.
    pub(crate) normal: Matrix,
    /// For `psmvae`, each pattern set one-hot, for every row.
    pub(crate) sets: Matrix,
    /// Gumbel noise for each decision point's branches; zero after training.
    pub(crate) gumbel: Matrix,
    /// The gradient of the routing's negative entropy, for each decision point's branches.
    pub(crate) entropy_gradient: Matrix,
    /// The visible numbers, with NaN for the others.
    shown: Matrix,
    /// What one number counts for in each row's bins.
    bin_weights: Vec<f32>,
    /// Random bytes for the dropout.
    bytes: Vec<u8>,
    scratch: FillScratch,
}

/// Which of a field's features an encoded `cell` sets, and to what.
#[inline]
fn feature_of(field: &Field, cell: f32) -> (usize, f32) {
    if field.is_number() { (0, cell) } else { (cell as usize, 1.0) }
}

impl Minibatch {
    /// m − 1, which says the same as m, and leaves a complete row's input centred.
    pub(super) fn mask<'g, 'a>(&'a self, graph: &'g Graph<'a>) -> Tensor<'g, 'a> {
        graph.input(&self.seen) + -1.0
    }

    /// Makes room for `rows` rows, in which nothing is recorded yet, and for so many `draws` of each.
    pub(crate) fn reset(&mut self, layout: &Layout, hyper: &Hyperparameters, rows: usize, draws: usize) {
        self.input.reset(layout.inputs, rows);
        self.seen.reset(layout.masks, rows);
        self.recorded.reset(layout.masks, rows);
        self.values.reset(layout.continuous, rows);
        self.judged.reset(layout.continuous, rows);
        self.visible.reset(layout.continuous, rows);
        self.categories.reset(layout.outputs - layout.continuous, rows);
        self.bins.reshape(layout.bins, rows);
        self.offset.reset(layout.outputs, rows);
        self.scale.reset(layout.continuous, rows);
        let has_shapes = hyper.has(Addition::Shapes);
        let with_shapes = |features: usize| if has_shapes { features } else { 0 };
        self.details.reshape(with_shapes(layout.details), rows);
        for gold in layout.golds().filter(|_| has_shapes) {
            (0..gold.details.len()).for_each(|nth| self.details.feature_mut(gold.details.nth(nth)).fill(0.0));
        }
        self.shown.reshape(with_shapes(layout.continuous), rows);
        self.shown.values.fill(f32::NAN);
        self.dropout.reshape(with_shapes(hyper.depth * hyper.width), rows);
        let (sets, draws_values) = (hyper.pattern_sets(), hyper.kind == ModelKind::NotMiwae);
        let values = if draws_values { layout.continuous_inputs().count() } else { 0 };
        self.normal.reset(hyper.latent + values, draws * sets * rows);
        self.sets.reset(sets, sets * rows);
        (0..sets * rows).for_each(|copy| self.sets.set(Feature(copy / rows), copy, 1.0));
        self.gumbel.reset(hyper.depth * hyper.branches, rows);
        self.entropy_gradient.reset(hyper.depth * hyper.branches, rows);
    }

    /// Writes one row, with the loss weights that it is trained with. [`Self::put_shapes`] must follow the
    /// last row.
    pub(super) fn put(&mut self, encoding: InputEncoding, row: usize, example: &Example) {
        let InputEncoding { layout, hyper, fill } = encoding;
        let (shortcuts, hides) = (hyper.has(Addition::Shortcuts), hyper.has(Addition::Hiding));
        let (has_shapes, predicts_surrogates) = (hyper.has(Addition::Shapes), hyper.predicts_surrogates());
        let category_weight = if has_shapes { CATEGORY_WEIGHT } else { 1.0 };
        for ((field, &cell), &is_hidden) in layout.fields.iter().zip(&example.cells).zip(&example.hidden) {
            if shortcuts {
                self.put_offset(field, row, example);
            }
            if cell.is_nan() {
                continue;
            }
            let (nth, value) = feature_of(field, cell);
            let (mut judged, mut visible) = (1.0, 0.0);
            if let FieldRole::Input { input, mask, is_surrogate } = field.role {
                let seen = f32::from(u8::from(!is_hidden));
                self.recorded.set(mask, row, 1.0);
                self.seen.set(mask, row, seen);
                self.input.set(input.nth(nth), row, seen * value);
                if is_surrogate && !predicts_surrogates {
                    judged = 0.0;
                } else if hides {
                    (judged, visible) = (1.0 - seen, seen * VISIBLE_WEIGHT);
                }
            }
            if has_shapes && !is_hidden {
                self.put_details(field, row, cell);
                judged = 0.0;
            }
            match &field.kind {
                FieldKind::Continuous(_) => {
                    self.values.set(field.output.nth(0), row, value);
                    self.judged.set(field.output.nth(0), row, judged);
                    self.visible.set(field.output.nth(0), row, visible);
                }
                FieldKind::Categorical => self.categories.set(
                    layout.among_categories(field).nth(nth),
                    row,
                    category_weight * (judged + visible),
                ),
            }
        }
        for FilledCell { field, value, scale } in fill.filled(example, &mut self.scratch) {
            let field = &layout.fields[field];
            if let FieldRole::Input { input, .. } = field.role {
                self.input.set(input.nth(0), row, value);
                self.offset.set(field.output.nth(0), row, value);
                self.scale.set(field.output.nth(0), row, scale);
            }
        }
    }

    #[inline]
    fn put_details(&mut self, field: &Field, row: usize, cell: f32) {
        match &field.kind {
            _ if field.is_gold() => {
                let (nth, value) = feature_of(field, cell);
                self.details.set(field.details.nth(nth), row, value);
                self.details.set(field.details.nth(field.output.len()), row, 1.0);
            }
            FieldKind::Continuous(_) => self.shown.set(field.output.nth(0), row, cell),
            FieldKind::Categorical => {}
        }
    }

    /// Whitens the numbers and writes their ramps, for all rows at once.
    pub(super) fn put_shapes(&mut self, InputEncoding { layout, fill, .. }: InputEncoding) {
        fill.whiten(layout, &mut self.input, &mut self.scratch);
        vectorised(
            #[inline(always)]
            || {
                for field in layout.continuous_inputs() {
                    for (nth, ramp) in field.ramps().enumerate() {
                        let cells = self.shown.feature(field.output.nth(0));
                        zip1(
                            self.details.feature_mut(field.details.nth(nth)),
                            cells,
                            #[inline(always)]
                            |detail, cell| *detail = ramp.at(cell),
                        );
                    }
                }
            },
        );
    }

    /// Writes the targets of the numbers' bins, which only training needs. They count less where the fill is finer than a bin.
    pub(crate) fn put_bins(&mut self, layout: &Layout) {
        vectorised(
            #[inline(always)]
            || {
                for field in layout.continuous_fields() {
                    let [values, judged, scale] = [&self.values, &self.judged, &self.scale]
                        .map(|matrix| matrix.feature(field.output.nth(0)));
                    self.bin_weights.resize(values.len(), 0.0);
                    zip2(
                        &mut self.bin_weights,
                        judged,
                        scale,
                        #[inline(always)]
                        |weight, judged, scale| *weight = judged * exp(scale),
                    );
                    for (nth, ramp) in field.ramps().enumerate() {
                        zip2(
                            self.bins.feature_mut(field.bins.nth(nth)),
                            values,
                            &self.bin_weights,
                            #[inline(always)]
                            |target, value, weight| *target = if ramp.holds(value) { weight } else { 0.0 },
                        );
                    }
                }
            },
        );
    }

    /// Starts a gold field's output at its surrogate.
    #[inline]
    fn put_offset(&mut self, gold: &Field, row: usize, example: &Example) {
        let Some(surrogate) = gold.surrogate() else { return };
        let Some(cell) = example.seen(surrogate.field) else { return };
        if gold.is_number() {
            self.offset.set(gold.output.nth(0), row, cell);
        } else if let Some(category) = surrogate.gold_category[cell as usize] {
            self.offset.set(gold.output.nth(category), row, SAME_CATEGORY_LOGIT);
        }
    }

    /// Draws the noise of a training step.
    pub(crate) fn randomise(&mut self, random: &mut Random) {
        // Half of the noise mirrors the other half in reverse, which pairs values of different rows.
        let half = self.normal.values.len().div_ceil(2);
        let (drawn, mirrored) = self.normal.values.split_at_mut(half);
        drawn.fill_with(|| random.sample(StandardNormal));
        mirrored.iter_mut().zip(drawn.iter().rev()).for_each(|(mirror, drawn)| *mirror = -drawn);
        self.gumbel.values.fill_with(|| -(random.sample::<f32, _>(rand_distr::Exp1) + 1e-9).ln());
        let kept = 256.0 / (256.0 - f32::from(DROPOUT_RATE));
        self.bytes.resize(self.dropout.values.len(), 0);
        random.fill_bytes(&mut self.bytes);
        vectorised(
            #[inline(always)]
            || {
                for (unit, &byte) in self.dropout.values.iter_mut().zip(&self.bytes) {
                    *unit = if byte < DROPOUT_RATE { 0.0 } else { kept };
                }
            },
        );
    }
}
