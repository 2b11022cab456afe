//! The policy: one small network scores each level in turn, in the light of the situation.

use candle_core::{CpuStorage, CustomOp2, Layout, Shape, Tensor};

use super::features::{Inputs, LEVEL_FEATURES, SITUATION_FEATURES};
use crate::Result;
use crate::nn::{Activation, Builder, Dense, Mlp, matrix, slice};

#[derive(Debug, Clone)]
pub struct Scorer {
    situation: Mlp,
    level: Dense,
    score: Mlp,
}

impl Scorer {
    /// `width` is that of the first layer. A level meets the situation in one half as wide.
    pub fn new(builder: &mut Builder, width: usize) -> Result<Scorer> {
        let joint = width / 2;
        let situation =
            Mlp::new(builder, "situation", SITUATION_FEATURES, &[width], Activation::Relu)?;
        let score = Mlp::new(builder, "joint", joint, &[width / 3], Activation::Relu)?;
        Ok(Scorer {
            situation: situation.with_output(builder, "context", joint, 0.7)?,
            level: Dense::new(builder, "level", (LEVEL_FEATURES, joint), Activation::Linear)?,
            score: score.with_output(builder, "score", 1, 0.1)?,
        })
    }

    /// A column with a logit for each row of `inputs.candidates`.
    pub fn forward(&self, inputs: &Inputs) -> Result<Tensor> {
        let context =
            self.situation.forward(&matrix(inputs.situations.clone(), SITUATION_FEATURES)?)?;
        let levels = self.level.forward(&matrix(inputs.candidates.clone(), LEVEL_FEATURES)?)?;
        self.score.forward(&levels.apply_op2(&context, Join(inputs.ends.clone()))?)
    }
}

/// Adds each decision's context to the rows of its levels, which end where the list says, and
/// applies a ReLU.
struct Join(Vec<usize>);

impl Join {
    /// The decision that each row belongs to.
    fn owners(&self) -> impl Iterator<Item = usize> {
        let starts = std::iter::once(&0).chain(&self.0);
        let counts = self.0.iter().zip(starts).map(|(end, start)| end - start);
        counts.enumerate().flat_map(|(owner, count)| std::iter::repeat_n(owner, count))
    }
}

impl CustomOp2 for Join {
    fn name(&self) -> &'static str {
        "join"
    }

    fn cpu_fwd(
        &self,
        levels: &CpuStorage,
        levels_layout: &Layout,
        context: &CpuStorage,
        context_layout: &Layout,
    ) -> candle_core::Result<(CpuStorage, Shape)> {
        let mut joined = slice(levels, levels_layout)?.to_vec();
        let (context, width) = (slice(context, context_layout)?, context_layout.shape().dims2()?.1);
        for (row, owner) in joined.chunks_exact_mut(width).zip(self.owners()) {
            let pairs = row.iter_mut().zip(&context[owner * width..]);
            pairs.for_each(|(sum, add)| *sum = (*sum + add).max(0.0));
        }
        Ok((CpuStorage::F32(joined), levels_layout.shape().clone()))
    }

    fn bwd(
        &self,
        levels: &Tensor,
        context: &Tensor,
        joined: &Tensor,
        slope: &Tensor,
    ) -> candle_core::Result<(Option<Tensor>, Option<Tensor>)> {
        let mut of_levels: Vec<f32> = slope.flatten_all()?.to_vec1()?;
        crate::nn::read(joined, |joined| {
            let pairs = of_levels.iter_mut().zip(joined);
            pairs.for_each(|(slope, value)| *slope = if *value > 0.0 { *slope } else { 0.0 });
        })?;
        let (mut of_context, width) = (vec![0.0; context.elem_count()], context.dims2()?.1);
        for (row, owner) in of_levels.chunks_exact(width).zip(self.owners()) {
            of_context[owner * width..].iter_mut().zip(row).for_each(|(sum, slope)| *sum += slope);
        }
        let like =
            |values, tensor: &Tensor| Tensor::from_vec(values, tensor.shape(), tensor.device());
        Ok((Some(like(of_levels, levels)?), Some(like(of_context, context)?)))
    }
}
