//! Model-predictive control (Yin, Jindal, Sekar and Sinopoli, SIGCOMM 2015).

use traces::{Bitrate, Spec};

use super::forecast::{WINDOW, cautious_throughput, harmonic_throughput};
use super::search::{Problem, Search};
use super::{Agent, AgentError, AgentKind, Context, Decision, Download, Observation};

pub(super) const PLAIN: AgentKind = AgentKind {
    name: "mpc",
    description: "plans ahead for the best QoE at the recent throughput (horizon=5, reserve=0s)",
    build: |spec, context| build(spec, context, harmonic_throughput, 0.0),
};

pub(super) const ROBUST: AgentKind = AgentKind {
    name: "robust-mpc",
    description: "mpc with the throughput discounted by recent errors (horizon=5, reserve=8s)",
    build: |spec, context| build(spec, context, cautious_throughput, 8.0),
};

const HORIZON: usize = 5;
const MAX_HORIZON: usize = 8;

type Forecast = fn(&[Download], usize) -> Bitrate;

struct Mpc {
    forecast: Forecast,
    horizon: usize,
    reserve_s: f64,
    search: Search,
}

fn build(
    spec: &mut Spec,
    context: &Context,
    forecast: Forecast,
    reserve_s: f64,
) -> Result<Box<dyn Agent>, AgentError> {
    let horizon = spec.take_in("horizon", 1..=MAX_HORIZON)?.unwrap_or(HORIZON);
    let default = reserve_s.min(context.playback.fullest_buffer().as_secs_f64() / 4.0);
    let reserve_s = spec.take_duration("reserve")?.map_or(default, |span| span.as_secs_f64());
    Ok(Box::new(Mpc { forecast, horizon, reserve_s, search: Search::default() }))
}

impl Agent for Mpc {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let horizon = self.horizon.min(observation.remaining());
        let problem = Problem {
            observation,
            horizon,
            throughput: (self.forecast)(observation.history, WINDOW).max(Bitrate::from_bps(1.0)),
            // Buffer that is left when the video ends is worth nothing.
            reserve_s: if observation.remaining() > horizon { self.reserve_s } else { 0.0 },
        };
        Ok(Decision::level(self.search.first_level(&problem)))
    }
}
