//! Guesses at what a real-time cell will cost, for deciding how many may run at once.

use std::time::Duration;

use player::transport::Protocol;
use traces::{Bitrate, Time};

use crate::scenario::{Cell, Flow, FlowKind};

/// What one core is first trusted with, and the most it may earn. A slow video cell is about 1.
const FIRST_LOAD_PER_CORE: f64 = 75.0;
const MAX_LOAD_PER_CORE: f64 = 150.0;
/// The traffic that costs as much as a cell's mere existence, over TCP and over UDP.
const TCP_MBPS_PER_LOAD: f64 = 10.0;
const UDP_MBPS_PER_LOAD: f64 = 2.0;
const UNLIMITED: Bitrate = Bitrate::from_mbps(2000.0);

/// How much load may run at once. It follows the lateness of the cells that finish.
#[derive(Debug, Clone, Copy)]
pub struct Allowance {
    load: f64,
    most: f64,
}

impl Allowance {
    pub fn for_cores(cores: usize) -> Allowance {
        Allowance {
            load: FIRST_LOAD_PER_CORE * cores as f64,
            most: MAX_LOAD_PER_CORE * cores as f64,
        }
    }

    /// A cell always may run alone.
    pub fn admits(&self, running: f64, load: f64) -> bool {
        running == 0.0 || running + load <= self.load
    }

    /// A cell of `load` ended while `running` was the total. If every cell is flagged the allowance
    /// halves in one round, and if none is it grows by a quarter; a stray flag changes little.
    pub fn learn(&mut self, flagged: bool, load: f64, running: f64) {
        if flagged {
            self.load = (self.load - load / 2.0).min(running.max(self.load / 2.0));
        } else if running + 2.0 * load > self.load {
            self.load = (self.load + load / 4.0).min(self.most);
        }
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    /// Cells of load 1 on a machine that flags them all above `capacity` at once.
    fn settled_concurrency(capacity: f64) -> Vec<f64> {
        let mut allowance = Allowance::for_cores(2);
        let mut running = std::collections::VecDeque::new();
        let mut seen = Vec::new();
        for _ in 0..3000 {
            while allowance.admits(running.len() as f64, 1.0) {
                running.push_back(());
            }
            let total = running.len() as f64;
            running.pop_front();
            allowance.learn(total > capacity, 1.0, total);
            seen.push(total);
        }
        seen.split_off(2000)
    }

    #[test]
    fn the_allowance_finds_what_the_machine_can_do() {
        for capacity in [1.0, 20.0, 220.0] {
            let seen = settled_concurrency(capacity);
            assert!(
                seen.iter().all(|total| (total - capacity).abs() <= 1.0),
                "{capacity}: {seen:?}"
            );
        }
    }
}
