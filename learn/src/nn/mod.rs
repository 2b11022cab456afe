//! Networks on candle: seeded parameters, layers, optimisers and a gradient check.
//!
//! A network is a struct of layers made by a function of a [`Builder`]. The same function makes
//! it for training ([`Params::fresh`]) and, without gradients, for use ([`Tensors::build`]).
//! Work is spread over cores in fixed pieces, never inside an operation, so the number of cores
//! changes no result.

mod branches;
#[cfg(test)]
mod check;
mod dense;
mod loss;
mod optimiser;
mod params;

pub use branches::{Branches, Input};
#[cfg(test)]
pub use check::{assert_gradients, random_tensor};
pub use dense::{Activation, Dense, Mlp, read, slice};
pub use loss::{argmax, log_softmax, row_loss};
pub use optimiser::{Gradient, Optimiser};
pub use params::{Builder, Init, Params, Tensors};

use candle_core::{Device, Tensor};

use crate::Result;

/// `values` as rows of `width`.
pub fn matrix(values: Vec<f32>, width: usize) -> Result<Tensor> {
    let rows = values.len() / width;
    Ok(Tensor::from_vec(values, (rows, width), &Device::Cpu)?)
}

/// Every value of `tensor`, row by row.
pub fn values(tensor: &Tensor) -> Result<Vec<f32>> {
    Ok(tensor.detach().flatten_all()?.to_vec1()?)
}
