//! `controller = "exec:..."`.

use std::time::Duration;

use base::{Bitrate, Seed};
use rtc::{Controller, ControllerError, Decision, Feedback, RateLimits};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::PROTOCOL_VERSION;
use super::program::{ExecError, Launch, Program};

const INTERVAL: Duration = Duration::from_millis(100);

pub struct ExecController {
    program: Program,
    limits: RateLimits,
    seed: Seed,
}

#[derive(Serialize)]
struct Request<'a> {
    protocol: u32,
    kind: &'static str,
    seed: u32,
    min_kbps: f64,
    max_kbps: f64,
    #[serde(flatten)]
    feedback: &'a Feedback,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Answer {
    target_kbps: f64,
}

impl ExecController {
    pub fn start(
        launch: Launch,
        limits: RateLimits,
        seed: Seed,
    ) -> Result<ExecController, ExecError> {
        Ok(ExecController { program: Program::start(launch)?, limits, seed })
    }

    fn ask(&mut self, feedback: &Feedback) -> Result<Decision, ExecError> {
        let request = Request {
            protocol: PROTOCOL_VERSION,
            kind: "rtc",
            seed: self.seed.0 as u32,
            min_kbps: self.limits.min.kbps(),
            max_kbps: self.limits.max.kbps(),
            feedback,
        };
        let Answer { target_kbps } =
            self.program.ask(&json!(request), r#"{"target_kbps": 800}"#)?;
        if target_kbps < 0.0 {
            return Err(self.program.misbehaved(format!("chose a negative rate, {target_kbps}")));
        }
        Ok(Decision::rate(Bitrate::from_kbps(target_kbps)))
    }
}

impl Controller for ExecController {
    fn interval(&self) -> Option<Duration> {
        Some(INTERVAL)
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        self.ask(feedback).map_err(|error| ControllerError::Failed(error.into()))
    }
}
