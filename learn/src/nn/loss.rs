//! Losses over a few outputs a sample, worked out row by row.

use candle_core::Tensor;

use super::{matrix, values};
use crate::Result;

/// The mean over the rows of `outputs` of `loss(row, outputs, slopes)`, which also fills in its
/// slope along each output. One pass like this is far quicker than a chain of small tensors.
pub fn row_loss(
    outputs: &Tensor,
    mut loss: impl FnMut(usize, &[f32], &mut [f32]) -> f32,
) -> Result<Tensor> {
    let (rows, width) = outputs.dims2()?;
    let plain = values(outputs)?;
    let mut slopes = vec![0.0; plain.len()];
    let pairs = plain.chunks_exact(width).zip(slopes.chunks_exact_mut(width)).enumerate();
    let total: f64 = pairs.map(|(row, (out, slopes))| f64::from(loss(row, out, slopes))).sum();
    // Zero in value, with the given slopes.
    let tangent = ((outputs - outputs.detach())? * matrix(slopes, width)?)?.sum_all()?;
    Ok(tangent.affine(1.0 / rows as f64, total / rows as f64)?)
}

/// Turns logits into log-probabilities.
pub fn log_softmax(logits: &mut [f32]) {
    let largest = logits[argmax(logits)];
    let log_sum = logits.iter().map(|logit| (logit - largest).exp()).sum::<f32>().ln();
    logits.iter_mut().for_each(|logit| *logit = *logit - largest - log_sum);
}

/// Where the largest value first occurs.
pub fn argmax(values: &[f32]) -> usize {
    (1..values.len()).fold(0, |best, index| if values[index] > values[best] { index } else { best })
}
