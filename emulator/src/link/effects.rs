//! The settings of a direction that [`LinkConfig`] has no field for.
//!
//! Programs may build that struct field by field, so it cannot grow. These settings travel in its one
//! opaque field, the queue, and are made from text by [`LinkSettings`](super::LinkSettings).

use std::time::Duration;

use base::{Seed, Time};
use traces::Schedule;

use super::jitter::JitterModel;
use super::slot::Slot;
use super::{LinkChange, LinkConfig, Loss, Policer};
use crate::host::FlowId;

/// The MTU of a link that is given none.
pub const USUAL_MTU: u16 = 1500;

#[derive(Debug, Clone, Default)]
pub(super) struct Effects {
    /// Each replaces the link's plain setting, as long as that is not `None`.
    pub jitter: Option<Schedule<JitterModel>>,
    pub policer: Option<Schedule<Option<Policer>>>,
    pub reorder: Option<Reorder>,
    /// The chance that a packet gets a flipped bit.
    pub corrupt: f64,
    pub slot: Option<Slot>,
    pub mtu: Option<u16>,
    pub port_losses: Vec<PortLoss>,
}

/// What is `None` stays as it is.
#[derive(Debug, Clone, Default)]
pub(super) struct EffectsChange {
    /// These two come with a change of the plain setting.
    pub jitter: Option<Schedule<JitterModel>>,
    pub policer: Option<Schedule<Option<Policer>>>,
    /// Whether the jitter that there is may reorder.
    pub jitter_reorders: Option<bool>,
    pub reorder: Option<Option<Reorder>>,
    pub corrupt: Option<f64>,
    pub slot: Option<Option<Slot>>,
    pub mtu: Option<Option<u16>>,
    pub port_losses: Option<Vec<PortLoss>>,
}

/// Takes some packets out of their order.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Reorder {
    pub chance: f64,
    /// How much longer such a packet takes. Without it, it skips the delay, as in netem.
    pub late: Option<Duration>,
}

/// More loss for the packets from or to a port.
#[derive(Debug, Clone)]
pub(super) struct PortLoss {
    pub port: u16,
    pub loss: Loss,
    /// Tells its draws from those of other ports.
    pub stream: Seed,
}

impl LinkConfig {
    /// The largest IP packet that it carries, in bytes.
    pub fn mtu(&self) -> u16 {
        self.effects().mtu.unwrap_or(USUAL_MTU)
    }

    /// The chance that a packet gets a flipped bit.
    pub fn corruption(&self) -> f64 {
        self.effects().corrupt
    }

    /// What it does that its fields do not show, as nouns for a model that leaves them out.
    pub fn further_effects(&self) -> impl Iterator<Item = &'static str> {
        let Effects { reorder, corrupt, slot, port_losses, .. } = self.effects();
        let all = [
            ("reordering", reorder.is_some()),
            ("corrupted packets", *corrupt > 0.0),
            ("slots", slot.is_some()),
            ("a smaller MTU", self.mtu() < USUAL_MTU),
            ("the loss of one flow or port", !port_losses.is_empty()),
        ];
        all.into_iter().filter_map(|(name, is_present)| is_present.then_some(name))
    }

    /// Adds `loss` for `flow` alone. `stream` keeps its draws apart from those of other flows.
    pub fn add_flow_loss(&mut self, flow: FlowId, loss: Loss, stream: Seed) {
        if loss != Loss::None {
            self.queue.effects.port_losses.push(PortLoss { port: flow.port(), loss, stream });
        }
    }

    pub(super) fn effects(&self) -> &Effects {
        &self.queue.effects
    }
}

impl EffectsChange {
    pub fn to(effects: &Effects) -> EffectsChange {
        let Effects { jitter, policer, reorder, corrupt, slot, mtu, port_losses } = effects.clone();
        EffectsChange {
            jitter,
            policer,
            jitter_reorders: None,
            reorder: Some(reorder),
            corrupt: Some(corrupt),
            slot: Some(slot),
            mtu: Some(mtu),
            port_losses: Some(port_losses),
        }
    }
}

impl LinkChange {
    /// Begins the delay, the loss and every other schedule of `config` again, but not its capacity.
    pub fn restart_schedules(&mut self, config: &LinkConfig) {
        let Effects { jitter, policer, port_losses, .. } = config.effects().clone();
        (self.delay, self.loss) = (Some(config.delay.clone()), Some(config.loss.clone()));
        if jitter.is_some() {
            (self.jitter, self.effects.jitter) = (Some(config.jitter), jitter);
        }
        if policer.is_some() {
            (self.policer, self.effects.policer) = (Some(config.policer), policer);
        }
        self.effects.port_losses = Some(port_losses);
    }

    /// Stops each schedule that it sets, but not the capacity, at its first value.
    pub fn hold_schedules(&mut self) {
        fn hold<T: Copy>(schedule: &mut Schedule<T>) {
            *schedule = Schedule::constant(schedule.at(Time::ZERO));
        }
        self.delay.iter_mut().for_each(hold);
        self.effects.jitter.iter_mut().for_each(hold);
        self.effects.policer.iter_mut().for_each(hold);
        let of_ports = self.effects.port_losses.iter_mut().flatten().map(|it| &mut it.loss);
        for loss in self.loss.iter_mut().chain(of_ports) {
            match loss {
                Loss::Random(chance) => hold(chance),
                Loss::OnOff(_) => *loss = Loss::None,
                _ => {}
            }
        }
    }

    /// The effects after the change, from those `before`.
    pub(super) fn effects_after(&self, before: Effects) -> Effects {
        let change = self.effects.clone();
        Effects {
            jitter: if self.jitter.is_some() { change.jitter } else { before.jitter },
            policer: if self.policer.is_some() { change.policer } else { before.policer },
            reorder: change.reorder.unwrap_or(before.reorder),
            corrupt: change.corrupt.unwrap_or(before.corrupt),
            slot: change.slot.unwrap_or(before.slot),
            mtu: change.mtu.unwrap_or(before.mtu),
            port_losses: change.port_losses.unwrap_or(before.port_losses),
        }
    }
}
