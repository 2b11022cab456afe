//! `controller = "onnx:FILE"`: a model of the MMSys 2024 bandwidth estimation challenge, or a
//! policy over the observation of the call environment.

use std::time::Duration;

use base::Bitrate;
use rtc::layout::{self, Observer};
use rtc::{Controller, ControllerError, Decision, Feedback, RateLimits};

use super::mmsys::{self, Arrivals};
use super::{Description, Model, fits, size};

pub struct Estimator {
    model: Model,
    features: Features,
    limits: RateLimits,
}

pub enum Features {
    Mmsys(Arrivals),
    Environment(Box<Observer>),
}

impl Estimator {
    pub fn new(model: Model, features: Features, limits: RateLimits) -> Estimator {
        Estimator { model, features, limits }
    }

    /// What a model observes, or why it is no controller.
    pub fn check(model: &Description, limits: RateLimits) -> Result<Features, String> {
        let Description { input, output, .. } = model;
        match size(output) {
            1 | 2 if fits(input, &[mmsys::SIZE]) => Ok(Features::Mmsys(Arrivals::default())),
            1 if fits(input, &layout::SHAPE) => {
                Ok(Features::Environment(Box::new(Observer::new(limits))))
            }
            _ => Err(format!(
                "takes {input:?} and gives {output:?}, but a controller takes [1, 1, 150] and gives \
                 [1, 1, 2] (MMSys 2024), or takes {:?} and gives [1] (linklab/Call-v0)",
                layout::SHAPE
            )),
        }
    }
}

impl Controller for Estimator {
    fn interval(&self) -> Option<Duration> {
        Some(match self.features {
            Features::Mmsys(_) => mmsys::SHORT_INTERVAL,
            Features::Environment(_) => layout::INTERVAL,
        })
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        let mut run = |observation: &[f32]| {
            self.model.run(observation).map(|output| output[0]).map_err(ControllerError::Failed)
        };
        Ok(Decision::rate(match &mut self.features {
            Features::Mmsys(arrivals) => {
                arrivals.add(&feedback.packets);
                match arrivals.observation() {
                    Some(observation) => Bitrate::from_bps(run(&observation)?.max(0.0)),
                    None => feedback.target,
                }
            }
            Features::Environment(observer) => {
                observer.push(feedback);
                layout::rate_of(run(observer.observation())? as f32, self.limits)
            }
        }))
    }
}
