//! The four ways to run a cell.

use std::fmt;
use std::str::FromStr;

use base::spec::{UnknownName, choose};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Engine {
    Kernel,
    Virtual,
    Sim,
    Fluid,
}

impl Engine {
    /// From the most faithful to the least.
    pub const ALL: [Engine; 4] = [Engine::Kernel, Engine::Virtual, Engine::Sim, Engine::Fluid];

    pub fn name(self) -> &'static str {
        match self {
            Engine::Kernel => "kernel",
            Engine::Virtual => "virtual",
            Engine::Sim => "sim",
            Engine::Fluid => "fluid",
        }
    }

    /// Whether no value of a link's or a flow's `key` can change its results.
    pub(crate) fn ignores(self, key: &str) -> bool {
        let of_either_direction =
            key.strip_prefix("down_").or(key.strip_prefix("up_")).unwrap_or(key);
        match self {
            Engine::Fluid => {
                ["cca", "transport", "slow_start_after_idle", "connection_per_chunk", "up"]
                    .contains(&key)
                    || ["queue", "loss"].contains(&of_either_direction)
            }
            Engine::Sim => ["up_queue", "up_loss"].contains(&key),
            Engine::Kernel | Engine::Virtual => false,
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Engine::Kernel => "real packets between network namespaces, in real time (the default)",
            Engine::Virtual => {
                "the same packets in memory, with a model of Linux's TCP, on a virtual clock"
            }
            Engine::Sim => "a chunk-level model of one video flow that knows TCP and QUIC",
            Engine::Fluid => "the chunk-level model of the ABR literature",
        }
    }
}

impl FromStr for Engine {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Engine, UnknownName> {
        choose("engine", name, &Engine::ALL.map(|engine| (engine.name(), engine))).copied()
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
