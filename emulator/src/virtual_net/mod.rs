//! Hosts in memory on a virtual clock.
//!
//! One thread runs every task until none can go on, then moves the clock to the next packet or
//! timer. Nothing depends on the wall clock, so the same seed gives the same run.

mod executor;
mod handover;
mod host;
mod packet;
mod sockets;
mod tcp_ports;
mod timers;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use traces::Time;

use self::executor::Executor;
use self::handover::Handover;
use self::host::{Shared, VirtualHost};
use crate::host::Ends;
use crate::link::{PathStats, Taps, lock};
use crate::network::sizing::tcp_tuning;
use crate::network::{Control, Interface, Network, Running, Topology};

pub use crate::compat::run_virtual as run;

pub struct Options {
    /// Logs and captures.
    pub taps: Taps,
    /// How much virtual time may pass with no packet delivered before the cell counts as stuck.
    pub patience: Duration,
}

#[derive(Debug, Clone)]
pub struct Report {
    /// The first link's. Monitors have every link's, also after the run.
    pub stats: PathStats,
    /// The virtual time at which the work ended.
    pub ended: Time,
    /// Datagrams that crossed the link and were dropped because their socket was not being read.
    pub socket_drops: u64,
}

/// The same hosts for a caller who moves the clock itself and polls their sockets. Their tasks do
/// not run, and their timers wake nobody.
pub struct Stepper {
    shared: Arc<Shared>,
    running: Running,
}

/// The ways in which a cell could have run for ever.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the cell is stuck at {0}: every task is waiting, and no packet or timer is due")]
    Deadlock(Time),
    #[error(
        "the cell is stuck: no packet has crossed the link since {0}; check its loss and capacity"
    )]
    Silent(Time),
    #[error(
        "the clock stands still at {0}: tasks keep running but take no time; on a virtual clock \
         the link needs a rate or a delay"
    )]
    Spinning(Time),
}

impl Default for Options {
    fn default() -> Options {
        Options { taps: Taps::default(), patience: Duration::from_secs(6 * 3600) }
    }
}

/// Runs `work` and the tasks it spawns on this thread, until `work` ends.
///
/// Tasks may be woken from other threads, as [`Stop`](crate::host::Stop) does, but the clock does
/// not wait for them.
pub fn run_network<T, F: Future<Output = T>>(
    topology: &Topology,
    options: Options,
    work: impl FnOnce(Running) -> F,
) -> Result<(T, Report), Error> {
    let (shared, running) = start(topology, options.taps);
    let mut executor = Executor::new(shared.clone(), options.patience);
    let result = executor.run(pin!(work(running)));
    drop(executor);
    let ended = shared.now();
    let mut sockets = lock(&shared.sockets);
    sockets.has_stopped = true;
    let stats = sockets.network.finish(ended).into_iter().next().unwrap_or_default();
    Ok((result?, Report { stats, ended, socket_drops: sockets.socket_drops }))
}

impl Stepper {
    /// A network whose clock reads `now`.
    pub fn new(topology: &Topology, now: Time) -> Stepper {
        let (shared, running) = start(topology, Taps::default());
        shared.set_now(now);
        Stepper { shared, running }
    }

    pub fn running(&self) -> &Running {
        &self.running
    }

    #[inline]
    pub fn now(&self) -> Time {
        self.shared.now()
    }

    /// Moves the clock to the network's next event, or to `limit` if that is sooner. Returns
    /// whether a datagram then reached its socket.
    pub fn advance(&mut self, limit: Time) -> bool {
        let mut sockets = lock(&self.shared.sockets);
        let next = sockets.next_wakeup().map_or(limit, |due| due.min(limit));
        let now = next.max(self.now());
        self.shared.set_now(now);
        sockets.deliver_due(now)
    }
}

fn start(topology: &Topology, taps: Taps) -> (Arc<Shared>, Running) {
    let network = Network::new(topology, taps);
    let monitor = network.monitor();
    let shared = Arc::new(Shared::new(network, Handover::new(topology)));
    let ends = topology.ends().map(|ends| {
        let host = |side: fn(Interface) -> Interface| {
            let interfaces: Arc<[_]> = topology.interfaces(ends).map(side).collect();
            let tuning = tcp_tuning(topology, ends, interfaces[0].sends());
            Arc::new(VirtualHost { shared: shared.clone(), interfaces, tuning })
        };
        Ends { server: host(|server| server), client: host(Interface::peer) }
    });
    let running = Running { ends: ends.collect(), monitor, control: control(topology, &shared) };
    (shared, running)
}

fn control(topology: &Topology, shared: &Arc<Shared>) -> Control {
    let shared = Arc::downgrade(shared);
    Control::new(topology, move |change, _| {
        let shared = shared.upgrade()?;
        // The clock moves only under this lock.
        let mut sockets = lock(&shared.sockets);
        (!sockets.has_stopped).then(|| {
            sockets.network.apply(shared.now(), change);
            shared.now()
        })
    })
}
