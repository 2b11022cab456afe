//! One rate, whatever happens.

use std::time::Duration;

use base::{Bitrate, Spec};

use super::{Context, Controller, ControllerError, Decision, Feedback};

pub const ABOUT: &str = "one rate, whatever happens (rate=max_rate)";

struct Fixed(Bitrate);

pub fn build(spec: &mut Spec, context: &Context) -> Result<Box<dyn Controller>, ControllerError> {
    let limits = context.settings.limits();
    let rate = spec.take("rate")?.unwrap_or(limits.max);
    if limits.clamp(rate) != rate {
        let reason = format!(
            "{rate} is outside the call's {} to {}; set the flow's min_rate or max_rate too",
            limits.min, limits.max
        );
        return Err(spec.invalid("rate", reason).into());
    }
    Ok(Box::new(Fixed(rate)))
}

impl Controller for Fixed {
    fn interval(&self) -> Option<Duration> {
        Some(Duration::from_secs(1))
    }

    fn decide(&mut self, _: &Feedback) -> Result<Decision, ControllerError> {
        Ok(Decision::rate(self.0))
    }
}
