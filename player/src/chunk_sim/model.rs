//! Both models behind one type, built from a scenario's link.

use std::time::Duration;

use emulator::link::{LinkConfig, Loss, PathConfig};
use traces::{Bitrate, DataSize, Seed, Time};
use transport::{TransportSettings, TransportStats};

use super::arrivals::Arrivals;
use super::link::{delay_of, flow_delay, rates_of};
use super::{Fluid, ModelError, Network, Sim};
use crate::playback::ChunkRecord;

/// Acknowledgements take about this share of the rate of the data.
const ACK_SHARE: f64 = 0.02;

/// Either model, chosen at run time.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Model {
    Fluid(Fluid),
    Sim(Sim),
}

impl Model {
    pub fn fluid(path: &PathConfig) -> Result<Model, ModelError> {
        let rtt = path.mean_rtt() + flow_delay(&path.down) + flow_delay(&path.up);
        let mut fluid = Fluid::new(rates_of(&path.down), rtt);
        fluid.down = path.down.mean_delay() + flow_delay(&path.down);
        if path.down.delay.values().len() > 1 || path.up.delay.values().len() > 1 {
            fluid.replay_delays([delay_of(&path.down), delay_of(&path.up)]);
        }
        Ok(Model::Fluid(fluid))
    }

    /// `seed` decides random losses.
    pub fn sim(
        path: &PathConfig,
        transport: &TransportSettings,
        seed: Seed,
    ) -> Result<Model, ModelError> {
        Sim::new(path, transport, seed).map(Model::Sim)
    }

    /// The features of `path` that this model leaves out, as nouns for a warning.
    pub fn ignored(&self, path: &PathConfig) -> Vec<&'static str> {
        let either = |has: fn(&LinkConfig) -> bool| has(&path.down) || has(&path.up);
        let is_fluid = matches!(self, Model::Fluid(_));
        let slow_uplink = path.up.capacity.as_ref().is_some_and(|up| {
            let (up, down) = (up.to_rates(), rates_of(&path.down));
            let pauses = up
                .schedule()
                .steps()
                .any(|(span, rate)| rate == Bitrate::ZERO && span > path.mean_rtt());
            pauses || up.mean() < down.mean() * ACK_SHARE
        });
        let bursty = matches!(path.down.loss, Loss::GilbertElliott(_) | Loss::OnOff(_));
        let features = [
            ("packet loss", is_fluid && either(|link| link.loss.mean() > 0.0)),
            ("the burstiness of loss", !is_fluid && bursty),
            ("queues other than droptail", !path.down.queue.is_drop_tail()),
            ("a slow uplink", slow_uplink),
            ("jitter", either(|link| link.jitter.is_some())),
            ("duplicated packets", either(|link| link.duplicate > 0.0)),
            ("policers", either(|link| link.policer.is_some())),
        ];
        let mut ignored: Vec<_> =
            features.into_iter().filter_map(|(name, present)| present.then_some(name)).collect();
        for name in path.down.further_effects().chain(path.up.further_effects()) {
            if !ignored.contains(&name) {
                ignored.push(name);
            }
        }
        ignored
    }

    /// [`fetch`](Network::fetch), with the course of the download.
    pub(super) fn trace(&mut self, now: Time, size: DataSize) -> Arrivals {
        match self {
            Model::Fluid(fluid) => fluid.trace(now, size),
            Model::Sim(sim) => sim.respond(now, &[(Time::ZERO, size)], None),
        }
    }

    /// `parts` says when the origin has how much of the response. It queues behind `other`, if the
    /// model has a queue.
    pub(super) fn respond(
        &mut self,
        now: Time,
        parts: &[(Time, DataSize)],
        other: Option<&Arrivals>,
    ) -> Arrivals {
        match self {
            Model::Fluid(fluid) => fluid.respond(now, parts),
            Model::Sim(sim) => sim.respond(now, parts, other),
        }
    }

    pub(super) fn hang_up(&mut self) {
        if let Model::Sim(sim) = self {
            sim.hang_up();
        }
    }

    /// The last response took this much longer than the model said.
    pub(super) fn prolong(&mut self, seconds: f64) {
        if let Model::Sim(sim) = self {
            sim.prolong(seconds);
        }
    }
}

impl Network for Model {
    #[inline]
    fn fetch(&mut self, now: Time, size: DataSize) -> Time {
        match self {
            Model::Fluid(fluid) => fluid.fetch(now, size),
            Model::Sim(sim) => sim.fetch(now, size),
        }
    }

    #[inline]
    fn stats(&self) -> Option<TransportStats> {
        match self {
            Model::Fluid(fluid) => fluid.stats(),
            Model::Sim(sim) => sim.stats(),
        }
    }

    fn starting_at(&self, offset: Duration) -> Model {
        match self {
            Model::Fluid(fluid) => Model::Fluid(fluid.starting_at(offset)),
            Model::Sim(sim) => Model::Sim(sim.starting_at(offset)),
        }
    }

    fn replay(&mut self, record: &ChunkRecord) -> Duration {
        match self {
            Model::Fluid(fluid) => fluid.replay(record),
            Model::Sim(sim) => sim.replay(record),
        }
    }
}
