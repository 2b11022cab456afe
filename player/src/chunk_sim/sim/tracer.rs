//! Follows a response flight by flight, for a player that needs more than its end.

use super::flight::{Backlog, Flight};
use super::path::PathState;
use crate::chunk_sim::arrivals::{Arrivals, Mark};

/// Hears of each flight before it meets the link, and again if any of it got through.
pub trait Watcher {
    fn before(&mut self, _flight: &Flight, _link: &mut PathState, _left: Backlog) {}
    fn after(&mut self, _flight: &Flight, _link: &PathState, _left: Backlog) {}
}

impl Watcher for () {}

/// Writes the course of a response, and makes it queue behind another.
pub struct Tracer<'a> {
    pub arrivals: &'a mut Arrivals,
    pub other: Option<&'a Arrivals>,
    /// From the session's clock to the trace's.
    pub offset: f64,
    /// The bytes of the response that have arrived once no backlog is left.
    pub size: f64,
    pub payload: f64,
}

impl Tracer<'_> {
    fn mark(&mut self, sent: f64, arrived: f64, left: Backlog) {
        let bytes = (self.size - (left.unsent + left.lost) * self.payload).max(0.0);
        self.arrivals.push(Mark {
            sent: sent - self.offset,
            arrived: arrived - self.offset,
            bytes,
        });
    }
}

impl Watcher for Tracer<'_> {
    fn before(&mut self, flight: &Flight, link: &mut PathState, left: Backlog) {
        if let Some(other) = self.other {
            link.queue_until(other.cleared_at(flight.start - self.offset) + self.offset);
        }
        self.mark(flight.start, link.last_arrival().max(flight.start + link.down_delay()), left);
    }

    fn after(&mut self, flight: &Flight, link: &PathState, left: Backlog) {
        self.mark(flight.end, link.last_arrival(), left);
    }
}
