//! What the policy sees and what its actions do, the same in training and in a call.

use std::collections::VecDeque;
use std::time::Duration;

use base::{Bitrate, DataSize, Spec, SpecError};
use rtc::{CallSettings, Decision, Feedback};

use super::baseline::Baseline;
use crate::nn::Input;
use crate::rl::Shape;

/// The time between decisions.
pub const INTERVAL: Duration = Duration::from_millis(100);
/// The action that keeps the rate.
pub const HOLD: usize = 5;

const ACTIONS: [f64; 11] = [-0.4, -0.3, -0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2, 0.3, 0.4];
const PAST: usize = 10;
const WINDOW: Duration = Duration::from_millis(60);
/// However high the target, the window is for at most this many times the best rate lately seen.
const WINDOW_GAIN: f64 = 2.0;
/// Two full packets.
const SMALLEST_WINDOW: DataSize = DataSize::from_bytes(2500);

/// What a policy sees. The shape of its weights tells which it was trained with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Observation {
    /// The paper's five series, with the queue counted from the quickest packet.
    Basic,
    /// A sixth series of jitter, with the queue counted from a baseline that jitter and other
    /// flows' queues raise.
    WithJitter,
}

/// How actions become decisions. The paper gives the two rates without a unit; we read Mbit/s.
#[derive(Debug, Clone, Copy)]
pub struct ActionSettings {
    /// An increase adds its share of this.
    increase: Bitrate,
    /// A decrease stops here, or at the call's lowest rate.
    floor: Bitrate,
    /// The queue, as time at the present rate, beyond which the sender waits for feedback.
    window: Option<Duration>,
}

#[derive(Debug, Clone)]
pub struct RateControl {
    steps: ActionSettings,
    rate: Bitrate,
    /// A packet may be unanswered for this much over its round trip while it waits for feedback.
    feedback_wait: Duration,
    /// Oldest first.
    past: VecDeque<Sample>,
    observation: Observation,
    baseline: Baseline,
    lowest_rate: Bitrate,
}

#[derive(Debug, Clone, Copy, Default)]
struct Sample {
    sending: Bitrate,
    receiving: Bitrate,
    delay_gradient_ms: f64,
    /// The round trip less the baseline.
    queue: Duration,
    /// From the shortest round trip of the step's packets to the longest.
    jitter: Duration,
    loss: f64,
}

impl Observation {
    /// The one that a network of this shape takes.
    pub fn of(shape: &Shape) -> Option<Observation> {
        [Observation::Basic, Observation::WithJitter].into_iter().find(|it| {
            let wanted = it.shape(0);
            shape.inputs == wanted.inputs && shape.heads == wanted.heads
        })
    }

    pub fn shape(self, hints: usize) -> Shape {
        let series = if self == Observation::Basic { 5 } else { 6 };
        Shape { inputs: vec![Input::series(PAST, 4); series], hints, heads: vec![ACTIONS.len()] }
    }
}

impl ActionSettings {
    pub fn take(spec: &mut Spec) -> Result<ActionSettings, SpecError> {
        let increase = spec.take("increase")?.unwrap_or(Bitrate::from_mbps(0.5));
        if increase == Bitrate::ZERO {
            return Err(spec.invalid("increase", "write a rate above zero, such as 500kbit"));
        }
        let floor = spec.take("floor")?.unwrap_or(Bitrate::from_mbps(0.01));
        let window = spec.take_duration("window")?.unwrap_or(WINDOW);
        Ok(ActionSettings { increase, floor, window: Some(window).filter(|span| !span.is_zero()) })
    }
}

impl RateControl {
    pub fn new(
        steps: ActionSettings,
        observation: Observation,
        settings: &CallSettings,
    ) -> RateControl {
        let (rate, feedback_wait) = (settings.limits().start, settings.feedback_interval());
        let past = [Sample { sending: rate, receiving: rate, ..Sample::default() }; PAST].into();
        RateControl {
            steps,
            rate,
            feedback_wait,
            past,
            observation,
            baseline: Baseline::default(),
            lowest_rate: settings.limits().min.max(steps.floor),
        }
    }

    pub fn rate(&self) -> Bitrate {
        self.rate
    }

    /// The round trip, or what it must at least have become while packets go unanswered.
    pub fn round_trip(&self, feedback: &Feedback) -> Duration {
        feedback.rtt.unwrap_or_default().max(feedback.unanswered.saturating_sub(self.feedback_wait))
    }

    pub fn record(&mut self, feedback: &Feedback) {
        self.rate = feedback.target;
        if feedback.rtt.is_none() && feedback.interval.is_zero() {
            return;
        }
        let rtts = || feedback.packets.iter().filter_map(|packet| packet.rtt);
        match (self.observation, rtts().min(), feedback.rtt) {
            (Observation::Basic, Some(least), _) => self.baseline.record(feedback.now, least),
            (Observation::WithJitter, Some(_), Some(mean)) => {
                self.baseline.record(feedback.now, mean);
                self.baseline.adapt(mean, feedback.target, self.lowest_rate);
            }
            _ => {}
        }
        self.past.pop_front();
        self.past.push_back(Sample {
            sending: feedback.target,
            receiving: feedback.receiving_rate,
            delay_gradient_ms: feedback.delay_gradient_ms,
            queue: self.round_trip(feedback).saturating_sub(self.least_rtt()),
            jitter: rtts()
                .max()
                .zip(rtts().min())
                .map_or(Duration::ZERO, |(most, least)| most - least),
            loss: feedback.loss,
        });
    }

    /// Rates are relative to the present one, so that they mean the same on any link;
    /// the present one is relative to the step of an increase.
    pub fn inputs(&self) -> impl Iterator<Item = f32> {
        let relative = |rate: Bitrate| (rate.bps() / self.rate.bps()).min(4.0) - 1.0;
        let earlier = self.past.range(..PAST - 1).map(move |it| 2.0 * relative(it.sending).ln_1p());
        let present = (self.rate.bps() / self.steps.increase.bps()).clamp(0.1, 5.0).ln() - 0.5;
        let series = |read: fn(&Sample) -> f64| self.past.iter().map(read);
        let jitter = if self.observation == Observation::WithJitter { PAST } else { 0 };
        earlier
            .chain([present])
            .chain(self.past.iter().map(move |it| relative(it.receiving)))
            .chain(series(|it| (it.delay_gradient_ms / 3.0).asinh() / 2.0))
            .chain(series(|it| (it.queue.as_secs_f64() / 0.04).ln_1p() - 0.5))
            .chain(series(|it| (4.0 * it.loss).min(2.0)))
            .chain(series(|it| (it.jitter.as_secs_f64() / 0.02).ln_1p() - 0.5).take(jitter))
            .map(|input| input.clamp(-4.0, 4.0) as f32)
    }

    /// Increases add and decreases multiply. The window stops the sender as soon as the link
    /// does, which takes the policy several steps.
    pub fn act(&self, action: usize) -> Decision {
        let change = ACTIONS[action];
        let rate = if change >= 0.0 {
            self.rate + self.steps.increase * change
        } else {
            (self.rate * (1.0 + change)).max(self.steps.floor)
        };
        let best = self.past.iter().map(|it| it.receiving).fold(Bitrate::ZERO, Bitrate::max);
        let carried = rate.min(best * WINDOW_GAIN);
        let flight =
            |queue| carried.over(self.least_rtt() + self.feedback_wait + self.jitter() + queue);
        let mut decision = Decision::rate(rate);
        decision.window = self.steps.window.map(|queue| flight(queue).max(SMALLEST_WINDOW));
        decision
    }

    fn least_rtt(&self) -> Duration {
        self.baseline.get().unwrap_or(2 * INTERVAL)
    }

    /// What jitter may add to a round trip: twice the median of the last steps'.
    fn jitter(&self) -> Duration {
        if self.observation == Observation::Basic {
            return Duration::ZERO;
        }
        let mut steps: [Duration; PAST] = std::array::from_fn(|step| self.past[step].jitter);
        2 * *steps.select_nth_unstable(PAST / 2).1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rate_control(spec: &str) -> RateControl {
        let mut settings = CallSettings::default();
        settings.set("start_rate", "1Mbit").unwrap();
        let steps = ActionSettings::take(&mut spec.parse().unwrap()).unwrap();
        RateControl::new(steps, Observation::WithJitter, &settings)
    }

    #[test]
    fn increases_add_and_decreases_multiply_down_to_the_floor() {
        let kbps = |spec, action| rate_control(spec).act(action).target.kbps().round();
        assert_eq!([0, 4, HOLD, 6, 10].map(|it| kbps("zwei", it)), [600., 950., 1e3, 1025., 1200.]);
        assert_eq!(kbps("zwei:increase=2Mbit", 10), 1800.0);
        assert_eq!(kbps("zwei:floor=900kbit", 0), 900.0);
    }

    #[test]
    fn the_window_holds_a_round_trip_a_wait_for_feedback_and_the_queue() {
        let window = |spec| rate_control(spec).act(HOLD).window.map(DataSize::bytes);
        // Until a round trip is known, it is taken to be 200 ms.
        assert_eq!(window("zwei:window=150ms"), Some(50_000));
        assert_eq!(window("zwei:window=0"), None);
    }

    #[test]
    fn an_outage_shows_as_a_growing_round_trip() {
        let mut rate_control = rate_control("zwei");
        let mut feedback = Feedback::default();
        (feedback.target, feedback.interval) = (rate_control.rate(), INTERVAL);
        for step in 3..13 {
            feedback.unanswered = step * INTERVAL;
            rate_control.record(&feedback);
        }
        let inputs: Vec<_> = rate_control.inputs().collect();
        assert_eq!(inputs.len(), Observation::WithJitter.shape(0).width());
        assert!(inputs[3 * PAST..4 * PAST].is_sorted_by(|a, b| a < b), "{inputs:?}");
    }
}
