//! What a link is, apart from its state.

use std::collections::BTreeSet;
use std::time::Duration;

use base::Bitrate;
use traces::{Capacity, Schedule};

use super::jitter::JitterProcess;
use super::{Direction, Jitter, Loss, Policer, QueueConfig};
use crate::host::FlowId;

/// Both directions. `down` runs from the server to the client.
#[derive(Debug, Clone, Default)]
pub struct PathConfig {
    pub down: LinkConfig,
    pub up: LinkConfig,
}

/// One direction. The default passes every packet at once.
#[derive(Debug, Clone)]
pub struct LinkConfig {
    /// The bottleneck. Without one nothing ever queues.
    pub capacity: Option<Capacity>,
    /// It also carries the settings that have no field here, such as the [`mtu`](Self::mtu), so
    /// replacing it resets them.
    pub queue: QueueConfig,
    /// One way, as of the moment a packet leaves the bottleneck.
    pub delay: Schedule<Duration>,
    pub loss: Loss,
    /// For a schedule or another shape, this is the plain jitter nearest to its widest step.
    pub jitter: Option<Jitter>,
    /// The chance that a packet is sent twice.
    pub duplicate: f64,
    /// For a schedule, its first policer.
    pub policer: Option<Policer>,
    /// More delay for the packets from or to a port.
    pub port_delays: Vec<(u16, Duration)>,
}

impl PathConfig {
    pub fn link(&self, direction: Direction) -> &LinkConfig {
        match direction {
            Direction::Down => &self.down,
            Direction::Up => &self.up,
        }
    }

    pub fn link_mut(&mut self, direction: Direction) -> &mut LinkConfig {
        match direction {
            Direction::Down => &mut self.down,
            Direction::Up => &mut self.up,
        }
    }

    /// Adds `extra` to the delay of `flow` in each direction.
    pub fn delay_flow(&mut self, flow: FlowId, extra: Duration) {
        for link in [&mut self.down, &mut self.up] {
            match link.port_delays.iter_mut().find(|(port, _)| *port == flow.port()) {
                Some((_, delay)) => *delay += extra,
                None => link.port_delays.push((flow.port(), extra)),
            }
        }
    }

    /// The round-trip time with empty queues, averaged over time.
    pub fn mean_rtt(&self) -> Duration {
        self.down.mean_delay() + self.up.mean_delay()
    }

    /// As [`mean_rtt`](Self::mean_rtt), with the delay that `flow` has on top.
    pub fn flow_rtt(&self, flow: FlowId) -> Duration {
        self.mean_rtt() + self.down.flow_delay(flow) + self.up.flow_delay(flow)
    }

    /// As [`mean_rtt`](Self::mean_rtt), averaged over the ports that have a delay of their own.
    pub fn port_rtt(&self) -> Duration {
        let delays = || self.down.port_delays.iter().chain(&self.up.port_delays);
        let ports: BTreeSet<u16> = delays().map(|(port, _)| *port).collect();
        let total: Duration = delays().map(|(_, delay)| *delay).sum();
        self.mean_rtt() + total / ports.len().max(1) as u32
    }

    /// The longest round-trip time of any packet that meets empty queues.
    pub fn longest_rtt(&self) -> Duration {
        self.down.longest_delay() + self.up.longest_delay()
    }
}

impl LinkConfig {
    /// The highest rate of the bottleneck, if there is one.
    pub fn peak_rate(&self) -> Option<Bitrate> {
        self.capacity.as_ref().map(|capacity| capacity.to_rates().peak())
    }

    /// The delay of a flow that has none of its own, averaged over time.
    pub fn mean_delay(&self) -> Duration {
        let period = self.delay.period();
        self.delay.steps().map(|(span, delay)| delay.mul_f64(span.div_duration_f64(period))).sum()
    }

    /// What `flow` is delayed by on top of [`delay`](Self::delay).
    pub fn flow_delay(&self, flow: FlowId) -> Duration {
        let found = self.port_delays.iter().find(|(port, _)| *port == flow.port());
        found.map_or(Duration::ZERO, |(_, delay)| *delay)
    }

    fn longest_delay(&self) -> Duration {
        self.delay.values().iter().copied().max().unwrap_or_default()
            + self.port_delays.iter().map(|(_, delay)| *delay).max().unwrap_or_default()
            + JitterProcess::of(self).map_or(Duration::ZERO, |jitter| jitter.reach())
            + self.effects().slot.map_or(Duration::ZERO, |slot| slot.max)
            + self.effects().reorder.and_then(|reorder| reorder.late).unwrap_or_default()
    }
}

impl Default for LinkConfig {
    fn default() -> LinkConfig {
        LinkConfig {
            capacity: None,
            queue: QueueConfig::default(),
            delay: Schedule::constant(Duration::ZERO),
            loss: Loss::None,
            jitter: None,
            duplicate: 0.0,
            policer: None,
            port_delays: Vec::new(),
        }
    }
}
