//! Alarms that are cheap to postpone, since transports do that with every packet.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::task::Waker;

use slab::Slab;
use traces::Time;

#[derive(Default)]
pub struct Timers {
    alarms: Slab<Alarm>,
    /// When to look at which alarm. Entries that no longer match their alarm are passed over.
    agenda: BinaryHeap<Reverse<(Time, usize)>>,
}

struct Alarm {
    deadline: Time,
    /// The time of its entry in the agenda, never after the deadline. `Time::MAX` if it has none.
    listed: Time,
    sleeper: Option<Waker>,
}

impl Timers {
    pub fn add(&mut self) -> usize {
        self.alarms.insert(Alarm { deadline: Time::MAX, listed: Time::MAX, sleeper: None })
    }

    pub fn remove(&mut self, alarm: usize) {
        self.alarms.remove(alarm);
    }

    pub fn set(&mut self, index: usize, deadline: Time, sleeper: &Waker) {
        let alarm = &mut self.alarms[index];
        alarm.deadline = deadline;
        remember(&mut alarm.sleeper, sleeper);
        if deadline < alarm.listed {
            alarm.listed = deadline;
            self.agenda.push(Reverse((deadline, index)));
        }
    }

    pub fn cancel(&mut self, alarm: usize) {
        self.alarms[alarm].deadline = Time::MAX;
    }

    /// The earliest deadline.
    pub fn next(&mut self) -> Option<Time> {
        loop {
            let Reverse((listed, index)) = *self.agenda.peek()?;
            let alarm = self.alarms.get_mut(index).filter(|alarm| alarm.listed == listed);
            if alarm.as_ref().is_some_and(|alarm| alarm.deadline == listed) {
                return Some(listed);
            }
            self.agenda.pop();
            if let Some(postponed) = alarm {
                postponed.listed = postponed.deadline;
                if postponed.deadline < Time::MAX {
                    self.agenda.push(Reverse((postponed.deadline, index)));
                }
            }
        }
    }

    pub fn ring_due(&mut self, now: Time) {
        while self.next().is_some_and(|deadline| deadline <= now)
            && let Some(Reverse((_, index))) = self.agenda.pop()
        {
            let alarm = &mut self.alarms[index];
            (alarm.deadline, alarm.listed) = (Time::MAX, Time::MAX);
            if let Some(sleeper) = &alarm.sleeper {
                sleeper.wake_by_ref();
            }
        }
    }
}

/// Stores `waker`, without the cost of a clone when it is there already.
pub fn remember(slot: &mut Option<Waker>, waker: &Waker) {
    match slot {
        Some(known) => known.clone_from(waker),
        None => *slot = Some(waker.clone()),
    }
}
