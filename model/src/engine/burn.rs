//! The reference engine: each operation in plain Burn, differentiated by Burn, on any back end.

use std::cell::OnceCell;
use std::ops::Range;

use burn::tensor::activation::{log_softmax, silu, softplus};
use burn::tensor::{Device, Tensor, TensorData};

use super::argmax::argmax;
use super::graph::{Binary, Graph, GraphNode, LEAST_SQUARE, Op, TensorId, Unary};
use super::interface::Engine;
use super::weights::LinearLayer;

pub(crate) struct BurnEngine {
    device: Device,
    /// The parts of the flat weight vector that the graph uses.
    leaves: Vec<(Range<usize>, Tensor<2>)>,
    /// `None` stands for a tensor without features, which not every back end can hold.
    tensors: Vec<Option<Tensor<2>>>,
    /// Copied out of Burn when they are first asked for.
    values: Vec<OnceCell<Vec<f32>>>,
}

impl Default for BurnEngine {
    #[cfg(not(feature = "ndarray"))]
    fn default() -> Self {
        Self::on(Device::flex())
    }

    #[cfg(feature = "ndarray")]
    #[expect(deprecated, reason = "the feature exists to offer this back end")]
    fn default() -> Self {
        Self::on(Device::ndarray())
    }
}

impl BurnEngine {
    pub(crate) fn on(device: Device) -> Self {
        Self { device: device.autodiff(), leaves: Vec::new(), tensors: Vec::new(), values: Vec::new() }
    }

    fn constant(&self, values: &[f32], features: usize) -> Tensor<2> {
        let shape = [features, values.len() / features];
        Tensor::from_data(TensorData::new(values.to_vec(), shape), &self.device)
    }

    /// A part of the weights as a tensor whose gradient Burn records.
    fn leaf(&mut self, weights: &[f32], range: Range<usize>, features: usize) -> Tensor<2> {
        let leaf = self.constant(&weights[range.clone()], features).require_grad();
        self.leaves.push((range, leaf.clone()));
        leaf
    }

    fn linear(
        &mut self,
        weights: &[f32],
        layer: LinearLayer,
        x: Option<Tensor<2>>,
        rows: usize,
    ) -> Tensor<2> {
        let bias = self.leaf(weights, layer.bias(), layer.outputs).expand([layer.outputs, rows]);
        match x {
            Some(x) => self.leaf(weights, layer.matrix(), layer.outputs).matmul(x) + bias,
            None => bias,
        }
    }

    fn get(&self, id: TensorId) -> Option<Tensor<2>> {
        self.tensors[id].clone()
    }

    fn run(&mut self, node: &GraphNode, weights: &[f32]) -> Option<Tensor<2>> {
        let &GraphNode { features, rows, .. } = node;
        if features == 0 {
            return None;
        }
        Some(match &node.op {
            Op::Input(values) => self.constant(values, features),
            Op::Learned(layer) => self.linear(weights, *layer, None, rows),
            Op::Linear(layer, x) => self.linear(weights, *layer, self.get(*x), rows),
            Op::Route { branches, x, gate } => {
                let count = branches.outputs / features;
                let mut one_hot = vec![0.0; count * rows];
                for (row, branch) in argmax(self.value(*gate), rows).enumerate() {
                    one_hot[branch * rows + row] = 1.0;
                }
                let soft = self.get(*gate)?;
                let hard = self.constant(&one_hot, count) + (soft.clone() - soft.detach());
                let outputs = silu(self.linear(weights, *branches, self.get(*x), rows));
                let weighted = outputs.reshape([count, features, rows]) * hard.reshape([count, 1, rows]);
                weighted.sum_dim(0).reshape([features, rows])
            }
            Op::Unary(op, x) => {
                let x = self.get(*x)?;
                match *op {
                    Unary::Exp => x.exp(),
                    Unary::Silu => silu(x),
                    Unary::Softplus => softplus(x, 1.0),
                    Unary::Detach => x.detach(),
                    Unary::Square => x.clone() * x,
                    Unary::Affine(scale, shift) => x * scale + shift,
                }
            }
            Op::Binary(Binary::Add, a, b) => self.get(*a)? + self.get(*b)?,
            Op::Binary(Binary::Sub, a, b) => self.get(*a)? - self.get(*b)?,
            Op::Binary(Binary::Mul, a, b) => self.get(*a)? * self.get(*b)?,
            Op::LogSoftmax(x, groups) => grouped_log_softmax(self.get(*x)?, groups),
            Op::CrossEntropy { logits, targets, groups } => match self.get(*logits) {
                Some(logits) => -(grouped_log_softmax(logits, groups) * self.get(*targets)?).sum_dim(0),
                None => self.constant(&vec![0.0; rows], 1),
            },
            Op::Normalise(x) => {
                let x = self.get(*x)?;
                x.clone() / ((x.clone() * x).mean_dim(0) + LEAST_SQUARE).sqrt()
            }
            Op::Concat(parts) => Tensor::cat(parts.iter().filter_map(|part| self.get(*part)).collect(), 0),
            Op::Slice(x, range) => self.get(*x)?.narrow(0, range.start, range.len()),
            Op::Tile(x) => {
                let x = self.get(*x)?;
                let copies = rows / x.dims()[1];
                Tensor::cat(vec![x; copies], 1)
            }
            Op::Reshape(x) => self.get(*x)?.reshape([features, rows]),
            Op::Sum(x) => match self.get(*x) {
                Some(x) => x.sum_dim(0),
                None => self.constant(&vec![0.0; rows], 1),
            },
        })
    }
}

fn grouped_log_softmax(x: Tensor<2>, groups: &[Range<usize>]) -> Tensor<2> {
    let part = |group: &Range<usize>| log_softmax(x.clone().narrow(0, group.start, group.len()), 0);
    Tensor::cat(groups.iter().map(part).collect(), 0)
}

fn floats(tensor: Tensor<2>) -> Vec<f32> {
    tensor.into_data().iter().collect()
}

impl Engine for BurnEngine {
    fn forward(&mut self, graph: &Graph, weights: &[f32]) {
        self.leaves.clear();
        self.tensors.clear();
        self.values.clear();
        for node in graph.nodes.borrow().iter() {
            let tensor = self.run(node, weights);
            self.values.push(OnceCell::new());
            self.tensors.push(tensor);
        }
    }

    fn value(&self, id: TensorId) -> &[f32] {
        self.values[id].get_or_init(|| self.get(id).map(floats).unwrap_or_default())
    }

    fn backward(&mut self, _: &Graph, _: &[f32], loss: TensorId, scale: f32, gradient: &mut [f32]) {
        let Some(loss) = self.get(loss) else { return };
        let gradients = (loss.sum() * scale).backward();
        for (range, leaf) in &self.leaves {
            let part = leaf.grad(&gradients).map(floats).unwrap_or_default();
            gradient[range.clone()].iter_mut().zip(part).for_each(|(sum, part)| *sum += part);
        }
    }
}
