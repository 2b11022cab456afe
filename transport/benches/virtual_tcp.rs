//! What TCP costs on the virtual network: against real time, against the number of flows, and
//! against ns-3 on the same dumbbell, if that is installed (Debian's `libns3-dev`).

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use base::{Bitrate, DataSize, Seed, Time};
use emulator::host::{Ends, FlowId, Stop};
use emulator::link::PathConfig;
use emulator::virtual_net;
use futures_util::future::join;
use futures_util::stream::{FuturesUnordered, StreamExt};
use transport::{BulkSettings, Cca, Flow, TransportSettings};

const RUNS: usize = 3;
const NS3_MODULES: [&str; 5] = ["core", "network", "internet", "point-to-point", "applications"];

/// Bulk flows through one droptail queue of one bandwidth-delay product, with 40 ms of round trip.
struct Dumbbell {
    cca: Cca,
    flows: u16,
    mbps: u64,
    seconds: u64,
}

fn main() {
    let ns3 = build_ns3();
    println!("Medians of {RUNS} runs on one core; a packet is 1448 bytes of goodput.");
    println!(
        "cca    flows  link, Mbit/s  goodput  x real time  ns a packet  ns-3: goodput  x slower"
    );
    let single = Cca::PORTABLE.map(|cca| Dumbbell { cca, flows: 1, mbps: 30, seconds: 60 });
    let ten = Dumbbell { cca: Cca::Cubic, flows: 10, mbps: 30, seconds: 60 };
    let many = [1, 10, 100, 1000].map(|flows| Dumbbell {
        cca: Cca::Cubic,
        flows,
        mbps: 1000,
        seconds: 20,
    });
    for dumbbell in single.into_iter().chain([ten]).chain(many) {
        let Dumbbell { cca, flows, mbps, seconds } = &dumbbell;
        let length = Duration::from_secs(*seconds);
        let (took, received) = median(|| dumbbell.run());
        print!(
            "{cca:<6} {flows:>5}  {mbps:>12}  {:>7.1}  {:>11.1}  {:>11.0}",
            Bitrate::of(received, length).mbps(),
            length.div_duration_f64(took),
            took.as_nanos() as f64 / (received.bytes() / 1448) as f64,
        );
        // The BBR of ns-3 3.37 moves almost nothing here, which leaves nothing to compare.
        if let Some(program) = ns3.as_ref().filter(|_| *mbps < 100 && *cca != Cca::Bbr) {
            let (theirs, received) = median(|| dumbbell.run_in_ns3(program));
            let goodput = Bitrate::of(received, length).mbps();
            print!("  {goodput:>13.1}  {:>8.1}", theirs.div_duration_f64(took));
        }
        println!();
    }
}

fn median(run: impl Fn() -> DataSize) -> (Duration, DataSize) {
    let mut runs = [(); RUNS].map(|()| {
        let (start, received) = (Instant::now(), run());
        (start.elapsed(), received)
    });
    runs.sort();
    runs[RUNS / 2]
}

impl Dumbbell {
    fn queue_packets(&self) -> u64 {
        self.mbps * 40_000 / 12_000
    }

    fn run(&self) -> DataSize {
        let rate = format!("{}Mbit", self.mbps);
        let queue = format!("droptail:packets={}", self.queue_packets());
        let link = [("down", &*rate), ("up", &rate), ("delay", "20ms"), ("queue", &queue)];
        let path = PathConfig::from_settings(&link).expect("the link is valid");
        let transport = TransportSettings { cca: self.cca.clone(), ..Default::default() };
        let download = async |ends: Ends, _| {
            let (stop, endless) = (Stop::default(), BulkSettings::default());
            let flows = (0..self.flows).map(|id| {
                let flow = Flow::new(&ends, FlowId(id), Seed(id.into()), &stop).over(&transport);
                transport::bulk(flow, &endless, |_| {})
            });
            let end = async {
                ends.client.sleep_until(Time::from_secs(self.seconds)).await;
                stop.set();
            };
            let logs: Vec<_> = join(FuturesUnordered::from_iter(flows).collect(), end).await.0;
            logs.into_iter().map(|log| log.expect("the flow runs").received).sum()
        };
        virtual_net::run(&path, Seed(1), Default::default(), download).expect("the cell ends").0
    }

    fn run_in_ns3(&self, program: &Path) -> DataSize {
        let cca = match self.cca {
            Cca::Reno => "ns3::TcpLinuxReno",
            _ => "ns3::TcpCubic",
        };
        let numbers = [self.flows.into(), self.mbps, self.queue_packets(), self.seconds];
        let output = Command::new(program).arg(cca).args(numbers.map(|it| it.to_string())).output();
        let output = output.expect("the program starts").stdout;
        DataSize::from_bytes(String::from_utf8_lossy(&output).trim().parse().expect("ns-3 ran"))
    }
}

fn build_ns3() -> Option<PathBuf> {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/dumbbell.cc");
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join("ns3-dumbbell");
    let modified = |path: &Path| path.metadata().and_then(|it| it.modified()).ok();
    if modified(&program) > modified(&source) {
        return Some(program);
    }
    let mut compiler = Command::new("c++");
    compiler.args(["-std=c++17", "-O2", "-o"]).args([&program, &source]);
    compiler.args(NS3_MODULES.map(|module| format!("-lns3-{module}")));
    let is_built = compiler.output().is_ok_and(|output| output.status.success());
    if !is_built {
        println!("ns-3 is left out, since this failed: {compiler:?}");
    }
    is_built.then_some(program)
}
