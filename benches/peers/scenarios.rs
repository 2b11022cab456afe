//! The measurements that go through `lab run`.

use std::path::Path;
use std::time::Instant;

use serde::Deserialize;
use serde_json::Value;

use crate::Result;
use crate::emulators::{Bench, Emulator, output};
use crate::measurements::{Figures, median};

const CELLS: &str = r#"
engine = "kernel"
duration = "30s"
[link]
down = "builtin:3g:seed=scenario"
delay = "40ms"
queue = "droptail:packets=100"
[flow.movie]
kind = "video"
abr = "robust-mpc"
[matrix]
seed = "1..200"
"#;

/// The set-up in which the reference downloads were measured through Mahimahi.
const DOWNLOADS: &str = r#"
engine = "kernel"
[link]
up = "12Mbit"
delay = "40ms"
down_queue = "droptail:packets=100"
[flow.movie]
kind = "video"
abr = "bba"
video = "data/videos/envivio/size"
ladder_kbps = [300, 750, 1200, 1850, 2850, 4300]
chunks = 48
start_level = 1
max_buffer = "60s"
[matrix]
"link.down" = "*.down"
"flow.movie.cca" = ["reno", "cubic", "bbr"]
"#;

/// A row of the reference, or of a flow's own series.
#[derive(Deserialize)]
struct Chunk {
    #[serde(default)]
    trace: String,
    #[serde(default)]
    cca: String,
    download_s: f64,
}

pub fn cells(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let (free_before, began) = (available_megabytes()?, Instant::now());
    let mut least_free = free_before;
    let rows = std::thread::scope(|scope| {
        let run =
            scope.spawn(|| run(bench, emulator, "cells", CELLS).map_err(|error| error.to_string()));
        while !run.is_finished() {
            least_free = least_free.min(available_megabytes().unwrap_or(least_free));
            std::thread::sleep(std::time::Duration::from_millis(500));
        }
        run.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    let column = |field| rows.iter().filter_map(move |row| row[field].as_f64());
    let p99s = || column("lateness_p99_us").map(|micros| micros / 1e3);
    Ok(vec![
        ("200 cells of 30 s: wall time, s".into(), began.elapsed().as_secs_f64()),
        ("  p99 lateness of the median cell, ms".into(), median(p99s().collect())?),
        ("  p99 lateness of the worst cell, ms".into(), p99s().fold(0.0, f64::max)),
        ("  drops outside the link".into(), column("unordered_drops").sum()),
        ("  memory, whole machine, MB".into(), free_before - least_free),
    ])
}

pub fn downloads(bench: &Bench, emulator: Emulator) -> Result<Figures> {
    let data = std::env::var_os("LAB_DATA").ok_or("set LAB_DATA to the folder of real data")?;
    let data = Path::new(env!("CARGO_MANIFEST_DIR")).join(data);
    std::os::unix::fs::symlink(&data, bench.path("data"))?;
    let reference = chunks(&data.join("reference/tcp-downloads/chunks.csv"))?;
    let mut traces: Vec<&str> = reference.iter().map(|chunk| chunk.trace.as_str()).collect();
    traces.dedup();
    for trace in traces {
        let files = [format!("norway/test/{trace}"), format!("ghent-4g/test/{trace}.log")];
        let mut files = files.into_iter().map(|file| data.join("traces").join(file));
        let file = files.find(|file| file.exists()).ok_or(format!("no trace {trace}"))?;
        let mut convert = bench.lab(emulator);
        convert.args(["trace", "convert", "--duration", "300s"]);
        output(convert.arg(file).arg(format!("{trace}.down")))?;
    }
    let rows = run(bench, emulator, "downloads", DOWNLOADS)?;
    let difference = |row: &Value| {
        let ours = chunks(Path::new(row["series"].as_str().ok_or("a row has no series")?))?;
        let trace = row["cell"]["link.down"].as_str().and_then(|file| Path::new(file).file_stem());
        let same = |chunk: &&Chunk| row["cca"] == *chunk.cca && trace == Some(chunk.trace.as_ref());
        let theirs = median(reference.iter().filter(same).map(|it| it.download_s).collect())?;
        Ok((median(ours.iter().map(|it| it.download_s).collect())? / theirs - 1.0).abs() * 100.0)
    };
    let of_cca = |cca: &str| {
        let differences = rows.iter().filter(|row| row["cca"] == cca).map(difference);
        let label = format!("Download time against Mahimahi's, {cca}, %");
        Ok((label, median(differences.collect::<Result<_>>()?)?))
    };
    ["reno", "cubic", "bbr"].into_iter().map(of_cca).collect()
}

/// The rows of a scenario whose cells all run at once, and once only.
fn run(bench: &Bench, emulator: Emulator, name: &str, scenario: &str) -> Result<Vec<Value>> {
    let (file, out) = (format!("{name}.toml"), format!("{name}-{emulator:?}"));
    std::fs::write(bench.path(&file), scenario)?;
    let options = ["--json", "--jobs", "200", "--reruns", "0", "--out", &out];
    let lines = output(bench.lab(emulator).args(["run", &file]).args(options))?;
    Ok(lines.lines().map(serde_json::from_str).collect::<serde_json::Result<_>>()?)
}

fn chunks(file: &Path) -> Result<Vec<Chunk>> {
    Ok(csv::Reader::from_path(file)?.deserialize().collect::<csv::Result<_>>()?)
}

fn available_megabytes() -> Result<f64> {
    let table = std::fs::read_to_string("/proc/meminfo")?;
    let line = table.lines().find_map(|line| line.strip_prefix("MemAvailable:"));
    let kilobytes =
        line.and_then(|line| line.split_whitespace().next()).ok_or("no MemAvailable")?;
    Ok(kilobytes.parse::<f64>()? * 1024.0 / 1e6)
}
