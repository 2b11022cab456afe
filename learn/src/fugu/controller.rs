//! The stochastic controller: value iteration over the buffer and the previous chunk's level.

use player::abr::Observation;

use super::predictor::{BIN_S, BINS, Chances};
use crate::nn::argmax;

/// Any more buffer than this is planned with as if it were this much.
const AMPLE_S: f32 = 120.0;

/// How long one chunk at one level may take.
#[derive(Debug, Clone, Copy)]
pub struct Forecast {
    pub chances: Chances,
    /// The time that stands for the last bin, which has no upper end.
    pub tail_s: f32,
}

/// The level with the best expected QoE, given `forecasts[step][level]` for at least one step.
pub fn best_level(seen: &Observation, forecasts: &[Vec<Forecast>]) -> usize {
    let chunk_s = seen.video.chunk_duration().as_secs_f32();
    let buffer_s = seen.buffer.as_secs_f32().min(AMPLE_S);
    let reach_s = (buffer_s + forecasts.len() as f32 * chunk_s).min(AMPLE_S);
    let most = (reach_s.min(seen.max_buffer.as_secs_f32()) / BIN_S).round() as usize;
    let refill = (chunk_s / BIN_S).round().max(1.0) as usize;
    let stall_cost = seen.qoe.stall as f32;
    let levels = seen.video.levels();

    // By level and buffer: the worth of the later steps, for a chunk of that level just arrived.
    let mut later = vec![vec![0.0; most + 1]; levels];
    let mut expected = later.clone();
    for (step, forecasts) in forecasts.iter().enumerate().rev() {
        for ((forecast, later), expected) in forecasts.iter().zip(&later).zip(&mut expected) {
            expected.fill(0.0);
            let arrived: Vec<f32> =
                (0..=most).map(|left| later[(left + refill).min(most)]).collect();
            for (bin, chance) in forecast.chances.iter().enumerate() {
                let took = if bin + 1 == BINS { (forecast.tail_s / BIN_S) as usize } else { bin };
                let (stalling, playing) = expected.split_at_mut(took.min(most + 1));
                for (buffer, sum) in stalling.iter_mut().enumerate() {
                    *sum += chance * (arrived[0] - stall_cost * (took - buffer) as f32 * BIN_S);
                }
                playing.iter_mut().zip(&arrived).for_each(|(sum, worth)| *sum += chance * worth);
            }
        }
        let reward = |level, before| seen.qoe.reward(seen.utility(step, level), before, 0.0) as f32;
        if step == 0 {
            let buffer = ((buffer_s / BIN_S) as usize).min(most);
            let worth = |level: usize| reward(level, seen.last_utility()) + expected[level][buffer];
            return argmax(&(0..levels).map(worth).collect::<Vec<_>>());
        }
        for (previous, best) in later.iter_mut().enumerate() {
            best.fill(f32::NEG_INFINITY);
            for (level, expected) in expected.iter().enumerate() {
                let reward = reward(level, seen.utility(step - 1, previous));
                best.iter_mut()
                    .zip(expected)
                    .for_each(|(best, sum)| *best = best.max(reward + sum));
            }
        }
    }
    seen.last_level
}
