//! TCP streams on any host: the host's own, or on a virtual host a model of Linux's TCP.
//!
//! | Part of the model | Is |
//! |---|---|
//! | `socket` | The driver: streams, listeners and a task for each connection |
//! | `connection` | The handshake, the headers and the close. From here down, no clock and no I/O. |
//! | `sender` | What to send and when, and what to do about loss |
//! | `receiver` | Reassembly, when to acknowledge, and the window to offer |
//!
//! ```
//! use std::future::poll_fn;
//!
//! use emulator::{host::Ends, link::PathConfig, virtual_net};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//! use transport::tcp;
//!
//! let link = PathConfig::from_settings(&[("delay", "10ms")])?;
//! let greet = async |Ends { server, client }, _| {
//!     let options = tcp::Options::default();
//!     let mut listener = tcp::listen(&server, 80, &options)?;
//!     let mut near = tcp::connect(&client, 0, (server.address(), 80).into(), &options)?.await?;
//!     near.write_all(b"hello").await?;
//!     poll_fn(|cx| listener.poll_accept(cx)).await?.read_exact(&mut [0; 5]).await?;
//!     Ok::<_, Box<dyn std::error::Error>>(server.now())
//! };
//! let (arrived, _) = virtual_net::run(&link, base::Seed(1), Default::default(), greet)?;
//! assert_eq!(arrived?.as_millis(), 30);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod byte_queue;
mod connection;
mod receive_window;
mod receiver;
mod sender;
mod socket;
mod timer;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use base::Seed;
use emulator::host::{Host, TcpConnecting, TcpError, TcpListener, TcpOptions};

use crate::Cca;

/// The ECN field of a packet that may be marked, and of one that has been.
const ECN_CAPABLE: u8 = 0b10;
const CONGESTION_EXPERIENCED: u8 = 0b11;

/// The model's default congestion control is Cubic.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    pub socket: TcpOptions,
    /// For the model. The kernel engine has one such setting for a whole cell.
    pub slow_start_after_idle: bool,
    /// For the model's BBR, which starts its cycle at random.
    pub seed: Seed,
}

impl Default for Options {
    fn default() -> Options {
        Options { socket: TcpOptions::default(), slow_start_after_idle: true, seed: Seed(0) }
    }
}

pub fn listen(
    host: &Arc<dyn Host>,
    port: u16,
    options: &Options,
) -> Result<Box<dyn TcpListener>, TcpError> {
    let Some(ports) = host.segment_ports() else { return host.tcp_listen(port, &options.socket) };
    options.check_for_model()?;
    Ok(socket::listen(host, ports.listen(port)?, options))
}

/// Connects from `port`, or from any free port for 0.
pub fn connect(
    host: &Arc<dyn Host>,
    port: u16,
    to: SocketAddr,
    options: &Options,
) -> Result<TcpConnecting, TcpError> {
    let Some(ports) = host.segment_ports() else {
        return host.tcp_connect(port, to, &options.socket);
    };
    options.check_for_model()?;
    let opening = ports.connect(port, to).map(|it| socket::connect(host, it, options, port != 0));
    Ok(Box::pin(async { opening?.await }))
}

impl Options {
    fn cca(&self) -> Cca {
        self.socket.cca.as_deref().map_or(Cca::Cubic, Cca::named)
    }

    fn check_for_model(&self) -> Result<(), TcpError> {
        match self.cca() {
            _ if self.socket.multipath => {
                Err(TcpError::NoMultipath(io::ErrorKind::Unsupported.into()))
            }
            other @ Cca::Other(_) => Err(TcpError::Io(io::Error::other(other.unknown()))),
            _ => Ok(()),
        }
    }
}
