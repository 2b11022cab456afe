//! The run folder of a shell: one cell, with a row for all its packets and one for each connection.
//!
//! The rows are those of a `program` flow, and the folder's scenario runs the shell again as one.

mod connections;

use std::cmp::Reverse;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base::file::Guard;
use base::{Bitrate, Seed, Time};
use emulator::host::Sampling;
use emulator::kernel::Report;
use emulator::link::{Direction, Taps};
use emulator::network::{Control, Hop, LinkId};
use serde_json::{Map, Value, json};

use crate::control::{Changes, LiveLinks, portable};
use crate::kinds::{Figures, ProgramFigures, ProgramInterval, ProgramTraffic};
use crate::results::{
    FolderError, Manifest, Recorder, Row, RunFolder, series_csv_or_header, write_new,
};
use crate::scenario::Fingerprints;
use crate::{Failure, LinkReading, run};
use connections::{Counter, Counts, MOST_CONNECTIONS, Track};

/// The flow that stands for every packet.
const ALL: &str = "all";

/// What a shell was asked to do. Start from [`Description::new`] and set what you need.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Description {
    pub seed: Seed,
    /// The link's keys and values.
    pub link: Vec<(String, String)>,
    pub changes: Changes,
    /// The traces, and any file of changes.
    pub files: Vec<PathBuf>,
    /// Both as `sh -c` would take them.
    pub client: String,
    pub server: Option<String>,
    pub cca: Option<String>,
    /// Its warm-up counts from the start of the trace.
    pub sampling: Sampling,
    pub warnings: Vec<String>,
}

/// A shell that is being recorded.
pub struct ShellRun {
    path: PathBuf,
    description: Description,
    counter: Counter,
    /// From [`begin`](Self::begin) on. It keeps other runs out of the folder.
    recorder: Option<(Manifest, Recorder)>,
}

/// How a shell ended.
pub struct Ending<'a> {
    /// When the command did, on the link's clock.
    pub at: Time,
    pub exit_status: Option<i32>,
    pub report: &'a Report,
    pub control: &'a Control,
    pub links: &'a LiveLinks,
}

impl Description {
    pub fn new(client: String, seed: Seed) -> Description {
        Description {
            seed,
            link: Vec::new(),
            changes: Changes::default(),
            files: Vec::new(),
            client,
            server: None,
            cca: None,
            sampling: Sampling::EACH_SECOND,
            warnings: Vec::new(),
        }
    }

    fn scenario(&self) -> Value {
        let setting = |(key, value): &(String, String)| {
            (key.clone(), portable(key, value, Path::new("")).into())
        };
        // TOML has no larger numbers.
        let seed = i64::try_from(self.seed.0).map_or(json!(self.seed.0.to_string()), Value::from);
        let mut scenario = json!({
            "seed": seed,
            "series_interval": format!("{:?}", self.sampling.interval),
            "warmup": format!("{:?}", self.sampling.warmup.since_start()),
            "link": self.link.iter().map(setting).collect::<Map<_, _>>(),
            "flow": { ALL: { "kind": "program", "client": self.client } },
        });
        if !self.changes.is_empty() {
            scenario["link"]["changes"] = self.changes.text().into();
        }
        for (key, value) in [("server", &self.server), ("cca", &self.cca)] {
            value.iter().for_each(|value| scenario["flow"][ALL][key] = value.as_str().into());
        }
        scenario
    }
}

impl ShellRun {
    /// Fails if `path` holds a run already, or one of its files would be one of `files`. It writes
    /// nothing.
    pub fn new(
        path: &Path,
        description: Description,
        files: &mut Guard,
    ) -> Result<ShellRun, Failure> {
        check_unused(path)?;
        RunFolder::protect(path, &[], files)?;
        let counter = Counter::new(description.sampling.interval, description.sampling.warmup);
        Ok(ShellRun { path: path.to_owned(), description, counter, recorder: None })
    }

    pub fn observe(&self, taps: &mut Taps) {
        self.counter.observe(taps);
    }

    /// Where changes by hand go.
    pub fn changes_file(&self) -> PathBuf {
        let path = self.path.join("series/000/000000-changes.txt");
        std::path::absolute(&path).unwrap_or(path)
    }

    /// For the end of a hold, before which nothing counts.
    pub fn on_start(&self) -> Box<dyn FnOnce(Time) + Send> {
        let (counter, warmup) = (self.counter.clone(), self.description.sampling.warmup);
        Box::new(move |at| counter.count_from(at + warmup.since_start()))
    }

    /// Makes the folder.
    pub fn begin(&mut self) -> Result<(), Failure> {
        let Description { seed, files, .. } = &self.description;
        let mut manifest =
            Manifest::begun("shell", seed.0, vec![ALL.into()], self.description.scenario());
        let fingerprints = Fingerprints::default();
        for file in files {
            let hash = fingerprints.check(std::slice::from_ref(file)).map_err(Failure::failed)?;
            manifest.inputs.extend(hash.map(|hash| (base::folder::spelt(file), hash)));
        }
        check_unused(&self.path)?;
        let (recorder, _) = RunFolder::prepare(&self.path, &manifest)?.record(None, None)?;
        self.recorder = Some((manifest, recorder));
        Ok(())
    }

    /// For a command that could not start, so that the next try may use the folder.
    pub fn abandon(self) {
        for name in ["run.json", "resolved.toml", "results.jsonl", ".running", ".merging"] {
            let _ = fs::remove_file(self.path.join(name));
        }
    }

    /// Writes the series and the rows. Call it once the link has stopped.
    pub fn finish(mut self, ending: &Ending) -> Result<RunFolder, Failure> {
        let (mut manifest, recorder) = self.recorder.take().expect("it has begun");
        let rows = self.rows(&RunFolder::open(&self.path)?, ending)?;
        manifest.flows = rows.iter().filter_map(|row| Some(row.text("flow")?.to_owned())).collect();
        if let Some(file) = ending.links.saved(0) {
            manifest.scenario["link"]["changes"] = base::folder::spelt(file).into();
        }
        manifest.write(&self.path)?;
        // It is written only where it is missing.
        let _ = fs::remove_file(self.path.join("resolved.toml"));
        drop(recorder);
        let folder = RunFolder::open(&self.path)?;
        let (mut recorder, _) = folder.record(None, None)?;
        recorder.append(&rows)?;
        recorder.finish()?;
        Ok(folder)
    }

    fn rows(&self, folder: &RunFolder, ending: &Ending) -> Result<Vec<Row>, FolderError> {
        let (tally, sampling) = (self.counter.tally(), self.description.sampling);
        let written = |name: &str, content: &[u8]| {
            let path = folder.cell_file(0, &format!("{name}.csv"));
            write_new(&path, content).map(|()| base::folder::spelt(&path))
        };
        // What the command sent last may arrive after its end.
        let whole =
            Time::ZERO..tally.all.life.as_ref().map_or(ending.at, |it| it.end.max(ending.at));
        let link = link_series(&tally.all, &whole, sampling, ending.control);
        let link_series = written("link", &series_csv_or_header(&link))?;

        let mut connections: Vec<_> = tally.connections.iter().collect();
        connections.sort_by_key(|(connection, track)| (Reverse(track.size()), **connection));
        let connections = connections.into_iter().map(|(connection, track)| {
            let (protocol, [client, server]) = (connection.protocol(), connection.ends());
            let fields = json!({ "protocol": protocol, "client": client, "server": server });
            (format!("{protocol} {client} {server}"), track, fields)
        });
        let others =
            tally.others.life.as_ref().map(|_| ("others".into(), &tally.others, json!({})));
        let all = (ALL.to_owned(), &tally.all, json!({ "exit_status": ending.exit_status }));

        let mut rows = Vec::new();
        for (number, (name, track, fields)) in
            [all].into_iter().chain(connections).chain(others).enumerate()
        {
            let life = track.life.clone().filter(|_| number > 0).unwrap_or(whole.clone());
            let figures = figures(
                track,
                life.end - life.start.max(tally.from),
                series(track, &life, &whole, sampling),
            );
            let mut row = Row::default();
            row.extend(json!({
                "cell": {}, "cell_index": 0, "flow": name, "kind": "program", "engine": "kernel",
                "series": written(&format!("{number}-{}", run::file_word(&name)), &figures.series())?,
                "seed": self.description.seed.0, "start_s": life.start.as_secs_f64(),
            }));
            row.0.extend(figures.fields().0);
            row.extend(fields);
            let [down, up] = track.totals.each_ref().map(|it| it.counts.delivered_size.bytes());
            row.extend(json!({ "down_bytes": down, "up_bytes": up }));
            let side = usize::from(figures.is_upload);
            add_link(&mut row, track, side, &tally.all);
            if number == 0 {
                self.add_whole(&mut row, side, ending);
            }
            run::add_timing(&mut row, ending.report);
            row.set("link_series", link_series.as_str());
            row.warn(self.description.warnings.iter().cloned());
            row.warn(tally.others.life.as_ref().map(|_| {
                format!("the connections after the first {MOST_CONNECTIONS} are counted together, as \"others\"")
            }));
            row.warn(ending.links.began().is_none().then(|| NEVER_STARTED.to_owned()));
            ending.links.describe(&mut row);
            rows.push(row);
        }
        Ok(rows)
    }

    fn add_whole(&self, row: &mut Row, side: usize, ending: &Ending) {
        let began = ending.links.began();
        row.set("trace_start_s", began.map(Time::as_secs_f64));
        // The link's own counters cannot leave anything out.
        if began == Some(Time::ZERO) && self.description.sampling.warmup == Time::ZERO {
            let stats = [&ending.report.stats.down, &ending.report.stats.up][side];
            row.set("link_marks", stats.marked);
            let link = ending.control.config(LinkId::FIRST);
            run::fields::add_losses(row, &[(link.link(Direction::BOTH[side]), stats)]);
        }
    }
}

pub const NEVER_STARTED: &str =
    "the link was held to the end, so its trace never ran; `lab ctl start` begins it";

pub(crate) fn check_unused(path: &Path) -> Result<(), Failure> {
    if path.join("run.json").exists() {
        return Err(Failure::bad_input(format!(
            "{} holds a run already; choose another --out, or remove that folder",
            path.display()
        )));
    }
    Ok(RunFolder::check_vacant(path)?)
}

fn figures(track: &Track, span: Duration, series: Vec<ProgramInterval>) -> ProgramFigures {
    let traffic = track.totals.each_ref().map(|totals| {
        let delays = Some(&totals.one_way).filter(|it| it.count() > 0);
        ProgramTraffic {
            sent: totals.counts.sent_size,
            rate: Bitrate::of(totals.counts.delivered_size, span),
            one_way_p50: delays.map(|it| it.quantile(0.5)),
            one_way_p95: delays.map(|it| it.quantile(0.95)),
            loss: totals.counts.loss(),
        }
    });
    ProgramFigures::new(None, span, traffic, series)
}

fn add_link(row: &mut Row, track: &Track, side: usize, all: &Track) {
    let queue = Some(&all.totals[side].queue).filter(|it| it.count() > 0);
    for (field, share) in [("link_queue_p50_ms", 0.5), ("link_queue_p95_ms", 0.95)] {
        row.set(field, queue.map(|it| millis(it.quantile(share))));
    }
    row.set("link_packets", track.totals[side].counts.sent);
    row.set("link_drops", track.totals[side].counts.dropped);
}

/// The intervals that `life` touches, each with its counts. The shell's last may be short.
fn intervals<'a>(
    track: &'a Track,
    life: &Range<Time>,
    whole: &Range<Time>,
    sampling: Sampling,
) -> impl Iterator<Item = (Range<Time>, [Counts; 2])> + use<'a> {
    let [first, last] = [life.start, life.end].map(|it| sampling.row_at(it.since_start()) as u64);
    let (length, end) = (sampling.interval.as_nanos() as u64, whole.end);
    (first..=last).filter_map(move |number| {
        let span =
            Time::from_nanos(number * length)..Time::from_nanos((number + 1) * length).min(end);
        let is_noise = number > first && span.end - span.start < sampling.shortest_row();
        (!is_noise).then(|| (span, track.intervals.get(&number).copied().unwrap_or_default()))
    })
}

fn series(
    track: &Track,
    life: &Range<Time>,
    whole: &Range<Time>,
    sampling: Sampling,
) -> Vec<ProgramInterval> {
    let row = |(span, [down, up]): (Range<Time>, [Counts; 2])| ProgramInterval {
        time_s: span.end.as_millis() as f64 / 1e3,
        down_kbps: kbps(&down, &span),
        up_kbps: kbps(&up, &span),
        down_one_way_ms: mean_millis(down.one_way, down.delivered),
        up_one_way_ms: mean_millis(up.one_way, up.delivered),
        down_loss: down.loss(),
        up_loss: up.loss(),
    };
    intervals(track, life, whole, sampling).map(row).collect()
}

fn link_series(
    all: &Track,
    whole: &Range<Time>,
    sampling: Sampling,
    control: &Control,
) -> Vec<LinkReading> {
    let row = |(span, [down, up]): (Range<Time>, [Counts; 2])| {
        let [capacity_kbps, up_capacity_kbps] = Direction::BOTH.map(|direction| {
            let hop = Hop { link: LinkId::FIRST, direction };
            control.mean_capacity(hop, span.start, span.end).map(|rate| tidy(rate.kbps()))
        });
        LinkReading {
            time_s: span.end.as_millis() as f64 / 1e3,
            capacity_kbps,
            throughput_kbps: kbps(&down, &span),
            queue_ms: mean_millis(down.waited, down.departed).unwrap_or_default(),
            drops: down.dropped,
            up_capacity_kbps,
            up_throughput_kbps: kbps(&up, &span),
            up_queue_ms: mean_millis(up.waited, up.departed).unwrap_or_default(),
            up_drops: up.dropped,
        }
    };
    intervals(all, whole, whole, sampling).map(row).collect()
}

fn kbps(counts: &Counts, span: &Range<Time>) -> f64 {
    tidy(Bitrate::of(counts.delivered_size, span.end - span.start).kbps())
}

fn mean_millis(total: Duration, count: u64) -> Option<f64> {
    (count > 0).then(|| millis(total.div_f64(count as f64)))
}

fn millis(span: Duration) -> f64 {
    tidy(span.as_secs_f64() * 1e3)
}

fn tidy(value: f64) -> f64 {
    (value * 1e3).round() / 1e3
}
