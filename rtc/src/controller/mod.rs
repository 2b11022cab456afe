//! Rate controllers: the one interface, and the list of those that ship.

mod aimd;
mod feedback;
mod fixed;
mod gcc;
mod gradient;
mod linklab;
mod nada;
mod one_way;
mod scream;

use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use base::Registry;
use base::{Bitrate, DataSize, Seed, Spec, SpecError};
pub use feedback::{Feedback, PacketReport, ReceiverReport, SentPacket};

use crate::CallSettings;
pub use crate::compat::{CONTROLLERS, Entry, build};

/// Each controller of this crate: its name, a line about it, and how it is built.
pub(crate) const BUILT_IN: &[(&str, &str, Constructor)] = &[
    ("gcc", gcc::ABOUT, gcc::build),
    ("gradient", gradient::ABOUT, gradient::build),
    ("aimd", aimd::ABOUT, aimd::build),
    ("fixed", fixed::ABOUT, fixed::build),
    ("nada", nada::ABOUT, nada::build),
    ("scream", scream::ABOUT, scream::build),
    ("linklab", linklab::ABOUT, linklab::build),
];

/// Chooses a call's sending rate. It sees only what the sender could know.
pub trait Controller {
    /// How often to ask. With `None`, [`Controller::decide`] is called as each feedback packet
    /// comes, and every 25 ms besides; otherwise once an interval, with all that came in it.
    fn interval(&self) -> Option<Duration> {
        None
    }

    /// Told of each packet as it leaves.
    fn on_sent(&mut self, _packet: &SentPacket) {}

    /// Called first as the call starts, with nothing to report. An error ends the call.
    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError>;
}

/// What the sender is to do until the next decision.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Decision {
    /// The rate for video, audio and retransmissions together. It is kept within the call's limits.
    pub target: Bitrate,
    /// How fast the pacer lets a frame out. By default 1.5 times the target.
    pub pacing: Option<Bitrate>,
    /// The most that may be in flight. While it is full, the pacer waits, but for a packet every
    /// 500 ms, and frames are soon skipped.
    pub window: Option<DataSize>,
    /// Bursts to send, once each.
    pub probes: Vec<Probe>,
    /// Packets leave together until they are this far ahead of `pacing`. By default they never are.
    pub burst: Duration,
    /// Whether the controller answers marks in proportion, as L4S asks. With `ecn = true`, its
    /// packets are then ECT(1).
    pub scalable: bool,
    /// How often it wants feedback, from 5 to 500 ms, unless the call sets `feedback_interval`.
    pub feedback_interval: Option<Duration>,
}

/// A short burst at a set rate, filled with padding where there is too little media.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Probe {
    /// The controller's name for it, handed back in [`SentPacket::probe`].
    pub id: u32,
    pub rate: Bitrate,
    /// It lasts until both `size` and `packets` are sent.
    pub size: DataSize,
    pub packets: u32,
}

/// Controllers by name. [`registry`] has this crate's, and [`Context::build`] makes one.
pub type Controllers = Registry<Build>;

/// Takes the settings that it knows from the spec. Any that are left are refused for it.
pub type Build =
    dyn Fn(&mut Spec, &Context) -> Result<Box<dyn Controller>, ControllerError> + Send + Sync;

/// A [`Build`] that is a plain function.
pub type Constructor = fn(&mut Spec, &Context) -> Result<Box<dyn Controller>, ControllerError>;

/// What a controller is built for.
#[derive(Debug, Clone, Copy)]
pub struct Context<'a> {
    pub settings: &'a CallSettings,
    pub seed: Seed,
    /// The folder that relative paths in its settings start from.
    pub folder: &'a Path,
}

#[derive(Debug, thiserror::Error)]
pub enum ControllerError {
    /// The name or a setting is wrong.
    #[error(transparent)]
    Spec(#[from] SpecError),
    /// The controller could not start or go on.
    #[error(transparent)]
    Failed(Box<dyn Error + Send + Sync>),
}

/// The controllers of this crate.
pub fn registry() -> Controllers {
    let mut controllers = Controllers::new("controller");
    for &(name, about, build) in BUILT_IN {
        controllers.add(name, about, Arc::new(build));
    }
    controllers
}

impl Context<'_> {
    /// Builds the controller that `spec` names, such as `fixed:rate=1Mbit`.
    pub fn build(
        &self,
        controllers: &Controllers,
        spec: &str,
    ) -> Result<Box<dyn Controller>, ControllerError> {
        controllers.build(spec, |build, spec| build(spec, self))
    }
}

impl Decision {
    /// Send at `target`, with no window and no probes.
    pub fn rate(target: Bitrate) -> Decision {
        Decision {
            target,
            pacing: None,
            window: None,
            probes: Vec::new(),
            burst: Duration::ZERO,
            scalable: false,
            feedback_interval: None,
        }
    }
}
