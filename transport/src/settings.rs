//! How a flow is carried, whether by real sockets or by a model of them.

use std::fmt;
use std::str::FromStr;

use base::spec::{UnknownName, choose};
use emulator::host::TcpError;
use socket2::{Domain, Socket, Type};

use crate::Error;

const PRAGUE: &str = "prague";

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

/// What a scenario's `transport` can name: a [`Protocol`], on one path or on several.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stack {
    Tcp,
    Quic,
    Mptcp,
}

/// A congestion control algorithm.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Cca {
    Reno,
    Cubic,
    Bbr,
    /// Any other name: `prague`, which QUIC has, or one that only the kernel's TCP may know.
    Other(String),
}

/// Fails if real packets cannot be sent with the congestion control that `transport` names.
pub fn check(transport: &TransportSettings) -> Result<(), Error> {
    match (transport.protocol, &transport.cca) {
        (Protocol::Tcp, cca) => {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None).map_err(TcpError::Io)?;
            match emulator::socket::set_cca(&socket, cca.name()) {
                Err(missing @ TcpError::MissingCca { .. }) => Err(missing.into()),
                // One that is refused to this user here is allowed in a namespace of their own.
                _ => Ok(()),
            }
        }
        (Protocol::Quic, cca @ Cca::Other(_)) if !cca.is_prague() => {
            let known = Cca::PORTABLE.into_iter().chain([Cca::named(PRAGUE)]);
            Err(Error::QuicCca(UnknownName::new("congestion control", cca.name(), known)))
        }
        (Protocol::Quic, _) => Ok(()),
    }
}

impl TransportSettings {
    pub(crate) const DEFAULT: &TransportSettings = &TransportSettings {
        protocol: Protocol::Tcp,
        cca: Cca::Cubic,
        slow_start_after_idle: true,
        connection_per_chunk: false,
    };
}

impl Default for TransportSettings {
    fn default() -> Self {
        TransportSettings::DEFAULT.clone()
    }
}

impl Stack {
    pub fn protocol(self) -> Protocol {
        match self {
            Stack::Tcp | Stack::Mptcp => Protocol::Tcp,
            Stack::Quic => Protocol::Quic,
        }
    }

    /// For [`Flow::multipath`](crate::Flow::multipath).
    pub fn is_multipath(self) -> bool {
        self == Stack::Mptcp
    }
}

impl FromStr for Stack {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, UnknownName> {
        let stacks = [("tcp", Stack::Tcp), ("quic", Stack::Quic), ("mptcp", Stack::Mptcp)];
        choose("transport", name, &stacks).copied()
    }
}

impl fmt::Display for Stack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_multipath() { f.pad("mptcp") } else { self.protocol().fmt(f) }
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

    /// Whether it is L4S's, which the built-in QUIC has on both packet engines.
    pub fn is_prague(&self) -> bool {
        self.name() == PRAGUE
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
