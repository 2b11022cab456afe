//! Sharing out cells among worker threads, of which there is at most one a core.
//!
//! Waking a thread costs several times as much as moving a packet. With a thread each, slow cells
//! would spend most of the machine on that.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Sender, SyncSender, channel, sync_channel};
use std::sync::{Arc, LazyLock, Mutex, Weak};

use base::Time;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::cadence::batch_for;
use super::device::Devices;
use super::report::Report;
use super::timing::Clock;
use super::worker::{Order, Plan, Worker};
use crate::link::lock;
use crate::network::{Change, NetworkMonitor, Topology};

/// The load of a link with no bottleneck, in kbit/s like the others.
const UNLIMITED_LOAD: u64 = 1_000_000;
const CROWD_PER_CORE: usize = 8;

static SHARED: Mutex<Vec<Weak<Handle>>> = Mutex::new(Vec::new());
static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// A cell's place on a worker. The cell's link stops when it is dropped.
pub(super) struct Lease {
    worker: Arc<Handle>,
    place: Place,
    load: u64,
}

/// Changes a cell's links for as long as its lease lasts.
pub(super) struct Remote {
    worker: Weak<Handle>,
    place: Place,
}

/// Empty once the cell has stopped. It is locked during an order, so that none finds another cell.
type Place = Arc<Mutex<Option<usize>>>;

/// The way to a worker, which ends with its last lease.
struct Handle {
    orders: Sender<Order>,
    bell: Arc<EventFd>,
    load: AtomicU64,
}

/// Whether so many cells share the workers that their flows could keep a worker waiting.
pub(super) fn is_crowded() -> bool {
    lock(&SHARED).iter().map(Weak::strong_count).sum::<usize>() >= CROWD_PER_CORE * *CORES
}

impl Lease {
    /// Starts a link. One that is `precise` spins, and so gets a worker to itself.
    pub fn take(plan: Plan, precise: bool) -> io::Result<(Lease, Clock, NetworkMonitor)> {
        let capacities = plan.topology.links().flat_map(|(_, link)| &link.config.down.capacity);
        let loads = capacities.map(|capacity| capacity.mean().kbps() as u64 + 1);
        let load = loads.reduce(|sum, load| sum + load).unwrap_or(UNLIMITED_LOAD);
        let worker = if precise { Handle::start(true)? } else { Handle::least_loaded()? };
        worker.load.fetch_add(load, Ordering::Relaxed);
        let lease = Lease { worker, place: Place::default(), load };
        let (place, clock, monitor) =
            lease.worker.ask(|reply| Order::Start(Box::new(plan), reply))??;
        *lock(&lease.place) = Some(place);
        Ok((lease, clock, monitor))
    }

    pub fn remote(&self) -> Remote {
        Remote { worker: Arc::downgrade(&self.worker), place: self.place.clone() }
    }

    pub fn is_empty(&self) -> io::Result<bool> {
        lock(&self.place)
            .map_or(Ok(true), |place| self.worker.ask(|reply| Order::IsEmpty(place, reply)))
    }

    pub fn finish(mut self) -> io::Result<(Report, Devices)> {
        self.stop().expect("a lease is given out with a running link")
    }

    fn stop(&mut self) -> Option<io::Result<(Report, Devices)>> {
        let place = lock(&self.place).take()?;
        Some(self.worker.ask(|reply| Order::Finish(place, reply)).flatten())
    }
}

impl Remote {
    /// Returns when the change was made, unless the cell has stopped.
    pub fn apply(&self, change: &Change, after: &Topology) -> Option<Time> {
        let (held, change, batch) = (lock(&self.place), Box::new(change.clone()), batch_for(after));
        let place = (*held)?;
        self.worker.upgrade()?.ask(|reply| Order::Apply(place, change, batch, reply)).ok()?
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.stop();
        self.worker.load.fetch_sub(self.load, Ordering::Relaxed);
    }
}

impl Handle {
    fn least_loaded() -> io::Result<Arc<Handle>> {
        let mut shared = lock(&SHARED);
        shared.retain(|worker| worker.strong_count() > 0);
        let least = shared
            .iter()
            .filter_map(Weak::upgrade)
            .min_by_key(|it| it.load.load(Ordering::Relaxed));
        if let Some(worker) = least.filter(|_| shared.len() >= *CORES) {
            return Ok(worker);
        }
        let worker = Handle::start(false)?;
        shared.push(Arc::downgrade(&worker));
        Ok(worker)
    }

    fn start(precise: bool) -> io::Result<Arc<Handle>> {
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        let (orders, inbox) = channel();
        Worker::spawn(inbox, Arc::clone(&bell), precise)?;
        Ok(Arc::new(Handle { orders, bell, load: AtomicU64::new(0) }))
    }

    fn ask<T>(&self, order: impl FnOnce(SyncSender<T>) -> Order) -> io::Result<T> {
        let (reply, answer) = sync_channel(1);
        // An order that cannot be sent is dropped, and so is never answered.
        let _ = self.orders.send(order(reply));
        self.bell.write(1)?;
        answer.recv().map_err(|_| io::Error::other("the thread that moves packets has stopped"))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let _ = self.orders.send(Order::Quit);
        let _ = self.bell.write(1);
    }
}
