//! What the links do with each flow of a cell, interval by interval.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use base::{Bitrate, DataSize, Time};
use emulator::network::{Hop, NetworkMonitor};
use serde::Serialize;

use super::sharing::jain;
use crate::Sink;
use crate::live::{self, Sampler};
use crate::scenario::Cell;

/// Each reading covers the time since the one before.
pub struct FlowMeter<'a> {
    cell: &'a Cell,
    monitor: NetworkMonitor,
    read_at: Time,
    /// For each flow, its hops and the counters that each had.
    last: Vec<Vec<(Hop, Counters)>>,
}

/// A row of a flow's `traffic_series`.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[non_exhaustive]
pub struct FlowReading {
    /// When the interval ended.
    pub time_s: f64,
    /// IP bytes that reached its far end.
    pub throughput_kbps: f64,
    /// Its own packets' mean wait, summed along its route.
    pub queue_ms: Option<f64>,
    pub drops: u64,
    /// Among the flows that ran on one of its hops throughout the interval.
    pub share: Option<f64>,
    pub jain: Option<f64>,
}

#[derive(Clone, Copy, Default)]
struct Counters {
    bytes: u64,
    drops: u64,
    waited: Duration,
    waits: u64,
}

impl<'a> FlowMeter<'a> {
    pub fn new(cell: &'a Cell, monitor: NetworkMonitor) -> FlowMeter<'a> {
        let unread = |hop| (hop, Counters::default());
        let last = cell.flows.iter().map(|flow| flow.hops().into_iter().map(unread).collect());
        FlowMeter { cell, monitor, read_at: Time::ZERO, last: last.collect() }
    }

    /// For each flow that ran in the interval, a reading for each of its hops; they differ only in
    /// `share` and `jain`. `lives` has the time in which each flow runs, as far as that is known.
    pub fn read(&mut self, now: Time, lives: &[Range<Time>]) -> Vec<Vec<FlowReading>> {
        let start = std::mem::replace(&mut self.read_at, now);
        let gains = self.gains();
        // On kernel a reading comes a little after its time.
        let slack = (now - start) / 10;
        let ran_throughout =
            |life: &Range<Time>| life.start <= start + slack && now - life.end <= slack;
        let mut rivals: HashMap<Hop, Vec<u64>> = HashMap::new();
        for (hops, _) in gains.iter().zip(lives).filter(|(_, life)| ran_throughout(life)) {
            hops.iter().for_each(|(hop, gain)| rivals.entry(*hop).or_default().push(gain.bytes));
        }
        let contest = |(hop, bytes): (Hop, Vec<u64>)| {
            Some((hop, (bytes.iter().sum(), jain(bytes.into_iter())?)))
        };
        let contests: HashMap<Hop, (u64, f64)> = rivals.into_iter().filter_map(contest).collect();

        let tidy = |value: f64| (value * 1e3).round() / 1e3;
        let flows = self.cell.flows.iter().zip(&gains).zip(lives).map(|((flow, hops), life)| {
            if life.end <= start || now - life.start <= slack {
                return Vec::new();
            }
            let routes = || flow.routes.iter().map(|it| it.hops_towards(flow.traffic.direction()));
            let arrived = hops.iter().filter(|(hop, _)| routes().any(|it| it.last() == Some(hop)));
            let arrived = DataSize::from_bytes(arrived.map(|(_, gain)| gain.bytes).sum());
            let waited = hops.iter().filter(|(_, gain)| gain.waits > 0);
            let waited = waited.map(|(_, it)| it.waited.as_secs_f64() * 1e3 / it.waits as f64);
            let reading = FlowReading {
                time_s: now.as_millis() as f64 / 1e3,
                throughput_kbps: tidy(Bitrate::of(arrived, now - start).kbps()),
                queue_ms: waited.reduce(|a, b| a + b).map(|it| tidy(it / flow.routes.len() as f64)),
                drops: hops.iter().map(|(_, gain)| gain.drops).sum(),
                ..FlowReading::default()
            };
            let on_hop = |(hop, gain): &(Hop, Counters)| {
                let contest = contests.get(hop).filter(|_| ran_throughout(life));
                let share = contest.map(|(all, _)| tidy(gain.bytes as f64 / *all as f64));
                FlowReading { share, jain: contest.map(|(_, jain)| tidy(*jain)), ..reading }
            };
            hops.iter().map(on_hop).collect()
        });
        flows.collect()
    }

    /// Takes a reading and sends it to be plotted.
    pub fn show(&mut self, sink: &dyn Sink, now: Time, lives: &[Range<Time>]) {
        let mut fairness = HashMap::new();
        for (flow, readings) in self.read(now, lives).iter().enumerate() {
            let Some(first) = readings.first() else { continue };
            let rate = Some(first.throughput_kbps / 1e3);
            Sampler::new(sink, self.cell.index, flow)
                .send(now, [(live::FLOW_MBPS, rate), (live::FLOW_QUEUE_MS, first.queue_ms)]);
            for ((hop, _), jain) in self.last[flow].iter().zip(readings.iter().map(|it| it.jain)) {
                // A link that is contested both ways shows its less fair direction.
                let least: &mut Option<f64> = fairness.entry(hop.link.index()).or_default();
                *least = least.iter().copied().chain(jain).reduce(f64::min);
            }
        }
        for (link, jain) in fairness {
            Sampler::new(sink, self.cell.index, link).send(now, [(live::JAIN, jain)]);
        }
    }

    fn gains(&mut self) -> Vec<Vec<(Hop, Counters)>> {
        let flows = self.cell.flows.iter().zip(&mut self.last).map(|(flow, hops)| {
            let gain = |(hop, last): &mut (Hop, Counters)| {
                let now = self.monitor.link(hop.link).read(hop.direction, |link| {
                    let (packets, (waited, waits)) =
                        (link.flow(flow.id), link.waits_of(flow.id, flow.traffic.direction()));
                    Counters {
                        bytes: packets.delivered.size.bytes(),
                        drops: packets.dropped.packets,
                        waited,
                        waits,
                    }
                });
                let last = std::mem::replace(last, now);
                let (bytes, drops) = (now.bytes - last.bytes, now.drops - last.drops);
                (
                    *hop,
                    Counters {
                        bytes,
                        drops,
                        waited: now.waited - last.waited,
                        waits: now.waits - last.waits,
                    },
                )
            };
            hops.iter_mut().map(gain).collect()
        });
        flows.collect()
    }
}
