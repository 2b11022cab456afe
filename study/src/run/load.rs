//! Guesses at what a real-time cell will cost, for deciding how many may run at once.

use std::time::Duration;

use base::{Bitrate, Time};
use traces::Capacity;

use crate::scenario::{Cell, Flow};

/// The traffic that costs as much as a cell's mere existence, over TCP and over UDP.
const TCP_MBPS_PER_LOAD: f64 = 10.0;
const UDP_MBPS_PER_LOAD: f64 = 2.0;
/// What a browser costs, in cells.
const BROWSER: f64 = 25.0;
const UNLIMITED: Bitrate = Bitrate::from_mbps(2000.0);

pub fn load_of(cell: &Cell) -> f64 {
    let browsers = |flow: &Flow| flow.traffic.in_browser().map_or(0.0, |it| it.browsers as f64);
    let load = |flow: &Flow| traffic_load(cell, flow) + BROWSER * browsers(flow);
    1.0 + cell.flows.iter().map(load).sum::<f64>()
}

/// For the time left. A stall or a slow transfer makes it longer.
pub fn expected_duration(cell: &Cell) -> Duration {
    let end = |flow: &Flow| {
        let natural = flow.traffic.length(capacity(cell, flow));
        flow.end(cell).min(natural.map_or(Time::MAX, |length| flow.start + length))
    };
    cell.flows.iter().map(end).max().unwrap_or_default().since_start()
}

fn capacity(cell: &Cell, flow: &Flow) -> Bitrate {
    cell.narrowest(flow).map_or(UNLIMITED, Capacity::mean) * flow.routes.len() as f64
}

fn traffic_load(cell: &Cell, flow: &Flow) -> f64 {
    let mbps = flow.traffic.demand().min(UNLIMITED).min(capacity(cell, flow)).mbps();
    match flow.traffic.carriage() {
        Some(carriage) if carriage.is_tcp() => mbps / TCP_MBPS_PER_LOAD,
        _ => 1.0 + mbps / UDP_MBPS_PER_LOAD,
    }
}
