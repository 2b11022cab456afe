//! Finding out, before a run, that a direction stops delivering for good.

use std::fmt;

use base::units::MAX_DURATION;
use base::{Bitrate, Time};
use traces::{Capacity, Schedule};

use super::queue::FULL_PACKET;
use super::{GilbertElliott, LinkConfig, Loss, OPPORTUNITY_OVERHEAD};

/// Why a direction carries no full-size packet from some time on.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeadLink {
    /// `Time::ZERO` if it never carries one, and `None` if chance or the traffic decides when.
    pub from: Option<Time>,
    /// The setting at fault, without its direction: `loss`, `corrupt`, `queue` or `policer`. `None`
    /// stands for the capacity.
    pub setting: Option<&'static str>,
    /// The cause and its cure.
    pub reason: String,
}

impl LinkConfig {
    /// The earliest cause for which this direction never delivers again, if there is one.
    pub fn dead(&self) -> Option<DeadLink> {
        let causes =
            [self.lost(), self.corrupted(), self.policed(), self.unqueued(), self.stopped()];
        causes.into_iter().flatten().min_by_key(|dead| dead.from.unwrap_or(Time::MAX))
    }

    fn lost(&self) -> Option<DeadLink> {
        let from = match &self.loss {
            Loss::None => return None,
            Loss::Random(chance) => Some(for_good(chance, |chance| chance >= 1.0)?),
            Loss::OnOff(periods) => {
                Some((periods.on.is_zero() && !periods.off.is_zero()).then_some(Time::ZERO)?)
            }
            Loss::GilbertElliott(model) => total_loss(*model)?,
        };
        let reason = "it loses every packet; lower the loss, or give it an end".to_owned();
        Some(DeadLink { from, setting: Some("loss"), reason })
    }

    fn corrupted(&self) -> Option<DeadLink> {
        (self.corruption() >= 1.0).then(|| DeadLink {
            from: Some(Time::ZERO),
            setting: Some("corrupt"),
            reason: "it corrupts every packet; lower the share".to_owned(),
        })
    }

    fn policed(&self) -> Option<DeadLink> {
        let policer = self.policer?;
        let (from, reason) = if policer.burst.bytes() < FULL_PACKET {
            (Some(Time::ZERO), "its policer's burst is under one packet; give at least 1500 bytes")
        } else if policer.rate <= Bitrate::ZERO {
            (None, "its policer's rate is zero; give one above zero")
        } else {
            return None;
        };
        Some(DeadLink { from, setting: Some("policer"), reason: reason.to_owned() })
    }

    fn unqueued(&self) -> Option<DeadLink> {
        let needed = match self.capacity.as_ref()? {
            Capacity::Rates(_) => u64::from(self.mtu()),
            Capacity::Opportunities(_) => u64::from(self.mtu()) + u64::from(OPPORTUNITY_OVERHEAD),
        };
        let limit = self.queue.limit();
        let is_tight = limit.drain.is_none() && limit.size.is_some_and(|it| it.bytes() < needed);
        (is_tight || limit.packets == Some(0)).then(|| DeadLink {
            from: Some(Time::ZERO),
            setting: Some("queue"),
            reason: format!("its queue has no room for a packet; give at least {needed} bytes"),
        })
    }

    fn stopped(&self) -> Option<DeadLink> {
        let Some(Capacity::Rates(rates)) = &self.capacity else { return None };
        let from = for_good(rates.schedule(), |rate| rate <= Bitrate::ZERO)?;
        let reason = "its rate is zero; give the last step a length, as in \"0Mbit for 2s\"";
        Some(DeadLink { from: Some(from), setting: None, reason: reason.to_owned() })
    }
}

impl fmt::Display for DeadLink {
    /// Follows the link's name, as in "the downlink ...".
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.from {
            Some(Time::ZERO) => write!(f, "can never deliver: {}", self.reason),
            Some(from) => write!(f, "never delivers after {from}: {}", self.reason),
            None => write!(f, "sooner or later stops delivering for good: {}", self.reason),
        }
    }
}

/// From when every value `is_fatal`. A last step without a length fills the longest duration.
fn for_good<T: Copy>(schedule: &Schedule<T>, is_fatal: impl Fn(T) -> bool) -> Option<Time> {
    let values = schedule.values();
    let Some(last_alive) = values.iter().rposition(|value| !is_fatal(*value)) else {
        return Some(Time::ZERO);
    };
    let from = schedule.ends()[last_alive];
    // Half, so that a trace that was cut or shifted still counts.
    (schedule.period() - from.since_start() >= MAX_DURATION / 2).then_some(from)
}

/// Whether the model comes to lose everything, and when if that is known.
fn total_loss(model: GilbertElliott) -> Option<Option<Time>> {
    let (is_ever_good, is_ever_bad) =
        (model.to_bad < 1.0 || model.to_good > 0.0, model.to_bad > 0.0);
    let (good_passes, bad_passes) = (model.loss_when_good < 1.0, model.loss_when_bad < 1.0);
    if !((is_ever_good && good_passes) || (is_ever_bad && bad_passes)) {
        return Some(Some(Time::ZERO));
    }
    (is_ever_bad && model.to_good <= 0.0 && !bad_passes).then_some(None)
}
