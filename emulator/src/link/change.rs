//! Changing a link while it runs.

use std::time::Duration;

use base::Time;
use traces::{Capacity, Schedule};

use super::effects::EffectsChange;
use super::{Jitter, LinkConfig, Loss, Policer, QueueConfig};

/// New settings for one direction. What is `None` stays as it is, with its state.
///
/// The change itself drops no packet:
///
/// - Queued packets keep their order and leave at the new rate. If the queue or its limit changes,
///   they go first and cannot be dropped or marked, and arrivals get the room that they leave.
/// - The packet being sent sends its remaining bytes at the new rate, and gets the new delay.
/// - Packets past the bottleneck arrive when they were due. Later ones do not overtake them.
/// - The MTU, loss, duplication and the policer concern arrivals only. A new policer starts full.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct LinkChange {
    /// `Some(None)` takes the bottleneck away.
    pub capacity: Option<Option<Capacity>>,
    pub queue: Option<QueueConfig>,
    pub delay: Option<Schedule<Duration>>,
    pub loss: Option<Loss>,
    pub jitter: Option<Option<Jitter>>,
    pub duplicate: Option<f64>,
    pub policer: Option<Option<Policer>>,
    pub port_delays: Option<Vec<(u16, Duration)>>,
    /// New traces and schedules begin at the change. With this, `capacity` is joined where it would
    /// be had it begun at that earlier time.
    pub capacity_began: Option<Time>,
    pub(super) effects: EffectsChange,
}

impl LinkChange {
    /// Replaces every setting.
    pub fn to(config: &LinkConfig) -> LinkChange {
        let LinkConfig { capacity, queue, delay, loss, jitter, duplicate, policer, port_delays } =
            config.clone();
        LinkChange {
            capacity: Some(capacity),
            queue: Some(queue),
            delay: Some(delay),
            loss: Some(loss),
            jitter: Some(jitter),
            duplicate: Some(duplicate),
            policer: Some(policer),
            port_delays: Some(port_delays),
            capacity_began: None,
            effects: EffectsChange::to(config.effects()),
        }
    }

    /// Time zero of the new capacity, for a change made at `now`.
    pub(crate) fn origin(&self, now: Time) -> Time {
        self.capacity_began.map_or(now, |began| began.min(now))
    }

    /// Makes `config` describe the link after the change.
    pub fn update(&self, config: &mut LinkConfig) {
        fn set<T: Clone>(setting: &mut T, value: &Option<T>) {
            if let Some(value) = value {
                setting.clone_from(value);
            }
        }
        set(&mut config.capacity, &self.capacity);
        let effects = self.effects_after(std::mem::take(&mut config.queue.effects));
        set(&mut config.queue, &self.queue);
        config.queue.effects = effects;
        set(&mut config.delay, &self.delay);
        set(&mut config.loss, &self.loss);
        set(&mut config.jitter, &self.jitter);
        if let Some((jitter, reorder)) = config.jitter.as_mut().zip(self.effects.jitter_reorders) {
            jitter.reorder = reorder;
        }
        set(&mut config.duplicate, &self.duplicate);
        set(&mut config.policer, &self.policer);
        set(&mut config.port_delays, &self.port_delays);
    }
}

/// The time zero of a trace or a schedule, on the link's clock. It is plain nanoseconds because
/// every packet meets several.
#[derive(Clone, Copy)]
pub(super) struct Origin(pub Time);

impl Origin {
    #[inline]
    pub fn to_own(self, time: Time) -> Time {
        Time::from_nanos(time.as_nanos().saturating_sub(self.0.as_nanos()))
    }

    #[inline]
    pub fn to_link(self, time: Time) -> Time {
        Time::from_nanos(time.as_nanos().saturating_add(self.0.as_nanos()))
    }
}
