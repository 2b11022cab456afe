//! Fully connected layers. Product, bias and activation are one candle operation.

use std::str::FromStr;

use base::spec::{UnknownName, choose};
use candle_core::{CpuStorage, CustomOp3, Device, Layout, Shape, Storage, Tensor};
use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayView2, ArrayViewMut2};
use serde::{Deserialize, Serialize};

use super::{Builder, Init};
use crate::Result;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Activation {
    Linear,
    Relu,
    Tanh,
}

/// One layer. It acts on the last dimension of its input.
#[derive(Debug, Clone)]
pub struct Dense {
    /// Inputs by outputs.
    pub(super) weight: Tensor,
    pub(super) bias: Tensor,
    pub(super) activation: Activation,
}

/// Layers in a row; perhaps none.
#[derive(Debug, Clone)]
pub struct Mlp {
    layers: Vec<Dense>,
    outputs: usize,
}

impl Dense {
    /// A layer whose outputs start at about the scale of its inputs.
    pub fn new(
        builder: &mut Builder,
        name: &str,
        (inputs, outputs): (usize, usize),
        activation: Activation,
    ) -> Result<Dense> {
        let gain = if activation == Activation::Relu { 2f32.sqrt() } else { 1.0 };
        Dense::with_gain(builder, name, (inputs, outputs), activation, gain)
    }

    /// A layer whose outputs start at `gain` times the scale of its inputs.
    pub fn with_gain(
        builder: &mut Builder,
        name: &str,
        (inputs, outputs): (usize, usize),
        activation: Activation,
        gain: f32,
    ) -> Result<Dense> {
        let spread = Init::Normal(gain / (inputs as f32).sqrt());
        Ok(Dense {
            weight: builder.tensor(&format!("{name}.weight"), &[inputs, outputs], spread)?,
            bias: builder.tensor(&format!("{name}.bias"), &[outputs], Init::Constant(0.0))?,
            activation,
        })
    }

    pub fn forward(&self, input: &Tensor) -> Result<Tensor> {
        Ok(input.contiguous()?.apply_op3(&self.weight, &self.bias, Fused(self.activation))?)
    }
}

impl Mlp {
    /// A layer for each of `widths`, all with `activation`.
    pub fn new(
        builder: &mut Builder,
        name: &str,
        inputs: usize,
        widths: &[usize],
        activation: Activation,
    ) -> Result<Mlp> {
        let mut mlp = Mlp { layers: Vec::new(), outputs: inputs };
        for (index, &width) in widths.iter().enumerate() {
            let name = format!("{name}.{index}");
            mlp.layers.push(Dense::new(builder, &name, (mlp.outputs, width), activation)?);
            mlp.outputs = width;
        }
        Ok(mlp)
    }

    /// Adds a last, linear layer. A small `gain` starts a policy near uniform.
    pub fn with_output(
        mut self,
        builder: &mut Builder,
        name: &str,
        outputs: usize,
        gain: f32,
    ) -> Result<Mlp> {
        let size = (self.outputs, outputs);
        self.layers.push(Dense::with_gain(builder, name, size, Activation::Linear, gain)?);
        self.outputs = outputs;
        Ok(self)
    }

    pub fn outputs(&self) -> usize {
        self.outputs
    }

    pub fn forward(&self, input: &Tensor) -> Result<Tensor> {
        self.layers.iter().try_fold(input.clone(), |hidden, layer| layer.forward(&hidden))
    }
}

impl FromStr for Activation {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Activation, UnknownName> {
        choose("activation", name, &[("relu", Activation::Relu), ("tanh", Activation::Tanh)])
            .copied()
    }
}

struct Fused(Activation);

impl CustomOp3 for Fused {
    fn name(&self) -> &'static str {
        "dense"
    }

    fn cpu_fwd(
        &self,
        input: &CpuStorage,
        input_layout: &Layout,
        weight: &CpuStorage,
        weight_layout: &Layout,
        bias: &CpuStorage,
        bias_layout: &Layout,
    ) -> candle_core::Result<(CpuStorage, Shape)> {
        let (inputs, outputs) = weight_layout.shape().dims2()?;
        let mut dims = input_layout.dims().to_vec();
        if dims.pop() != Some(inputs) {
            candle_core::bail!("a layer of {inputs} inputs was given {:?}", input_layout.dims());
        }
        let mut output = slice(bias, bias_layout)?.repeat(dims.iter().product());
        Matrix::new(slice(input, input_layout)?, inputs)
            .add_product(Matrix::new(slice(weight, weight_layout)?, outputs), &mut output);
        match self.0 {
            Activation::Linear => {}
            Activation::Relu => output.iter_mut().for_each(|value| *value = value.max(0.0)),
            Activation::Tanh => output.iter_mut().for_each(|value| *value = value.tanh()),
        }
        dims.push(outputs);
        Ok((CpuStorage::F32(output), dims.into()))
    }

    fn bwd(
        &self,
        input: &Tensor,
        weight: &Tensor,
        _bias: &Tensor,
        output: &Tensor,
        output_slope: &Tensor,
    ) -> candle_core::Result<(Option<Tensor>, Option<Tensor>, Option<Tensor>)> {
        let (inputs, outputs) = weight.dims2()?;
        let mut slope: Vec<f32> = output_slope.flatten_all()?.to_vec1()?;
        read(output, |output| {
            let pairs = slope.iter_mut().zip(output);
            match self.0 {
                Activation::Linear => {}
                Activation::Relu => pairs.for_each(|(s, y)| *s = if *y > 0.0 { *s } else { 0.0 }),
                Activation::Tanh => pairs.for_each(|(s, y)| *s *= 1.0 - y * y),
            }
        })?;
        let mut of_bias = vec![0.0; outputs];
        for row in slope.chunks_exact(outputs) {
            of_bias.iter_mut().zip(row).for_each(|(sum, value)| *sum += value);
        }
        let slope = Matrix::new(&slope, outputs);
        let of_weight = read(input, |input| Matrix::new(input, inputs).transposed().times(slope))?;
        let of_input = input.track_op().then(|| {
            let values = read(weight, |w| slope.times(Matrix::new(w, outputs).transposed()))?;
            Tensor::from_vec(values, input.shape(), &Device::Cpu)
        });
        Ok((
            of_input.transpose()?,
            Some(Tensor::from_vec(of_weight, (inputs, outputs), &Device::Cpu)?),
            Some(Tensor::from_vec(of_bias, outputs, &Device::Cpu)?),
        ))
    }
}

/// The values of a contiguous tensor, inside a custom operation.
pub fn slice<'a>(storage: &'a CpuStorage, layout: &Layout) -> candle_core::Result<&'a [f32]> {
    match layout.contiguous_offsets() {
        Some((start, end)) => Ok(&storage.as_slice()?[start..end]),
        None => candle_core::bail!("a dense layer needs contiguous tensors"),
    }
}

/// Lends the values of `tensor` without copying them.
pub fn read<T>(tensor: &Tensor, reader: impl FnOnce(&[f32]) -> T) -> candle_core::Result<T> {
    let (storage, layout) = tensor.storage_and_layout();
    match &*storage {
        Storage::Cpu(storage) => Ok(reader(slice(storage, layout)?)),
        _ => candle_core::bail!("a dense layer runs on the CPU"),
    }
}

/// A view of row-major values, multiplied on the calling thread. candle's own product counts the
/// machine's cores and wakes a thread pool on every call, which costs more than it at our sizes.
#[derive(Clone, Copy)]
struct Matrix<'a>(ArrayView2<'a, f32>);

impl<'a> Matrix<'a> {
    fn new(values: &'a [f32], columns: usize) -> Self {
        let view = ArrayView2::from_shape((values.len() / columns, columns), values);
        Matrix(view.expect("the values fill that many rows"))
    }

    fn transposed(self) -> Self {
        Matrix(self.0.reversed_axes())
    }

    fn times(self, right: Matrix) -> Vec<f32> {
        let mut product = vec![0.0; self.0.nrows() * right.0.ncols()];
        self.add_product(right, &mut product);
        product
    }

    /// Adds `self` times `right` to the row-major `sum`.
    fn add_product(self, right: Matrix, sum: &mut [f32]) {
        let sum = ArrayViewMut2::from_shape((self.0.nrows(), right.0.ncols()), sum);
        general_mat_mul(1.0, &self.0, &right.0, 1.0, &mut sum.expect("the sum has that shape"));
    }
}

#[cfg(test)]
mod tests {
    use base::Seed;

    use super::*;
    use crate::nn::{Params, assert_gradients, random_tensor, values};

    #[test]
    fn agrees_with_candle() {
        let build = |builder: &mut Builder| Dense::new(builder, "d", (5, 3), Activation::Relu);
        let (_, layer) = Params::fresh(Seed(1), build).unwrap();
        let input = random_tensor(&[7, 5], Seed(2));
        let plain = input.matmul(&layer.weight).unwrap().relu().unwrap();
        let fused = values(&layer.forward(&input).unwrap()).unwrap();
        assert!(fused.iter().zip(values(&plain).unwrap()).all(|(a, b)| (a - b).abs() < 1e-5));
    }

    #[test]
    fn gradients_are_right_for_every_activation() {
        for activation in [Activation::Relu, Activation::Tanh] {
            let (params, mlp) = Params::fresh(Seed(1), |builder| {
                Mlp::new(builder, "m", 5, &[8, 6], activation)?.with_output(builder, "o", 2, 1.0)
            })
            .unwrap();
            let input = random_tensor(&[3, 4, 5], Seed(2));
            assert_gradients(&params, || Ok(mlp.forward(&input)?.sqr()?.mean_all()?));
        }
    }

    #[test]
    fn multiplies_plain_and_transposed_views() {
        let matrix = Matrix::new(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0], 3);
        assert_eq!(matrix.times(matrix.transposed()), [14.0, 32.0, 32.0, 77.0]);
        assert_eq!(matrix.transposed().times(Matrix::new(&[1.0, -1.0], 1)), [-3.0; 3]);
    }
}
