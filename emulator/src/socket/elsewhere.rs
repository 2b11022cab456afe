//! Systems other than Linux, whose TCP is used as it comes.

use std::io;

use socket2::Socket;

use crate::host::{TcpError, TransportStats};

/// Fails: only Linux lets a socket choose.
pub fn set_cca(_: &Socket, name: &str) -> Result<(), TcpError> {
    Err(TcpError::CcaRefused { name: name.to_owned(), cause: io::ErrorKind::Unsupported.into() })
}

/// Only Linux tells the name.
pub fn cca_of(_: &Socket) -> io::Result<String> {
    Ok("the system's congestion control".to_owned())
}

pub fn confirm_multipath(_: &Socket) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn stats(_: &Socket, _multipath: bool) -> Option<TransportStats> {
    None
}

pub fn set_read_low_water(_: &Socket, _bytes: usize) -> io::Result<()> {
    Ok(())
}
