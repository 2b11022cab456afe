//! The threads that turn the cells' pumps, at most one a core, and how cells are shared among them.
//!
//! Waking a thread costs several times as much as moving a packet. With a thread each, slow cells
//! would spend most of the machine on that.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::Duration;

use base::Time;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use slab::Slab;

use super::device::Devices;
use super::pump::{Pump, Scratch};
use super::report::Report;
use super::timing::{Alarm, Clock, Coalescer, HomeCore, Wait, Watchdog, raise_priority};
use crate::link::{Taps, lock};
use crate::network::sizing::batch_for;
use crate::network::{Change, Interface, Network, NetworkMonitor, Topology};

/// A device's token is its cell's place times this, plus its interface's index.
const TOKENS_PER_CELL: usize = 2 * Topology::MAX_ROUTES;
const NOTIFY: u64 = u64::MAX;
const ALARM: u64 = u64::MAX - 1;
/// How long the core is left to the reader of a full socket: time for some tens of datagrams.
const READERS_TURN: Duration = Duration::from_micros(50);

/// What a network is made from. A running one cannot move between threads.
pub(super) struct CellSetup {
    pub topology: Topology,
    pub taps: Taps,
    pub devices: Devices,
}

/// A number names the cell's place on the worker.
enum Request {
    Start(Box<CellSetup>, SyncSender<io::Result<(usize, Clock, NetworkMonitor)>>),
    /// With the cell's batch after the change. The reply is when it was made.
    Apply(usize, Box<Change>, Duration, SyncSender<Option<Time>>),
    IsEmpty(usize, SyncSender<bool>),
    Finish(usize, SyncSender<io::Result<(Report, Devices)>>),
    Quit,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// With its place among the shared workers.
    Shared(usize),
    Precise,
}

struct Worker {
    clock: Clock,
    epoll: Epoll,
    alarm: Alarm,
    watchdog: Watchdog,
    slots: Slab<Slot>,
    scratch: Scratch,
    home: Option<HomeCore>,
}

/// Small, since every slot is looked at on every wake-up.
struct Slot {
    /// On the worker's clock.
    due: Option<Time>,
    readable: Vec<Interface>,
    awaits_reader: bool,
    stall: Duration,
    batch: Duration,
    /// When the cell's clock began, on the worker's.
    start: Duration,
    /// A pump that fails keeps its place until its cell asks why.
    pump: io::Result<Box<Pump>>,
}

impl Worker {
    /// Starts a worker that reads `requests` whenever `notify` is written.
    fn spawn(requests: Receiver<Request>, notify: Arc<EventFd>, role: Role) -> io::Result<()> {
        let clock = Clock::start();
        let (epoll, alarm) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Alarm::new(clock)?);
        epoll.add(&*notify, EpollEvent::new(EpollFlags::EPOLLIN, NOTIFY))?;
        epoll.add(&alarm, EpollEvent::new(EpollFlags::EPOLLIN, ALARM))?;
        let work = move || {
            raise_priority();
            let watchdog = Watchdog::new(clock.now());
            let worker = Worker {
                clock,
                epoll,
                alarm,
                watchdog,
                slots: Slab::new(),
                scratch: Scratch::default(),
                home: match role {
                    Role::Shared(place) => HomeCore::nth(place, *CORES),
                    Role::Precise => None,
                },
            };
            worker.run(&requests, &notify, role == Role::Precise);
        };
        std::thread::Builder::new().name("lab-link".into()).spawn(work).map(drop)
    }

    fn run(mut self, requests: &Receiver<Request>, notify: &EventFd, precise: bool) {
        let mut events = [EpollEvent::empty(); 256];
        let (mut coalescer, mut timeout) = (Coalescer::new(precise), EpollTimeout::ZERO);
        loop {
            let count = match self.epoll.wait(&mut events, timeout) {
                Err(Errno::EINTR) => 0,
                count => count.expect("the worker's own epoll descriptor is valid"),
            };
            let woke = self.clock.now();
            let stall = self.watchdog.wake(woke);
            self.slots.iter_mut().for_each(|(_, slot)| slot.stall = slot.stall.max(stall));
            let mut has_requests = false;
            for token in events[..count].iter().map(EpollEvent::data) {
                match token {
                    ALARM => {}
                    NOTIFY => {
                        let _ = notify.read();
                        has_requests = true;
                    }
                    device => {
                        if let Some(slot) = self.slots.get_mut(device as usize / TOKENS_PER_CELL) {
                            slot.readable
                                .push(Interface::from_index(device as usize % TOKENS_PER_CELL));
                        }
                    }
                }
            }
            // Requests come last: they may give a place, and so its tokens, to another cell.
            if has_requests && !requests.try_iter().all(|request| self.handle(request)) {
                return;
            }
            let due = self.turn_slots(woke);
            let batch = self.slots.iter().map(|(_, slot)| slot.batch).min().unwrap_or_default();
            let wait = match self.slots.iter().any(|(_, slot)| slot.awaits_reader) {
                true => Wait::Sleep(self.clock.now() + READERS_TURN),
                false => coalescer.wait(woke, self.clock.now(), due, batch),
            };
            timeout = self.begin_wait(wait);
        }
    }

    /// Returns when the first of them is next due.
    fn turn_slots(&mut self, now: Time) -> Option<Time> {
        let turn = |(_, slot): (usize, &mut Slot)| {
            if !slot.readable.is_empty() || slot.due.is_some_and(|due| due <= now) {
                slot.turn(&mut self.scratch);
            }
            slot.due
        };
        self.slots.iter_mut().filter_map(turn).min()
    }

    /// Returns how long the next look for work may block.
    fn begin_wait(&mut self, wait: Wait) -> EpollTimeout {
        match wait {
            Wait::Spin => EpollTimeout::ZERO,
            Wait::Sleep(until) => {
                std::thread::sleep(until - self.clock.now());
                EpollTimeout::ZERO
            }
            Wait::Poll(due) => {
                let deadline = Some(self.watchdog.deadline(due));
                if deadline != self.alarm.deadline() {
                    self.alarm.set(deadline);
                }
                EpollTimeout::NONE
            }
        }
    }

    /// Returns whether to go on. A reply fails only if its cell's thread has died.
    fn handle(&mut self, request: Request) -> bool {
        match request {
            Request::Start(setup, reply) => drop(reply.send(self.start(*setup))),
            Request::IsEmpty(place, reply) => {
                let slot = &mut self.slots[place];
                let count = slot.pump.as_ref().map_or(0, |pump| pump.devices().0.len());
                slot.readable = (0..count).map(Interface::from_index).collect();
                slot.turn(&mut self.scratch);
                let _ = reply.send(slot.due.is_none());
            }
            Request::Apply(place, change, batch, reply) => {
                let slot = &mut self.slots[place];
                let at = slot.pump.as_mut().ok().map(|pump| pump.apply(&change));
                slot.batch = batch;
                slot.turn(&mut self.scratch);
                let _ = reply.send(at);
            }
            Request::Finish(place, reply) => {
                let slot = self.slots.remove(place);
                let finished = slot.pump.and_then(|pump| {
                    // Closing is not enough while a forked child still holds the descriptors.
                    pump.devices().0.iter().try_for_each(|device| self.epoll.delete(device))?;
                    pump.finish(slot.stall)
                });
                drop(reply.send(finished));
            }
            Request::Quit => return false,
        }
        let is_crowded = self.slots.len() >= CROWD_PER_CORE;
        self.home.iter_mut().for_each(|home| home.stay(is_crowded));
        true
    }

    fn start(&mut self, setup: CellSetup) -> io::Result<(usize, Clock, NetworkMonitor)> {
        let place = self.slots.vacant_key();
        for (token, device) in ((TOKENS_PER_CELL * place) as u64..).zip(&setup.devices.0) {
            self.epoll.add(device, EpollEvent::new(EpollFlags::EPOLLIN, token))?;
        }
        let network = Network::new(&setup.topology, setup.taps);
        let (monitor, clock) = (network.monitor(), Clock::start());
        let (start, pump) =
            (clock.epoch - self.clock.epoch, Pump::new(network, setup.devices, clock));
        self.slots.insert(Slot {
            due: None,
            readable: Vec::new(),
            awaits_reader: false,
            stall: Duration::ZERO,
            batch: batch_for(&setup.topology),
            start,
            pump: Ok(pump.into()),
        });
        Ok((place, clock, monitor))
    }
}

impl Slot {
    fn turn(&mut self, scratch: &mut Scratch) {
        let Ok(pump) = &mut self.pump else { return self.readable.clear() };
        match pump.turn(&self.readable, scratch) {
            Ok(()) => self.due = pump.next_wakeup().map(|due| due + self.start),
            Err(error) => (self.due, self.pump) = (None, Err(error)),
        }
        self.awaits_reader = self.pump.as_ref().is_ok_and(|pump| pump.awaits_reader());
        self.readable.clear();
    }
}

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

/// Empty once the cell has stopped. It is locked during a request, so that none finds another cell.
type Place = Arc<Mutex<Option<usize>>>;

/// The way to a worker, which ends with its last lease.
struct Handle {
    requests: Sender<Request>,
    notify: Arc<EventFd>,
    load: AtomicU64,
}

/// Whether so many cells share the workers that their flows could keep a worker waiting.
pub(super) fn is_crowded() -> bool {
    lock(&SHARED).iter().map(Weak::strong_count).sum::<usize>() >= CROWD_PER_CORE * *CORES
}

impl Lease {
    /// Starts a link. One that is `precise` spins, and so gets a worker to itself.
    pub fn take(setup: CellSetup, precise: bool) -> io::Result<(Lease, Clock, NetworkMonitor)> {
        let capacities = setup.topology.links().flat_map(|(_, link)| &link.config.down.capacity);
        let loads = capacities.map(|capacity| capacity.mean().kbps() as u64 + 1);
        let load = loads.reduce(|sum, load| sum + load).unwrap_or(UNLIMITED_LOAD);
        let worker = if precise { Handle::start(Role::Precise)? } else { Handle::least_loaded()? };
        worker.load.fetch_add(load, Ordering::Relaxed);
        let lease = Lease { worker, place: Place::default(), load };
        let (place, clock, monitor) =
            lease.worker.ask(|reply| Request::Start(Box::new(setup), reply))??;
        *lock(&lease.place) = Some(place);
        Ok((lease, clock, monitor))
    }

    pub fn remote(&self) -> Remote {
        Remote { worker: Arc::downgrade(&self.worker), place: self.place.clone() }
    }

    pub fn is_empty(&self) -> io::Result<bool> {
        lock(&self.place)
            .map_or(Ok(true), |place| self.worker.ask(|reply| Request::IsEmpty(place, reply)))
    }

    pub fn finish(mut self) -> io::Result<(Report, Devices)> {
        self.stop().expect("a lease is given out with a running link")
    }

    fn stop(&mut self) -> Option<io::Result<(Report, Devices)>> {
        let place = lock(&self.place).take()?;
        Some(self.worker.ask(|reply| Request::Finish(place, reply)).flatten())
    }
}

impl Remote {
    /// Returns when the change was made, unless the cell has stopped.
    pub fn apply(&self, change: &Change, after: &Topology) -> Option<Time> {
        let (held, change, batch) = (lock(&self.place), Box::new(change.clone()), batch_for(after));
        let place = (*held)?;
        self.worker.upgrade()?.ask(|reply| Request::Apply(place, change, batch, reply)).ok()?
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
        shared.resize_with(*CORES, Weak::new);
        if let Some(place) = shared.iter().position(|worker| worker.strong_count() == 0) {
            let worker = Handle::start(Role::Shared(place))?;
            shared[place] = Arc::downgrade(&worker);
            return Ok(worker);
        }
        let workers = shared.iter().filter_map(Weak::upgrade);
        let least = workers.min_by_key(|it| it.load.load(Ordering::Relaxed));
        // The last one may have ended just now.
        least.map_or_else(|| Handle::start(Role::Shared(0)), Ok)
    }

    fn start(role: Role) -> io::Result<Arc<Handle>> {
        let notify = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        let (requests, inbox) = channel();
        Worker::spawn(inbox, Arc::clone(&notify), role)?;
        Ok(Arc::new(Handle { requests, notify, load: AtomicU64::new(0) }))
    }

    fn ask<T>(&self, request: impl FnOnce(SyncSender<T>) -> Request) -> io::Result<T> {
        let (reply, answer) = sync_channel(1);
        // A request that cannot be sent is dropped, and so is never answered.
        let _ = self.requests.send(request(reply));
        self.notify.write(1)?;
        answer.recv().map_err(|_| io::Error::other("the thread that moves packets has stopped"))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let _ = self.requests.send(Request::Quit);
        let _ = self.notify.write(1);
    }
}
