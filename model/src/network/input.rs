//! The input with its fill (equation 1), the mask m and the target mask m† (equation 2).

use rand::RngExt;
use rand_distr::StandardNormal;

use crate::design::Design;
use crate::graph::Matrix;
use crate::layout::{Layout, Role};
use crate::random::Random;
use crate::settings::{Addition, ModelKind};

/// How much a cell that the encoder can see counts in the loss, when others are hidden from it.
pub(crate) const SEEN_WEIGHT: f32 = 0.05;
/// The logit by which a categorical surrogate's label starts ahead as the gold label.
const SAME_LABEL_LOGIT: f32 = 3.0;

/// One row, field by field: its encoded cells, and which of them the model may not see.
#[derive(Clone, Default)]
pub(crate) struct Example {
    pub(crate) cells: Vec<f32>,
    pub(crate) hidden: Vec<bool>,
}

impl Example {
    /// The cell, if it is recorded and not hidden.
    #[inline]
    pub(crate) fn seen(&self, field: usize) -> Option<f32> {
        Some(self.cells[field]).filter(|cell| !cell.is_nan() && !self.hidden[field])
    }
}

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
    pub(crate) echoed: Matrix,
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
    pub(crate) crowding: Matrix,
}

impl Batch {
    /// Makes room for `rows` rows, in which nothing is recorded yet, and for so many `draws` of each.
    pub(crate) fn reset(&mut self, layout: &Layout, design: &Design, rows: usize, draws: usize) {
        self.input.reset(layout.inputs, rows);
        self.seen.reset(layout.masks, rows);
        self.recorded.reset(layout.masks, rows);
        self.values.reset(layout.continuous, rows);
        self.judged.reset(layout.continuous, rows);
        self.echoed.reset(layout.continuous, rows);
        self.labels.reset(layout.outputs - layout.continuous, rows);
        self.offset.reset(layout.outputs, rows);
        let (sets, draws_values) = (design.sets(), design.kind == ModelKind::NotMiwae);
        let values = if draws_values { layout.continuous_inputs().count() } else { 0 };
        self.normal.reset(design.latent + values, draws * sets * rows);
        self.sets.reset(sets, sets * rows);
        (0..sets * rows).for_each(|copy| self.sets.set(copy / rows, copy, 1.0));
        self.gumbel.reset(design.depth * design.branches, rows);
        self.crowding.reset(design.depth * design.branches, rows);
    }

    /// Writes one row, with the loss weights that `design` trains with.
    pub(crate) fn put(&mut self, layout: &Layout, design: &Design, row: usize, example: &Example) {
        let (shortcuts, hides) = (design.has(Addition::Shortcuts), design.has(Addition::Hiding));
        for (at, field) in layout.fields.iter().enumerate() {
            if shortcuts
                && let Some(surrogate) = field.surrogate()
                && let Some(cell) = example.seen(surrogate.field)
            {
                if field.scale.is_some() {
                    self.offset.set(at, row, cell);
                } else if let Some(label) = surrogate.same_label[cell as usize] {
                    self.offset.set(field.output.start + label, row, SAME_LABEL_LOGIT);
                }
            }
            let cell = example.cells[at];
            if cell.is_nan() {
                continue;
            }
            let (feature, value) = if field.scale.is_some() { (0, cell) } else { (cell as usize, 1.0) };
            let (mut judged, mut echoed) = (1.0, 0.0);
            if let Role::Input { start, mask, is_surrogate } = field.role {
                let seen = f32::from(u8::from(!example.hidden[at]));
                self.recorded.set(mask, row, 1.0);
                self.seen.set(mask, row, seen);
                self.input.set(start + feature, row, seen * value);
                if is_surrogate && !design.predicts_surrogates() {
                    judged = 0.0;
                } else if hides {
                    (judged, echoed) = (1.0 - seen, seen * SEEN_WEIGHT);
                }
            }
            if field.scale.is_some() {
                self.values.set(at, row, value);
                self.judged.set(at, row, judged);
                self.echoed.set(at, row, echoed);
            } else {
                self.labels.set(field.output.start - layout.continuous + feature, row, judged + echoed);
            }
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
