//! Two hosts in memory on a virtual clock.
//!
//! One thread runs every task until none can go on, then moves the clock to the next packet or
//! timer. Nothing depends on the wall clock, so the same seed gives the same run.

mod datagram;
mod executor;
mod host;
mod network;
mod timers;

use std::net::{IpAddr, Ipv4Addr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use traces::{Seed, Time};

use self::executor::Executor;
use self::host::{Shared, VirtualHost};
use crate::host::Ends;
use crate::link::{Direction, Monitor, Path, PathConfig, PathStats, Taps, lock};

const SERVER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const CLIENT: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

pub struct Options {
    /// Logs and captures.
    pub taps: Taps,
    /// How much virtual time may pass with no packet delivered before the cell counts as stuck.
    pub patience: Duration,
}

#[derive(Debug, Clone)]
pub struct Report {
    pub stats: PathStats,
    /// The virtual time at which the work ended.
    pub ended: Time,
    /// Datagrams that crossed the link and were dropped because their socket was not being read.
    pub socket_drops: u64,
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
pub fn run<T, F: Future<Output = T>>(
    config: &PathConfig,
    seed: Seed,
    options: Options,
    work: impl FnOnce(Ends, Monitor) -> F,
) -> Result<(T, Report), Error> {
    let path = Path::new(config, seed, options.taps);
    let monitor = path.monitor();
    let shared = Arc::new(Shared::new(path));
    let end = |address, sends| Arc::new(VirtualHost::new(shared.clone(), address, sends));
    let ends = Ends { server: end(SERVER, Direction::Down), client: end(CLIENT, Direction::Up) };
    let mut executor = Executor::new(shared.clone(), options.patience);
    let result = executor.run(pin!(work(ends, monitor)));
    drop(executor);
    let ended = shared.now();
    let mut network = lock(&shared.network);
    let stats = network.path.finish(ended);
    Ok((result?, Report { stats, ended, socket_drops: network.socket_drops }))
}

fn host_at(address: IpAddr) -> Option<Ipv4Addr> {
    [SERVER, CLIENT].into_iter().find(|host| address.to_canonical() == *host)
}
