//! What is measured. Each measurement gives labelled figures for one emulator.

use std::time::Instant;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use nix::unistd::{SysconfVar, sysconf};
use serde_json::Value;
use traces::Bitrate;

use crate::Result;
use crate::emulators::{Bench, Emulator, Link};
use crate::scenarios::{cells, quic};
use crate::udp;

pub struct Measurement {
    pub title: &'static str,
    pub applies_to: fn(Emulator) -> bool,
    pub measure: fn(&Bench, Emulator) -> Result<Figures>,
}

pub type Figures = Vec<(String, f64)>;

pub const ALL: &[(&str, Measurement)] = &[
    ("top", Measurement { title: "top TCP rate", applies_to: is_default_mode, measure: top_rate }),
    ("rtt", Measurement { title: "RTT error", applies_to: is_emulator, measure: rtt_error }),
    ("cpu", Measurement { title: "CPU", applies_to: is_emulator, measure: cpu }),
    ("start", Measurement { title: "start and exit", applies_to: is_default_mode, measure: start }),
    ("rate", Measurement { title: "rate error", applies_to: is_plain_lab, measure: rate_error }),
    ("fill", Measurement { title: "long fast links", applies_to: is_plain_lab, measure: fill }),
    ("udp", Measurement { title: "top UDP rate", applies_to: is_not_precise, measure: udp::top }),
    (
        "overload",
        Measurement { title: "overload", applies_to: is_plain_lab, measure: udp::overload },
    ),
    ("quic", Measurement { title: "built-in QUIC", applies_to: is_plain_lab, measure: quic }),
    ("cells", Measurement { title: "400 video cells", applies_to: is_plain_lab, measure: cells }),
    ("memory", Measurement { title: "a long run", applies_to: is_lab_itself, measure: memory }),
];

/// IP bytes for each byte of payload in a full TCP segment with timestamps.
const TCP_OVERHEAD: f64 = 1500.0 / 1448.0;

fn is_emulator(emulator: Emulator) -> bool {
    !emulator.is_limit()
}

fn is_not_precise(emulator: Emulator) -> bool {
    emulator != Emulator::LabPrecise
}

fn is_default_mode(emulator: Emulator) -> bool {
    is_emulator(emulator) && is_not_precise(emulator)
}

fn is_plain_lab(emulator: Emulator) -> bool {
    emulator.is_lab() && is_default_mode(emulator)
}

fn is_lab_itself(emulator: Emulator) -> bool {
    emulator == Emulator::Lab
}

pub fn link(mbps: f64, delay_ms: u32, queue_packets: Option<u32>) -> Link {
    Link { rate: Bitrate::from_mbps(mbps), delay_ms, queue_packets }
}

fn top_rate(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let report = bench.iperf3(emulator, link(24_000.0, 1, Some(4000)), "-C bbr --time 4")?;
    Ok(vec![("Top TCP rate, Gbit/s".into(), goodput_after(&report, 1)?.mbps() / 1e3)])
}

fn rtt_error(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    // ping prints three digits, so the round trip stays under 10 ms.
    let link = link(1200.0, 4, Some(1000));
    let replies = bench.run(emulator, link, "ping -n -c 100 -i 0.0203 $FAR")?;
    let rtt = |line: &str| line.split_once("time=")?.1.strip_suffix(" ms")?.parse::<f64>().ok();
    let error = |rtt: f64| (rtt - 2.0 * f64::from(link.delay_ms)).abs();
    let errors = replies.lines().filter_map(rtt).map(error);
    Ok(vec![("Median RTT error, ms".into(), median(errors.collect())?)])
}

fn cpu(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let link = link(120.0, 1, Some(100));
    let busy = CpuTime::of(|| bench.iperf3(emulator, link, "-C bbr --time 5"))?;
    let idle = CpuTime::of(|| bench.run(emulator, link, "sleep 2"))?;
    let brief = CpuTime::of(|| bench.run(emulator, link, "sleep 0"))?;
    Ok(vec![
        ("CPU for 5 s at 120 Mbit/s, whole machine, s".into(), busy.machine),
        ("  emulator and iperf3 alone, s".into(), busy.processes),
        ("CPU for 2 s of idling, s".into(), idle.processes - brief.processes),
    ])
}

fn start(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let once = |_| {
        let began = Instant::now();
        bench.run(emulator, link(120.0, 1, Some(100)), "true")?;
        Ok(began.elapsed().as_secs_f64())
    };
    Ok(vec![("Start and exit, s".into(), median((0..7).map(once).collect::<Result<_>>()?)?)])
}

/// Keeps the queue full, and counts IP bytes at the receiver.
fn rate_error(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let error = |mbps: f64| {
        // Small datagrams at the low rates, so that one more or less does not count.
        let payload = if mbps < 10.0 { 36.0 } else { 1472.0 };
        let (queue, options, overhead) = if mbps < 100.0 {
            let options = format!("--udp --bitrate {}M --length {payload}", 1.5 * mbps);
            (Some(200), options, (payload + 28.0) / payload)
        } else {
            // The sender's buffer bounds the queue, so nothing is lost and sent twice.
            (None, "-C reno".to_owned(), TCP_OVERHEAD)
        };
        let report = bench.iperf3(emulator, link(mbps, 5, queue), &(options + " --time 4"))?;
        let measured = goodput_after(&report, 1)? * overhead;
        let label = format!("Rate error at {}, %", Bitrate::from_mbps(mbps));
        Ok((label, (measured.mbps() / mbps - 1.0) * 100.0))
    };
    [0.1, 10.0, 200.0, 2000.0].into_iter().map(error).collect()
}

fn fill(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let share = |link: Link| {
        let report = bench.iperf3(emulator, link, "-C bbr --time 7")?;
        let used = goodput_after(&report, 4)? * TCP_OVERHEAD;
        let label = format!("Use of {} with {} ms each way, %", link.rate, link.delay_ms);
        Ok((label, used.bps() / link.rate.bps() * 100.0))
    };
    [link(720.0, 80, None), link(1000.0, 40, Some(10_000_000 / 1500))]
        .into_iter()
        .map(share)
        .collect()
}

fn memory(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let script = "iperf3 --client $FAR --reverse --time 61 >/dev/null & \
                  for pause in 5 55; do sleep $pause; grep VmRSS /proc/$PPID/status; done; wait $!";
    let sizes = bench.run_with_server(emulator, link(200.0, 20, Some(1000)), script)?;
    let megabytes =
        sizes.split_whitespace().flat_map(str::parse::<f64>).map(|size| size * 1024.0 / 1e6);
    let labels = ["Memory after 5 s at 200 Mbit/s, MB", "  after 60 s, MB"];
    Ok(labels.map(String::from).into_iter().zip(megabytes).collect())
}

/// What the receiver got, leaving out the first `seconds`.
fn goodput_after(report: &Value, seconds: usize) -> Result<Bitrate> {
    let intervals = report["intervals"].as_array().ok_or("iperf3 gave no intervals")?;
    let total = |field| -> f64 {
        intervals.iter().skip(seconds).filter_map(|interval| interval["sum"][field].as_f64()).sum()
    };
    Ok(Bitrate::from_bps(total("bytes") * 8.0 / total("seconds")))
}

pub fn median(mut values: Vec<f64>) -> Result<f64> {
    values.sort_by(f64::total_cmp);
    Ok(*values.get(values.len() / 2).ok_or("there was nothing to measure")?)
}

/// In seconds.
struct CpuTime {
    machine: f64,
    processes: f64,
}

impl CpuTime {
    fn of<T>(work: impl FnOnce() -> Result<T>) -> Result<CpuTime> {
        let before = CpuTime::so_far()?;
        work()?;
        let after = CpuTime::so_far()?;
        Ok(CpuTime {
            machine: after.machine - before.machine,
            processes: after.processes - before.processes,
        })
    }

    fn so_far() -> Result<CpuTime> {
        let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
        let processes = (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6;
        // Busy time is sampled at each tick and misses short wake-ups; idle time is exact.
        let stat = std::fs::read_to_string("/proc/stat")?;
        let idle_ticks = stat.split_whitespace().skip(4).take(2).flat_map(str::parse::<f64>);
        let idle = idle_ticks.sum::<f64>() / sysconf(SysconfVar::CLK_TCK)?.unwrap_or(100) as f64;
        let cores = stat.lines().filter(|line| line.starts_with("cpu")).count() - 1;
        let now = nix::time::clock_gettime(nix::time::ClockId::CLOCK_MONOTONIC)?;
        Ok(CpuTime {
            machine: std::time::Duration::from(now).as_secs_f64() * cores as f64 - idle,
            processes,
        })
    }
}
