//! Tells the loss of a policer or a short queue from random loss: that ends when the call sends less.

use crate::controller::PacketReport;

/// Loss is judged over at least this long, and this many packets or runs of losses.
const SHORTEST_SAMPLE: f64 = 0.25;
const SAMPLE_PACKETS: f64 = 50.0;
const SAMPLE_RUNS: f64 = 8.0;
/// Loss is high at this much over the background and its noise, with at least this many runs.
const MARGIN: f64 = 0.02;
const FEWEST_RUNS: f64 = 3.0;
/// This much over the background needs no second sample.
const HEAVY: f64 = 0.12;
const MOST_BACKGROUND: f64 = 0.3;
/// A trial sends this share of what got through. The encoder takes a while to get there.
const TRIAL_SHARE: f64 = 0.9;
const SETTLING: f64 = 0.15;
/// A trial is in vain if this share of the loss is left. It lasts longer, so that luck seldom passes it.
const LOSS_LEFT: f64 = 0.2;
const TRIAL_PACKETS: f64 = 80.0;
/// After this many trials in vain, the loss is random.
const TRIALS: u32 = 2;
/// The ceiling starts at this share of what got through, and rises with the square of the seconds
/// since: faster where there is random loss, which raises false alarms.
const CEILING_SHARE: f64 = 0.96;
const CEILING_RISE: f64 = 0.01;
const RISE_PER_BACKGROUND: f64 = 2.0;

#[derive(Debug, Clone, Default)]
pub struct LossLimit {
    /// Runs of losses a packet that sending less does not end. A burst counts once.
    background: f64,
    sample: Sample,
    last_lost: Option<u64>,
    was_high: bool,
    /// The loss that began the last trial.
    alarm: f64,
    state: State,
}

#[derive(Debug, Clone, Copy, Default)]
struct Sample {
    /// It covers the packets sent from then on.
    begins: Option<f64>,
    packets: f64,
    runs: f64,
    arrived_bits: f64,
}

#[derive(Debug, Clone, Copy, Default)]
enum State {
    #[default]
    Unlimited,
    Trial {
        delivered: f64,
        rate_before: f64,
        number: u32,
    },
    Limited {
        delivered: f64,
        since: f64,
    },
}

impl LossLimit {
    pub fn background(&self) -> f64 {
        self.background
    }

    pub fn is_on_trial(&self) -> bool {
        matches!(self.state, State::Trial { .. })
    }

    /// The most to send, in bit/s.
    pub fn ceiling(&self, now: f64) -> f64 {
        match self.state {
            State::Unlimited => f64::INFINITY,
            State::Trial { delivered, .. } => delivered * TRIAL_SHARE,
            State::Limited { delivered, since } => {
                let rise = CEILING_RISE + RISE_PER_BACKGROUND * self.background;
                delivered * (CEILING_SHARE + self.background + rise * (now - since).powi(2))
            }
        }
    }

    /// Takes one feedback's packets. If the loss has proved random, returns the rate to go back to.
    pub fn update(&mut self, now: f64, packets: &[PacketReport], rate: f64) -> Option<f64> {
        let latest = packets.iter().map(|it| it.sent.time).max()?.as_secs_f64();
        let begins = *self.sample.begins.get_or_insert(latest);
        for packet in packets.iter().filter(|it| it.sent.time.as_secs_f64() > begins) {
            self.sample.packets += 1.0;
            if packet.received.is_some() {
                self.sample.arrived_bits += packet.sent.size.bits();
            } else {
                let before = self.last_lost.replace(packet.sent.sequence);
                self.sample.runs += f64::from(before != packet.sent.sequence.checked_sub(1));
            }
        }
        let Sample { packets, runs, arrived_bits, .. } = self.sample;
        let enough = if self.is_on_trial() { TRIAL_PACKETS } else { SAMPLE_PACKETS };
        if latest - begins <= SHORTEST_SAMPLE || packets < enough && runs < SAMPLE_RUNS {
            return None;
        }
        if matches!(self.state, State::Limited { .. }) && self.ceiling(now) > 2.0 * rate {
            self.state = State::Unlimited;
        }
        let loss = runs / packets;
        let noise = 2.0 * (self.background / packets).sqrt();
        let is_high = match self.state {
            State::Trial { .. } => runs > 1.0 && loss > (LOSS_LEFT * self.alarm).min(HEAVY),
            _ => runs >= FEWEST_RUNS && loss > self.background + MARGIN + noise,
        };
        let restored = self.judge(now, loss, is_high, arrived_bits / (latest - begins), rate);
        self.was_high = is_high && !self.is_on_trial();
        let begins = if self.is_on_trial() { now + SETTLING } else { latest };
        self.sample = Sample { begins: Some(begins), ..Sample::default() };
        restored
    }

    fn judge(
        &mut self,
        now: f64,
        loss: f64,
        is_high: bool,
        through: f64,
        rate: f64,
    ) -> Option<f64> {
        let is_limited = matches!(self.state, State::Limited { .. });
        match self.state {
            State::Trial { delivered, rate_before, number } if is_high && number < TRIALS => {
                let delivered = delivered.min(through);
                self.state = State::Trial { delivered, rate_before, number: number + 1 };
            }
            State::Trial { rate_before, .. } if is_high => {
                (self.background, self.state) = (loss.min(MOST_BACKGROUND), State::Unlimited);
                return Some(rate_before * TRIAL_SHARE);
            }
            State::Trial { delivered, .. } => {
                self.background += 0.5 * (loss - self.background);
                self.state = State::Limited { delivered, since: now };
            }
            _ if is_high && (self.was_high || is_limited || loss > self.background + HEAVY) => {
                self.alarm = loss;
                self.state = State::Trial { delivered: through, rate_before: rate, number: 1 };
            }
            // Near a known limit, a little loss is the limit's and must not pass for background.
            _ if !is_high && (!is_limited || loss < self.background) => {
                self.background += 0.1 * (loss - self.background);
            }
            _ => {}
        }
        None
    }
}
