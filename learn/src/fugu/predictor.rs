//! The transmission-time predictor: for each step ahead, a network that gives the chance of each
//! bin of time.

use candle_core::Tensor;

use super::inputs::{History, INPUTS, InputMask, PAST};
use crate::Result;
use crate::nn::{Activation, Builder, Mlp, log_softmax, matrix, row_loss, values};
use crate::weights::{Model, damaged};

/// How many chunks ahead are predicted and planned.
pub const HORIZON: usize = 5;
/// The bins are [0, 0.25), [0.25, 0.75) and so on, and last [9.75, ∞).
pub const BINS: usize = 21;
pub const BIN_S: f32 = 0.5;

pub type Chances = [f32; BINS];

#[derive(Debug, Clone)]
pub struct Predictor {
    steps: Vec<Mlp>,
    mask: InputMask,
}

/// A chunk whose transmission time is known, with what was known some steps before it.
#[derive(Debug, Clone, Copy)]
pub struct Example {
    pub past: History,
    pub bits: f32,
    pub seconds: f32,
}

pub fn bin_of(seconds: f32) -> usize {
    ((seconds / BIN_S).round() as usize).min(BINS - 1)
}

impl Predictor {
    pub fn new(builder: &mut Builder, mask: InputMask) -> Result<Predictor> {
        let steps = (0..HORIZON).map(|step| {
            let name = format!("step{step}");
            Mlp::new(builder, &name, INPUTS, &[64, 64], Activation::Relu)?.with_output(
                builder,
                &format!("{name}.bins"),
                BINS,
                0.3,
            )
        });
        Ok(Predictor { steps: steps.collect::<Result<_>>()?, mask })
    }

    pub fn load(model: &Model) -> Result<Predictor> {
        let mask: InputMask = model.config()?;
        if !(1..=PAST).contains(&mask.history) {
            return Err(damaged("the length of the history is out of range"));
        }
        model.tensors.build(|builder| Predictor::new(builder, mask))
    }

    /// The chances for each past and size in bits, of the chunk `step` places after the next.
    pub fn predict<'a>(
        &self,
        step: usize,
        questions: impl Iterator<Item = (&'a History, f32)>,
    ) -> Result<Vec<Chances>> {
        let mut rows = values(&self.logits(step, questions)?)?.as_chunks().0.to_vec();
        for row in &mut rows {
            log_softmax(row);
            // Subnormal numbers would slow the planner down.
            *row = row.map(|logarithm: f32| logarithm.max(-25.0).exp());
        }
        Ok(rows)
    }

    /// The mean cross-entropy of one step's network.
    pub fn loss(&self, step: usize, examples: &[Example]) -> Result<Tensor> {
        let logits = self.logits(step, examples.iter().map(|e| (&e.past, e.bits)))?;
        row_loss(&logits, |row, logits, slopes| {
            let bin = bin_of(examples[row].seconds);
            slopes.copy_from_slice(logits);
            log_softmax(slopes);
            let loss = -slopes[bin];
            slopes.iter_mut().for_each(|slope| *slope = slope.max(-25.0).exp());
            slopes[bin] -= 1.0;
            loss
        })
    }

    fn logits<'a>(
        &self,
        step: usize,
        questions: impl Iterator<Item = (&'a History, f32)>,
    ) -> Result<Tensor> {
        let mut inputs = Vec::new();
        questions.for_each(|(past, bits)| past.describe(bits, self.mask, &mut inputs));
        self.steps[step].forward(&matrix(inputs, INPUTS)?)
    }
}
