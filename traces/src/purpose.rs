//! What a trace is opened for. One file may serve several of a link's settings.

use std::str::FromStr;

use base::spec::{UnknownName, choose};

/// Towards the client, or towards the server.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Direction {
    Down,
    Up,
}

/// The setting that a trace is wanted for. It picks among a file's columns, unless options do; a
/// file that has only one direction serves either.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
#[non_exhaustive]
pub enum Purpose {
    /// A capacity, in the direction that is usual for the format.
    #[default]
    Capacity,
    Rate(Direction),
    /// Only [`Trace::rtt`](crate::Trace::rtt), which is twice a one-way delay. The file needs no
    /// rates, and the trace's capacity tells nothing but how long it lasts.
    Delay(Direction),
    /// Only [`Trace::loss`](crate::Trace::loss), in the same way.
    Loss(Direction),
}

impl Direction {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Direction::Down => "downlink",
            Direction::Up => "uplink",
        }
    }
}

impl Purpose {
    pub fn needs_rates(self) -> bool {
        matches!(self, Purpose::Capacity | Purpose::Rate(_))
    }

    pub(crate) fn direction(self) -> Option<Direction> {
        match self {
            Purpose::Capacity => None,
            Purpose::Rate(way) | Purpose::Delay(way) | Purpose::Loss(way) => Some(way),
        }
    }
}

/// By the name of the link's setting.
impl FromStr for Purpose {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Purpose, UnknownName> {
        use Direction::{Down, Up};
        let settings = [
            ("down", Purpose::Rate(Down)),
            ("up", Purpose::Rate(Up)),
            ("delay", Purpose::Delay(Down)),
            ("up_delay", Purpose::Delay(Up)),
            ("loss", Purpose::Loss(Down)),
            ("up_loss", Purpose::Loss(Up)),
        ];
        choose("setting", name, &settings).copied()
    }
}
