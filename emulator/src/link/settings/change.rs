//! A change to a running link, from the same keys that describe one.

use std::fmt::Display;
use std::time::Duration;

use base::Bitrate;
use base::units::MAX_DURATION;
use traces::{Capacity, Purpose, RateTrace, Trace};

use super::builder::Builder;
use super::{LinkSettings, SettingError, values, with_reason};
use crate::host::FlowId;
use crate::link::effects::EffectsChange;
use crate::link::{Direction, Jitter, LinkChange, LinkConfig, PathConfig};

impl LinkSettings {
    /// These settings as a change to each direction of `current`, down first.
    pub(crate) fn change<E: Display>(
        &self,
        current: &PathConfig,
        open_trace: impl FnMut(&str, Purpose) -> Result<Trace, E>,
    ) -> Result<[LinkChange; 2], SettingError> {
        let open_trace = &mut with_reason(open_trace);
        let settings = &self.with_preset()?;
        let mut builder = Builder::new(settings, open_trace);
        builder.zero_rate = Some(stopped());
        let given = builder.path()?;
        let (mut changes, mut after) = (<[LinkChange; 2]>::default(), current.clone());
        for (direction, change) in Direction::BOTH.into_iter().zip(&mut changes) {
            *change = settings.named(direction, given.link(direction), current.link(direction))?;
            change.update(after.link_mut(direction));
        }
        for (direction, change) in Direction::BOTH.into_iter().zip(&mut changes) {
            let (before, link) = (current.link(direction), after.link(direction));
            let rtt_beyond = before.queue.rtt_beyond;
            change.queue = builder.queue(direction, link, after.mean_rtt() + rtt_beyond)?;
            if let (None, None, Some(capacity)) = (&change.queue, &before.capacity, &link.capacity)
            {
                // With no rate until now, a limit in BDPs had no size.
                change.queue = Some(before.queue.sized_for(capacity.mean()));
            }
            change.queue.iter_mut().for_each(|queue| queue.rtt_beyond = rtt_beyond);
        }
        Ok(changes)
    }

    /// The parts of `given` that these settings name, but for the queue.
    fn named(
        &self,
        direction: Direction,
        given: &LinkConfig,
        current: &LinkConfig,
    ) -> Result<LinkChange, SettingError> {
        let has = |name| self.find(direction, name).is_some();
        let reorders =
            self.find(direction, "reorder").map(|it| it.read(values::reorder)).transpose()?;
        let jitter_reorders = reorders.map(|(by_jitter, _)| by_jitter);
        let reorder = jitter_reorders.unwrap_or(current.jitter.is_some_and(|it| it.reorder));
        let effects = given.effects().clone();
        let has_loss = |port| effects.port_losses.iter().any(|named| named.port == port);
        let flows_losses = (current.effects().port_losses.iter())
            .filter(|it| FlowId::of_port(it.port).is_some() && !has_loss(it.port));
        let port_losses = effects.port_losses.iter().chain(flows_losses).cloned().collect();
        let is_named = |port| given.port_delays.iter().any(|(named, _)| *named == port);
        let flows_own = (current.port_delays.iter().copied())
            .filter(|(port, _)| FlowId::of_port(*port).is_some() && !is_named(*port));
        Ok(LinkChange {
            capacity: self.exactly(direction.name()).map(|_| given.capacity.clone()),
            delay: has("delay").then(|| given.delay.clone()),
            loss: has("loss").then(|| given.loss.clone()),
            jitter: has("jitter")
                .then_some(given.jitter.map(|jitter| Jitter { reorder, ..jitter })),
            duplicate: has("duplicate").then_some(given.duplicate),
            policer: has("policer").then_some(given.policer),
            port_delays: has("port_delay")
                .then(|| given.port_delays.iter().copied().chain(flows_own).collect()),
            effects: EffectsChange {
                jitter: effects.jitter,
                policer: effects.policer,
                jitter_reorders,
                reorder: has("reorder").then_some(effects.reorder),
                corrupt: has("corrupt").then_some(effects.corrupt),
                slot: has("slot").then_some(effects.slot),
                mtu: has("mtu").then_some(effects.mtu),
                port_losses: has("port_loss").then_some(port_losses),
            },
            ..LinkChange::default()
        })
    }
}

/// A rate of zero until the next change. A trace must carry something, so it does after a year.
fn stopped() -> Trace {
    let steps = [(MAX_DURATION, Bitrate::ZERO), (Duration::from_secs(1), Bitrate::from_mbps(1.0))];
    Capacity::Rates(RateTrace::new(steps).expect("the last step carries bits")).into()
}
