//! Loss that has nothing to do with congestion.

use std::time::Duration;

use base::{Seed, SeededRng, Time};
use rand::RngExt;
use rand_distr::Exp1;
use traces::Schedule;

use super::change::Origin;
use super::effects::PortLoss;
use super::{DropCause, Packet};
use crate::host::FlowId;

/// After this many periods without a packet, on/off loss no longer depends on its last state.
const PERIODS_TO_FORGET: u32 = 100;

#[derive(Debug, Clone, PartialEq)]
pub enum Loss {
    None,
    /// Each packet is lost independently, with the chance that holds when it arrives.
    Random(Schedule<f64>),
    GilbertElliott(GilbertElliott),
    OnOff(OnOff),
}

/// Bursts of loss: a good and a bad state, with a chance of switching before each packet.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct GilbertElliott {
    pub to_bad: f64,
    pub to_good: f64,
    pub loss_when_good: f64,
    pub loss_when_bad: f64,
}

/// Periods in which every packet passes, the first among them, and periods in which none does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OnOff {
    pub on: Duration,
    pub off: Duration,
    /// Whether the periods are exactly that long, or exponential with those means.
    pub periodic: bool,
}

impl Loss {
    /// The share of steady traffic that is lost in the long run.
    pub fn mean(&self) -> f64 {
        match self {
            Loss::None => 0.0,
            Loss::Random(chance) => {
                let weight = |span: Duration| span.div_duration_f64(chance.period());
                chance.steps().map(|(span, chance)| weight(span) * chance).sum()
            }
            Loss::GilbertElliott(model) => {
                let bad = model.to_bad / (model.to_bad + model.to_good).max(f64::MIN_POSITIVE);
                bad * model.loss_when_bad + (1.0 - bad) * model.loss_when_good
            }
            Loss::OnOff(periods) => periods.share_off(),
        }
    }
}

impl OnOff {
    fn share_off(self) -> f64 {
        if self.off.is_zero() { 0.0 } else { self.off.div_duration_f64(self.on + self.off) }
    }
}

pub struct LossProcess {
    model: Loss,
    origin: Origin,
    rng: SeededRng,
    bad: bool,
    /// When on/off loss next switches, once the first period is drawn.
    switch_at: Option<Time>,
}

/// The loss of each port that has its own.
pub struct PortLosses(Vec<(u16, LossProcess)>);

impl PortLosses {
    pub fn new(losses: &[PortLoss], seed: Seed, origin: Time) -> PortLosses {
        let seed = seed.derive("port-loss");
        let start =
            |it: &PortLoss| (it.port, LossProcess::new(&it.loss, seed.nth(it.stream.0), origin));
        PortLosses(losses.iter().map(start).collect())
    }

    #[inline]
    pub fn loses(&mut self, now: Time, packet: &impl Packet) -> Option<DropCause> {
        // A flow with ends of its own may use any port, even one that stands for another flow.
        let is_for = |port: u16| match FlowId::of_port(port).zip(packet.flow()) {
            Some((named, own)) => named == own,
            None => packet.ports().is_some_and(|(from, to)| from == port || to == port),
        };
        self.0.iter_mut().filter(|(port, _)| is_for(*port)).find_map(|(_, loss)| loss.loses(now))
    }
}

impl LossProcess {
    pub fn new(model: &Loss, seed: Seed, origin: Time) -> LossProcess {
        let origin = Origin(origin);
        LossProcess { model: model.clone(), origin, rng: seed.rng(), bad: false, switch_at: None }
    }

    /// Whether the packet that arrives at `now` is lost.
    #[inline]
    pub fn loses(&mut self, now: Time) -> Option<DropCause> {
        let now = self.origin.to_own(now);
        let chance = match self.model {
            Loss::None => return None,
            Loss::OnOff(periods) => return self.is_off(periods, now).then_some(DropCause::Outage),
            Loss::Random(ref chance) => chance.at(now),
            Loss::GilbertElliott(model) => {
                let switch = if self.bad { model.to_good } else { model.to_bad };
                self.bad ^= self.rng.random::<f64>() < switch;
                if self.bad { model.loss_when_bad } else { model.loss_when_good }
            }
        };
        (self.rng.random::<f64>() < chance).then_some(DropCause::Loss)
    }

    fn is_off(&mut self, periods: OnOff, now: Time) -> bool {
        let cycle = periods.on + periods.off;
        if periods.off.is_zero() || periods.periodic {
            let phase = now.since_start().as_nanos().checked_rem(cycle.as_nanos());
            return phase.is_some_and(|phase| phase >= periods.on.as_nanos());
        }
        let mut switch_at = self.switch_at.unwrap_or_else(|| Time::ZERO + self.draw(periods));
        if now - switch_at > cycle * PERIODS_TO_FORGET {
            self.bad = self.rng.random::<f64>() < periods.share_off();
            switch_at = now + self.draw(periods);
        }
        while switch_at <= now && switch_at < Time::MAX {
            self.bad = !self.bad;
            switch_at += self.draw(periods);
        }
        self.switch_at = Some(switch_at);
        self.bad
    }

    /// How long the present state lasts.
    fn draw(&mut self, periods: OnOff) -> Duration {
        let mean = if self.bad { periods.off } else { periods.on };
        mean.mul_f64(self.rng.sample(Exp1))
    }
}
