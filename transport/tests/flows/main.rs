//! Flows on the virtual network.

mod l4s;
mod quic;
mod tcp;
mod tcp_model;
mod udp;

use std::time::Duration;

use base::{DataSize, Seed, Time};
use emulator::host::{Ends, FlowId, Stop};
use emulator::link::{PathConfig, PathStats};
use emulator::virtual_net;
use transport::{BulkLog, BulkSettings, Cca, Flow, Protocol, TransportSettings};

const RTT: Duration = Duration::from_millis(80);

/// One cell: a link with 80 ms of RTT and 100 packets of queue unless `settings` say otherwise.
struct Cell {
    path: PathConfig,
    transport: TransportSettings,
    seed: Seed,
    end: Time,
}

impl Cell {
    fn new(cca: Cca, settings: &[(&str, &str)]) -> Cell {
        let usual = [("delay", "40ms"), ("queue", "droptail:packets=100")];
        let path = PathConfig::from_settings(&[&usual, settings].concat()).unwrap();
        let transport = TransportSettings { protocol: Protocol::Quic, cca, ..Default::default() };
        Cell { path, transport, seed: Seed(1), end: Time::MAX }
    }

    fn until(self, seconds: u64) -> Cell {
        Cell { end: Time::from_secs(seconds), ..self }
    }

    fn run<T>(&self, work: impl AsyncFnOnce(Flow<'_>) -> T) -> (T, PathStats) {
        let cell = async |ends: Ends, _| {
            let (stop, host, end) = (Stop::default(), ends.client.clone(), self.end);
            let stopper = stop.clone();
            ends.client.spawn(Box::pin(async move {
                host.sleep_until(end).await;
                stopper.set();
            }));
            work(Flow::new(&ends, FlowId(0), self.seed, &stop).over(&self.transport)).await
        };
        let (result, report) =
            virtual_net::run(&self.path, self.seed, Default::default(), cell).unwrap();
        (result, report.stats)
    }

    fn bulk(&self, settings: &BulkSettings) -> (BulkLog, PathStats) {
        self.run(async |flow| transport::bulk(flow, settings, |_| {}).await.unwrap())
    }
}

fn sized(bytes: u64) -> BulkSettings {
    let size = DataSize::from_bytes(bytes);
    BulkSettings { size: Some(size..=size), ..Default::default() }
}
