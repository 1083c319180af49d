//! Running and differentiating tensor expressions. Burn says what each operation means; the tape does the same, faster.

mod adafactor;
mod adam;
mod backward;
mod buffer;
mod burn;
mod features;
pub(crate) mod graph;
mod matrix;
mod product;
mod route;
mod tape;
pub(crate) mod weights;

pub(crate) use self::burn::BurnEngine;
pub(crate) use adafactor::Adafactor;
pub(crate) use adam::Adam;
pub(crate) use matrix::Matrix;
pub(crate) use product::{View, add_product};
pub(crate) use tape::Tape;

use serde::{Deserialize, Serialize};

use graph::{Graph, Id};

/// What runs the network.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EngineKind {
    /// Fused vector kernels.
    #[default]
    Fused,
    /// Burn's automatic differentiation: far slower, for checking a result.
    Burn,
}

pub(crate) trait Engine: Send {
    /// Computes every tensor of `graph`.
    fn forward(&mut self, graph: &Graph, weights: &[f32]);

    /// A tensor of the last graph that was run, unless it is an input or a slice of one.
    fn value(&self, id: Id) -> &[f32];

    /// Adds the gradient of `scale * sum(loss)`, in the last graph that was run, to `gradient`.
    fn backward(&mut self, graph: &Graph, weights: &[f32], loss: Id, scale: f32, gradient: &mut [f32]);
}

pub(crate) fn engine(kind: EngineKind) -> Box<dyn Engine> {
    match kind {
        EngineKind::Fused => Box::<Tape>::default(),
        EngineKind::Burn => Box::<BurnEngine>::default(),
    }
}

/// The first feature that holds the largest value in one row of a `[features, rows]` tensor.
#[inline]
pub(crate) fn argmax_of_row(values: &[f32], rows: usize, row: usize) -> usize {
    let at = |feature: usize| values[feature * rows + row];
    (1..values.len() / rows).fold(0, |best, next| if at(next) > at(best) { next } else { best })
}

/// The same for each row.
pub(crate) fn argmax(values: &[f32], rows: usize) -> impl Iterator<Item = usize> {
    (0..rows).map(move |row| argmax_of_row(values, rows, row))
}
