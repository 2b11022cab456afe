//! Test packets, and a driver that wakes only when the link asks.

use std::time::Duration;

use base::{Seed, Time};
use emulator::link::{
    Delivery, Direction, DropCause, Event, LinkSettings, LinkStats, Observer, Packet, Path,
    PathConfig, Taps,
};
use std::sync::mpsc::{Sender, channel};
use traces::{Capacity, OpportunityTrace, Trace};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Probe {
    pub sent: Time,
    pub id: u16,
    pub size: u32,
    pub port: u16,
    pub ecn: Ecn,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ecn {
    Unaware,
    Capable,
    L4s,
    Marked,
}

/// What became of some packets.
#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub delivered: Vec<(Time, Probe)>,
    /// With the packet's id.
    pub dropped: Vec<(Time, u16, DropCause)>,
    pub stats: LinkStats,
}

struct DropRecorder(Sender<(Time, u16, DropCause)>);

impl Packet for Probe {
    fn size(&self) -> u32 {
        self.size
    }

    fn ports(&self) -> Option<(u16, u16)> {
        Some((self.port, 40_000))
    }

    fn mark_congestion(&mut self) -> bool {
        if self.ecn != Ecn::Unaware {
            self.ecn = Ecn::Marked;
        }
        self.ecn == Ecn::Marked
    }

    fn ecn(&self) -> u8 {
        match self.ecn {
            Ecn::Unaware => 0b00,
            Ecn::L4s => 0b01,
            Ecn::Capable => 0b10,
            Ecn::Marked => 0b11,
        }
    }

    fn write_ip(&self, out: &mut Vec<u8>) {
        out.extend(self.id.to_be_bytes());
    }
}

impl Observer for DropRecorder {
    fn record(&mut self, at: Time, event: Event<'_>) {
        if let Event::Drop(packet, cause) = event {
            let mut id = Vec::new();
            packet.write_ip(&mut id);
            self.0.send((at, u16::from_be_bytes([id[0], id[1]]), cause)).unwrap();
        }
    }
}

impl Outcome {
    pub fn delivered_ids(&self) -> Vec<u16> {
        self.delivered.iter().map(|(_, probe)| probe.id).collect()
    }

    pub fn delays(&self) -> Vec<Duration> {
        self.delivered.iter().map(|(at, probe)| *at - probe.sent).collect()
    }
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn settings(pairs: &[(&str, &str)]) -> LinkSettings {
    let mut settings = LinkSettings::default();
    pairs.iter().for_each(|(key, value)| settings.set(key, value).unwrap());
    settings
}

pub fn no_file(_: &str, _: traces::Purpose) -> Result<Trace, &'static str> {
    Err("there is no file")
}

pub fn path(pairs: &[(&str, &str)]) -> PathConfig {
    PathConfig::from_settings(pairs).unwrap()
}

/// The link of `pairs`, with `trace` as its downlink, and the warnings about it.
pub fn traced(trace: &Trace, pairs: &[(&str, &str)]) -> (PathConfig, Vec<String>) {
    let settings = settings(&[&[("down", "a file")], pairs].concat());
    settings.build(|_| Ok::<_, String>(trace.clone())).unwrap()
}

pub fn opportunities(millis: &[u32]) -> Trace {
    Capacity::Opportunities(OpportunityTrace::new(millis.to_vec()).unwrap()).into()
}

/// Numbered packets, from (microseconds, size).
pub fn probes(arrivals: impl IntoIterator<Item = (u64, u32)>) -> Vec<Probe> {
    let probe = |(id, (micros, size)): (usize, (u64, u32))| Probe {
        sent: Time::from_nanos(micros * 1000),
        id: id.try_into().unwrap(),
        size,
        port: 1,
        ecn: Ecn::Unaware,
    };
    arrivals.into_iter().enumerate().map(probe).collect()
}

/// Full-size packets, `gap_micros` apart.
pub fn steady(count: u64, gap_micros: u64) -> Vec<Probe> {
    probes((0..count).map(|index| (index * gap_micros, 1500)))
}

pub fn cross(config: &PathConfig, probes: &[Probe]) -> Outcome {
    cross_with(config, probes, Seed(1), Taps::default())
}

/// Sends `probes` down the link and waits until it is empty.
pub fn cross_with(config: &PathConfig, probes: &[Probe], seed: Seed, mut taps: Taps) -> Outcome {
    let (drops, dropped) = channel();
    taps.observe(Direction::Down, DropRecorder(drops));
    let mut path = Path::new(config, seed, taps);
    let (mut delivered, mut waiting) = (Vec::new(), probes.iter().peekable());
    let mut now = Time::ZERO;
    let next_send = |probe: Option<&&Probe>| probe.map(|probe| probe.sent);
    while let Some(next) = path.next_wakeup().into_iter().chain(next_send(waiting.peek())).min() {
        assert!(next >= now, "the link asked to be woken in the past");
        now = next;
        if let Some(probe) = waiting.next_if(|probe| probe.sent == now) {
            path.down.send(now, *probe);
        }
        while let Some(Delivery { at, packet }) = path.down.poll(now) {
            assert_eq!(at, now, "the link asked to be woken too late");
            delivered.push((at, packet));
        }
    }
    let stats = path.finish(now).down;
    Outcome { delivered, dropped: dropped.try_iter().collect(), stats }
}

#[track_caller]
pub fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value - expected).abs() <= tolerance, "{value} is not {expected} ± {tolerance}");
}
