//! Real-time calls.

pub mod controller;
mod log;
mod settings;

pub use controller::{CONTROLLERS, Controller, ControllerError, Decision, Feedback};
pub use log::{CallLog, Figures, Live, Second};
pub use settings::{CallSettings, Direction, RateLimits, SettingError};
