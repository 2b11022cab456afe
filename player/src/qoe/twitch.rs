//! The QoE of Twitch's challenge at MMSys 2020, in its form for whole segments.

use std::time::Duration;

use base::{Spec, SpecError};

use super::{MAX_WEIGHT, Qoe, Utility};
use crate::video::Video;

/// Latency beyond this weighs double.
const LOW_LATENCY: Duration = Duration::from_millis(1100);

/// What a live chunk loses on top of what its [`Qoe`] takes.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct LivePenalty {
    /// For each second behind the live edge.
    pub latency: f64,
    /// For each unit by which the playback speed is off 1.
    pub speed: f64,
}

impl LivePenalty {
    pub fn of(&self, latency: Duration, speed: f64) -> f64 {
        let weight = if latency <= LOW_LATENCY { self.latency } else { 2.0 * self.latency };
        weight * latency.as_secs_f64() + self.speed * (1.0 - speed).abs()
    }
}

/// Reads `twitch`, with the settings `quality`, `stall`, `switch`, `latency` and `speed`. `None`
/// for any other name. The weights are for rates in kbit/s, and their defaults follow from `video`.
pub fn parse(text: &str, video: &Video) -> Result<Option<(Qoe, LivePenalty)>, SpecError> {
    let is_twitch = |spec: &Spec| spec.name().eq_ignore_ascii_case("twitch");
    let Some(mut spec) = text.parse().ok().filter(is_twitch) else { return Ok(None) };
    let mut weight =
        |key, usual: f64| spec.take_in(key, 0.0..=MAX_WEIGHT).map(|given| given.unwrap_or(usual));
    let (lowest, top) = (video.ladder()[0], video.ladder()[video.levels() - 1]);
    // A linear utility is in Mbit/s.
    let quality = 1e3 * weight("quality", video.chunk_duration().as_secs_f64())?;
    let switch = 1e3 * weight("switch", 0.02)?;
    let stall = weight("stall", top.kbps())?;
    let penalty =
        LivePenalty { latency: weight("latency", 0.005)?, speed: weight("speed", lowest.kbps())? };
    spec.finish()?;
    Ok(Some((Qoe { utility: Utility::Linear, quality, stall, up: switch, down: switch }, penalty)))
}
