//! The causal decision transformer: each chunk is an observation, a return and an action token,
//! and the action is predicted from the tokens before it.

use base::SeededRng;
use candle_core::{Device, Tensor};
use rand::RngExt;

use super::ops::{Attention, LayerNorm, WIDTH};
use super::tokens::{Layout, TOKENS_PER_STEP};
use crate::Result;
use crate::nn::{Activation, Builder, Dense, matrix};

const LAYERS: usize = 3;

#[derive(Debug, Clone)]
pub struct Transformer {
    layout: Layout,
    embedding: Dense,
    blocks: Vec<Block>,
    head: Dense,
}

/// Zeroes this share of what each layer adds, during training.
pub struct Dropout {
    pub share: f32,
    pub rng: SeededRng,
}

#[derive(Debug, Clone)]
struct Block {
    query_key_value: Dense,
    attended: Dense,
    hidden: Dense,
    fed: Dense,
}

impl Transformer {
    pub fn new(builder: &mut Builder, layout: Layout) -> Result<Transformer> {
        let mut dense = |name: &str, size, activation, gain| {
            Dense::with_gain(builder, name, size, activation, gain)
        };
        let embedding =
            dense("embedding", (layout.token_length(), WIDTH), Activation::Linear, 2.0)?;
        let blocks = (0..LAYERS).map(|layer| {
            let mut part = |name: &str, outputs, activation, gain| {
                dense(&format!("block{layer}.{name}"), (WIDTH, outputs), activation, gain)
            };
            Ok(Block {
                query_key_value: part("query_key_value", 3 * WIDTH, Activation::Linear, 0.7)?,
                attended: part("attended", WIDTH, Activation::Linear, 0.5)?,
                hidden: part("hidden", WIDTH, Activation::Relu, 1.0)?,
                fed: part("fed", WIDTH, Activation::Linear, 0.3)?,
            })
        });
        let blocks = blocks.collect::<Result<_>>()?;
        let head = dense("head", (WIDTH, layout.levels), Activation::Linear, 0.1)?;
        Ok(Transformer { layout, embedding, blocks, head })
    }

    /// A row of logits for each step of each sequence. Sequences are equally long, and at most K.
    pub fn forward(&self, sequences: &[&[f32]], mut dropout: Option<Dropout>) -> Result<Tensor> {
        let steps = sequences[0].len() / self.layout.step_length();
        let length = TOKENS_PER_STEP * steps - 1;
        let mut tokens = Vec::new();
        sequences.iter().for_each(|sequence| self.layout.write_tokens(sequence, &mut tokens));
        let mut stream = self.embedding.forward(&matrix(tokens, self.layout.token_length())?)?;
        for (layer, block) in self.blocks.iter().enumerate() {
            let mixed = block.query_key_value.forward(&stream.apply_op1(LayerNorm)?)?;
            let mut mixed = mixed.apply_op1(Attention(length))?;
            if layer + 1 == LAYERS {
                // From here on, only the token before each action matters.
                let rows = (0..sequences.len() * steps)
                    .map(|row| (row / steps * length + row % steps * TOKENS_PER_STEP + 1) as u32);
                let rows = Tensor::from_iter(rows, &Device::Cpu)?;
                (stream, mixed) = (stream.index_select(&rows, 0)?, mixed.index_select(&rows, 0)?);
            }
            stream = (stream + thin(block.attended.forward(&mixed)?, &mut dropout)?)?;
            let hidden = block.hidden.forward(&stream.apply_op1(LayerNorm)?)?;
            stream = (stream + thin(block.fed.forward(&hidden)?, &mut dropout)?)?;
        }
        self.head.forward(&stream.apply_op1(LayerNorm)?)
    }
}

fn thin(values: Tensor, dropout: &mut Option<Dropout>) -> Result<Tensor> {
    let Some(Dropout { share, rng }) = dropout.as_mut().filter(|dropout| dropout.share > 0.0)
    else {
        return Ok(values);
    };
    let mask =
        (0..values.elem_count()).map(|_| f32::from(rng.random::<f32>() >= *share) / (1.0 - *share));
    Ok((&values * matrix(mask.collect(), WIDTH)?)?)
}
