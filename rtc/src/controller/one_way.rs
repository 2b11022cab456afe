//! Queueing delay from one-way delay, as LEDBAT has it (RFC 6817): the excess over the least of late.

use std::collections::VecDeque;
use std::time::Duration;

use base::Time;

use super::PacketReport;

/// The history expires in this many steps.
const BUCKETS: u32 = 10;

#[derive(Debug, Clone)]
pub struct BaseDelay {
    bucket_span: Duration,
    /// The first packet's arrival less its departure, in nanoseconds between two unrelated clocks.
    origin: Option<u64>,
    /// When each bucket was opened, and its least transit time.
    buckets: VecDeque<(Time, f64)>,
    least: f64,
}

impl BaseDelay {
    pub fn new(history: Duration) -> BaseDelay {
        BaseDelay {
            bucket_span: history / BUCKETS,
            origin: None,
            buckets: VecDeque::new(),
            least: 0.0,
        }
    }

    /// Takes a packet. If it arrived, returns its transit time in seconds, relative to the first's.
    pub fn record(&mut self, packet: &PacketReport) -> Option<f64> {
        let apart = packet.received?.as_nanos().wrapping_sub(packet.sent.time.as_nanos());
        let transit = apart.wrapping_sub(*self.origin.get_or_insert(apart)) as i64 as f64 / 1e9;
        match self.buckets.back_mut() {
            Some((opened, least)) if packet.sent.time - *opened < self.bucket_span => {
                *least = least.min(transit);
                self.least = self.least.min(transit);
            }
            _ => {
                if self.buckets.len() == BUCKETS as usize {
                    self.buckets.pop_front();
                }
                self.buckets.push_back((packet.sent.time, transit));
                self.least = self.buckets.iter().map(|it| it.1).fold(transit, f64::min);
            }
        }
        Some(transit)
    }

    /// The transit time of an empty path.
    pub fn least(&self) -> f64 {
        self.least
    }

    /// As [`BaseDelay::record`], but returns the packet's queueing delay.
    pub fn queueing(&mut self, packet: &PacketReport) -> Option<f64> {
        Some(self.record(packet)? - self.least())
    }
}
