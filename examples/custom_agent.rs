//! `lab` with one more bitrate agent:
//!
//! ```text
//! cargo run --release --example custom_agent -- run 3g --engine sim \
//!     --set 'flow.movie.abr=["steady:margin=0.8", "robust-mpc"]'
//! ```

use linklab::Agents;
use linklab::player::abr::{Agent, AgentError, AgentKind, Decision, Observation};

/// Moves one level at a time towards the highest that the last download could have carried.
struct Steady {
    margin: f64,
}

impl Agent for Steady {
    fn decide(&mut self, seen: &Observation) -> Result<Decision, AgentError> {
        let speed = seen.history.last().map(|chunk| chunk.throughput()).unwrap_or_default();
        let fits = seen.video.ladder().iter().rposition(|rate| *rate <= speed * self.margin);
        let level = fits.unwrap_or(0).clamp(seen.last_level.saturating_sub(1), seen.last_level + 1);
        Ok(Decision::level(level))
    }
}

fn main() -> std::process::ExitCode {
    linklab::main_with(Agents::default().with_abr(AgentKind {
        name: "steady",
        description: "one level at a time towards the last download's speed",
        build: |spec, _| {
            Ok(Box::new(Steady { margin: spec.take_fraction("margin")?.unwrap_or(0.9) }))
        },
    }))
}
