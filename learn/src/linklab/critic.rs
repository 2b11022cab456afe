//! The critic, which only training has. It is shown the link's future, and has only to say how
//! much better off one session of a group is than the others.

use std::time::Duration;

use candle_core::Tensor;
use player::abr::Observation;
use traces::RateTrace;

use super::features::{SITUATION_FEATURES, VideoFeatures, log_ratio};
use super::link::LinkHistory;
use crate::Result;
use crate::nn::{Activation, Builder, Mlp, matrix};

pub const CRITIC_INPUTS: usize = SITUATION_FEATURES + 12;

#[derive(Debug, Clone)]
pub struct Critic(Mlp);

impl Critic {
    pub fn new(builder: &mut Builder) -> Result<Critic> {
        let hidden = Mlp::new(builder, "critic", CRITIC_INPUTS, &[64, 32], Activation::Relu)?;
        Ok(Critic(hidden.with_output(builder, "value", 1, 0.5)?))
    }

    pub fn forward(&self, views: Vec<f32>) -> Result<Tensor> {
        self.0.forward(&matrix(views, CRITIC_INPUTS)?)
    }
}

/// Writes the inputs that follow the situation: mostly what `rates` holds in store.
pub fn write_hints(
    rates: &RateTrace,
    video_features: &VideoFeatures,
    link: &LinkHistory,
    seen: &Observation,
    out: &mut Vec<f32>,
) {
    let (bottom, top) = video_features.range();
    let (middle, estimate) = ((bottom * top).sqrt(), link.estimate());
    let chunk = seen.video.chunk_duration();
    let last_rate = seen.video.ladder()[seen.last_level].bps() as f32;
    let sent = rates.bits_until(seen.now);
    let mean_over = |span: Duration| {
        let span = span.max(Duration::from_millis(100));
        (rates.bits_until(seen.now + span) - sent) as f32 / span.as_secs_f32()
    };
    let until_dry = mean_over(seen.buffer);
    let until_end = mean_over(seen.buffer + chunk * (seen.remaining().min(48) - 1) as u32);
    let chunks_held = seen.buffer.div_duration_f32(chunk);
    let [next, soon, later] = [chunk, chunk * 3, seen.buffer + chunk * 4].map(mean_over);
    out.extend(
        [next, soon, later, until_dry, until_end].map(|rate| 1.5 * log_ratio(rate, estimate)),
    );
    out.extend([soon, until_end].map(|rate| 1.5 * log_ratio(rate, last_rate)));
    out.extend([
        (chunks_held * until_dry.min(top) / middle).min(80.0) / 3.0 - 1.5,
        log_ratio(chunks_held * until_dry, last_rate) - 1.5,
        log_ratio((chunks_held + 4.0) * later, 5.0 * bottom) - 2.0,
        log_ratio(until_end, top) + 1.0,
        4.0 * last_rate / top - 1.0,
    ]);
}
