//! From trajectories to samples: how much better than expected each move turned out.

use candle_core::Tensor;
use rayon::prelude::*;

use super::Settings;
use super::network::Network;
use super::rollout::{Move, Trajectory};
use crate::Result;
use crate::nn::{matrix, values};

/// A move to learn from.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sample<'a> {
    /// The inputs and hints before it.
    pub row: &'a [f32],
    pub played: &'a Move,
    pub advantage: f32,
    /// What the critic should have said.
    pub value: f32,
}

/// Generalised advantage estimates for every move of `trajectories`.
pub(super) fn samples<'a>(
    trajectories: &'a [Trajectory],
    network: &Network,
    settings: &Settings,
) -> Result<Vec<Sample<'a>>> {
    let estimates = trajectories.par_iter().map(|played| estimate(played, network, settings));
    let mut estimates: Vec<Vec<Sample>> = estimates.collect::<Result<_>>()?;
    estimates.chunks_mut(settings.group).for_each(subtract_group_mean);
    let mut samples = estimates.concat();
    if settings.normalise && samples.len() > 1 {
        let count = samples.len() as f32;
        let mean = samples.iter().map(|sample| sample.advantage).sum::<f32>() / count;
        let squares = samples.iter().map(|sample| (sample.advantage - mean).powi(2));
        let spread = (squares.sum::<f32>() / count).sqrt() + 1e-8;
        samples.iter_mut().for_each(|sample| sample.advantage = (sample.advantage - mean) / spread);
    }
    Ok(samples)
}

/// Rows of one length as a matrix.
pub(super) fn stack<'a>(rows: impl Iterator<Item = &'a [f32]>) -> Result<Tensor> {
    let rows: Vec<_> = rows.collect();
    matrix(rows.concat(), rows[0].len())
}

fn estimate<'a>(
    trajectory: &'a Trajectory,
    network: &Network,
    &Settings { gamma, lambda, .. }: &Settings,
) -> Result<Vec<Sample<'a>>> {
    let Trajectory { rows, moves } = trajectory;
    if moves.is_empty() {
        return Ok(Vec::new());
    }
    let width = network.policy.shape().width() + network.policy.shape().hints;
    let expected = values(&network.value(&matrix(rows.clone(), width)?, None)?)?;
    let mut advantage = 0.0;
    let backwards = moves.iter().enumerate().rev().map(|(step, played)| {
        let next = expected.get(step + 1).copied().unwrap_or(0.0);
        advantage = played.reward + gamma * next - expected[step] + gamma * lambda * advantage;
        let row = &rows[step * width..][..width];
        Sample { row, played, advantage, value: expected[step] + advantage }
    });
    let mut samples: Vec<_> = backwards.collect();
    samples.reverse();
    Ok(samples)
}

/// Episodes from one start share their noise, which this takes out.
fn subtract_group_mean(group: &mut [Vec<Sample>]) {
    let shared = group.iter().map(Vec::len).min().filter(|_| group.len() > 1).unwrap_or(0);
    for step in 0..shared {
        let sum: f32 = group.iter().map(|samples| samples[step].advantage).sum();
        let mean = sum / group.len() as f32;
        group.iter_mut().for_each(|samples| samples[step].advantage -= mean);
    }
}
