//! The entry points for a single link, each a thin wrapper over the one for a network.

use base::Seed;

use crate::host::Ends;
use crate::link::{Monitor, PathConfig};
use crate::network::{EndsId, LinkId, Running, Topology};
use crate::virtual_net;

/// As [`virtual_net::run_network`], for two hosts and one link.
pub fn run_virtual<T, F: Future<Output = T>>(
    config: &PathConfig,
    seed: Seed,
    options: virtual_net::Options,
    work: impl FnOnce(Ends, Monitor) -> F,
) -> Result<(T, virtual_net::Report), virtual_net::Error> {
    virtual_net::run_network(&Topology::single(config, seed), options, |it| on_first(&it, work))
}

fn on_first<F>(running: &Running, work: impl FnOnce(Ends, Monitor) -> F) -> F {
    work(running.ends(EndsId::FIRST).clone(), running.monitor(LinkId::FIRST))
}

#[cfg(feature = "kernel")]
pub mod kernel {
    use super::*;
    use crate::kernel::{Cell, Error, Namespace, Options, Report, run_network};

    /// As [`run_network`], for two hosts and one link.
    pub fn run<T, F: Future<Output = T>>(
        path: &PathConfig,
        seed: Seed,
        options: Options,
        flows: impl FnOnce(Ends, Monitor) -> F,
    ) -> Result<(T, Report), Error> {
        run_network(&Topology::single(path, seed), options, |running, _| on_first(&running, flows))
    }

    impl Cell {
        /// As [`start_network`](Self::start_network), for two hosts and one link.
        pub fn start(path: &PathConfig, seed: Seed, options: Options) -> Result<Cell, Error> {
            Ok(Cell::start_after(path, seed, options, |_, _| ())?.0)
        }

        /// As [`start`](Self::start), with a `set_up` of the server's and the client's namespace.
        pub fn start_after<T>(
            path: &PathConfig,
            seed: Seed,
            options: Options,
            set_up: impl FnOnce(&Namespace, &Namespace) -> T,
        ) -> Result<(Cell, T), Error> {
            Cell::start_network(&Topology::single(path, seed), options, |all| {
                set_up(all.server(EndsId::FIRST), all.client(EndsId::FIRST))
            })
        }
    }
}
