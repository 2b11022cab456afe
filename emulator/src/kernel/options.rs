//! What a caller may choose about a cell, besides its link.

use std::net::Ipv4Addr;

use super::DeviceKind;
use crate::link::Taps;

#[derive(Default)]
pub struct Options {
    /// Captures and logs.
    pub taps: Taps,
    /// The congestion control of TCP sockets at both ends.
    pub cca: Option<String>,
    /// Makes TCP ask for ECN at both ends. Without it, TCP agrees to ECN only when asked.
    pub ecn: bool,
    /// Whether TCP senders start slowly again after an idle time. Linux's default is that they do.
    pub slow_start_after_idle: Option<bool>,
    /// Spins before each departure and wakes for every packet: better timing for more CPU.
    pub precise: bool,
    /// Settings for both namespaces, such as `("net.ipv4.tcp_sack", "0")`.
    pub sysctls: Vec<(String, String)>,
    /// Insists on one kind of device. By default it is TUN where possible.
    pub device: Option<DeviceKind>,
    pub far_end: FarEnd,
}

/// Where the server's end of the link lies.
#[derive(Debug, Clone, Default)]
pub enum FarEnd {
    /// In a namespace of its own.
    #[default]
    Private,
    /// In the caller's namespace, which gains a device and a route while the cell lasts and keeps
    /// its settings. The client's default route leads there.
    Caller { device: String, server: Ipv4Addr, client: Ipv4Addr },
}

impl Options {
    pub(super) fn all_sysctls(&self) -> Vec<(&str, &str)> {
        let ecn = self.ecn.then_some(("net.ipv4.tcp_ecn", "1"));
        let keeps_window = self.slow_start_after_idle == Some(false);
        let idle = keeps_window.then_some(("net.ipv4.tcp_slow_start_after_idle", "0"));
        let chosen = self.sysctls.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        ecn.into_iter().chain(idle).chain(chosen).collect()
    }
}

/// The TCP congestion controls that the kernel has loaded.
pub fn available_ccas() -> Vec<String> {
    let names = super::namespace::read_sysctl("net.ipv4.tcp_available_congestion_control");
    names.unwrap_or_default().split_whitespace().map(str::to_owned).collect()
}
