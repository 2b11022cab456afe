//! What the predictor knows when it is asked how long a chunk will take.

use std::str::FromStr;

use base::spec::{UnknownName, choose};
use player::abr::{Download, Observation};
use player::transport::TransportStats;
use serde::{Deserialize, Serialize};

/// How many past chunks the predictor can see.
pub const PAST: usize = 8;
pub const INPUTS: usize = 2 * PAST + 9;

/// How many chunks the harmonic mean is taken over, as in MPC.
const HARMONIC: usize = 5;
const PACKET_BITS: f32 = 12_000.0;

/// The recent past of a connection.
#[derive(Debug, Clone, Copy)]
pub struct History {
    /// Logarithms of bits and of seconds, newest first.
    chunks: [(f32, f32); PAST],
    known: usize,
    sender: Option<TransportStats>,
}

/// Which inputs a predictor is given. The paper's ablation takes them away in turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct InputMask {
    pub history: usize,
    /// Whether it is shown the sender's statistics. One that learnt without them is not.
    pub sender: bool,
    pub without: Option<Statistic>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Statistic {
    /// The congestion window and the bytes in flight.
    Window,
    /// The delivery rate.
    Rate,
    /// The smoothed and the least round-trip time.
    Rtt,
}

impl History {
    /// From at least one download, oldest first.
    pub fn new(downloads: &[Download], sender: Option<TransportStats>) -> History {
        let logarithms = |age: usize| {
            let download = &downloads[downloads.len().saturating_sub(age + 1)];
            let seconds = download.duration.as_secs_f32().max(1e-4);
            ((download.size.bits() as f32).max(1.0).ln(), seconds.ln())
        };
        History {
            chunks: std::array::from_fn(logarithms),
            known: downloads.len().min(PAST),
            sender,
        }
    }

    pub fn of(seen: &Observation) -> History {
        History::new(seen.history, seen.transport)
    }

    pub fn has_sender(&self) -> bool {
        self.sender.is_some()
    }

    /// The seconds that `bits` would take at the last chunk's throughput.
    pub fn latest_time(&self, bits: f32) -> f32 {
        bits * (self.chunks[0].1 - self.chunks[0].0).exp()
    }

    /// The seconds that `bits` would take at the harmonic mean of the last five throughputs.
    pub fn harmonic_time(&self, bits: f32) -> f32 {
        let recent = &self.chunks[..self.known.min(HARMONIC)];
        bits * recent.iter().map(|(size, time)| (time - size).exp()).sum::<f32>()
            / recent.len() as f32
    }

    /// Writes the inputs for a chunk of `bits`. They are logarithms, and every size and rate is
    /// set against the proposed size, so they stay in range on any link.
    pub fn describe(&self, bits: f32, mask: InputMask, out: &mut Vec<f32>) {
        let proposed = bits.max(1.0).ln();
        let time = |logarithm: f32| (logarithm - 1.0).clamp(-5.0, 4.0);
        for age in 0..PAST {
            let (size, took) = self.chunks[age.min(mask.history - 1)];
            out.extend([time(took + proposed - size), (proposed - size).clamp(-5.0, 5.0) / 2.0]);
        }
        out.push((proposed - 15.0).clamp(-8.0, 8.0) / 2.0);
        out.push(1.0 / self.known.min(mask.history) as f32);
        let Some(sender) = self.sender.filter(|_| mask.sender) else {
            return out.extend([0.0; 7]);
        };
        let shown =
            |statistic, value: f32| if mask.without == Some(statistic) { 0.0 } else { value };
        let packets = |bits: f64| (1.0 + bits as f32 / PACKET_BITS).ln();
        let rtt = |rtt: std::time::Duration| (rtt.as_secs_f32() / 0.08).ln().clamp(-4.0, 5.0) / 2.0;
        let rate = (sender.delivery_rate.bps() as f32).max(1.0).ln();
        let (newest_size, newest_time) = self.chunks[0];
        out.extend([
            1.0,
            shown(Statistic::Window, (packets(sender.cwnd.bits()) - 4.0) / 3.0),
            shown(Statistic::Window, packets(sender.in_flight.bits()) / 8.0),
            shown(Statistic::Rtt, rtt(sender.smoothed_rtt)),
            shown(Statistic::Rtt, rtt(sender.min_rtt)),
            shown(Statistic::Rate, time(proposed - rate) / 2.0),
            shown(Statistic::Rate, (rate - newest_size + newest_time).clamp(-1.5, 1.5)),
        ]);
    }
}

impl FromStr for Statistic {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Statistic, UnknownName> {
        let all =
            [("window", Statistic::Window), ("rate", Statistic::Rate), ("rtt", Statistic::Rtt)];
        choose("TCP statistic", name, &all).copied()
    }
}
