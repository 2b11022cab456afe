//! What both models read from one side of a link.

use std::time::Duration;

use emulator::link::LinkConfig;
use traces::{Bitrate, RateTrace, Schedule};

pub(super) fn rates_of(link: &LinkConfig) -> RateTrace {
    match &link.capacity {
        Some(capacity) => capacity.to_rates(),
        None => RateTrace::constant(Bitrate::MAX).expect("the highest rate is a valid one"),
    }
}

/// The one-way delay of the only flow that a model carries.
pub(super) fn delay_of(link: &LinkConfig) -> Schedule<Duration> {
    let extra = flow_delay(link);
    Schedule::new(link.delay.steps().map(|(span, delay)| (span, delay + extra)))
        .expect("the steps are those of a schedule")
}

pub(super) fn flow_delay(link: &LinkConfig) -> Duration {
    link.port_delays.first().map_or(Duration::ZERO, |(_, delay)| *delay)
}
