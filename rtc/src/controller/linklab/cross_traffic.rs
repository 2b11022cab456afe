//! Tells another flow's queue from the call's own: that one drains when the call sends less.

use super::meter::Meter;

/// A queue is another's once the call has left the link this much time to drain it, and this many
/// times its peak up to a limit, to no effect.
const DRAIN_TIME: f64 = 0.15;
const DRAIN_PEAKS: f64 = 1.5;
const MOST_FOR_PEAKS: f64 = 0.5;
/// At its lowest rate a call cannot leave more time, and is taken to leave this share.
const LEFT_AT_LOWEST: f64 = 0.3;
/// The delay must also have been level, within this slope, for this long.
const LEVEL_SLOPE: f64 = 0.15;
const LEVEL_SPAN: f64 = 0.6;
/// TCP keeps adding to its queue, so half as much again is tolerated, within these bounds.
const LEAST_HEADROOM: f64 = 0.02;
const MOST_HEADROOM: f64 = 0.22;
/// The tolerance fades with this time constant, so that calls never keep a queue up for each other.
const FADING: f64 = 20.0;
/// It is also at most twice the longest queue of this many frames.
const RECENT_GROUPS: usize = 45;
const NEGLIGIBLE: f64 = 0.005;
/// The share of its earlier rate that a call takes back: at first, and while it is competing.
const FIRST_RETURN: f64 = 0.5;
const LATER_RETURN: f64 = 0.9;

#[derive(Debug, Clone, Default)]
pub struct CrossTraffic {
    /// The transit time that another flow's queue explains.
    tolerated: Option<f64>,
    backoff: Option<Backoff>,
}

/// A stretch in which the link has been busy throughout.
#[derive(Debug, Clone, Copy)]
struct Backoff {
    duration: f64,
    rate_before: f64,
    peak_queue: f64,
    /// The link's time that the call has left unused.
    time_left: f64,
}

/// The call, at one feedback.
#[derive(Debug, Clone, Copy)]
pub struct Sending {
    pub since_last: f64,
    pub rate: f64,
    /// The target over the capacity; `None` at the lowest rate.
    pub load: Option<f64>,
    pub empty_rtt: f64,
}

impl CrossTraffic {
    pub fn is_present(&self) -> bool {
        self.tolerated.is_some()
    }

    pub fn tolerated(&self) -> f64 {
        self.tolerated.unwrap_or(f64::MIN)
    }

    /// The standing queue that neither jitter nor another flow explains.
    pub fn own_queue(&self, meter: &Meter) -> f64 {
        (meter.standing() - meter.quiet().max(self.tolerated())).max(0.0)
    }

    /// If backing off has proved useless, returns the rate to go back to.
    pub fn update(&mut self, meter: &Meter, call: Sending) -> Option<f64> {
        self.fade(meter, call.since_last);
        let queue = self.own_queue(meter);
        if meter.busy_share() < 0.8 {
            self.backoff = None;
        }
        if meter.busy_share() <= 0.9 || queue == 0.0 {
            return None;
        }
        let fresh =
            Backoff { duration: 0.0, rate_before: call.rate, peak_queue: 0.0, time_left: 0.0 };
        let backoff = self.backoff.get_or_insert(fresh);
        backoff.duration += call.since_last;
        backoff.peak_queue = backoff.peak_queue.max(queue);
        backoff.time_left += call.since_last * call.load.map_or(LEFT_AT_LOWEST, |load| 1.0 - load);
        let enough = DRAIN_TIME + (DRAIN_PEAKS * backoff.peak_queue).min(MOST_FOR_PEAKS);
        let is_useless = backoff.duration > LEVEL_SPAN + call.empty_rtt
            && backoff.time_left > enough
            && queue > backoff.peak_queue / 2.0;
        let level = is_useless.then(|| level_transit(meter))??;
        let share = if self.tolerated.is_some() { LATER_RETURN } else { FIRST_RETURN };
        let headroom = ((level - meter.quiet()) / 2.0 + LEAST_HEADROOM).min(MOST_HEADROOM);
        self.tolerated = Some(level + headroom);
        self.backoff.take().map(|backoff| backoff.rate_before * share)
    }

    fn fade(&mut self, meter: &Meter, span: f64) {
        let Some(tolerated) = self.tolerated else { return };
        let quiet = meter.quiet();
        let recent = meter.groups().take(RECENT_GROUPS).map(|it| it.transit).fold(quiet, f64::max);
        let queue = ((tolerated - quiet) * (1.0 - span / FADING)).min(2.0 * (recent - quiet));
        self.tolerated = (queue >= NEGLIGIBLE).then_some(quiet + queue);
    }
}

/// The longest transit time of late, if they have all been much the same.
fn level_transit(meter: &Meter) -> Option<f64> {
    let latest = meter.groups().next()?.sent;
    let transits =
        meter.groups().take_while(|it| latest - it.sent < LEVEL_SPAN).map(|it| it.transit);
    let (least, most) = (transits.clone().reduce(f64::min)?, transits.clone().reduce(f64::max)?);
    (transits.count() >= 4 && most - least < LEVEL_SLOPE * LEVEL_SPAN + meter.jitter())
        .then_some(most)
}
