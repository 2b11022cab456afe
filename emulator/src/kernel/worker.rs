//! A thread that turns the pumps of one or many cells, each when it has something to do.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::EventFd;
use slab::Slab;
use traces::Time;

use super::cadence::{Cadence, Rest, batch_for};
use super::device::Devices;
use super::pump::{Pump, Scratch};
use super::report::Report;
use super::timing::{Alarm, Clock, Watchdog, become_urgent};
use crate::link::Taps;
use crate::network::{Change, Interface, Network, NetworkMonitor, Topology};

/// A device's token is its cell's place times this, plus its interface's index.
const TOKENS_PER_CELL: usize = 2 * Topology::MAX_ROUTES;
const BELL: u64 = u64::MAX;
const ALARM: u64 = u64::MAX - 1;

/// What a network is made from. A running one cannot move between threads.
pub(super) struct Plan {
    pub topology: Topology,
    pub taps: Taps,
    pub devices: Devices,
}

/// A number names the cell's place on the worker.
pub(super) enum Order {
    Start(Box<Plan>, SyncSender<io::Result<(usize, Clock, NetworkMonitor)>>),
    /// With the cell's batch after the change. The reply is when it was made.
    Apply(usize, Box<Change>, Duration, SyncSender<Option<Time>>),
    IsEmpty(usize, SyncSender<bool>),
    Finish(usize, SyncSender<io::Result<(Report, Devices)>>),
    Quit,
}

pub(super) struct Worker {
    clock: Clock,
    epoll: Epoll,
    alarm: Alarm,
    watchdog: Watchdog,
    lanes: Slab<Lane>,
    scratch: Scratch,
}

/// Small, since every lane is looked at on every wake-up.
struct Lane {
    /// On the worker's clock.
    due: Option<Time>,
    readable: Vec<Interface>,
    stall: Duration,
    batch: Duration,
    /// When the cell's clock began, on the worker's.
    start: Duration,
    /// A pump that fails keeps its place until its cell asks why.
    pump: io::Result<Box<Pump>>,
}

impl Worker {
    /// Starts a worker that reads `orders` whenever `bell` rings.
    pub fn spawn(orders: Receiver<Order>, bell: Arc<EventFd>, precise: bool) -> io::Result<()> {
        let clock = Clock::start();
        let (epoll, alarm) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Alarm::new(clock)?);
        epoll.add(&*bell, EpollEvent::new(EpollFlags::EPOLLIN, BELL))?;
        epoll.add(&alarm, EpollEvent::new(EpollFlags::EPOLLIN, ALARM))?;
        let work = move || {
            become_urgent();
            let watchdog = Watchdog::new(clock.now());
            let worker = Worker {
                clock,
                epoll,
                alarm,
                watchdog,
                lanes: Slab::new(),
                scratch: Scratch::default(),
            };
            worker.run(&orders, &bell, precise);
        };
        std::thread::Builder::new().name("lab-link".into()).spawn(work).map(drop)
    }

    fn run(mut self, orders: &Receiver<Order>, bell: &EventFd, precise: bool) {
        let mut events = [EpollEvent::empty(); 256];
        let (mut cadence, mut timeout) = (Cadence::new(precise), EpollTimeout::ZERO);
        loop {
            let count = match self.epoll.wait(&mut events, timeout) {
                Err(Errno::EINTR) => 0,
                count => count.expect("the worker's own epoll descriptor is valid"),
            };
            let woke = self.clock.now();
            let stall = self.watchdog.wake(woke);
            self.lanes.iter_mut().for_each(|(_, lane)| lane.stall = lane.stall.max(stall));
            let mut has_orders = false;
            for token in events[..count].iter().map(EpollEvent::data) {
                match token {
                    ALARM => {}
                    BELL => {
                        let _ = bell.read();
                        has_orders = true;
                    }
                    device => {
                        if let Some(lane) = self.lanes.get_mut(device as usize / TOKENS_PER_CELL) {
                            lane.readable
                                .push(Interface::from_index(device as usize % TOKENS_PER_CELL));
                        }
                    }
                }
            }
            // Orders come last: they may give a place, and so its tokens, to another cell.
            if has_orders && !orders.try_iter().all(|order| self.obey(order)) {
                return;
            }
            let due = self.turn_lanes(woke);
            let batch = self.lanes.iter().map(|(_, lane)| lane.batch).min().unwrap_or_default();
            timeout = self.take_rest(cadence.rest(woke, self.clock.now(), due, batch));
        }
    }

    /// Returns when the first of them is next due.
    fn turn_lanes(&mut self, now: Time) -> Option<Time> {
        let turn = |(_, lane): (usize, &mut Lane)| {
            if !lane.readable.is_empty() || lane.due.is_some_and(|due| due <= now) {
                lane.turn(&mut self.scratch);
            }
            lane.due
        };
        self.lanes.iter_mut().filter_map(turn).min()
    }

    /// Returns how long the next look for work may block.
    fn take_rest(&mut self, rest: Rest) -> EpollTimeout {
        match rest {
            Rest::None => EpollTimeout::ZERO,
            Rest::Deaf(until) => {
                std::thread::sleep(until - self.clock.now());
                EpollTimeout::ZERO
            }
            Rest::Alert(due) => {
                let deadline = Some(self.watchdog.deadline(due));
                if deadline != self.alarm.deadline() {
                    self.alarm.set(deadline);
                }
                EpollTimeout::NONE
            }
        }
    }

    /// Returns whether to go on. A reply fails only if its cell's thread has died.
    fn obey(&mut self, order: Order) -> bool {
        match order {
            Order::Start(plan, reply) => drop(reply.send(self.start(*plan))),
            Order::IsEmpty(place, reply) => {
                let lane = &mut self.lanes[place];
                let count = lane.pump.as_ref().map_or(0, |pump| pump.devices().0.len());
                lane.readable = (0..count).map(Interface::from_index).collect();
                lane.turn(&mut self.scratch);
                let _ = reply.send(lane.due.is_none());
            }
            Order::Apply(place, change, batch, reply) => {
                let lane = &mut self.lanes[place];
                let at = lane.pump.as_mut().ok().map(|pump| pump.apply(&change));
                lane.batch = batch;
                lane.turn(&mut self.scratch);
                let _ = reply.send(at);
            }
            Order::Finish(place, reply) => {
                let lane = self.lanes.remove(place);
                let finished = lane.pump.and_then(|pump| {
                    // Closing is not enough while a forked child still holds the descriptors.
                    pump.devices().0.iter().try_for_each(|device| self.epoll.delete(device))?;
                    pump.finish(lane.stall)
                });
                drop(reply.send(finished));
            }
            Order::Quit => return false,
        }
        true
    }

    fn start(&mut self, plan: Plan) -> io::Result<(usize, Clock, NetworkMonitor)> {
        let place = self.lanes.vacant_key();
        for (token, device) in ((TOKENS_PER_CELL * place) as u64..).zip(&plan.devices.0) {
            self.epoll.add(device, EpollEvent::new(EpollFlags::EPOLLIN, token))?;
        }
        let network = Network::new(&plan.topology, plan.taps);
        let (monitor, clock) = (network.monitor(), Clock::start());
        let (start, pump) =
            (clock.epoch - self.clock.epoch, Pump::new(network, plan.devices, clock));
        self.lanes.insert(Lane {
            due: None,
            readable: Vec::new(),
            stall: Duration::ZERO,
            batch: batch_for(&plan.topology),
            start,
            pump: Ok(pump.into()),
        });
        Ok((place, clock, monitor))
    }
}

impl Lane {
    fn turn(&mut self, scratch: &mut Scratch) {
        let Ok(pump) = &mut self.pump else { return self.readable.clear() };
        match pump.turn(&self.readable, scratch) {
            Ok(()) => self.due = pump.next_wakeup().map(|due| due + self.start),
            Err(error) => (self.due, self.pump) = (None, Err(error)),
        }
        self.readable.clear();
    }
}
