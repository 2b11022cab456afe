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

/// What a run moved.
#[derive(Clone, Copy)]
struct Work {
    received: DataSize,
    /// All that the link was offered both ways, so ACKs and lost packets too.
    packets: u64,
}

/// An argument such as `cubic-1000x1000` picks the rows whose CCA, flows and Mbit/s contain it.
fn main() {
    let filter = std::env::args().skip(1).find(|it| !it.starts_with('-'));
    let ns3 = filter.is_none().then(build_ns3).flatten();
    println!("Medians of {RUNS} runs on one core. Packets are counted both ways.");
    println!(
        "cca    flows  link, Mbit/s  goodput  x real time   packets  ns a packet  ns-3: goodput  x slower"
    );
    let cubic = |flows, mbps, seconds| Dumbbell { cca: Cca::Cubic, flows, mbps, seconds };
    let single = Cca::PORTABLE.map(|cca| Dumbbell { cca, flows: 1, mbps: 30, seconds: 60 });
    let one_link = [1, 10, 100].map(|flows| cubic(flows, 1000, 20));
    // With the same rate for each flow, the mix of data, ACKs and losses is the same too.
    let one_share = [(1, 2000), (10, 200), (100, 20), (1000, 20)]
        .map(|(flows, seconds)| cubic(flows, flows.into(), seconds));
    for dumbbell in single.into_iter().chain([cubic(10, 30, 60)]).chain(one_link).chain(one_share) {
        let Dumbbell { cca, flows, mbps, seconds } = &dumbbell;
        if filter.as_ref().is_some_and(|it| !format!("{cca}-{flows}x{mbps}").contains(it)) {
            continue;
        }
        let length = Duration::from_secs(*seconds);
        let (took, Work { received, packets }) = median(|| dumbbell.run());
        print!(
            "{cca:<6} {flows:>5}  {mbps:>12}  {:>7.1}  {:>11.1}  {packets:>8}  {:>11.0}",
            Bitrate::of(received, length).mbps(),
            length.div_duration_f64(took),
            took.as_nanos() as f64 / packets as f64,
        );
        // The BBR of ns-3 3.37 moves almost nothing here, which leaves nothing to compare.
        if let Some(program) = ns3.as_ref().filter(|_| *mbps == 30 && *cca != Cca::Bbr) {
            let (theirs, received) = median(|| dumbbell.run_in_ns3(program));
            let goodput = Bitrate::of(received, length).mbps();
            print!("  {goodput:>13.1}  {:>8.1}", theirs.div_duration_f64(took));
        }
        println!();
    }
}

fn median<T: Copy>(run: impl Fn() -> T) -> (Duration, T) {
    let mut runs = [(); RUNS].map(|()| {
        let (start, result) = (Instant::now(), run());
        (start.elapsed(), result)
    });
    runs.sort_by_key(|(took, _)| *took);
    runs[RUNS / 2]
}

impl Dumbbell {
    fn queue_packets(&self) -> u64 {
        self.mbps * 40_000 / 12_000
    }

    fn run(&self) -> Work {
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
        let (received, report) =
            virtual_net::run(&path, Seed(1), Default::default(), download).expect("the cell ends");
        Work {
            received,
            packets: report.stats.down.offered.packets + report.stats.up.offered.packets,
        }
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
