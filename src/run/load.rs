//! Guesses at what a real-time cell will cost, for deciding how many may run at once.

use std::time::Duration;

use player::transport::Protocol;
use traces::{Bitrate, Time};

use crate::scenario::{Cell, Flow, FlowKind};

/// The traffic that costs as much as a cell's mere existence, over TCP and over UDP.
const TCP_MBPS_PER_LOAD: f64 = 10.0;
const UDP_MBPS_PER_LOAD: f64 = 2.0;
const UNLIMITED: Bitrate = Bitrate::from_mbps(2000.0);

pub fn load_of(cell: &Cell) -> f64 {
    1.0 + cell.flows.iter().map(|flow| traffic_load(cell, flow)).sum::<f64>()
}

/// For the time left. A stall or a slow transfer makes it longer.
pub fn expected_duration(cell: &Cell) -> Duration {
    let end = |flow: &Flow| {
        let natural = match &flow.kind {
            FlowKind::Video { playback, .. } => {
                let (video, settings) = (playback.video(), playback.settings());
                let length =
                    video.chunk_duration().saturating_mul(settings.chunks_of(video) as u32);
                (length - settings.max_buffer.min(length) / 3)
                    .min(settings.leave_after.unwrap_or(length))
            }
            FlowKind::Bulk { settings, .. } if settings.ends_by_itself() => capacity(cell, flow)
                .time_for(settings.size.as_ref().map(|it| *it.end()).unwrap_or_default()),
            _ => Time::MAX.since_start(),
        };
        flow.end(cell).min(flow.start + natural)
    };
    cell.flows.iter().map(end).max().unwrap_or_default().since_start()
}

fn capacity(cell: &Cell, flow: &Flow) -> Bitrate {
    let side = if flow.sends_up() { &cell.link.up } else { &cell.link.down };
    side.capacity.as_ref().map_or(UNLIMITED, traces::Capacity::mean)
}

fn traffic_load(cell: &Cell, flow: &Flow) -> f64 {
    let demand = match &flow.kind {
        FlowKind::Video { playback, .. } => {
            playback.video().ladder().last().map_or(UNLIMITED, |top| *top * 1.5)
        }
        FlowKind::Call { settings, .. } => settings.limits().max,
        FlowKind::Bulk { .. } => UNLIMITED,
    };
    let mbps = demand.min(capacity(cell, flow)).mbps();
    match flow.transport().map(|transport| transport.protocol) {
        Some(Protocol::Tcp) => mbps / TCP_MBPS_PER_LOAD,
        _ => 1.0 + mbps / UDP_MBPS_PER_LOAD,
    }
}
