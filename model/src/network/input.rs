//! The input with its fill (equation 1), the mask m and the target mask m† (equation 2).

use rand::RngExt;
use rand_distr::StandardNormal;

use crate::data::{Example, Feature, Field, FieldKind, Layout, Role};
use crate::engine::graph::Matrix;
use crate::math::random::Random;
use crate::settings::{Addition, Hyperparameters, ModelKind};

/// How much a cell that the encoder can see counts in the loss, when others are hidden from it.
pub(crate) const VISIBLE_WEIGHT: f32 = 0.05;
/// The logit by which a categorical surrogate's label starts ahead as the gold label.
const SAME_LABEL_LOGIT: f32 = 3.0;

/// Rows as the network takes them. Every matrix is `[features, rows]`.
#[derive(Default)]
pub(crate) struct Batch {
    /// x̃: standardised values and one-hot labels, zero where not seen.
    pub(crate) input: Matrix,
    /// m, less the hidden cells.
    pub(crate) seen: Matrix,
    /// m, which the missingness head predicts.
    pub(crate) recorded: Matrix,
    /// Standardised continuous targets.
    pub(crate) values: Matrix,
    /// m† for those targets, where they count by their likelihood.
    pub(crate) judged: Matrix,
    /// The weight of those that count by squared error alone, because the encoder sees them.
    pub(crate) visible: Matrix,
    /// One-hot categorical targets, times their weights.
    pub(crate) labels: Matrix,
    /// Added to the output, so that gold is predicted as its surrogate plus a correction.
    pub(crate) offset: Matrix,
    /// ε of equation 8, for each draw of each pattern set of each row; zero when the posterior mean is
    /// decoded. For `not-miwae`, the noise of the continuous inputs follows that of the latent.
    pub(crate) normal: Matrix,
    /// For `psmvae`, each pattern set one-hot, for every row.
    pub(crate) sets: Matrix,
    /// Gumbel noise for each decision point's branches; zero after training.
    pub(crate) gumbel: Matrix,
    /// The slope of the routing entropy's negative, for each decision point's branches.
    pub(crate) entropy_gradient: Matrix,
}

impl Batch {
    /// Makes room for `rows` rows, in which nothing is recorded yet, and for so many `draws` of each.
    pub(crate) fn reset(&mut self, layout: &Layout, hyper: &Hyperparameters, rows: usize, draws: usize) {
        self.input.reset(layout.inputs, rows);
        self.seen.reset(layout.masks, rows);
        self.recorded.reset(layout.masks, rows);
        self.values.reset(layout.continuous, rows);
        self.judged.reset(layout.continuous, rows);
        self.visible.reset(layout.continuous, rows);
        self.labels.reset(layout.outputs - layout.continuous, rows);
        self.offset.reset(layout.outputs, rows);
        let (sets, draws_values) = (hyper.sets(), hyper.kind == ModelKind::NotMiwae);
        let values = if draws_values { layout.continuous_inputs().count() } else { 0 };
        self.normal.reset(hyper.latent + values, draws * sets * rows);
        self.sets.reset(sets, sets * rows);
        (0..sets * rows).for_each(|copy| self.sets.set(Feature(copy / rows), copy, 1.0));
        self.gumbel.reset(hyper.depth * hyper.branches, rows);
        self.entropy_gradient.reset(hyper.depth * hyper.branches, rows);
    }

    /// Writes one row, with the loss weights that it is trained with.
    pub(crate) fn put(&mut self, layout: &Layout, hyper: &Hyperparameters, row: usize, example: &Example) {
        let (shortcuts, hides) = (hyper.has(Addition::Shortcuts), hyper.has(Addition::Hiding));
        for ((field, &cell), &is_hidden) in layout.fields.iter().zip(&example.cells).zip(&example.hidden) {
            if shortcuts {
                self.put_offset(field, row, example);
            }
            if cell.is_nan() {
                continue;
            }
            let (nth, value) = if field.is_number() { (0, cell) } else { (cell as usize, 1.0) };
            let (mut judged, mut visible) = (1.0, 0.0);
            if let Role::Input { input, mask, is_surrogate } = field.role {
                let seen = f32::from(u8::from(!is_hidden));
                self.recorded.set(mask, row, 1.0);
                self.seen.set(mask, row, seen);
                self.input.set(input.nth(nth), row, seen * value);
                if is_surrogate && !hyper.predicts_surrogates() {
                    judged = 0.0;
                } else if hides {
                    (judged, visible) = (1.0 - seen, seen * VISIBLE_WEIGHT);
                }
            }
            match field.kind {
                FieldKind::Number(_) => {
                    self.values.set(field.output.nth(0), row, value);
                    self.judged.set(field.output.nth(0), row, judged);
                    self.visible.set(field.output.nth(0), row, visible);
                }
                FieldKind::Label => {
                    self.labels.set(layout.among_labels(field).nth(nth), row, judged + visible)
                }
            }
        }
    }

    /// Starts a gold field's output at its surrogate.
    #[inline]
    fn put_offset(&mut self, gold: &Field, row: usize, example: &Example) {
        let Some(surrogate) = gold.surrogate() else { return };
        let Some(cell) = example.seen(surrogate.field) else { return };
        if gold.is_number() {
            self.offset.set(gold.output.nth(0), row, cell);
        } else if let Some(label) = surrogate.same_label[cell as usize] {
            self.offset.set(gold.output.nth(label), row, SAME_LABEL_LOGIT);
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
    }
}
