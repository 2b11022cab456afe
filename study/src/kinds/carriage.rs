//! The transport of the kinds that download over HTTP.

use transport::{Cca, Protocol, Stack, TransportSettings};

use crate::scenario::{Engine, Keys, Origin, ScenarioError};

/// The congestion controls that Linux can have as modules.
const MODULES: [&str; 15] = [
    "bbr",
    "bic",
    "cdg",
    "cubic",
    "dctcp",
    "highspeed",
    "htcp",
    "hybla",
    "illinois",
    "lp",
    "nv",
    "scalable",
    "vegas",
    "veno",
    "westwood",
];

/// How a flow is carried.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Carriage {
    pub settings: TransportSettings,
    /// Whether TCP is MPTCP, with a subflow on each route.
    pub is_multipath: bool,
    pub(crate) transport_origin: Origin,
    cca_origin: Origin,
}

impl Carriage {
    pub(super) const KEYS: &[&str] = &["transport", "cca", "slow_start_after_idle"];

    pub(super) fn read(keys: &Keys) -> Result<Carriage, ScenarioError> {
        let usual = TransportSettings::default();
        let stack = keys.read("transport", str::parse::<Stack>)?;
        let settings = TransportSettings {
            protocol: stack.map_or(usual.protocol, Stack::protocol),
            cca: keys.get("cca").map_or(usual.cca, |cca| Cca::named(&cca.text())),
            slow_start_after_idle: keys
                .flag("slow_start_after_idle")?
                .unwrap_or(usual.slow_start_after_idle),
            connection_per_chunk: keys
                .flag("connection_per_chunk")?
                .unwrap_or(usual.connection_per_chunk),
        };
        Ok(Carriage {
            settings,
            is_multipath: stack.is_some_and(Stack::is_multipath),
            transport_origin: keys.at("transport").origin.clone(),
            cca_origin: keys.at("cca").origin.clone(),
        })
    }

    /// As a scenario names it.
    pub fn transport(&self) -> String {
        if self.is_multipath { "mptcp".to_owned() } else { self.settings.protocol.to_string() }
    }

    pub(crate) fn is_tcp(&self) -> bool {
        self.settings.protocol == Protocol::Tcp
    }

    /// Fails if `engine` lacks its congestion control.
    pub(crate) fn check(&self, engine: Engine) -> Result<(), ScenarioError> {
        let real = || transport::check(&self.settings).map_err(|it| self.cca_origin.error(it));
        let has_packets = matches!(engine, Engine::Kernel | Engine::Virtual);
        match &self.settings.cca {
            // Only a patched Linux has it for TCP.
            cca if cca.is_prague() && self.is_tcp() && (engine != Engine::Kernel || real().is_err()) => {
                Err(self.cca_origin.error("Prague is built in for QUIC, not for TCP; add transport = \"quic\""))
            }
            cca if cca.is_prague() && !has_packets => Err(self.cca_origin.error(format_args!(
                "the {engine} engine has no packets to mark, and so no Prague; use virtual or kernel"
            ))),
            _ if engine == Engine::Kernel || (has_packets && !self.is_tcp()) => real(),
            other @ Cca::Other(_) => Err(self.cca_origin.error(other.unknown())),
            _ => Ok(()),
        }
    }

    /// What to do about a congestion control that is no misspelling, but is not loaded.
    pub(crate) fn missing_module(&self) -> Option<String> {
        let name = self.settings.cca.name();
        let is_missing = MODULES.contains(&name) && transport::check(&self.settings).is_err();
        is_missing.then(|| {
            format!("this kernel has not loaded {name}; `sudo modprobe tcp_{name}` loads it")
        })
    }
}
