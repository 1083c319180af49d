//! Running and differentiating tensor expressions. Burn says what each operation means; the tape does the same, faster.

mod adafactor;
mod adam;
mod argmax;
mod backward;
mod buffer;
mod burn;
mod forward;
mod gradients;
pub(crate) mod graph;
mod interface;
mod matrix;
mod product;
mod reductions;
mod route;
mod tape;
pub(crate) mod weights;

pub(crate) use self::burn::BurnEngine;
pub(crate) use adafactor::Adafactor;
pub(crate) use adam::Adam;
#[cfg(test)]
pub(crate) use argmax::argmax;
pub(crate) use argmax::argmax_of_row;
pub(crate) use interface::Engine;
pub(crate) use matrix::Matrix;
pub(crate) use product::MatrixView;
pub(crate) use product::add_product;
pub(crate) use tape::Tape;

use serde::{Deserialize, Serialize};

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

/// A new engine of this kind.
pub(crate) fn engine(kind: EngineKind) -> Box<dyn Engine> {
    match kind {
        EngineKind::Fused => Box::<Tape>::default(),
        EngineKind::Burn => Box::<BurnEngine>::default(),
    }
}
