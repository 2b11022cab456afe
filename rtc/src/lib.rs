//! Real-time calls: video and audio over RTP, with a rate controller fed by RTCP.
//!
//! From the bottom up, and with no clock or socket until the last layer:
//!
//! 1. `wire` reads and writes RTP and RTCP.
//! 2. `sender` (encoder, packetizer, pacer) and `receiver` (jitter buffer, NACK, feedback) are state
//!    machines that share only datagrams and keep different clocks.
//! 3. A [`Controller`] turns the sender's [`Feedback`] into a rate. [`controller::registry`] has
//!    those that ship, and takes more.
//! 4. `endpoints` holds both ends, and `stats` measures them from outside, as [`Figures`].
//! 5. [`call`] runs that between two hosts of a real or a virtual network. A [`Simulation`] runs it
//!    on a virtual one a step at a time, for training.
//!
//! ```
//! use std::sync::Arc;
//! use std::time::Duration;
//!
//! use base::{Bitrate, Seed, Time};
//! use emulator::link::PathConfig;
//! use rtc::controller::{self, Context};
//! use rtc::{CallSettings, Controller, ControllerError, Decision, Feedback, Simulation};
//!
//! struct Steady(Bitrate);
//!
//! impl Controller for Steady {
//!     fn decide(&mut self, _: &Feedback) -> Result<Decision, ControllerError> {
//!         Ok(Decision::rate(self.0))
//!     }
//! }
//!
//! let rate = Bitrate::from_kbps(500.0);
//! let mut controllers = controller::registry();
//! controllers.add("steady", "one rate", Arc::new(move |_, _| Ok(Box::new(Steady(rate)))));
//!
//! let (settings, seed) = (&CallSettings::default(), Seed(1));
//! let mut steady = Context { settings, seed, folder: ".".as_ref() }.build(&controllers, "steady")?;
//! let link = PathConfig::from_settings(&[("down", "2Mbit"), ("delay", "20ms")])?;
//! let mut call = Simulation::new(&link, settings, seed, Time::ZERO);
//! call.run(&mut *steady, Duration::from_secs(10))?;
//!
//! let totals = call.finish().totals;
//! assert!((480.0..520.0).contains(&totals.received_kbps) && totals.loss == 0.0);
//! # Ok::<_, Box<dyn std::error::Error>>(())
//! ```

mod compat;
pub mod controller;
mod driver;
mod endpoints;
pub mod layout;
mod receiver;
mod sender;
mod settings;
mod simulation;
mod stats;
mod wire;

pub use compat::CONTROLLERS;
pub use controller::{Controller, ControllerError, Controllers, Decision, Feedback};
pub use driver::{Call, CallError, call, call_with_drops};
pub use settings::{CallSettings, Direction, Ecn, RateLimits, SettingError};
pub use simulation::Simulation;
pub use stats::{CallLog, Figures, Freezes, Live, Second};
