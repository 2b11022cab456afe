//! `onnx:FILE`: a model that Python's onnxruntime runs, on arrays that are made here.

mod estimator;
mod mmsys;
mod policy;

use serde::Deserialize;
use serde_json::json;

pub use estimator::{Estimator, Features};
pub use policy::Policy;

pub use super::fork_server::Description;
use crate::protocol::Channel;
use crate::run::CellError;

/// One flow's copy of a model, which keeps its own recurrent state.
pub struct Model(pub Box<dyn Channel>);

impl Model {
    /// Its first output, flattened, which is never empty.
    fn run(&mut self, observation: &[f32]) -> Result<Vec<f64>, CellError> {
        let answer = self.0.ask(&json!({ "observation": observation }))?;
        let output = Vec::deserialize(&answer["output"]).ok().filter(|it: &Vec<_>| !it.is_empty());
        output.ok_or_else(|| self.0.blame("gave NaN, infinity or nothing as its first output"))
    }
}

fn size(shape: &[usize]) -> usize {
    shape.iter().product()
}

/// Whether a model's `input` takes an array of `shape`, as it is or flat, but not transposed.
fn fits(input: &[usize], shape: &[usize]) -> bool {
    let axes = |shape: &[usize]| Vec::from_iter(shape.iter().copied().filter(|axis| *axis != 1));
    axes(input) == axes(shape) || axes(input) == [size(shape)]
}
