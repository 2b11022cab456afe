//! Both directions together, and the ways to watch them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use base::{Seed, Time};

use super::{Link, LinkStats, Observer, Packet, PathConfig, PathStats, earliest};

/// A running link in both directions.
pub struct Path<P> {
    pub down: Link<P>,
    pub up: Link<P>,
    monitor: Monitor,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Direction {
    /// From the server to the client.
    Down,
    Up,
}

impl From<Direction> for traces::Direction {
    fn from(direction: Direction) -> traces::Direction {
        match direction {
            Direction::Down => traces::Direction::Down,
            Direction::Up => traces::Direction::Up,
        }
    }
}

/// Whoever is to watch a path. It can be sent to the thread that will run the path.
#[derive(Default)]
pub struct Taps {
    monitor: Monitor,
    down: Vec<Box<dyn Observer>>,
    up: Vec<Box<dyn Observer>>,
    /// For a network's links after the first.
    later: Vec<Taps>,
}

/// Reads a path's counters from any thread, while it runs and after.
#[derive(Debug, Clone, Default)]
pub struct Monitor {
    down: Arc<Mutex<LinkStats>>,
    up: Arc<Mutex<LinkStats>>,
}

impl<P: Packet + Clone> Path<P> {
    pub fn new(config: &PathConfig, seed: Seed, taps: Taps) -> Path<P> {
        Path::seeded(config, Direction::seeds(seed), taps)
    }

    pub(crate) fn seeded(config: &PathConfig, seeds: [Seed; 2], taps: Taps) -> Path<P> {
        let Taps { monitor, down, up, .. } = taps;
        Path {
            down: Link::tapped(&config.down, seeds[0], monitor.down.clone(), down),
            up: Link::tapped(&config.up, seeds[1], monitor.up.clone(), up),
            monitor,
        }
    }

    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    #[inline]
    pub fn link(&mut self, direction: Direction) -> &mut Link<P> {
        match direction {
            Direction::Down => &mut self.down,
            Direction::Up => &mut self.up,
        }
    }

    /// When to poll either direction next, or `None` while both are empty.
    #[inline]
    pub fn next_wakeup(&self) -> Option<Time> {
        earliest(self.down.next_wakeup(), self.up.next_wakeup())
    }

    /// Ends the logs and captures at `now`, and returns the final counters.
    pub fn finish(&mut self, now: Time) -> PathStats {
        PathStats { down: self.down.finish(now), up: self.up.finish(now) }
    }
}

impl Direction {
    pub const BOTH: [Direction; 2] = [Direction::Down, Direction::Up];

    pub fn opposite(self) -> Direction {
        match self {
            Direction::Down => Direction::Up,
            Direction::Up => Direction::Down,
        }
    }

    /// What each direction of a link draws from, `down` first.
    pub(crate) fn seeds(link: Seed) -> [Seed; 2] {
        Direction::BOTH.map(|direction| link.derive(direction.name()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Direction::Down => "down",
            Direction::Up => "up",
        }
    }
}

impl Taps {
    /// The taps of a network, from those of each link in order.
    pub fn of_links(links: impl IntoIterator<Item = Taps>) -> Taps {
        let mut links = links.into_iter();
        let first = links.next().unwrap_or_default();
        Taps { later: links.collect(), ..first }
    }

    /// Each link's, without end.
    pub(crate) fn into_links(mut self) -> impl Iterator<Item = Taps> {
        let later = std::mem::take(&mut self.later);
        std::iter::once(self).chain(later).chain(std::iter::repeat_with(Taps::default))
    }

    pub fn observe(&mut self, direction: Direction, observer: impl Observer + 'static) {
        match direction {
            Direction::Down => self.down.push(Box::new(observer)),
            Direction::Up => self.up.push(Box::new(observer)),
        }
    }

    /// The monitor of the path that will be given these taps.
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }
}

impl Monitor {
    /// A copy of the counters: a few kilobytes for each flow.
    pub fn stats(&self) -> PathStats {
        let down = lock(&self.down).clone();
        PathStats { down, up: lock(&self.up).clone() }
    }

    /// Reads one direction's counters in place. Its packets wait until `read` returns.
    pub fn read<T>(&self, direction: Direction, read: impl FnOnce(&LinkStats) -> T) -> T {
        read(&lock(match direction {
            Direction::Down => &self.down,
            Direction::Up => &self.up,
        }))
    }
}

/// A panic under the lock is reported where it happened, not again by everyone who comes after.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
