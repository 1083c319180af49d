//! The terms of the objective (equation 13). Each gives one value per row, `[1, rows]`.

use super::Batch;
use super::gaussian_head::Gaussian;
use crate::engine::Matrix;
use crate::engine::graph::{Graph, Tensor};
use crate::settings::Hyperparameters;

/// Bounds the pull towards a branch that no row takes.
const LEAST_BRANCH_USE: f32 = 1e-4;

/// What a tree's objective is made of, besides its decoder and its missingness head.
#[derive(Clone, Copy)]
pub(super) struct Parts<'g, 'a> {
    pub(super) posterior: Gaussian<'g, 'a>,
    pub(super) prior: Gaussian<'g, 'a>,
    pub(super) latent: Tensor<'g, 'a>,
    pub(super) routing: Tensor<'g, 'a>,
}

impl<'g, 'a> Parts<'g, 'a> {
    fn draws(self) -> usize {
        self.latent.rows / self.routing.rows
    }

    /// For each copy of each row. `logits` are the missingness head's.
    pub(super) fn cost(
        self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        hyper: &Hyperparameters,
        reconstruction: Tensor<'g, 'a>,
        logits: Tensor<'g, 'a>,
    ) -> Tensor<'g, 'a> {
        let divergence = match self.draws() {
            1 => divergence(self.posterior, self.prior),
            _ => log_ratio(self.posterior, self.prior, self.latent, graph.input(&batch.normal)),
        };
        let missingness = missingness(logits, graph.input(&batch.recorded).tile(self.latent.rows));
        reconstruction + divergence * hyper.beta + missingness * hyper.lambda
    }

    /// Equation 13, for each row.
    pub(super) fn objective(
        self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        hyper: &Hyperparameters,
        cost: Tensor<'g, 'a>,
    ) -> Tensor<'g, 'a> {
        let bound = if self.draws() == 1 { cost } else { weighted_bound(cost, self.draws()) };
        bound + negative_entropy(self.routing, graph.input(&batch.entropy_gradient)) * hyper.gamma
    }
}

/// The Gaussian part of equation 11, with the `log σ²` that a learned variance needs.
pub(super) fn gaussian<'g, 'a>(
    predicted: Gaussian<'g, 'a>,
    target: Tensor<'g, 'a>,
    weight: Tensor<'g, 'a>,
) -> Tensor<'g, 'a> {
    let scaled_error = (predicted.mean - target).square() * (-predicted.log_variance).exp();
    ((scaled_error + predicted.log_variance) * weight).sum() * 0.5
}

/// The same with σ² = 1.
pub(super) fn squared_error<'g, 'a>(
    mean: Tensor<'g, 'a>,
    target: Tensor<'g, 'a>,
    weight: Tensor<'g, 'a>,
) -> Tensor<'g, 'a> {
    ((mean - target).square() * weight).sum() * 0.5
}

/// The categorical part of equation 11. `labels` is one-hot times m†.
pub(super) fn cross_entropy<'g, 'a>(
    log_probabilities: Tensor<'g, 'a>,
    labels: Tensor<'g, 'a>,
) -> Tensor<'g, 'a> {
    -(log_probabilities * labels).sum()
}

/// Equation 12, from logits.
pub(super) fn missingness<'g, 'a>(logits: Tensor<'g, 'a>, recorded: Tensor<'g, 'a>) -> Tensor<'g, 'a> {
    (logits.softplus() - logits * recorded).sum()
}

/// The KL divergence of the posterior from the prior (section 4.1).
pub(super) fn divergence<'g, 'a>(posterior: Gaussian<'g, 'a>, prior: Gaussian<'g, 'a>) -> Tensor<'g, 'a> {
    let log_ratio = posterior.log_variance - prior.log_variance;
    let (squares, precision) = ((posterior.mean - prior.mean).square(), (-prior.log_variance).exp());
    let distance =
        if precision.features == 1 { squares.sum() * precision } else { (squares * precision).sum() };
    let dimensions_each = (squares.features / log_ratio.features) as f32;
    ((log_ratio.exp() - log_ratio + -1.0).sum() * dimensions_each + distance) * 0.5
}

/// log q(z) − log p(z) at the `latent` that was drawn with the noise `normal`: one draw's part of the divergence.
pub(super) fn log_ratio<'g, 'a>(
    posterior: Gaussian<'g, 'a>,
    prior: Gaussian<'g, 'a>,
    latent: Tensor<'g, 'a>,
    normal: Tensor<'g, 'a>,
) -> Tensor<'g, 'a> {
    let own = posterior.diagonal().log_variance.tile(latent.rows) + normal.square();
    let prior = prior.diagonal().tile(latent.rows);
    ((latent - prior.mean).square() * (-prior.log_variance).exp() + prior.log_variance - own).sum() * 0.5
}

/// The negative of the importance-weighted bound (Burda et al., 2016), from the cost of each of `draws` copies.
pub(super) fn weighted_bound<'g, 'a>(costs: Tensor<'g, 'a>, draws: usize) -> Tensor<'g, 'a> {
    -(-costs).reshape(draws).log_mean_exp()
}

/// The tangent of −Σ H(ᾱ) at the branch use that [`set_entropy_gradient`] was given.
///
/// The entropy is that of all sites' rows together, which no site can compute. Its tangent is a
/// sum over rows, so each site can descend its own part.
pub(super) fn negative_entropy<'g, 'a>(
    routing: Tensor<'g, 'a>,
    entropy_gradient: Tensor<'g, 'a>,
) -> Tensor<'g, 'a> {
    (routing * entropy_gradient).sum()
}

/// Writes `log ᾱ` for every row. The slope's other term, 1, is the same for all branches.
pub(super) fn set_entropy_gradient(entropy_gradient: &mut Matrix, branch_use: &[f32]) {
    for (rows, share) in entropy_gradient.values.chunks_exact_mut(entropy_gradient.rows).zip(branch_use) {
        rows.fill(share.max(LEAST_BRANCH_USE).ln());
    }
}
