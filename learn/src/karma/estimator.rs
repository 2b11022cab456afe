//! The QoE-to-go estimator: what `optimal` would still earn if the link stayed as it has been.

use std::time::Duration;

use base::{Bitrate, Seed};
use candle_core::Tensor;
use player::abr::{Decision, Observation, Planner};
use player::chunk_sim::{ChunkSession, Fluid};
use player::playback::Playback;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_distr::StandardNormal;
use rayon::prelude::*;
use traces::RateTrace;

use crate::Result;
use crate::nn::{
    Activation, Builder, Gradient, Mlp, Optimiser, Params, Tensors, matrix, row_loss, values,
};

const INPUTS: usize = 4;
/// The paper's scale for QoE-to-go.
const LAMBDA: f32 = 0.01;
/// The paper's rates are for a ladder with this top, in Mbit/s. Others are scaled to it.
const PAPER_TOP: f64 = 4.3;
/// The synthetic traces have means of 0.5 to 6 Mbit/s and deviations of 0 to 3, in tenths.
const MEANS: std::ops::RangeInclusive<u64> = 5..=60;
const DEVIATIONS: std::ops::RangeInclusive<u64> = 0..=30;
/// An end further off than this many chunks is taken to be this far.
const FURTHEST_END: usize = 48;
const UPDATES: usize = 2000;
const BATCH: usize = 128;

#[derive(Debug, Clone)]
pub struct Estimator(Mlp);

type Example = ([f32; INPUTS], f32);

impl Estimator {
    pub fn new(builder: &mut Builder) -> Result<Estimator> {
        let hidden = Mlp::new(builder, "hidden", INPUTS, &[64], Activation::Relu)?;
        Ok(Estimator(hidden.with_output(builder, "to_go", 1, 0.3)?))
    }

    /// Fits the parameters to `optimal`'s sessions of `playback` on stationary Gaussian traces.
    pub fn fit(playback: &Playback, seed: Seed) -> Result<Tensors> {
        let links: Vec<_> =
            MEANS.flat_map(|mean| DEVIATIONS.map(move |spread| (mean, spread))).collect();
        let session = |&(mean, spread): &(u64, u64)| {
            expert_session(
                playback,
                mean as f64 / 10.0,
                spread as f64 / 10.0,
                seed.nth(mean).nth(spread),
            )
        };
        let examples: Vec<Example> = links.par_iter().flat_map_iter(session).collect();
        let (params, estimator) = Params::fresh(seed, Estimator::new)?;
        let (mut optimiser, mut rng) = (Optimiser::adam(&params), seed.rng());
        for update in 0..UPDATES {
            let batch: Vec<_> =
                (0..BATCH).filter_map(|_| examples.choose(&mut rng)).copied().collect();
            let gradient = Gradient::of(&params, &estimator.loss(&batch)?)?;
            optimiser.step(&gradient, 0.01 * (1.0 - update as f32 / UPDATES as f32))?;
        }
        params.snapshot()
    }

    /// The scaled QoE-to-go, from the mean and the deviation of the last `window` throughputs.
    pub fn estimate(&self, seen: &Observation, window: usize) -> Result<f32> {
        let recent = &seen.history[seen.history.len().saturating_sub(window)..];
        let rates = || recent.iter().map(|d| d.throughput().mbps() * PAPER_TOP / top_mbps(seen));
        let mean = rates().sum::<f64>() / recent.len() as f64;
        let variance = rates().map(|rate| (rate - mean).powi(2)).sum::<f64>() / recent.len() as f64;
        let inputs = inputs(seen, mean.min(6.0), variance.sqrt().min(3.0));
        Ok(values(&self.0.forward(&matrix(inputs.to_vec(), INPUTS)?)?)?[0])
    }

    pub fn loss(&self, examples: &[Example]) -> Result<Tensor> {
        let inputs = examples.iter().flat_map(|(inputs, _)| *inputs).collect();
        row_loss(&self.0.forward(&matrix(inputs, INPUTS)?)?, |row, estimate, slope| {
            let error = estimate[0] - examples[row].1;
            slope[0] = 2.0 * error;
            error * error
        })
    }
}

/// A reward as if a top-level chunk earned what it does in the paper.
pub fn paper_reward(seen: &Observation, reward: f64) -> f32 {
    let top = seen.qoe.quality * seen.utility(0, seen.video.levels() - 1);
    (reward * PAPER_TOP / top.max(1e-3)) as f32
}

fn top_mbps(seen: &Observation) -> f64 {
    seen.video.ladder()[seen.video.levels() - 1].mbps()
}

fn inputs(seen: &Observation, mean: f64, deviation: f64) -> [f32; INPUTS] {
    let held = seen.buffer.div_duration_f32(seen.video.chunk_duration()).min(16.0);
    let left = seen.remaining().min(FURTHEST_END) as f32 / FURTHEST_END as f32;
    [mean as f32 / 2.0 - 1.5, deviation as f32 - 1.5, held / 4.0 - 1.0, 3.0 * left - 1.5]
}

/// The QoE-to-go at each chunk of the best plan. Some chunks at the lowest level come first, so
/// that full buffers are met too.
fn expert_session(playback: &Playback, mean: f64, deviation: f64, seed: Seed) -> Vec<Example> {
    let (mut rng, first) = (seed.rng(), playback.observation());
    let rates = (0..300).map(|_| {
        let rate = (mean + deviation * rng.sample::<f64, _>(StandardNormal)).max(0.05);
        (
            Duration::from_secs(1),
            Bitrate::from_mbps(rate * top_mbps(&first) / PAPER_TOP).min(Bitrate::MAX),
        )
    });
    let rates = RateTrace::new(rates).expect("every rate is above zero");
    let mut session =
        ChunkSession::new(playback.clone(), Fluid::new(rates, Duration::from_millis(80)));
    let near_end = first.chunks.saturating_sub(FURTHEST_END);
    for _ in 0..=near_end + rng.random_range(..(first.chunks - near_end).div_ceil(4)) {
        session.step(Decision::level(0));
    }
    let plan = Planner { width: 8, horizon: FURTHEST_END }.plan(&session);
    let mut to_go = plan.reward;
    let example = |level: &usize| {
        let seen = session.playback().observation();
        let example = (inputs(&seen, mean, deviation), LAMBDA * paper_reward(&seen, to_go));
        to_go -= session.step(Decision::level(*level)).map_or(0.0, |record| record.reward);
        example
    };
    plan.levels.iter().map(example).collect()
}
