//! Real packets between network namespaces, joined by a [`Network`](crate::network::Network).
//!
//! ```text
//! server namespace          worker thread         client namespace
//! sockets <-> device <-> [ links, hop by hop ] <-> device <-> sockets
//! ```
//!
//! Call [`prepare`] once. Then [`run_network`] runs flows that are written against [`Host`], and a
//! [`Cell`] runs anything else. A cell is held only by file descriptors, so the kernel takes it
//! apart however the process ends.
//!
//! [`Host`]: crate::host::Host

mod buffers;
mod cell;
mod device;
mod error;
mod host;
mod mptcp;
mod namespace;
mod netlink;
mod options;
mod privilege;
mod pump;
mod receivers;
mod report;
mod segment;
mod sockets;
mod timing;
mod wiring;
mod worker;

use base::Seed;

pub use cell::Cell;
pub use device::DeviceKind;
pub use error::Error;
pub use namespace::Namespace;
pub use options::{FarEnd, Options, available_ccas};
pub use privilege::{Privilege, acquire_privilege, pass_on_network_rights};
pub use report::{Lateness, Report, UnorderedDrops};
pub use sockets::Listener;
pub use wiring::{CLIENT_IPV4, CLIENT_IPV6, Namespaces, SERVER_IPV4, SERVER_IPV6};

pub use crate::compat::kernel::run;
use crate::link::PathConfig;
use crate::network::{Running, Topology};
use error::Context;

/// How cells run on this machine.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Support {
    pub privilege: Privilege,
    pub device: DeviceKind,
}

/// Makes the process ready for any number of cells, and proves that one can start.
///
/// Call it before starting a thread: the kernel lets only a lone thread enter a user namespace.
pub fn prepare() -> Result<Support, Error> {
    let privilege = acquire_privilege()?;
    privilege::raise_open_file_limit();
    let trial = Topology::single(&PathConfig::default(), Seed::default());
    let (_, devices) = Namespaces::create(&trial, &Options::default())?;
    let device = devices.kind().expect("a route has devices");
    devices.close();
    Ok(Support { privilege, device })
}

/// Runs `flows` on this thread, between the ends of a new cell, and takes the cell down after.
///
/// Packets move on other threads, so a flow that blocks delays none of them. This thread
/// stays in the caller's network namespace, as do the programs that it starts. Among many
/// cells and without root, its priority is lowered for good.
pub fn run_network<T, F: Future<Output = T>>(
    topology: &Topology,
    options: Options,
    flows: impl FnOnce(Running, Namespaces) -> F,
) -> Result<(T, Report), Error> {
    run_network_after(topology, options, |_| flows)
}

/// As [`run_network`], with the flows that `set_up` returns. It runs before time zero, so that
/// the time a server takes to start is not taken from a trace.
pub fn run_network_after<T, F: Future<Output = T>, Flows: FnOnce(Running, Namespaces) -> F>(
    topology: &Topology,
    options: Options,
    set_up: impl FnOnce(&Namespaces) -> Flows,
) -> Result<(T, Report), Error> {
    if worker::is_crowded() {
        timing::lower_priority();
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .doing("start the flows' runtime")?;
    let (cell, flows) = Cell::start_network(topology, options, set_up)?;
    let ends = host::ends(&cell, runtime.handle()).doing("create the flows' timer")?;
    let running = Running { ends, monitor: cell.network_monitor(), control: cell.control() };
    let result = runtime.block_on(async { flows(running, cell.namespaces().clone()).await });
    drop(runtime);
    Ok((result, cell.finish()?))
}
