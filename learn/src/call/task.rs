//! Calls as episodes: short ones that battle each other, and long ones held against `gcc`.

use std::path::Path;
use std::time::Duration;

use base::{Seed, Spec, Time};
use rayon::prelude::*;
use rtc::controller::{self, Context};
use rtc::{Figures, Simulation};

use super::environment::{Environment, Environments};
use super::rate_control::{ActionSettings, HOLD, INTERVAL, Observation, RateControl};
use crate::rl::{Better, Choices, Episode, Metric, Outcome, Shape, Start, Task};
use crate::training::Setup;
use crate::{Error, Result};

/// Silence has no delay and no loss, so two things keep it from winning. A call that is not
/// `alive` loses outright, and delay within the allowance counts as none. `held` keeps a call from
/// leaving the window to do the policy's work.
pub const RULE: &str = "alive/rtt+loss+held/bitrate";

pub const METRICS: [Metric; 5] = [
    // One if the call used a fair part of the link, or else zero.
    Metric { name: "alive", better: Better::Higher, tolerance: 0.0 },
    // The mean time, in milliseconds, by which the queue exceeded the allowance.
    Metric { name: "rtt", better: Better::Lower, tolerance: 6.0 },
    Metric { name: "loss", better: Better::Lower, tolerance: 0.01 },
    // The mean receiving rate, in Mbit/s.
    Metric { name: "bitrate", better: Better::Higher, tolerance: 0.0 },
    // The share of the target that the window kept from leaving, which the viewer sees as skips.
    Metric { name: "held", better: Better::Lower, tolerance: 0.05 },
];

const ALIVE_SHARE: f64 = 0.25;
/// A training call first holds its rate for this many steps, which the rule does not judge.
const WARM_UP: u32 = 6;
const VALIDATION_STEPS: u32 = 600;
const HINTS: usize = 8;

pub struct CallTask {
    train: Environments,
    validation: Environments,
    steps: ActionSettings,
    observation: Observation,
    allowance: Duration,
    /// How many of the link's usual pauses the allowance grows by. No sender can avoid those.
    pauses: f64,
    length: u32,
    /// How `gcc` did in each validation call.
    baselines: Vec<Figures>,
}

pub struct CallEpisode {
    pub(super) environment: Environment,
    /// `None` once the call is over, when there are `totals`.
    simulation: Option<Simulation>,
    totals: Figures,
    rate_control: RateControl,
    now: Time,
    /// The round trip up to which nothing counts against it.
    allowed_rtt: Duration,
    length: u32,
    counters: Counters,
}

#[derive(Default)]
struct Counters {
    steps: u32,
    late: Duration,
    reported: usize,
    lost: usize,
    received_mbps: f64,
    sent_mbps: f64,
    target_mbps: f64,
}

impl CallTask {
    pub fn new(spec: &mut Spec, observation: Observation, setup: &Setup) -> Result<CallTask> {
        let steps = ActionSettings::take(spec)?;
        let allowance = spec.take_duration("allowance")?.unwrap_or(Duration::from_millis(45));
        let pauses = spec.take_in("pauses", 0.0..=100.0)?.unwrap_or(1.5);
        let length = spec.take_in("length", 2..=6000)?.unwrap_or(50);
        let traces = setup.traces_or(&["builtin:3g", "builtin:4g"])?;
        let (train, validation) =
            (Environments::new(&traces.train), Environments::new(&traces.validation));
        let calls = (0..spec.take_in("calls", 1..=10_000)?.unwrap_or(48)).into_par_iter();
        let baselines =
            calls.map(|index| play_gcc(&validation.plain(index))).collect::<Result<_>>()?;
        Ok(CallTask { train, validation, steps, observation, allowance, pauses, length, baselines })
    }
}

impl Task for CallTask {
    type Episode = CallEpisode;

    fn shape(&self) -> Shape {
        self.observation.shape(HINTS)
    }

    fn start(&self, start: Start) -> CallEpisode {
        let (environment, warm_up, length) = match start {
            Start::Training(seed) => (self.train.varied(seed), WARM_UP, self.length),
            Start::Validation(index) => (self.validation.plain(index), 0, VALIDATION_STEPS),
        };
        let pause = environment.usual_pause((warm_up + length) * INTERVAL);
        let mut call = CallEpisode {
            simulation: Some(environment.simulation()),
            totals: Figures::default(),
            rate_control: RateControl::new(self.steps, self.observation, &environment.settings),
            now: environment.start,
            allowed_rtt: environment.empty_rtt() + self.allowance + pause.mul_f64(self.pauses),
            length,
            counters: Counters::default(),
            environment,
        };
        (0..warm_up).for_each(|_| call.play(HOLD));
        CallEpisode { counters: Counters::default(), ..call }
    }

    fn validation_episodes(&self) -> usize {
        self.baselines.len()
    }

    /// The mean log ratio of goodput to `gcc`'s, less that of the p95 round trip where it is worse.
    fn validation_score(&self, outcomes: &[Outcome]) -> f64 {
        let scores = outcomes.iter().zip(&self.baselines).map(|(ours, baseline)| {
            let lead = |index: usize| {
                (ours.metrics[METRICS.len() + index] / headline(baseline)[index]).ln()
            };
            lead(0) - lead(1).max(0.0)
        });
        scores.sum::<f64>() / outcomes.len() as f64
    }
}

impl Episode for CallEpisode {
    fn observe(&self, inputs: &mut [f32]) {
        inputs.iter_mut().zip(self.rate_control.inputs()).for_each(|(slot, input)| *slot = input);
    }

    fn hint(&self, hints: &mut [f32]) {
        let ahead = |steps: u32| {
            let usable = self.environment.usable(self.now, steps * INTERVAL);
            (usable.bps() / self.rate_control.rate().bps()).clamp(0.1, 4.0).ln() * 2.0
        };
        let progress = f64::from(self.counters.steps) / f64::from(self.length);
        let late_ms = self.counters.late.as_secs_f64() * 1e3 / f64::from(self.length);
        let facts: [f64; HINTS] = [
            2.0 * progress - 1.0,
            (late_ms / 10.0).ln_1p(),
            self.loss() * progress * 10.0,
            (self.link_use() - 0.8) * progress * 8.0,
            self.allowed_rtt.as_secs_f64() * 5.0,
            ahead(3),
            ahead(10),
            ahead(self.length - self.counters.steps),
        ];
        hints.copy_from_slice(&facts.map(|fact| fact as f32));
    }

    fn step(&mut self, [action, ..]: Choices) -> f32 {
        self.play(action);
        if let Some(simulation) = self.simulation.take_if(|_| self.counters.steps == self.length) {
            self.totals = simulation.finish().totals;
        }
        0.0
    }

    fn is_over(&self) -> bool {
        self.simulation.is_none()
    }

    /// The rule's metrics, and after them the figures that validation compares.
    fn outcome(&self) -> Outcome {
        let steps = f64::from(self.counters.steps);
        let judged = [
            f64::from(self.link_use() >= ALIVE_SHARE),
            self.counters.late.as_secs_f64() * 1e3 / steps,
            self.loss(),
            self.counters.received_mbps / steps,
            (1.0 - self.counters.sent_mbps / self.counters.target_mbps).max(0.0),
        ];
        Outcome { score: judged[3], metrics: [&judged[..], &headline(&self.totals)].concat() }
    }
}

impl CallEpisode {
    fn play(&mut self, action: usize) {
        let Some(simulation) = &mut self.simulation else { return };
        let feedback = simulation.step(self.rate_control.act(action), INTERVAL);
        self.rate_control.record(feedback);
        self.now = feedback.now;
        self.counters.steps += 1;
        self.counters.late +=
            self.rate_control.round_trip(feedback).saturating_sub(self.allowed_rtt);
        self.counters.reported += feedback.packets.len();
        self.counters.lost += feedback.packets.iter().filter(|it| it.received.is_none()).count();
        self.counters.received_mbps += feedback.receiving_rate.mbps();
        self.counters.sent_mbps += feedback.sending_rate.mbps();
        self.counters.target_mbps += feedback.target.mbps();
    }

    fn loss(&self) -> f64 {
        self.counters.lost as f64 / self.counters.reported.max(1) as f64
    }

    /// The share of what could have been received, over the judged steps.
    fn link_use(&self) -> f64 {
        let span = self.counters.steps * INTERVAL;
        let usable =
            self.environment.usable(self.now - span, span).mbps() * f64::from(self.counters.steps);
        if usable > 0.0 { (self.counters.received_mbps / usable).min(1.5) } else { 1.0 }
    }
}

/// Goodput and p95 round trip, both above zero even if nothing arrived.
fn headline(totals: &Figures) -> [f64; 2] {
    [totals.goodput_kbps + 10.0, totals.rtt_p95_ms.unwrap_or(60_000.0)]
}

fn play_gcc(environment: &Environment) -> Result<Figures> {
    let context = Context { settings: &environment.settings, seed: Seed(0), folder: Path::new("") };
    let mut gcc = context.build(&controller::registry(), "gcc").map_err(Error::input)?;
    let mut simulation = environment.simulation();
    simulation.run(&mut *gcc, VALIDATION_STEPS * INTERVAL).map_err(Error::input)?;
    Ok(simulation.finish().totals)
}
