//! The measurements that go through `lab run`.

use std::time::Instant;

use serde_json::Value;

use crate::Result;
use crate::emulators::{Bench, Emulator, output};
use crate::measurements::{Figures, median};

const CELLS: &str = r#"
duration = "30s"
[link]
delay = "40ms"
[flow.movie]
kind = "video"
abr = "robust-mpc"
[matrix]
seed = "1..2"
"link.queue" = ["droptail:packets=100", "fq_codel"]
"#;
const TRACES: usize = 100;

const QUIC: &str = r#"
duration = "5s"
warmup = "1s"
[link]
down = "5Gbit"
up = "5Gbit"
delay = "1ms"
queue = "droptail:packets=4000"
[flow.download]
kind = "bulk"
transport = "quic"
"#;

pub fn quic(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let rate = |cca: &str| {
        let rows = run(bench, emulator, cca, &format!("{QUIC}cca = {cca:?}"))?;
        let kbps = rows.first().and_then(|row| row["goodput_kbps"].as_f64());
        Ok((format!("Built-in QUIC with {cca}, Gbit/s"), kbps.ok_or("there is no goodput")? / 1e6))
    };
    ["cubic", "bbr"].into_iter().map(rate).collect()
}

/// Norway's test traces if `LAB_DATA` is set, and else synthetic ones.
fn traces() -> Result<Vec<String>> {
    let Some(data) = std::env::var_os("LAB_DATA") else {
        return Ok((0..TRACES).map(|seed| format!("builtin:3g:seed={seed}")).collect());
    };
    let folder = std::path::absolute(data)?.join("traces/norway/test");
    let names = base::folder::names(&folder).into_iter().take(TRACES);
    Ok(names.map(|name| folder.join(name).display().to_string()).collect())
}

pub fn cells(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let scenario = format!("{CELLS}\"link.down\" = {}", toml::Value::from(traces()?));
    let (free_before, began) = (available_megabytes()?, Instant::now());
    let mut least_free = free_before;
    let rows = std::thread::scope(|scope| {
        let run = scope
            .spawn(|| run(bench, emulator, "cells", &scenario).map_err(|error| error.to_string()));
        while !run.is_finished() {
            least_free = least_free.min(available_megabytes().unwrap_or(least_free));
            std::thread::sleep(std::time::Duration::from_millis(500));
        }
        run.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    let column = |field| rows.iter().filter_map(move |row| row[field].as_f64());
    let p99s = || column("lateness_p99_us").map(|micros| micros / 1e3);
    Ok(vec![
        ("400 cells of 30 s: wall time, s".into(), began.elapsed().as_secs_f64()),
        ("  flagged".into(), rows.iter().filter(|row| row["flagged"] != false).count() as f64),
        ("  p99 lateness of the median cell, ms".into(), median(p99s().collect())?),
        ("  p99 lateness of the worst cell, ms".into(), p99s().fold(0.0, f64::max)),
        ("  drops outside the link".into(), column("unordered_drops").sum()),
        ("  memory, whole machine, MB".into(), free_before - least_free),
    ])
}

/// The rows of a scenario whose cells all run at once, and once only.
fn run(bench: &Bench, emulator: Emulator, name: &str, scenario: &str) -> Result<Vec<Value>> {
    let (file, out) = (format!("{name}.toml"), format!("{name}-{emulator:?}"));
    std::fs::write(bench.path(&file), scenario)?;
    let options = ["--json", "--jobs", "400", "--reruns", "0", "--out", &out];
    let lines = output(bench.lab(emulator).args(["run", &file]).args(options))?;
    Ok(lines.lines().map(serde_json::from_str).collect::<serde_json::Result<_>>()?)
}

fn available_megabytes() -> Result<f64> {
    let table = std::fs::read_to_string("/proc/meminfo")?;
    let line = table.lines().find_map(|line| line.strip_prefix("MemAvailable:"));
    let kilobytes =
        line.and_then(|line| line.split_whitespace().next()).ok_or("no MemAvailable")?;
    Ok(kilobytes.parse::<f64>()? * 1024.0 / 1e6)
}
