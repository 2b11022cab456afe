//! `kind = "program"`: a user's own server and client, measured from outside.

mod ends;
mod meter;
mod metrics;

use std::sync::Arc;
use std::time::Duration;

use base::units::parse_duration;
use base::{Bitrate, DataSize, Time};
use emulator::link::Direction;
use serde_json::{Map, Value};

pub use meter::{ProgramInterval, ProgramTraffic};

use super::{Carriage, Context, Figures, Kind, Ready, Traffic, read_direction};
use crate::exec::Script;
use crate::presentation::{LOSS, Measure, ONE_WAY_P50, ONE_WAY_P95, Plot, Presentation};
use crate::results::{Row, series_csv_or_header};
use crate::run::CellError;
use crate::scenario::{FileRole, Keys, NamedFiles, ScenarioError, positive_duration};
use crate::tolerance::Tolerances;

pub(super) const KIND: Kind = Kind {
    description: "your own server and client, measured from outside",
    keys: &[&["server", "client", "server_wait", "timeout", "direction"], TCP_KEYS],
    fields: &[
        "direction", "throughput_kbps", "down_kbps", "up_kbps", "one_way_p50_ms",
        "one_way_p95_ms", "loss", "duration_s", "exit_status", "stopped", "metrics.*",
    ],
    read,
    presentation: &PRESENTATION,
    view: None,
    tolerances: Tolerances { legend: "", figures: &[], has_chunks: false },
};

const TCP_KEYS: &[&str] = &["cca", "slow_start_after_idle"];
const SERVER_WAIT: Duration = Duration::from_secs(10);
/// For a client that no `duration` stops.
const TIMEOUT: Duration = Duration::from_secs(300);
/// A guess, for showing progress.
const USUAL_LENGTH: Duration = Duration::from_secs(30);

const THROUGHPUT: Measure = Measure::new("throughput_kbps", "Throughput, Mbit/s", 1e-3, 3).higher_is_better(10.0);
const DOWN: Measure = Measure::new("down_kbps", "Down, Mbit/s", 1e-3, 3);
const UP: Measure = Measure::new("up_kbps", "Up, Mbit/s", 1e-3, 3);
const DURATION: Measure = Measure::new("duration_s", "Time, s", 1.0, 2);

const PRESENTATION: Presentation = Presentation {
    kind: "program",
    heading: "Programs",
    compared: &[THROUGHPUT, ONE_WAY_P95],
    summary: &[THROUGHPUT, ONE_WAY_P50, ONE_WAY_P95, LOSS, DOWN, UP, DURATION],
    brief: &[
        THROUGHPUT.brief("Mbit/s", 2),
        ONE_WAY_P50.brief("p50 one-way ms", 1),
        ONE_WAY_P95.brief("p95 one-way ms", 1),
        LOSS.brief("loss %", 2),
        DURATION.brief("time s", 2),
    ],
    plots: &[
        Plot::TradeOff {
            name: "program-throughput-delay",
            title: "Throughput against delay",
            across: ONE_WAY_P95,
            up: &[THROUGHPUT],
        },
        Plot::Cdf { name: "program-throughput-cdf", of: THROUGHPUT },
    ],
    ranking: &[],
    time_column: "time_s",
    timeline: |series| {
        vec![
            series.rate("down", "down_kbps"),
            series.rate("up", "up_kbps"),
            series.delay("one way, down", "down_one_way_ms"),
            series.delay("one way, up", "up_one_way_ms"),
        ]
    },
};

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Program {
    server: Option<Script>,
    client: Script,
    /// The longest wait for the server to listen. With zero, it starts with the client.
    pub server_wait: Duration,
    pub timeout: Option<Duration>,
    /// `None` leaves it to the packets.
    pub direction: Option<Direction>,
    /// `None` leaves its TCP as the machine has it.
    pub carriage: Option<Carriage>,
}

#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ProgramFigures {
    pub down: ProgramTraffic,
    pub up: ProgramTraffic,
    /// Whether the row's throughput, delay and loss are those of `up`.
    pub is_upload: bool,
    /// The client's run, less any warm-up.
    pub duration: Duration,
    /// Whether the client was still running at the flow's end.
    pub stopped: bool,
    /// The client's; `None` if the signal that stopped it ended it.
    pub exit_status: Option<i32>,
    pub metrics: Map<String, Value>,
    pub series: Vec<ProgramInterval>,
    files: Row,
    warnings: Vec<String>,
}

fn read(keys: &Keys) -> Result<Arc<dyn Traffic>, ScenarioError> {
    let client = read_script(keys, "client")?.ok_or_else(|| {
        let advice = "a program needs a client, as in client = \"iperf3 -c $LAB_HOST -p $LAB_PORT\"";
        keys.at("client").origin.error(advice)
    })?;
    let sets_tcp = TCP_KEYS.iter().any(|key| keys.get(key).is_some());
    Ok(Arc::new(Program {
        server: read_script(keys, "server")?,
        client,
        server_wait: keys.read("server_wait", parse_duration)?.unwrap_or(SERVER_WAIT),
        timeout: keys.read("timeout", positive_duration)?,
        direction: keys.get("direction").map(|_| read_direction(keys)).transpose()?,
        carriage: sets_tcp.then(|| Carriage::read(keys)).transpose()?,
    }))
}

/// An empty command is none, so that a matrix can leave the server out.
fn read_script(keys: &Keys, key: &str) -> Result<Option<Script>, ScenarioError> {
    let Some(setting) = keys.get(key) else { return Ok(None) };
    let text = setting.text();
    if setting.value.is_array() || text.contains('\0') {
        return Err(setting.error("write the command as one text, as you would for sh -c"));
    }
    let folder = setting.origin.folder().to_owned();
    Ok((!text.trim().is_empty()).then_some(Script { text, folder }))
}

impl Program {
    fn timeout_in(&self, context: Context) -> Option<Duration> {
        self.timeout.or((context.end() == Time::MAX).then_some(TIMEOUT))
    }
}

impl Traffic for Program {
    fn prepare<'a>(&'a self, context: Context<'a>) -> Result<Box<dyn Ready + 'a>, CellError> {
        Ok(Box::new(ends::Ends::new(self, context)?))
    }

    fn direction(&self) -> Direction {
        self.direction.unwrap_or(Direction::Down)
    }

    fn length(&self, _rate: Bitrate) -> Option<Duration> {
        Some(USUAL_LENGTH)
    }

    fn gives_up(&self) -> bool {
        true
    }

    fn carriage(&self) -> Option<&Carriage> {
        self.carriage.as_ref()
    }

    fn files(&self) -> Vec<NamedFiles> {
        let files = self.server.iter().chain([&self.client]).flat_map(Script::files);
        let role = FileRole::Program;
        files.map(|(name, path)| NamedFiles { name, paths: vec![path], role }).collect()
    }

    fn has_processes(&self) -> bool {
        true
    }
}

impl ProgramFigures {
    pub(crate) fn new(
        direction: Option<Direction>,
        duration: Duration,
        [down, up]: [ProgramTraffic; 2],
        series: Vec<ProgramInterval>,
    ) -> ProgramFigures {
        // By a margin, so that an echo is measured the same way in every cell.
        let is_upload =
            direction.map_or(up.sent.bytes() > 2 * down.sent.bytes(), |it| it == Direction::Up);
        ProgramFigures { down, up, is_upload, duration, series, ..ProgramFigures::default() }
    }

    /// Why the figures may not be what was meant.
    fn doubt(&self, direction: Option<Direction>, context: Context) -> Option<&'static str> {
        if self.duration.is_zero() && context.cell.sampling.warmup > Time::ZERO {
            Some("ended within the warm-up, so it has no figures")
        } else if self.down.sent + self.up.sent == DataSize::ZERO {
            Some("sent no packet over the network; its client should talk to $LAB_HOST")
        } else if self.is_upload && direction.is_none() {
            Some("mostly sent up, but its link_ figures and its share are of the way down; give it direction = \"up\"")
        } else {
            None
        }
    }
}

impl Figures for ProgramFigures {
    fn fields(&self) -> Row {
        let mut fields = Row::default();
        let (direction, main) =
            if self.is_upload { (Direction::Up, &self.up) } else { (Direction::Down, &self.down) };
        let kbps = |it: &ProgramTraffic| (!self.duration.is_zero()).then(|| it.rate.kbps());
        let millis = |delay: Option<Duration>| delay.map(|it| it.as_micros() as f64 / 1e3);
        fields.set("direction", direction.name());
        fields.set("throughput_kbps", kbps(main));
        fields.set("down_kbps", kbps(&self.down));
        fields.set("up_kbps", kbps(&self.up));
        fields.set("one_way_p50_ms", millis(main.one_way_p50));
        fields.set("one_way_p95_ms", millis(main.one_way_p95));
        fields.set("loss", main.loss);
        fields.set("duration_s", self.duration.as_secs_f64());
        fields.set("exit_status", self.exit_status);
        fields.set("stopped", self.stopped);
        fields.set("metrics", self.metrics.clone());
        fields.0.extend(self.files.0.clone());
        fields
    }

    fn series(&self) -> Vec<u8> {
        series_csv_or_header(&self.series)
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }
}
