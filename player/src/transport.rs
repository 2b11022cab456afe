//! How a flow is carried, whether by real sockets or by a model of them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use traces::spec::{UnknownName, choose};
use traces::{Bitrate, DataSize};

/// The default is Cubic on one persistent TCP connection, as Linux sets it up.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TransportSettings {
    pub protocol: Protocol,
    pub cca: Cca,
    /// Whether TCP shrinks its window while idle. QUIC always keeps it.
    pub slow_start_after_idle: bool,
    pub connection_per_chunk: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Protocol {
    Tcp,
    Quic,
}

/// A congestion control algorithm.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Cca {
    Reno,
    Cubic,
    Bbr,
    /// Any other name, which only the kernel's TCP may know.
    Other(String),
}

/// The sender's view of its connection, as in Linux's `tcp_info`.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct TransportStats {
    pub cwnd: DataSize,
    pub in_flight: DataSize,
    pub min_rtt: Duration,
    pub smoothed_rtt: Duration,
    pub delivery_rate: Bitrate,
    /// Packets sent again since the connection opened.
    pub retransmissions: u64,
}

impl Default for TransportSettings {
    fn default() -> Self {
        TransportSettings {
            protocol: Protocol::Tcp,
            cca: Cca::Cubic,
            slow_start_after_idle: true,
            connection_per_chunk: false,
        }
    }
}

impl FromStr for Protocol {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, UnknownName> {
        choose("transport", name, &[("tcp", Protocol::Tcp), ("quic", Protocol::Quic)]).copied()
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Protocol::Tcp => "tcp",
            Protocol::Quic => "quic",
        })
    }
}

impl Cca {
    /// The algorithms that every engine has.
    pub const PORTABLE: [Cca; 3] = [Cca::Reno, Cca::Cubic, Cca::Bbr];

    /// Reads a name in any case.
    pub fn named(name: &str) -> Cca {
        let name = name.trim().to_lowercase();
        Cca::PORTABLE.into_iter().find(|cca| cca.name() == name).unwrap_or(Cca::Other(name))
    }

    pub fn name(&self) -> &str {
        match self {
            Cca::Reno => "reno",
            Cca::Cubic => "cubic",
            Cca::Bbr => "bbr",
            Cca::Other(name) => name,
        }
    }

    /// The error for this algorithm where only the portable ones exist.
    pub fn unknown(&self) -> UnknownName {
        UnknownName::new("congestion control", self.name(), Cca::PORTABLE)
    }
}

impl fmt::Display for Cca {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
