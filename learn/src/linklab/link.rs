//! What a session has shown of its link so far, in a fixed number of running figures.

use base::Time;
use player::abr::Observation;

use super::features::log_ratio;

/// How many numbers [`LinkHistory::describe`] writes.
pub const LINK_FEATURES: usize = 26;

/// The seconds over which each mean rate forgets. The first gives the estimate.
const MEMORIES: [f32; 4] = [8.0, 2.5, 25.0, 150.0];
/// How many of the latest throughputs are shown one by one.
const RECENT: usize = 6;
/// What is left of the quick and the slow measures of change after a chunk.
const KEPT: [f32; 2] = [0.7, 0.97];

#[derive(Debug, Clone, Default)]
pub struct LinkHistory {
    bits: [f32; MEMORIES.len()],
    seconds: [f32; MEMORIES.len()],
    /// Logarithms of throughput, newest first.
    recent: [f32; RECENT],
    /// Fading sums of the size of each change in those logarithms, and of their weights.
    change: [f32; 2],
    weight: [f32; 2],
    /// A slowly fading sum of their squared distance from the long-run mean.
    spread: f32,
    lowest: f32,
    highest: f32,
    last_end: Option<Time>,
}

impl LinkHistory {
    /// Takes in the latest download. Call it once before each decision.
    pub fn update(&mut self, seen: &Observation) {
        let Some(download) = seen.history.last() else { return };
        let seconds = download.duration.as_secs_f32().max(1e-6);
        let bits = download.size.bits() as f32;
        let rate = (bits / seconds).ln();
        let end = download.start + download.duration;
        let elapsed = self.last_end.map_or(0.0, |last| (end - last).as_secs_f32());
        for (index, memory) in MEMORIES.iter().enumerate() {
            let kept = (-elapsed / memory).exp();
            self.bits[index] = kept * self.bits[index] + bits;
            self.seconds[index] = kept * self.seconds[index] + seconds;
        }
        if self.last_end.replace(end).is_none() {
            (self.recent, self.lowest, self.highest) = ([rate; RECENT], rate, rate);
            return;
        }
        for (index, kept) in KEPT.iter().enumerate() {
            self.change[index] = kept * self.change[index] + (rate - self.recent[0]).abs();
            self.weight[index] = kept * self.weight[index] + 1.0;
        }
        self.spread = KEPT[1] * self.spread + (rate - self.mean(MEMORIES.len() - 1).ln()).powi(2);
        self.lowest = rate.min(self.lowest + (1.0 - KEPT[1]) * (rate - self.lowest));
        self.highest = rate.max(self.highest + (1.0 - KEPT[1]) * (rate - self.highest));
        self.recent.rotate_right(1);
        self.recent[0] = rate;
    }

    /// The rate of the last few seconds in bit/s, which all other rates are measured against.
    pub fn estimate(&self) -> f32 {
        self.mean(0)
    }

    /// The last download's throughput in bit/s.
    pub fn latest(&self) -> f32 {
        self.recent[0].exp()
    }

    pub fn describe(&self, seen: &Observation, out: &mut Vec<f32>) {
        let estimate = self.estimate();
        let centre = estimate.ln();
        let relative = |rate: f32| 2.0 * (rate - centre).clamp(-2.0, 2.0);
        out.extend(self.recent.map(relative));
        out.extend([self.lowest, self.highest].map(|rate| relative(rate) / 2.0));
        out.extend([1, 2, 3].map(|index| relative(self.mean(index).ln())));
        let evenness = |sum: f32, weight: f32| (0.02 + sum / weight.max(1.0)).ln() + 1.5;
        out.extend([0, 1].map(|index| evenness(self.change[index], self.weight[index])));
        out.push(evenness(self.spread, self.weight[1]) / 2.0);
        out.push(evenness((self.recent[0] - self.recent[1]).abs(), 1.0));
        out.push(1.0 / (1.0 + self.weight[1]).sqrt());
        out.push(log_ratio(estimate, 1.5e6) / 1.5);

        let chunk_s = seen.video.chunk_duration().as_secs_f32();
        let took = |age| seen.history.iter().rev().nth(age).map(|d| d.duration.as_secs_f32());
        out.extend([0, 1, 2].map(|age| took(age).map_or(0.0, |took| log_ratio(took, chunk_s))));
        out.extend(seen.transport.map_or([0.0; 6], |sender| {
            let rtt = sender.min_rtt.as_secs_f32().max(1e-4);
            let delivery = sender.delivery_rate.bps() as f32;
            [
                1.0,
                (rtt * 10.0).min(4.0),
                (rtt / took(0).unwrap_or(chunk_s).max(rtt)).sqrt() * 2.0,
                log_ratio(sender.smoothed_rtt.as_secs_f32().max(rtt), rtt) / 4.0,
                log_ratio(sender.cwnd.bits() as f32 / rtt, estimate) / 4.0,
                if delivery > 0.0 { log_ratio(delivery, estimate).clamp(-1.5, 1.5) } else { 0.0 },
            ]
        }));
    }

    fn mean(&self, index: usize) -> f32 {
        self.bits[index] / self.seconds[index]
    }
}
