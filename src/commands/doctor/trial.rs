//! Real packets through a real cell, to see that they arrive and how punctually.

use std::future::poll_fn;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use emulator::host::Ends;
use emulator::kernel::{self, Cell, Options};
use emulator::link::PathConfig;
use traces::Seed;

use super::{Finding, Verdict};

const DATAGRAMS: u32 = 200;
const GAP: Duration = Duration::from_micros(1300);
const PATIENCE: Duration = Duration::from_secs(10);
const ECN_CAPABLE: u8 = 0b10;

pub fn run() -> [Finding; 2] {
    let broken = |topic| move |error| Finding::new(Verdict::Broken, topic, error);
    [timing().unwrap_or_else(broken("timing")), namespaces().unwrap_or_else(broken("namespaces"))]
}

fn timing() -> Result<Finding, Box<dyn std::error::Error>> {
    let path = PathConfig::from_settings(&[("down", "100Mbit"), ("delay", "5ms")])?;
    let (sent, report) = kernel::run(&path, Seed(1), Options::default(), |ends, _| stream(ends))?;
    sent?;
    let millis = |span: Duration| span.as_secs_f64() * 1e3;
    let (median, tail) = (millis(report.lateness.p50), millis(report.lateness.p99));
    let fact =
        format!("{DATAGRAMS} packets crossed a link, {median:.2} ms late (p99 {tail:.2} ms)");
    let advice =
        (!report.kept_up()).then(|| "runs will be flagged until the machine is less busy".into());
    Ok(Finding::advising("timing", fact, advice))
}

/// Sends paced datagrams down the link, and checks that each arrives with its ECN bits.
async fn stream(ends: Ends) -> io::Result<()> {
    let (sender, receiver) = (ends.server.udp(0)?, ends.client.udp(0)?);
    let began = ends.server.now();
    let send = async {
        for index in 0..DATAGRAMS {
            ends.server.sleep_until(began + GAP * index).await;
            sender.send(&index.to_be_bytes(), receiver.local_address(), ECN_CAPABLE)?;
        }
        Ok(())
    };
    let receive = async {
        for _ in 0..DATAGRAMS {
            let received = poll_fn(|cx| receiver.poll_receive(cx, &mut [0; 4]));
            let lost = |_| io::Error::other("packets were lost on a link that loses none");
            if tokio::time::timeout(PATIENCE, received).await.map_err(lost)??.ecn != ECN_CAPABLE {
                return Err(io::Error::other("a packet lost its ECN bits on the way"));
            }
        }
        Ok(())
    };
    tokio::try_join!(send, receive).map(drop)
}

/// What a cell's namespaces offer that it can also do without.
fn namespaces() -> Result<Finding, Box<dyn std::error::Error>> {
    let cell = Cell::start(&PathConfig::default(), Seed(1), Options::default())?;
    let (tunable, ipv6) = cell.client().enter(|| {
        let setting = std::fs::File::options().write(true).open("/proc/sys/net/ipv4/tcp_wmem");
        Ok((setting.is_ok(), UdpSocket::bind(SocketAddr::from((kernel::CLIENT_IPV6, 0))).is_ok()))
    })?;
    cell.finish()?;
    let fact = if ipv6 { "IPv4 and IPv6" } else { "IPv4 only, since the kernel has IPv6 off" };
    let advice = (!tunable).then(|| {
        "/proc/sys is read-only, so TCP's buffers cannot grow for fast links; start the container \
         with `--security-opt systempaths=unconfined`"
            .to_owned()
    });
    Ok(Finding::advising("namespaces", fact.to_owned(), advice))
}
