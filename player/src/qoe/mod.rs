//! Quality of experience: what a chunk is worth, less what stalls and switches cost.

pub mod twitch;

use std::str::FromStr;

use traces::spec::choose;
use traces::{Spec, SpecError};

use crate::video::{Metric, Video};

/// A chunk's reward is `quality * q - stall * seconds - up * rise in q - down * fall in q`, where
/// q is its [`Utility`]. The default is QoE_lin.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Qoe {
    pub utility: Utility,
    pub quality: f64,
    pub stall: f64,
    pub up: f64,
    pub down: f64,
}

/// What a chunk is worth to the viewer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Utility {
    /// Its level's rate in Mbit/s.
    Linear,
    /// The natural logarithm of its level's rate over the lowest level's.
    Logarithmic,
    Measured(Metric),
}

/// The QoE needs a measure of quality that the video lacks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "this QoE needs the {} of each chunk, which the video lacks; use a video that has it, or the \
     QoE \"linear\" or \"log\"",
    if *.0 == Metric::Vmaf { "VMAF" } else { "SSIM" }
)]
pub struct MissingQuality(Metric);

const MAX_WEIGHT: f64 = 1e6;

impl Qoe {
    /// QoE_lin of MPC and Pensieve.
    pub const LINEAR: Qoe = Qoe::symmetric(Utility::Linear, 4.3);
    /// The reward of Luu et al. With switch weights of 1 it is Pensieve's QoE_log.
    pub const LOG: Qoe = Qoe { up: 2.66, down: 2.66, ..Qoe::symmetric(Utility::Logarithmic, 2.66) };
    /// Fugu's objective.
    pub const SSIM: Qoe = Qoe::symmetric(Utility::Measured(Metric::SsimDb), 100.0);
    /// Comyco's fit to viewers' ratings, in which a rise in quality earns a bonus.
    pub const VMAF: Qoe = Qoe {
        utility: Utility::Measured(Metric::Vmaf),
        quality: 0.8469,
        stall: 28.7959,
        up: -0.2979,
        down: 1.061,
    };
    /// Every QoE by name.
    pub const NAMED: &[(&str, Qoe)] =
        &[("linear", Qoe::LINEAR), ("log", Qoe::LOG), ("ssim", Qoe::SSIM), ("vmaf", Qoe::VMAF)];

    /// Reads a name with the settings `quality`, `stall`, and `switch` or `up` and `down`.
    pub fn from_spec(mut spec: Spec) -> Result<Qoe, SpecError> {
        let name = match spec.name() {
            "lin" => "linear",
            "logarithmic" => "log",
            name => name,
        };
        let base = *choose("QoE", name, Qoe::NAMED)?;
        let switch = spec.take_in("switch", 0.0..=MAX_WEIGHT)?;
        let qoe = Qoe {
            utility: base.utility,
            quality: spec.take_in("quality", 0.0..=MAX_WEIGHT)?.unwrap_or(base.quality),
            stall: spec.take_in("stall", 0.0..=MAX_WEIGHT)?.unwrap_or(base.stall),
            up: spec.take_in("up", -MAX_WEIGHT..=MAX_WEIGHT)?.or(switch).unwrap_or(base.up),
            down: spec.take_in("down", 0.0..=MAX_WEIGHT)?.or(switch).unwrap_or(base.down),
        };
        spec.finish().map(|()| qoe)
    }

    /// Fails unless `video` can be scored.
    pub fn check(&self, video: &Video) -> Result<(), MissingQuality> {
        match self.utility {
            Utility::Measured(metric) if video.quality(metric, 0).is_none() => {
                Err(MissingQuality(metric))
            }
            _ => Ok(()),
        }
    }

    /// The utility of a chunk of a video that passed [`Qoe::check`].
    #[inline]
    pub fn utility_of(&self, video: &Video, chunk: usize, level: usize) -> f64 {
        let ladder = video.ladder();
        match self.utility {
            Utility::Linear => ladder[level].mbps(),
            Utility::Logarithmic => (ladder[level].bps() / ladder[0].bps()).ln(),
            Utility::Measured(metric) => {
                video.quality(metric, chunk).expect("the video was checked against the QoE")[level]
            }
        }
    }

    /// The reward for a chunk of `utility` that follows one of `previous`.
    #[inline]
    pub fn reward(&self, utility: f64, previous: f64, stall_s: f64) -> f64 {
        let rise = utility - previous;
        let switch = if rise > 0.0 { self.up * rise } else { -self.down * rise };
        self.quality * utility - self.stall * stall_s - switch
    }

    const fn symmetric(utility: Utility, stall: f64) -> Qoe {
        Qoe { utility, quality: 1.0, stall, up: 1.0, down: 1.0 }
    }
}

impl Default for Qoe {
    fn default() -> Qoe {
        Qoe::LINEAR
    }
}

impl FromStr for Qoe {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Qoe, SpecError> {
        Qoe::from_spec(text.parse()?)
    }
}
