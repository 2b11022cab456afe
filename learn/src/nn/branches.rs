//! Pensieve's feature extractor: a convolution over each series, a dense layer over each other
//! input, and the results side by side.
//!
//! The inputs are so short that it is quickest to spread the filters into one sparse matrix and
//! make a single product of it all.

use candle_core::{Device, Tensor};
use serde::{Deserialize, Serialize};

use super::{Activation, Builder, Dense, Init};
use crate::Result;

/// A run of `length` inputs, over which filters of width `kernel` slide.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Input {
    pub length: usize,
    pub kernel: usize,
}

#[derive(Debug, Clone)]
pub struct Branches {
    /// A row for each tap of each branch, and a column for each filter.
    taps: Tensor,
    biases: Tensor,
    /// The row of `taps` for each input and position; one past the last row stands for zero.
    tap_rows: Tensor,
    bias_rows: Tensor,
    inputs: usize,
    outputs: usize,
    /// The spread-out layer, where the parameters cannot change.
    frozen: Option<Dense>,
}

impl Input {
    pub const SCALAR: Input = Input::vector(1);

    /// Values that one dense layer reads together.
    pub const fn vector(length: usize) -> Input {
        Input { length, kernel: length }
    }

    pub fn series(length: usize, kernel: usize) -> Input {
        Input { length, kernel: kernel.min(length) }
    }

    pub fn total(inputs: &[Input]) -> usize {
        inputs.iter().map(|input| input.length).sum()
    }
}

impl Branches {
    pub fn new(
        builder: &mut Builder,
        name: &str,
        inputs: &[Input],
        filters: usize,
    ) -> Result<Branches> {
        let tap_count: usize = inputs.iter().map(|input| input.kernel).sum();
        let taps =
            builder.tensor(&format!("{name}.taps"), &[tap_count, filters], Init::Normal(0.7))?;
        // Without spread biases every filter of a scalar would bend at zero.
        let biases =
            builder.tensor(&format!("{name}.bias"), &[inputs.len(), filters], Init::Normal(0.4))?;

        let mut windows = Vec::new();
        let (mut first_input, mut first_tap) = (0, 0);
        for (branch, input) in inputs.iter().enumerate() {
            for start in first_input..=first_input + input.length - input.kernel {
                windows.push((branch as u32, start..start + input.kernel, first_tap));
            }
            first_input += input.length;
            first_tap += input.kernel;
        }
        let tap_rows = (0..first_input).flat_map(|input| {
            windows.iter().map(move |(_, window, first_tap)| match window.contains(&input) {
                true => (first_tap + input - window.start) as u32,
                false => tap_count as u32,
            })
        });
        let mut branches = Branches {
            taps,
            biases,
            tap_rows: Tensor::from_iter(tap_rows, &Device::Cpu)?,
            bias_rows: Tensor::from_iter(windows.iter().map(|window| window.0), &Device::Cpu)?,
            inputs: first_input,
            outputs: windows.len() * filters,
            frozen: None,
        };
        if !branches.taps.is_variable() {
            branches.frozen = Some(branches.spread()?);
        }
        Ok(branches)
    }

    pub fn outputs(&self) -> usize {
        self.outputs
    }

    pub fn forward(&self, input: &Tensor) -> Result<Tensor> {
        match &self.frozen {
            Some(layer) => layer.forward(input),
            None => self.spread()?.forward(input),
        }
    }

    fn spread(&self) -> Result<Dense> {
        let weight = self.taps.pad_with_zeros(0, 0, 1)?.index_select(&self.tap_rows, 0)?;
        Ok(Dense {
            weight: weight.reshape((self.inputs, self.outputs))?,
            bias: self.biases.index_select(&self.bias_rows, 0)?.flatten_all()?,
            activation: Activation::Relu,
        })
    }
}

#[cfg(test)]
mod tests {
    use base::Seed;

    use super::*;
    use crate::nn::{Params, random_tensor, values};

    #[test]
    fn is_a_convolution_beside_a_dense_layer() {
        let inputs = [Input::SCALAR, Input::series(4, 3)];
        let (_, net) = Params::fresh(Seed(1), |b| Branches::new(b, "b", &inputs, 2)).unwrap();
        let input = random_tensor(&[1, 5], Seed(2));
        let [x, taps, biases] = [&input, &net.taps, &net.biases].map(|t| values(t).unwrap());
        let mut expected: Vec<f32> = (0..2).map(|f| x[0] * taps[f] + biases[f]).collect();
        for (start, f) in [(1, 0), (1, 1), (2, 0), (2, 1)] {
            let sum: f32 = (0..3).map(|tap| x[start + tap] * taps[(1 + tap) * 2 + f]).sum();
            expected.push(sum + biases[2 + f]);
        }
        let output = values(&net.forward(&input).unwrap()).unwrap();
        assert_eq!(output.len(), 6);
        assert!(output.iter().any(|value| *value > 0.0));
        assert!(output.iter().zip(expected).all(|(a, b)| (a - b.max(0.0)).abs() < 1e-5));
    }
}
