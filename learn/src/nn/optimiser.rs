//! Gradients, and the optimisers that follow them. Their state fits in a checkpoint.

use candle_core::{Device, Tensor};
use rayon::prelude::*;

use super::{Params, Tensors, values};
use crate::{Error, Result};

/// A loss, and its slope along every parameter.
#[derive(Debug, Clone)]
pub struct Gradient {
    pub loss: f32,
    pub(super) slopes: Vec<f32>,
}

/// Adam or RMSProp.
#[derive(Debug, Clone)]
pub struct Optimiser {
    params: Params,
    /// How slowly the running mean of the gradient, and of its square, forget.
    decays: [f32; 2],
    epsilon: f32,
    max_norm: f32,
    weight_decay: f32,
    mean: Vec<f32>,
    square: Vec<f32>,
    /// Each decay to the power of the steps taken.
    powers: [f32; 2],
}

impl Gradient {
    pub fn of(params: &Params, loss: &Tensor) -> Result<Gradient> {
        let store = loss.backward()?;
        let mut slopes = Vec::with_capacity(params.count());
        for (_, var) in params.iter() {
            match store.get(var) {
                Some(slope) => slopes.extend(values(slope)?),
                None => slopes.resize(slopes.len() + var.elem_count(), 0.0),
            }
        }
        Ok(Gradient { loss: loss.to_scalar()?, slopes })
    }

    /// The gradient of the mean loss of a batch, which must not be empty. `loss` gives the mean
    /// over a shard of at most `shard` samples; the shards run on every core.
    pub fn of_batch<T: Sync>(
        params: &Params,
        batch: &[T],
        shard: usize,
        loss: impl Fn(&[T]) -> Result<Tensor> + Sync,
    ) -> Result<Gradient> {
        let share = |samples: &[T]| {
            Gradient::of(params, &(loss(samples)? * (samples.len() as f64 / batch.len() as f64))?)
        };
        let even = batch.len().div_ceil(batch.len().div_ceil(shard));
        let shares: Vec<Gradient> = batch.par_chunks(even).map(share).collect::<Result<_>>()?;
        let sum = shares.into_iter().reduce(|mut sum, share| {
            sum.loss += share.loss;
            sum.slopes.iter_mut().zip(share.slopes).for_each(|(sum, slope)| *sum += slope);
            sum
        });
        Ok(sum.expect("a batch has a shard"))
    }
}

impl Optimiser {
    pub fn adam(params: &Params) -> Optimiser {
        Optimiser::new(params, [0.9, 0.999], 1e-8)
    }

    pub fn rms_prop(params: &Params) -> Optimiser {
        Optimiser::new(params, [0.0, 0.99], 1e-5)
    }

    /// Shortens any gradient that is longer than `max_norm`.
    pub fn with_max_norm(self, max_norm: f32) -> Optimiser {
        Optimiser { max_norm, ..self }
    }

    /// Decoupled weight decay, as in AdamW.
    pub fn with_weight_decay(self, weight_decay: f32) -> Optimiser {
        Optimiser { weight_decay, ..self }
    }

    /// Moves the parameters against `gradient`, at the learning rate `rate`.
    pub fn step(&mut self, gradient: &Gradient, rate: f32) -> Result<()> {
        let norm = gradient.slopes.iter().map(|slope| slope * slope).sum::<f32>().sqrt();
        if !norm.is_finite() {
            return Err(Error::Diverged);
        }
        let scale = if norm > self.max_norm { self.max_norm / norm } else { 1.0 };
        let ([first, second], epsilon) = (self.decays, self.epsilon);
        self.powers = [self.powers[0] * first, self.powers[1] * second];
        let stride = rate * (1.0 - self.powers[1]).sqrt() / (1.0 - self.powers[0]);
        let keep = 1.0 - rate * self.weight_decay;
        let mut start = 0;
        for (_, var) in self.params.iter() {
            let mut weights = values(var)?;
            let moments = self.mean[start..].iter_mut().zip(&mut self.square[start..]);
            let slopes = weights.iter_mut().zip(&gradient.slopes[start..]);
            for ((weight, slope), (mean, square)) in slopes.zip(moments) {
                let slope = slope * scale;
                *mean = first * *mean + (1.0 - first) * slope;
                *square = second * *square + (1.0 - second) * slope * slope;
                *weight = keep * *weight - stride * *mean / (square.sqrt() + epsilon);
            }
            start += weights.len();
            var.set(&Tensor::from_vec(weights, var.shape(), &Device::Cpu)?)?;
        }
        Ok(())
    }

    /// The parameters and the optimiser's own state.
    pub fn save(&self) -> Result<Tensors> {
        let mut state = Tensors::default();
        state.insert_part("params", self.params.snapshot()?);
        state.insert_values("mean", &self.mean)?;
        state.insert_values("square", &self.square)?;
        state.insert_values("powers", &self.powers)?;
        Ok(state)
    }

    pub fn restore(&mut self, state: &Tensors) -> Result<()> {
        self.params.restore(&state.part("params"))?;
        self.mean = values(state.shaped("mean", &[self.mean.len()])?)?;
        self.square = values(state.shaped("square", &[self.square.len()])?)?;
        self.powers.copy_from_slice(&values(state.shaped("powers", &[2])?)?);
        Ok(())
    }

    fn new(params: &Params, decays: [f32; 2], epsilon: f32) -> Optimiser {
        Optimiser {
            params: params.clone(),
            decays,
            epsilon,
            max_norm: f32::INFINITY,
            weight_decay: 0.0,
            mean: vec![0.0; params.count()],
            square: vec![0.0; params.count()],
            powers: [1.0; 2],
        }
    }
}

#[cfg(test)]
mod tests {
    use base::Seed;

    use super::*;
    use crate::nn::Init;

    fn point() -> (Params, Tensor) {
        Params::fresh(Seed(0), |builder| builder.tensor("x", &[1], Init::Constant(0.0))).unwrap()
    }

    fn distance(x: &Tensor, targets: &[f32]) -> Result<Tensor> {
        Ok(Tensor::new(targets, &Device::Cpu)?.broadcast_sub(x)?.sqr()?.mean_all()?)
    }

    #[test]
    fn both_optimisers_find_the_mean_of_uneven_shards() {
        for make in [Optimiser::adam, Optimiser::rms_prop] {
            let (params, x) = point();
            let mut optimiser = make(&params);
            for step in 0..300 {
                let loss = |shard: &[f32]| distance(&x, shard);
                let gradient = Gradient::of_batch(&params, &[0.0, 0.0, 6.0], 2, loss).unwrap();
                optimiser.step(&gradient, 0.1 * (1.0 - step as f32 / 300.0)).unwrap();
            }
            assert!((values(&x).unwrap()[0] - 2.0).abs() < 0.01);
        }
    }

    #[test]
    fn a_gradient_that_is_no_number_stops_training() {
        let (params, x) = point();
        let gradient = Gradient::of(&params, &distance(&x, &[f32::NAN]).unwrap()).unwrap();
        assert!(matches!(Optimiser::adam(&params).step(&gradient, 0.1), Err(Error::Diverged)));
    }
}
