//! What the network saw of a flow whose inside it does not know.

use std::time::Duration;

use base::{Bitrate, DataSize, Time};
use emulator::link::Direction;
use emulator::network::EndToEnd;
use serde::Serialize;

use crate::kinds::{Context, Wire};

/// The packets of one direction.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct ProgramTraffic {
    /// IP bytes.
    pub sent: DataSize,
    /// IP bytes delivered, over the client's run.
    pub rate: Bitrate,
    pub one_way_p50: Option<Duration>,
    pub one_way_p95: Option<Duration>,
    /// The share of those sent that a link dropped.
    pub loss: Option<f64>,
}

/// A row of the flow's CSV. Delays are means.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[non_exhaustive]
pub struct ProgramInterval {
    /// When the interval ended.
    pub time_s: f64,
    pub down_kbps: f64,
    pub up_kbps: f64,
    pub down_one_way_ms: Option<f64>,
    pub up_one_way_ms: Option<f64>,
    pub down_loss: Option<f64>,
    pub up_loss: Option<f64>,
}

/// The flow's counters, down and up.
#[derive(Clone)]
pub struct Reading {
    pub at: Time,
    counts: [EndToEnd; 2],
}

pub struct Meter<'a> {
    context: Context<'a>,
    wire: &'a Wire,
    /// Where the figures begin: the client's start, and later the end of the warm-up.
    first: Reading,
    last: Reading,
    pub series: Vec<ProgramInterval>,
}

impl Reading {
    pub fn take(context: Context, wire: &Wire) -> Reading {
        let counts = Direction::BOTH.map(|it| wire.network.flow(context.flow.id, it));
        Reading { at: wire.ends.client.now(), counts }
    }

    /// Whether as many of the client's packets have met their fate as it had sent by `earlier`.
    pub fn has_settled(&self, earlier: &Reading) -> bool {
        let [_, up] = &self.counts;
        up.delivered.packets + up.dropped.packets >= earlier.counts[1].sent.packets
    }

    fn since(&self, earlier: &Reading) -> [EndToEnd; 2] {
        [0, 1].map(|side| self.counts[side].since(&earlier.counts[side]))
    }
}

impl<'a> Meter<'a> {
    pub fn start(context: Context<'a>, wire: &'a Wire) -> Meter<'a> {
        let first = Reading::take(context, wire);
        Meter { context, wire, last: first.clone(), first, series: Vec::new() }
    }

    /// When [`update`](Self::update) next has something to do.
    pub fn due(&self) -> Time {
        let warmup = self.context.cell.sampling.warmup;
        if self.first.at < warmup { self.interval_end().min(warmup) } else { self.interval_end() }
    }

    pub fn update(&mut self) {
        if self.wire.ends.client.now() < self.due() {
            return;
        }
        let (now, warmup) = (Reading::take(self.context, self.wire), self.context.cell.sampling.warmup);
        if self.first.at < warmup && now.at >= warmup {
            self.first = now.clone();
        }
        if now.at >= self.interval_end() {
            self.end_interval(now);
        }
    }

    /// How long the figures are over, and those of each direction. Rates count until the client's
    /// `end`, and delay and loss until its last packets had `settled`.
    pub fn finish(&mut self, end: Reading, settled: &Reading) -> (Duration, [ProgramTraffic; 2]) {
        if end.at < self.context.cell.sampling.warmup {
            self.first = settled.clone();
        }
        let span = end.at - self.first.at;
        let all = settled.since(&self.first);
        let in_time = if span.is_zero() { all.clone() } else { end.since(&self.first) };
        let traffic = [0, 1].map(|side| {
            let delays = Some(&all[side].one_way).filter(|it| it.count() > 0);
            ProgramTraffic {
                sent: all[side].sent.size,
                rate: Bitrate::of(in_time[side].delivered.size, span),
                one_way_p50: delays.map(|it| it.quantile(0.5)),
                one_way_p95: delays.map(|it| it.quantile(0.95)),
                loss: loss(&all[side]),
            }
        });
        // A sliver of an interval has a rate that means nothing.
        if self.series.is_empty() || end.at - self.last.at >= self.context.cell.sampling.shortest_row() {
            self.end_interval(end);
        }
        (span, traffic)
    }

    /// Intervals are counted from the flow's start, so that lateness does not add up.
    fn interval_end(&self) -> Time {
        let (start, sampling) = (self.context.flow.start, self.context.cell.sampling);
        start + sampling.interval.saturating_mul(sampling.row_at(self.last.at - start) as u32 + 1)
    }

    fn end_interval(&mut self, now: Reading) {
        let ([down, up], span) = (now.since(&self.last), now.at - self.last.at);
        let tidy = |value: f64| (value * 1e3).round() / 1e3;
        let kbps = |it: &EndToEnd| tidy(Bitrate::of(it.delivered.size, span).kbps());
        let millis = |it: &EndToEnd| {
            (it.one_way.count() > 0).then(|| tidy(it.one_way.mean().as_secs_f64() * 1e3))
        };
        self.series.push(ProgramInterval {
            time_s: now.at.as_millis() as f64 / 1e3,
            down_kbps: kbps(&down),
            up_kbps: kbps(&up),
            down_one_way_ms: millis(&down),
            up_one_way_ms: millis(&up),
            down_loss: loss(&down),
            up_loss: loss(&up),
        });
        self.last = now;
    }
}

/// A queue may drop now what was sent before, so the ratio needs its limit.
fn loss(counts: &EndToEnd) -> Option<f64> {
    let (sent, dropped) = (counts.sent.packets, counts.dropped.packets);
    (sent > 0).then(|| (dropped as f64 / sent as f64).min(1.0))
}
