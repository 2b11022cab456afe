//! The same work through `lab` and through whichever of Mahimahi and Rattan are on PATH.
//!
//! `cargo bench --bench peers [-- MEASUREMENT...]`. It needs iperf3 and ping. The peers and
//! the limits need root, and run in a network namespace of the benchmark's own.

mod emulators;
mod limits;
mod measurements;
mod scenarios;
mod udp;

use std::process::{Command, ExitCode};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use emulators::{Bench, Emulator};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    compare().map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn compare() -> Result<()> {
    let names: Vec<String> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let mut chosen = Vec::new();
    for name in &names {
        chosen.push(traces::spec::choose("measurement", name, measurements::ALL)?);
    }
    if chosen.is_empty() {
        chosen.extend(measurements::ALL.iter().map(|(_, measurement)| measurement));
    }
    let emulators = Emulator::available();
    if emulators.iter().any(|emulator| !emulator.is_lab()) {
        isolate()?;
    }
    let bench = Bench::new()?;
    let mut rows: Vec<Vec<String>> = Vec::new();
    for measurement in chosen {
        let first = rows.len();
        for (column, &emulator) in (1..).zip(&emulators) {
            if !(measurement.applies_to)(emulator) {
                continue;
            }
            eprintln!("{}: {}", emulator.name(), measurement.title);
            let figures = (measurement.measure)(&bench, emulator).unwrap_or_else(|error| {
                eprintln!("{} failed: {error}", emulator.name());
                Vec::new()
            });
            for (row, (label, value)) in (first..).zip(figures) {
                if row == rows.len() {
                    rows.push([vec![label], vec!["-".to_owned(); emulators.len()]].concat());
                }
                rows[row][column] = format!("{value:.3}");
            }
        }
    }
    let titles = [""].into_iter().chain(emulators.iter().map(|emulator| emulator.name()));
    let header: Vec<_> = titles.map(str::to_owned).collect();
    for row in [header].into_iter().chain(rows) {
        let figures: String = row[1..].iter().map(|figure| format!("{figure:>15}")).collect();
        println!("{:<46}{figures}", row[0]);
    }
    Ok(())
}

/// The peers add devices, firewall rules and mounts, and Mahimahi wants forwarding on. None of
/// that is to touch the host.
fn isolate() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)?;
    mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)?;
    mount(Some("tmpfs"), "/run", Some("tmpfs"), MsFlags::empty(), None::<&str>)?;
    std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?;
    emulators::output(Command::new("ip").args(["link", "set", "lo", "up"])).map(drop)
}
