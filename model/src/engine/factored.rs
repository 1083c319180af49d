//! Second moments, kept for each layer's inputs and outputs and not for each weight, as in Adafactor (Shazeer
//! and Stern, 2018). They then cost next to nothing to send.

use super::weights::Layers;

/// Keeps a layer without any gradient from dividing by zero.
const TINY: f32 = 1e-20;

impl Layers {
    /// For each layer, one for each output, each input and each bias.
    pub(crate) fn factor_count(&self) -> usize {
        self.each().map(|layer| 2 * layer.outputs + layer.inputs).sum()
    }

    /// The roots of the means of `squares`, which has one for each weight.
    pub(crate) fn factor(&self, squares: &[f32]) -> Vec<f32> {
        let mut means = Vec::with_capacity(self.factor_count());
        for layer in self.each() {
            let mut inputs = vec![0.0; layer.inputs];
            for output in 0..layer.outputs {
                let row = &squares[layer.matrix()][output * layer.inputs..][..layer.inputs];
                means.push(crate::math::kernels::sum(row) / layer.inputs.max(1) as f32);
                inputs.iter_mut().zip(row).for_each(|(mean, square)| *mean += square / layer.outputs as f32);
            }
            means.extend(inputs.iter().chain(&squares[layer.bias()]));
        }
        means.into_iter().map(f32::sqrt).collect()
    }

    /// The squares of rank one in each layer that have these `factors`.
    pub(crate) fn expand(&self, mut factors: &[f32]) -> Vec<f32> {
        let mut squares = Vec::with_capacity(self.len());
        for layer in self.each() {
            let [outputs, inputs, biases] = [layer.outputs, layer.inputs, layer.outputs]
                .map(|count| factors.split_off(..count).unwrap_or_default());
            let mean =
                outputs.iter().map(|root| root * root).sum::<f32>() / layer.outputs.max(1) as f32 + TINY;
            for output in outputs {
                let share = output * output / mean;
                squares.extend(inputs.iter().map(|input| share * input * input));
            }
            squares.extend(biases.iter().map(|root| root * root));
        }
        squares
    }
}

#[cfg(test)]
mod tests {
    use super::super::weights::Start;
    use super::*;

    #[test]
    fn squares_of_rank_one_come_back_as_they_were() {
        let mut layers = Layers::default();
        layers.add("wide", 3, 2, Start::PLAIN);
        layers.add("bias alone", 0, 1, Start::PLAIN);
        let squares = [1.0, 2.0, 3.0, 4.0, 8.0, 12.0, 0.5, 7.0, 9.0];
        let factors = layers.factor(&squares);
        let found = layers.expand(&factors);
        assert_eq!((factors.len(), found.len()), (layers.factor_count(), squares.len()));
        assert!(found.iter().zip(squares).all(|(found, right)| (found - right).abs() < 1e-5), "{found:?}");
    }
}
