//! One practice session: its rewards on a common scale, its totals, and hints for a critic.

use std::time::Duration;

use base::{Bitrate, Time};
use player::abr::{Agent, Decision, Observation};
use player::chunk_sim::{ChunkSession, Model};
use player::playback::ChunkRecord;
use traces::RateTrace;

use super::Scale;
use crate::rl::{Better, Metric, Outcome};
use crate::{Error, Result};

/// What a rule can ask of a session, in the units of result rows.
pub const METRICS: [Metric; 5] = [
    Metric { name: "stall", better: Better::Lower, tolerance: 0.01 },
    Metric { name: "bitrate", better: Better::Higher, tolerance: 10.0 },
    Metric { name: "switch", better: Better::Lower, tolerance: 10.0 },
    Metric { name: "buffer", better: Better::Lower, tolerance: 0.5 },
    Metric { name: "qoe", better: Better::Higher, tolerance: 0.01 },
];

/// The ends, in chunk durations from now, of the spans whose mean rate a critic is told.
const FUTURE: [f64; 12] = [0.5, 1.0, 2.0, 3.0, 4.0, 5.5, 7.0, 9.0, 12.0, 16.0, 22.0, 30.0];
pub const HINTS: usize = FUTURE.len() + 2;

#[derive(Debug, Clone)]
pub struct VideoEpisode {
    session: ChunkSession<Model>,
    rates: RateTrace,
    /// How far the trace falls behind the clock with each chunk.
    lag: Duration,
    soften: f32,
    /// How many times the first video's QoE this ladder earns.
    inflation: f64,
    /// The QoE of a top-level chunk, which is the unit of rewards.
    unit: f64,
    /// The reward that the link's mean rate would earn.
    baseline: f64,
    earned: f64,
    /// The sums of the [`METRICS`].
    totals: [f64; METRICS.len()],
}

impl VideoEpisode {
    pub(super) fn new(
        mut session: ChunkSession<Model>,
        rates: RateTrace,
        lag: Duration,
        soften: f32,
        inflation: f64,
    ) -> VideoEpisode {
        session.step(Decision::level(session.playback().observation().last_level));
        let seen = session.playback().observation();
        let top = seen.qoe.quality * seen.utility(0, seen.video.levels() - 1);
        let unit = if top > 1e-6 { top } else { 1.0 };
        let totals = Default::default();
        let mut episode = VideoEpisode {
            session,
            rates,
            lag,
            soften,
            inflation,
            unit,
            baseline: 0.0,
            earned: 0.0,
            totals,
        };
        episode.baseline = episode.affordable_reward();
        episode
    }

    pub fn session(&self) -> &ChunkSession<Model> {
        &self.session
    }

    pub fn observation(&self) -> Observation<'_> {
        self.session.playback().observation()
    }

    pub fn is_over(&self) -> bool {
        self.session.is_over()
    }

    /// Fetches a chunk. The reward is its QoE, with a top-level chunk as one.
    pub fn step(&mut self, decision: Decision) -> (f32, ChunkRecord) {
        let seen = self.observation();
        let before = seen.video.ladder()[seen.last_level];
        let record = self.session.step(decision).expect("the session has no deadline");
        let amounts = [
            record.stall.as_secs_f64(),
            record.bitrate.kbps(),
            (record.bitrate.kbps() - before.kbps()).abs(),
            record.buffer.as_secs_f64(),
            record.reward,
        ];
        self.totals.iter_mut().zip(amounts).for_each(|(total, amount)| *total += amount);
        let reward = (record.reward / self.unit) as f32;
        let excess = -reward / self.soften;
        let reward = if excess > 1.0 { -self.soften * (1.0 + excess.ln()) } else { reward };
        self.earned += f64::from(reward);
        (reward, record)
    }

    /// A typical reward on this link. Taking it from every reward changes no decision, and leaves
    /// a critic that knows it much less to learn.
    pub fn baseline(&self) -> f32 {
        self.baseline as f32
    }

    /// The link's future, in [`HINTS`] numbers.
    pub fn hint(&self, hints: &mut [f32]) {
        let seen = self.observation();
        let (scale, now) = (Scale::of(seen.video), self.trace_time());
        let chunk_s = seen.video.chunk_duration().as_secs_f64();
        let (mut from_s, mut from_bits) = (0.0, self.rates.bits_until(now));
        for (hint, until) in hints.iter_mut().zip(FUTURE) {
            let until_s = until * chunk_s;
            let bits = self.rates.bits_until(now + Duration::from_secs_f64(until_s));
            *hint = scale.rate(Bitrate::from_bps((bits - from_bits).max(0.0) / (until_s - from_s)));
            (from_s, from_bits) = (until_s, bits);
        }
        let surplus = (self.affordable_reward() - self.baseline) * seen.remaining().min(100) as f64;
        hints[FUTURE.len()..HINTS].copy_from_slice(&[3.0 * self.baseline() - 1.0, surplus as f32]);
    }

    /// The mean reward, as QoE on the first video's ladder, and the [`METRICS`].
    pub fn outcome(&self) -> Outcome {
        self.outcome_less(0.0)
    }

    /// The outcome, with a further `cost` in the unit of rewards taken from its score.
    pub fn outcome_less(&self, cost: f64) -> Outcome {
        let mut metrics = self.totals.map(|total| total / self.decisions()).to_vec();
        metrics[0] = self.totals[0];
        let score = (self.earned - cost) * self.unit / self.inflation / self.decisions();
        Outcome { score, metrics }
    }

    /// Lets `agent` play the rest.
    pub fn finish(mut self, agent: &mut dyn Agent) -> Result<VideoEpisode> {
        while !self.is_over() {
            self.step(agent.decide(&self.observation()).map_err(Error::input)?);
        }
        Ok(self)
    }

    fn decisions(&self) -> f64 {
        (self.observation().chunk - 1).max(1) as f64
    }

    fn trace_time(&self) -> Time {
        let seen = self.observation();
        seen.now - self.lag * seen.chunk as u32
    }

    /// The reward for each remaining chunk if they shared all that the link carries in time.
    fn affordable_reward(&self) -> f64 {
        let (seen, now) = (self.observation(), self.trace_time());
        let (chunk, ladder) = (seen.video.chunk_duration(), seen.video.ladder());
        let remaining = seen.remaining().max(1) as u32;
        let deadline = now + seen.buffer + chunk * (remaining - 1);
        let bits = self.rates.bits_until(deadline) - self.rates.bits_until(now);
        let bps = bits / (chunk * remaining).as_secs_f64();
        let above = ladder.partition_point(|rate| rate.bps() <= bps);
        let (low, high) = (above.saturating_sub(1), above.min(ladder.len() - 1));
        let gap = ladder[high].bps() - ladder[low].bps();
        let share = if gap > 0.0 { (bps - ladder[low].bps()) / gap } else { 0.0 };
        let utility = |level| seen.qoe.utility_of(seen.video, 0, level);
        seen.qoe.quality * (utility(low) * (1.0 - share) + utility(high) * share) / self.unit
    }
}
