//! The policy: one small network scores each level in turn, in the light of the situation.

use candle_core::{CpuStorage, CustomOp2, Layout, Shape, Tensor};

use super::features::{Inputs, LEVEL_FEATURES, SITUATION_FEATURES};
use crate::Result;
use crate::nn::{Activation, Builder, Dense, Mlp, matrix, slice};

/// The width of the layer in which a level meets the situation.
const JOINT: usize = 48;

#[derive(Debug, Clone)]
pub struct Scorer {
    situation: Mlp,
    level: Dense,
    score: Mlp,
}

impl Scorer {
    pub fn new(builder: &mut Builder) -> Result<Scorer> {
        let situation =
            Mlp::new(builder, "situation", SITUATION_FEATURES, &[96], Activation::Relu)?;
        let score = Mlp::new(builder, "joint", JOINT, &[32], Activation::Relu)?;
        Ok(Scorer {
            situation: situation.with_output(builder, "context", JOINT, 0.7)?,
            level: Dense::new(builder, "level", (LEVEL_FEATURES, JOINT), Activation::Linear)?,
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
        let context = slice(context, context_layout)?.as_chunks::<JOINT>().0;
        for (row, owner) in joined.as_chunks_mut::<JOINT>().0.iter_mut().zip(self.owners()) {
            row.iter_mut().zip(&context[owner]).for_each(|(sum, add)| *sum = (*sum + add).max(0.0));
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
        let mut of_context = vec![[0.0; JOINT]; self.0.len()];
        for (row, owner) in of_levels.as_chunks::<JOINT>().0.iter().zip(self.owners()) {
            of_context[owner].iter_mut().zip(row).for_each(|(sum, slope)| *sum += slope);
        }
        let like =
            |values, tensor: &Tensor| Tensor::from_vec(values, tensor.shape(), tensor.device());
        Ok((Some(like(of_levels, levels)?), Some(like(of_context.into_flattened(), context)?)))
    }
}
