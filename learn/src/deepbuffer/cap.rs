//! The buffer's cap as something to steer, and the price of a full buffer.

use std::time::Duration;

use base::{Spec, SpecError};
use player::abr::Observation;

/// What an action adds to the cap, in seconds.
pub const CHANGES: [f64; 5] = [-10.0, -5.0, 0.0, 5.0, 10.0];

/// The paper leaves these open. The cap can rise faster than the buffer fills, so a low start
/// costs nothing.
const FIRST: Duration = Duration::from_secs(10);
const LOWEST: Duration = Duration::from_secs(5);
/// At omega = 1, this much buffer costs all that a top-level chunk earns: 20 s for each unit of
/// QoE_lin on a ladder up to 4.3 Mbit/s.
const DEAREST_S: f64 = 86.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cap {
    pub now: Duration,
    lowest: Duration,
    highest: Duration,
}

impl Cap {
    /// For a session that has not lowered its cap yet. It always has room for a chunk and a bit.
    pub fn new(start: &Observation) -> Cap {
        let highest = start.max_buffer;
        let lowest = LOWEST.max(start.video.chunk_duration().mul_f64(1.25)).min(highest);
        Cap { now: FIRST.clamp(lowest, highest), lowest, highest }
    }

    /// After the action `choice` of [`CHANGES`].
    pub fn changed(self, choice: usize) -> Cap {
        self.at(Duration::from_secs_f64((self.now.as_secs_f64() + CHANGES[choice]).max(0.0)))
    }

    pub fn at(self, wanted: Duration) -> Cap {
        Cap { now: wanted.clamp(self.lowest, self.highest), ..self }
    }
}

/// What holding `buffer_s` costs for one chunk, as a share of a top-level chunk's QoE.
pub fn price(omega: f64, buffer_s: f64) -> f64 {
    omega * buffer_s / DEAREST_S
}

pub fn take_omega(spec: &mut Spec) -> Result<f64, SpecError> {
    Ok(spec.take_in("omega", 0.0..=1.0)?.unwrap_or(0.5))
}
