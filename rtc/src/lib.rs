//! Real-time calls: video over RTP, with a rate controller fed by RTCP.
//!
//! - The sender (encoder, packetizer, pacer) and the receiver (jitter buffer, feedback) are state
//!   machines that share only datagrams and keep different clocks. A meter watches both.
//! - A [`Controller`] turns [`Feedback`] into a sending rate; [`CONTROLLERS`] lists those here.
//! - [`call`] runs all this between two hosts of a real or a virtual network.
//! - [`Simulation`] runs it alone on the link model, a step at a time, for training.

mod clock;
pub mod controller;
mod driver;
mod log;
mod meter;
mod receiver;
mod sender;
mod session;
mod settings;
mod simulation;
mod wire;

pub use controller::{CONTROLLERS, Controller, ControllerError, Decision, Feedback};
pub use driver::{Call, CallError, call, call_with_drops};
pub use log::{CallLog, Figures, Live, Second};
pub use settings::{CallSettings, Direction, RateLimits, SettingError};
pub use simulation::Simulation;
