//! The terms of the objective (equation 13). Each gives one value per row, `[1, rows]`.

use super::gaussian_head::GaussianTensors;
use crate::engine::Matrix;
use crate::engine::graph::{Graph, Tensor};
use crate::network::batch::Minibatch;
use crate::settings::Hyperparameters;

/// Bounds the pull towards a branch that no row takes.
const LEAST_BRANCH_USE: f32 = 1e-4;

/// What a tree's objective is made of, besides its decoder and its missingness head.
#[derive(Clone, Copy)]
pub(crate) struct TreeTerms<'g, 'a> {
    pub(crate) posterior: GaussianTensors<'g, 'a>,
    pub(crate) prior: GaussianTensors<'g, 'a>,
    pub(crate) latent: Tensor<'g, 'a>,
    pub(crate) routing: Tensor<'g, 'a>,
}

impl<'g, 'a> TreeTerms<'g, 'a> {
    fn draws(self) -> usize {
        self.latent.rows / self.routing.rows
    }

    /// The negative evidence lower bound of each copy of each row. `logits` are those of the missingness
    /// head.
    pub(crate) fn cost(
        self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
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

    /// Each row's objective (equation 13), from the `cost` of its copies.
    pub(crate) fn objective(
        self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        hyper: &Hyperparameters,
        cost: Tensor<'g, 'a>,
    ) -> Tensor<'g, 'a> {
        let bound = if self.draws() == 1 { cost } else { weighted_bound(cost, self.draws()) };
        bound + negative_entropy(self.routing, graph.input(&batch.entropy_gradient)) * hyper.gamma
    }
}

/// The Gaussian part of equation 11, with the `log σ²` that a learned variance needs.
pub(crate) fn gaussian<'g, 'a>(
    predicted: GaussianTensors<'g, 'a>,
    target: Tensor<'g, 'a>,
    weight: Tensor<'g, 'a>,
) -> Tensor<'g, 'a> {
    let scaled_error = (predicted.mean - target).square() * (-predicted.log_variance).exp();
    ((scaled_error + predicted.log_variance) * weight).sum() * 0.5
}

/// The Gaussian part of equation 11 with σ² = 1.
pub(crate) fn squared_error<'g, 'a>(
    mean: Tensor<'g, 'a>,
    target: Tensor<'g, 'a>,
    weight: Tensor<'g, 'a>,
) -> Tensor<'g, 'a> {
    ((mean - target).square() * weight).sum() * 0.5
}

/// The categorical part of equation 11. `targets` is one-hot times m†.
pub(crate) fn cross_entropy<'g, 'a>(
    log_probabilities: Tensor<'g, 'a>,
    targets: Tensor<'g, 'a>,
) -> Tensor<'g, 'a> {
    -(log_probabilities * targets).sum()
}

/// The missingness loss (equation 12): the binary cross-entropy of the mask, from logits.
pub(crate) fn missingness<'g, 'a>(logits: Tensor<'g, 'a>, recorded: Tensor<'g, 'a>) -> Tensor<'g, 'a> {
    (logits.softplus() - logits * recorded).sum()
}

/// The KL divergence of the posterior from the prior (section 4.1).
pub(crate) fn divergence<'g, 'a>(
    posterior: GaussianTensors<'g, 'a>,
    prior: GaussianTensors<'g, 'a>,
) -> Tensor<'g, 'a> {
    let log_ratio = posterior.log_variance - prior.log_variance;
    let (squares, precision) = ((posterior.mean - prior.mean).square(), (-prior.log_variance).exp());
    let distance =
        if precision.features == 1 { squares.sum() * precision } else { (squares * precision).sum() };
    let dimensions_each = (squares.features / log_ratio.features) as f32;
    ((log_ratio.exp() - log_ratio + -1.0).sum() * dimensions_each + distance) * 0.5
}

/// log q(z) − log p(z) at the `latent` that was drawn with the noise `normal`: one draw's part of the divergence.
pub(crate) fn log_ratio<'g, 'a>(
    posterior: GaussianTensors<'g, 'a>,
    prior: GaussianTensors<'g, 'a>,
    latent: Tensor<'g, 'a>,
    normal: Tensor<'g, 'a>,
) -> Tensor<'g, 'a> {
    let posterior_terms = posterior.diagonal().log_variance.tile(latent.rows) + normal.square();
    let prior = prior.diagonal().tile(latent.rows);
    ((latent - prior.mean).square() * (-prior.log_variance).exp() + prior.log_variance - posterior_terms)
        .sum()
        * 0.5
}

/// The negative of the importance-weighted bound (Burda et al., 2016), from the cost of each of `draws` copies.
pub(crate) fn weighted_bound<'g, 'a>(costs: Tensor<'g, 'a>, draws: usize) -> Tensor<'g, 'a> {
    -(-costs).reshape(draws).log_mean_exp()
}

/// The tangent of −Σ H(ᾱ) at the branch use that [`set_entropy_gradient`] was given.
///
/// The entropy is that of all sites' rows together, which no site can compute. Its tangent is a
/// sum over rows, so each site can descend its own part.
pub(crate) fn negative_entropy<'g, 'a>(
    routing: Tensor<'g, 'a>,
    entropy_gradient: Tensor<'g, 'a>,
) -> Tensor<'g, 'a> {
    (routing * entropy_gradient).sum()
}

/// Writes `log ᾱ` for every row. The slope's other term, 1, is the same for all branches.
pub(crate) fn set_entropy_gradient(entropy_gradient: &mut Matrix, branch_use: &[f32]) {
    for (rows, share) in entropy_gradient.values.chunks_exact_mut(entropy_gradient.rows).zip(branch_use) {
        rows.fill(share.max(LEAST_BRANCH_USE).ln());
    }
}
