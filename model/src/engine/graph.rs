//! The notation in which networks are written: tensor expressions, recorded for an engine to run.
//!
//! Every tensor is `[features, rows]`. Rows are contiguous, so even a softmax over two categories fills a
//! vector register.

use std::cell::RefCell;
use std::ops::{Add, Mul, Neg, Range, Sub};

use super::matrix::Matrix;
use super::weights::LinearLayer;

/// Keeps [`Op::Normalise`] finite for a row of zeros.
pub(crate) const LEAST_SQUARE: f32 = 1e-5;

/// A tensor's index in its graph.
pub(crate) type TensorId = usize;

#[derive(Clone, Copy)]
pub(crate) enum Unary {
    Exp,
    Silu,
    Softplus,
    Square,
    /// The same values, through which no gradient flows.
    Detach,
    /// `scale * x + shift`
    Affine(f32, f32),
}

#[derive(Clone, Copy)]
pub(crate) enum Binary {
    Add,
    Sub,
    Mul,
}

/// How a tensor is computed from earlier ones.
pub(crate) enum Op<'a> {
    Input(&'a [f32]),
    /// The bias of a layer without inputs: one learned value per feature, the same in every row.
    Learned(LinearLayer),
    Linear(LinearLayer, TensorId),
    /// `branches` stacks one layer per feature of `gate`. Each row takes the SiLU of the branch
    /// with its largest gate, and gradients reach `gate` as if it had weighted all branches
    /// (the straight-through estimator).
    Route {
        branches: LinearLayer,
        x: TensorId,
        gate: TensorId,
    },
    Unary(Unary, TensorId),
    Binary(Binary, TensorId, TensorId),
    /// Log-softmax within each of the given runs of features, which cover the tensor.
    LogSoftmax(TensorId, Vec<Range<usize>>),
    /// For each row, the cross-entropy of the softmax within each run of features, against weighted one-hot `targets`.
    CrossEntropy {
        logits: TensorId,
        targets: TensorId,
        groups: Vec<Range<usize>>,
    },
    /// Each row's features over their root mean square, to which [`LEAST_SQUARE`] is added.
    Normalise(TensorId),
    Concat(Vec<TensorId>),
    Slice(TensorId, Range<usize>),
    /// The sum over features, `[1, rows]`.
    Sum(TensorId),
    /// Copies of all rows, one after another, until there are as many as the node has.
    Tile(TensorId),
    /// The same numbers in the same order, in the node's shape.
    Reshape(TensorId),
}

/// One tensor of a graph: its operation and its shape.
pub(crate) struct GraphNode<'a> {
    pub(crate) op: Op<'a>,
    pub(crate) features: usize,
    pub(crate) rows: usize,
    /// Whether the value depends on a weight, and so has a gradient.
    pub(crate) learned: bool,
}

/// Operations in the order in which they were written.
#[derive(Default)]
pub(crate) struct Graph<'a> {
    pub(crate) nodes: RefCell<Vec<GraphNode<'a>>>,
}

impl<'a> Graph<'a> {
    pub(crate) fn input<'g>(&'g self, matrix: &'a Matrix) -> Tensor<'g, 'a> {
        self.push(Op::Input(&matrix.values), matrix.features, matrix.rows, false)
    }

    fn push<'g>(&'g self, op: Op<'a>, features: usize, rows: usize, learned: bool) -> Tensor<'g, 'a> {
        let mut nodes = self.nodes.borrow_mut();
        nodes.push(GraphNode { op, features, rows, learned });
        Tensor { graph: self, id: nodes.len() - 1, features, rows, learned }
    }
}

/// A `[features, rows]` value in a graph.
#[derive(Clone, Copy)]
pub(crate) struct Tensor<'g, 'a> {
    graph: &'g Graph<'a>,
    pub(crate) id: TensorId,
    pub(crate) features: usize,
    pub(crate) rows: usize,
    learned: bool,
}

impl<'a> Tensor<'_, 'a> {
    fn derive(self, op: Op<'a>, features: usize) -> Self {
        self.graph.push(op, features, self.rows, self.learned)
    }

    fn unary(self, op: Unary) -> Self {
        self.derive(Op::Unary(op, self.id), self.features)
    }

    fn binary(self, op: Binary, other: Self) -> Self {
        assert_eq!((self.features, self.rows), (other.features, other.rows));
        let op = Op::Binary(op, self.id, other.id);
        self.graph.push(op, self.features, self.rows, self.learned || other.learned)
    }

    pub(crate) fn linear(self, layer: LinearLayer) -> Self {
        assert_eq!(self.features, layer.inputs);
        self.graph.push(Op::Linear(layer, self.id), layer.outputs, self.rows, true)
    }

    /// The bias of `layer`, for as many rows as this tensor has.
    pub(crate) fn learned(self, layer: LinearLayer) -> Self {
        self.graph.push(Op::Learned(layer), layer.outputs, self.rows, true)
    }

    /// See [`Op::Route`].
    pub(crate) fn route(self, branches: LinearLayer, gate: Self) -> Self {
        assert_eq!(self.features, branches.inputs);
        let op = Op::Route { branches, x: self.id, gate: gate.id };
        self.graph.push(op, branches.outputs / gate.features, self.rows, true)
    }

    pub(crate) fn exp(self) -> Self {
        self.unary(Unary::Exp)
    }

    pub(crate) fn silu(self) -> Self {
        self.unary(Unary::Silu)
    }

    pub(crate) fn softplus(self) -> Self {
        self.unary(Unary::Softplus)
    }

    pub(crate) fn square(self) -> Self {
        self.unary(Unary::Square)
    }

    pub(crate) fn detach(self) -> Self {
        self.graph.push(Op::Unary(Unary::Detach, self.id), self.features, self.rows, false)
    }

    pub(crate) fn normalise(self) -> Self {
        self.derive(Op::Normalise(self.id), self.features)
    }

    /// A smooth `max(self, floor)`.
    pub(crate) fn at_least(self, floor: f32) -> Self {
        (self + -floor).softplus() + floor
    }

    pub(crate) fn log_softmax(self, groups: Vec<Range<usize>>) -> Self {
        self.derive(Op::LogSoftmax(self.id, groups), self.features)
    }

    /// See [`Op::CrossEntropy`].
    pub(crate) fn cross_entropy(self, targets: Self, groups: Vec<Range<usize>>) -> Self {
        assert_eq!((self.features, self.rows, false), (targets.features, targets.rows, targets.learned));
        self.derive(Op::CrossEntropy { logits: self.id, targets: targets.id, groups }, 1)
    }

    /// The log-softmax over all features.
    pub(crate) fn log_shares(self) -> Self {
        self.log_softmax(std::iter::once(0..self.features).collect())
    }

    pub(crate) fn softmax(self) -> Self {
        self.log_shares().exp()
    }

    /// This tensor's features, followed by those of `others`.
    pub(crate) fn concat(self, others: &[Self]) -> Self {
        let parts = || std::iter::once(&self).chain(others);
        let op = Op::Concat(parts().map(|part| part.id).collect());
        let features = parts().map(|part| part.features).sum();
        self.graph.push(op, features, self.rows, parts().any(|part| part.learned))
    }

    pub(crate) fn slice(self, features: Range<usize>) -> Self {
        assert!(features.end <= self.features);
        self.derive(Op::Slice(self.id, features.clone()), features.len())
    }

    pub(crate) fn sum(self) -> Self {
        self.derive(Op::Sum(self.id), 1)
    }

    /// Copies of all rows, one after another, until there are `rows`.
    pub(crate) fn tile(self, rows: usize) -> Self {
        assert!(rows.is_multiple_of(self.rows));
        if rows == self.rows {
            self
        } else {
            self.graph.push(Op::Tile(self.id), self.features, rows, self.learned)
        }
    }

    /// This tensor if it has so many `features`, or else its one feature repeated so many times.
    pub(crate) fn broadcast(self, features: usize) -> Self {
        if self.features == features { self } else { self.tile(features * self.rows).reshape(features) }
    }

    /// The same numbers with `features` features. From `[1, copies * rows]`, each copy becomes a feature.
    pub(crate) fn reshape(self, features: usize) -> Self {
        assert!((self.features * self.rows).is_multiple_of(features));
        self.graph.push(Op::Reshape(self.id), features, self.features * self.rows / features, self.learned)
    }

    /// The logarithm of the mean of the features' exponentials, `[1, rows]`.
    pub(crate) fn log_mean_exp(self) -> Self {
        // Any feature less its log-share is the logarithm of the total.
        (self - self.log_shares()).slice(0..1) + -(self.features as f32).ln()
    }
}

macro_rules! binary_operator {
    ($trait:ident, $method:ident) => {
        impl $trait for Tensor<'_, '_> {
            type Output = Self;
            fn $method(self, other: Self) -> Self {
                self.binary(Binary::$trait, other)
            }
        }
    };
}
binary_operator!(Add, add);
binary_operator!(Sub, sub);
binary_operator!(Mul, mul);

impl Add<f32> for Tensor<'_, '_> {
    type Output = Self;
    fn add(self, shift: f32) -> Self {
        self.unary(Unary::Affine(1.0, shift))
    }
}

impl Mul<f32> for Tensor<'_, '_> {
    type Output = Self;
    fn mul(self, scale: f32) -> Self {
        self.unary(Unary::Affine(scale, 0.0))
    }
}

impl Neg for Tensor<'_, '_> {
    type Output = Self;
    fn neg(self) -> Self {
        self * -1.0
    }
}
