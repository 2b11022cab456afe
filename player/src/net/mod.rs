//! Flows over real HTTP: HTTP/1.1 on the kernel's TCP, or HTTP/3 on QUIC.
//!
//! [`stream`] plays a video, [`bulk`] is cross traffic and [`replay`] repeats recorded requests.
//! Each sets up an origin at one end of the link and a client at the other. They know the
//! network only as [`Ends`], so the same code runs on real packets and on virtual ones.
//! [`FolderOrigin`] is an origin alone, for other people's players.

mod bulk;
mod content;
mod fetcher;
mod folder;
mod gauge;
mod payload;
mod quic;
mod replay;
mod route;
mod task;
mod tcp;
mod video;
mod watch;

use std::time::Duration;

pub use bulk::{BulkLog, BulkSecond, BulkSettings, bulk};
use emulator::host::{Ends, FlowId, Stop};
pub use folder::{FolderOrigin, FolderSettings, ServeError, Served};
pub use replay::replay;
use traces::spec::UnknownName;
use traces::{Bitrate, DataSize, Seed, Time};
pub use video::stream;

use crate::agent::AgentError;
use crate::transport::{Cca, Protocol, TransportSettings, TransportStats};

/// The origin's name in requests and in its certificate. It is never looked up.
const ORIGIN_NAME: &str = "origin.invalid";

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// Where a flow runs and how it is carried.
#[derive(Clone, Copy)]
pub struct Flow<'a> {
    pub ends: &'a Ends,
    pub id: FlowId,
    pub transport: &'a TransportSettings,
    pub seed: Seed,
    /// Once this is set, the flow returns what it has.
    pub stop: &'a Stop,
}

/// A flow's state, which its observer is given ten times a second and once at the end.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Live {
    pub time: Time,
    /// The payload that has arrived so far.
    pub received: DataSize,
    pub sender: Option<TransportStats>,
    /// `None` for a bulk flow.
    pub video: Option<LiveVideo>,
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct LiveVideo {
    /// How many chunks have arrived.
    pub chunks: usize,
    /// The nominal rate of the latest chunk requested.
    pub bitrate: Bitrate,
    pub buffer: Duration,
    /// Playback has begun and the buffer is empty.
    pub stalled: bool,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NetError {
    #[error(
        "this kernel's TCP has no congestion control {name:?}; it has {}. \
         Choose one of those, or load a module with `sudo modprobe tcp_{name}`",
        available.join(", ")
    )]
    MissingCca { name: String, available: Vec<String> },
    #[error(
        "the kernel refused the congestion control {name:?}: {cause}. An ordinary user may choose \
         those in the sysctl net.ipv4.tcp_allowed_congestion_control, and any inside `lab shell`"
    )]
    CcaRefused { name: String, cause: std::io::Error },
    #[error("QUIC: {0}")]
    QuicCca(UnknownName),
    #[error(
        "the virtual engine has no TCP; set transport = \"quic\", or use the engine kernel, sim \
         or fluid"
    )]
    NoTcp,
    #[error("cannot set up {protocol}: {cause}")]
    Setup { protocol: Protocol, cause: Cause },
    #[error("the download of {path} over {protocol} failed: {cause}")]
    Download { path: String, protocol: Protocol, cause: Cause },
    #[error(transparent)]
    Agent(#[from] AgentError),
}

/// Fails if real packets cannot be sent with the congestion control that `transport` names.
pub fn check(transport: &TransportSettings) -> Result<(), NetError> {
    match (transport.protocol, &transport.cca) {
        (Protocol::Tcp, cca) => tcp::check(cca),
        (Protocol::Quic, cca @ Cca::Other(_)) => Err(NetError::QuicCca(cca.unknown())),
        (Protocol::Quic, _) => Ok(()),
    }
}

impl NetError {
    fn setup(protocol: Protocol, cause: impl Into<Cause>) -> NetError {
        NetError::Setup { protocol, cause: cause.into() }
    }
}
