//! A thread that turns the pumps of one or many cells, each when it has something to do.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::EventFd;
use slab::Slab;
use traces::{Seed, Time};

use super::cadence::{Cadence, Rest, batch_for};
use super::device::Devices;
use super::pump::{Pump, Scratch};
use super::report::Report;
use super::timing::{Alarm, Clock, become_urgent};
use crate::link::{Path, PathConfig, Taps};

/// A device's token is twice its cell's place, plus one for the client's.
const BELL: u64 = u64::MAX;
const ALARM: u64 = u64::MAX - 1;

/// What a link is made from. A running link cannot move between threads.
pub(super) struct Plan {
    pub path: PathConfig,
    pub seed: Seed,
    pub taps: Taps,
    pub devices: Devices,
}

/// A number names the cell's place on the worker.
pub(super) enum Order {
    Start(Box<Plan>, SyncSender<io::Result<(usize, Clock)>>),
    IsEmpty(usize, SyncSender<bool>),
    Finish(usize, SyncSender<io::Result<(Report, Devices)>>),
    Quit,
}

pub(super) struct Worker {
    clock: Clock,
    epoll: Epoll,
    alarm: Alarm,
    lanes: Slab<Lane>,
    scratch: Scratch,
}

/// Small, since every lane is looked at on every wake-up.
struct Lane {
    /// On the worker's clock.
    due: Option<Time>,
    have_frames: [bool; 2],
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
            let worker =
                Worker { clock, epoll, alarm, lanes: Slab::new(), scratch: Scratch::default() };
            worker.run(&orders, &bell, precise);
        };
        std::thread::Builder::new().name("lab-link".into()).spawn(work).map(drop)
    }

    fn run(mut self, orders: &Receiver<Order>, bell: &EventFd, precise: bool) {
        let mut events = [EpollEvent::empty(); 256];
        let (mut cadence, mut timeout) = (Cadence::new(precise), EpollTimeout::NONE);
        loop {
            let count = match self.epoll.wait(&mut events, timeout) {
                Err(Errno::EINTR) => 0,
                count => count.expect("the worker's own epoll descriptor is valid"),
            };
            let woke = self.clock.now();
            for token in events[..count].iter().map(EpollEvent::data) {
                match token {
                    ALARM => {}
                    BELL => {
                        let _ = bell.read();
                        if !orders.try_iter().all(|order| self.obey(order)) {
                            return;
                        }
                    }
                    device => {
                        if let Some(lane) = self.lanes.get_mut(device as usize / 2) {
                            lane.have_frames[device as usize % 2] = true;
                        }
                    }
                }
            }
            let due = self.turn_lanes(woke);
            let batch = self.lanes.iter().map(|(_, lane)| lane.batch).min().unwrap_or_default();
            timeout = self.take_rest(cadence.rest(woke, self.clock.now(), due, batch));
        }
    }

    /// Returns when the first of them is next due.
    fn turn_lanes(&mut self, now: Time) -> Option<Time> {
        let turn = |(_, lane): (usize, &mut Lane)| {
            if lane.have_frames != [false; 2] || lane.due.is_some_and(|due| due <= now) {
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
            Rest::Alert(deadline) => {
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
                lane.have_frames = [true; 2];
                lane.turn(&mut self.scratch);
                let _ = reply.send(lane.due.is_none());
            }
            Order::Finish(place, reply) => {
                let finished = self.lanes.remove(place).pump.and_then(|pump| {
                    // Closing is not enough while a forked child still holds the descriptors.
                    self.epoll.delete(&pump.devices().server)?;
                    self.epoll.delete(&pump.devices().client)?;
                    pump.finish()
                });
                drop(reply.send(finished));
            }
            Order::Quit => return false,
        }
        true
    }

    fn start(&mut self, plan: Plan) -> io::Result<(usize, Clock)> {
        let place = self.lanes.vacant_key();
        for (token, device) in
            (2 * place as u64..).zip([&plan.devices.server, &plan.devices.client])
        {
            self.epoll.add(device, EpollEvent::new(EpollFlags::EPOLLIN, token))?;
        }
        let path = Path::new(&plan.path, plan.seed, plan.taps);
        let clock = Clock::start();
        let (start, pump) = (clock.epoch - self.clock.epoch, Pump::new(path, plan.devices, clock));
        self.lanes.insert(Lane {
            due: None,
            have_frames: [false; 2],
            batch: batch_for(&plan.path),
            start,
            pump: Ok(pump.into()),
        });
        Ok((place, clock))
    }
}

impl Lane {
    fn turn(&mut self, scratch: &mut Scratch) {
        let have_frames = std::mem::take(&mut self.have_frames);
        let Ok(pump) = &mut self.pump else { return };
        match pump.turn(have_frames, scratch) {
            Ok(()) => self.due = pump.next_wakeup().map(|due| due + self.start),
            Err(error) => (self.due, self.pump) = (None, Err(error)),
        }
    }
}
