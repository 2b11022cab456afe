//! Why a flow failed.

use std::io;

use base::spec::UnknownName;
use emulator::host::TcpError;

use crate::Protocol;

pub type Cause = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Tcp(#[from] TcpError),
    #[error("QUIC: {0}")]
    QuicCca(UnknownName),
    #[error("cannot set up quic: {0}")]
    Quic(Cause),
    #[error("the download of {path} over {protocol} failed: {cause}")]
    Download { path: String, protocol: Protocol, cause: Cause },
    #[error("the UDP stream failed: {0}")]
    Udp(io::Error),
}
