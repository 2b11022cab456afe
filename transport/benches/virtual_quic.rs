//! How many times faster than real time one core runs HTTP/3 on the virtual network.

use std::time::Duration;

use base::{Bitrate, Seed};
use emulator::host::{Ends, FlowId, Stop};
use emulator::link::PathConfig;
use emulator::virtual_net;
use transport::{BulkSettings, Cca, Flow, Protocol, TransportSettings};

const RUNS: usize = 5;

fn main() {
    println!("link        cca    goodput      times real time (median of {RUNS})");
    for rate in [Bitrate::from_mbps(30.0), Bitrate::from_mbps(1.5)] {
        for cca in Cca::PORTABLE {
            let mut runs: Vec<_> = (0..RUNS).map(|_| run(rate, &cca)).collect();
            runs.sort_by(|a, b| a.0.total_cmp(&b.0));
            let (speed, goodput) = runs[RUNS / 2];
            println!("{rate:<11} {cca:<6} {goodput:<12} {speed:.0}");
        }
    }
}

/// Downloads two minutes' worth of the link, and returns the speed-up and the goodput.
fn run(rate: Bitrate, cca: &Cca) -> (f64, Bitrate) {
    let down = format!("{}Mbit", rate.mbps());
    let link = [("down", down.as_str()), ("delay", "20ms"), ("queue", "droptail:packets=100")];
    let path = PathConfig::from_settings(&link).expect("the link is valid");
    let transport =
        TransportSettings { protocol: Protocol::Quic, cca: cca.clone(), ..Default::default() };
    let size = rate.over(Duration::from_secs(120));
    let settings = BulkSettings { size: Some(size..=size), ..Default::default() };
    let download = async |ends: Ends, _| {
        let stop = Stop::default();
        let flow = Flow::new(&ends, FlowId(0), Seed(1), &stop).over(&transport);
        transport::bulk(flow, &settings, |_| {}).await.expect("the download ends")
    };
    let start = cpu_time();
    let (log, _) =
        virtual_net::run(&path, Seed(1), Default::default(), download).expect("the cell ends");
    (log.duration.div_duration_f64(cpu_time() - start), log.goodput())
}

/// The time that this thread has spent on a core.
fn cpu_time() -> Duration {
    let stats = std::fs::read_to_string("/proc/thread-self/schedstat").expect("this is Linux");
    let nanos = stats.split(' ').next().and_then(|nanos| nanos.parse().ok());
    Duration::from_nanos(nanos.expect("the first field is a time"))
}
