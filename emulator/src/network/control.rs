//! Changing a running network from any thread.

use std::fmt::{self, Display};
use std::sync::{Arc, Mutex};

use base::{Bitrate, Time};
use traces::{Capacity, Purpose, Trace};

use super::{Hop, LinkId, Topology};
use crate::link::{Direction, LinkChange, LinkSettings, PathConfig, SettingError, lock};

/// New settings for a link. [`LinkChange`] says what becomes of the packets in it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Change {
    pub link: LinkId,
    pub down: LinkChange,
    pub up: LinkChange,
}

/// Changes the links of a running network. Clones control the same network.
#[derive(Clone)]
pub struct Control(Arc<Shared>);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ControlError {
    #[error(transparent)]
    Setting(#[from] SettingError),
    #[error("the network has stopped, so its links cannot be changed")]
    Stopped,
}

/// Makes a change, given the topology after it, and says when. `None` once the network has stopped.
type Apply = dyn Fn(&Change, &Topology) -> Option<Time> + Send + Sync;

struct Shared {
    apply: Box<Apply>,
    state: Mutex<State>,
}

struct State {
    topology: Topology,
    /// By hop, in order of time.
    capacities: Vec<Vec<Period>>,
}

struct Period {
    from: Time,
    /// The trace's own time zero.
    origin: Time,
    capacity: Option<Capacity>,
}

impl Change {
    /// Changes nothing until its fields are set.
    pub fn new(link: LinkId) -> Change {
        Change { link, down: LinkChange::default(), up: LinkChange::default() }
    }

    /// Replaces every setting, so that traces and schedules start again.
    pub fn to(link: LinkId, config: &PathConfig) -> Change {
        Change { link, down: LinkChange::to(&config.down), up: LinkChange::to(&config.up) }
    }

    /// A change to a link that is now `current`, from keys and values such as `("down", "1Mbit")`.
    ///
    /// Only what is named changes: a limit in `bdp` keeps its size, and a new trace's recorded delay
    /// needs `delay=trace`. A rate of zero is an outage until the next change.
    pub fn from_settings<E: Display>(
        link: LinkId,
        current: &PathConfig,
        pairs: &[(&str, &str)],
        open_trace: impl FnMut(&str, Purpose) -> Result<Trace, E>,
    ) -> Result<Change, SettingError> {
        let [down, up] = LinkSettings::from_pairs(pairs)?.change(current, open_trace)?;
        Ok(Change { link, down, up })
    }

    pub fn of(&self, direction: Direction) -> &LinkChange {
        match direction {
            Direction::Down => &self.down,
            Direction::Up => &self.up,
        }
    }
}

impl Control {
    pub(crate) fn new(
        topology: &Topology,
        apply: impl Fn(&Change, &Topology) -> Option<Time> + Send + Sync + 'static,
    ) -> Control {
        let hops = topology.links().flat_map(|(_, link)| [&link.config.down, &link.config.up]);
        let first = |capacity| vec![Period { from: Time::ZERO, origin: Time::ZERO, capacity }];
        let capacities = hops.map(|hop| first(hop.capacity.clone())).collect();
        let state = Mutex::new(State { topology: topology.clone(), capacities });
        Control(Arc::new(Shared { apply: Box::new(apply), state }))
    }

    /// Makes the change, and returns the network's time at which it took effect.
    pub fn apply(&self, change: &Change) -> Result<Time, ControlError> {
        let mut state = lock(&self.0.state);
        let mut after = state.topology.clone();
        for direction in Direction::BOTH {
            change.of(direction).update(after.config_mut(change.link).link_mut(direction));
        }
        let from = (self.0.apply)(change, &after).ok_or(ControlError::Stopped)?;
        state.topology = after;
        for direction in Direction::BOTH {
            let (hop, change) = (Hop { link: change.link, direction }, change.of(direction));
            let period = |capacity| Period { from, origin: change.origin(from), capacity };
            state.capacities[hop.index()].extend(change.capacity.clone().map(period));
        }
        Ok(from)
    }

    /// Applies [`Change::from_settings`].
    pub fn set<E: Display>(
        &self,
        link: LinkId,
        pairs: &[(&str, &str)],
        open_trace: impl FnMut(&str, Purpose) -> Result<Trace, E>,
    ) -> Result<Time, ControlError> {
        self.apply(&Change::from_settings(link, &self.config(link), pairs, open_trace)?)
    }

    /// The link as it is now.
    pub fn config(&self, link: LinkId) -> PathConfig {
        lock(&self.0.state).topology.link(link).config.clone()
    }

    /// A hop's mean capacity from `start` until `end`, through all changes. `None` if it had no
    /// bottleneck for some of that time.
    pub fn mean_capacity(&self, hop: Hop, start: Time, end: Time) -> Option<Bitrate> {
        let state = lock(&self.0.state);
        let periods = &state.capacities[hop.index()];
        let first = periods.partition_point(|period| period.from <= start) - 1;
        let (mut bits, mut until) = (0.0, end);
        for period in periods[first..].iter().rev() {
            let from = period.from.max(start);
            if from < until || period.from <= start {
                let capacity = period.capacity.as_ref()?;
                let sent = |time: Time| capacity.bits_until(time - period.origin.since_start());
                bits += sent(until) - sent(from);
                until = from;
            }
        }
        let seconds = (end - start).as_secs_f64();
        Some(if end > start { Bitrate::from_bps(bits / seconds) } else { Bitrate::ZERO })
    }
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control").finish_non_exhaustive()
    }
}

// A change is recorded only once it has been made, so a panic in between leaves the record whole.
impl std::panic::UnwindSafe for Control {}
impl std::panic::RefUnwindSafe for Control {}
