//! HTree-VAE, put together from its parts: as the paper has it, and with the residual blocks of the default model.

mod paper;
mod residual;

pub(super) use paper::PaperTree;
pub(super) use residual::ResidualTree;
