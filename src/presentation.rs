//! How each kind of flow is presented. The report draws what is described here, and knows no kind
//! by name.

use std::collections::HashMap;

/// The tables, plots and timelines of one kind of flow.
#[derive(Debug)]
pub struct Presentation {
    /// The `kind` field of its rows.
    pub kind: &'static str,
    pub heading: &'static str,
    /// What groups are tested on. The first is the headline, by which they are sorted.
    pub compared: &'static [Measure],
    /// The columns of the report's summary, and of a large run's closing table.
    pub summary: &'static [Measure],
    /// The columns of a small run's closing table.
    pub brief: &'static [Measure],
    pub plots: &'static [Plot],
    /// The rule of an Elo ranking: the first of these that is no draw decides. Empty for none.
    pub ranking: &'static [Criterion],
    /// The column of its series that holds the time. A file without it is damaged.
    pub time_column: &'static str,
    pub timeline: fn(&Columns) -> Vec<Line>,
}

/// A result field, and how it is shown.
#[derive(Debug, Clone, Copy)]
pub struct Measure {
    pub field: &'static str,
    /// With its unit.
    pub label: &'static str,
    /// From the field's unit to the label's.
    pub scale: f64,
    pub decimals: usize,
    /// Whether it can be negative.
    pub signed: bool,
    /// A field that counts what this one is measured over. Where that is 0, nothing was measured.
    pub over: Option<&'static str>,
    /// The flow's key that defines it. Groups that differ in that key are not compared on it.
    pub defined_by: Option<&'static str>,
}

/// A plot that sets groups against each other. `name` is that of its file.
#[derive(Debug)]
pub enum Plot {
    Means {
        name: &'static str,
        title: &'static str,
        axis: &'static str,
        of: &'static [Measure],
    },
    Cdf {
        name: &'static str,
        of: Measure,
    },
    /// Less of `across` and more of `up` is better. The first of `up` that every group has is used.
    TradeOff {
        name: &'static str,
        title: &'static str,
        across: Measure,
        up: &'static [Measure],
    },
}

#[derive(Debug)]
pub struct Criterion {
    pub measure: Measure,
    pub higher_wins: bool,
    /// A smaller difference, in the field's unit, is a draw.
    pub draw_within: f64,
}

/// A series' columns by name; NaN where a field is not a number.
#[derive(Debug, Default)]
pub struct Columns(pub HashMap<String, Vec<f64>>);

/// One thing over time: points of seconds, and of the panel's unit.
#[derive(Debug)]
pub struct Line {
    pub name: &'static str,
    pub panel: Panel,
    pub style: Style,
    pub points: Vec<(f64, f64)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Panel {
    /// In Mbit/s.
    Rate,
    /// In seconds.
    Buffer,
    /// In milliseconds.
    Delay,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Joined,
    /// Events, each with a marker.
    Marks,
    /// Dots that stand in for the link's throughput, on an engine that records none.
    LinkEstimate,
}

/// Every kind of flow, in the order of the report.
pub const PRESENTATIONS: &[&Presentation] = &[&VIDEO, &RTC, &BULK, &UDP];

impl Presentation {
    pub fn of(kind: &str) -> Option<&'static Presentation> {
        PRESENTATIONS.iter().copied().find(|it| it.kind == kind)
    }

    pub fn headline(&self) -> Measure {
        self.compared[0]
    }

    /// Every measure that is mentioned, some more than once.
    pub fn measures(&self) -> impl Iterator<Item = Measure> {
        let plotted = self.plots.iter().flat_map(|plot| match plot {
            Plot::Means { of, .. } => of.to_vec(),
            Plot::Cdf { of, .. } => vec![*of],
            Plot::TradeOff { across, up, .. } => [&[*across], *up].concat(),
        });
        let ranked = self.ranking.iter().map(|criterion| criterion.measure);
        [self.compared, self.summary, self.brief].concat().into_iter().chain(plotted).chain(ranked)
    }
}

impl Measure {
    pub const fn new(
        field: &'static str,
        label: &'static str,
        scale: f64,
        decimals: usize,
    ) -> Measure {
        Measure { field, label, scale, decimals, signed: false, over: None, defined_by: None }
    }

    /// For a narrow column.
    pub const fn brief(self, label: &'static str, decimals: usize) -> Measure {
        Measure { label, decimals, ..self }
    }

    pub const fn over(self, count: &'static str) -> Measure {
        Measure { over: Some(count), ..self }
    }

    pub fn number(self, value: f64) -> String {
        format!("{:.*}", self.decimals, value * self.scale)
    }

    /// A dash where there is no value.
    pub fn shown(self, value: Option<f64>) -> String {
        value.map_or("-".to_owned(), |value| self.number(value))
    }

    pub fn span(self, [low, high]: [f64; 2]) -> String {
        format!("{} to {}", self.number(low), self.number(high))
    }
}

impl Columns {
    /// The records that have a number in all these columns.
    pub fn records<const N: usize>(&self, names: [&str; N]) -> impl Iterator<Item = [f64; N]> {
        let columns = names.map(|name| self.0.get(name).map_or(&[][..], Vec::as_slice));
        let count = columns.iter().map(|column| column.len()).min().unwrap_or(0);
        (0..count)
            .map(move |at| columns.map(|column| column[at]))
            .filter(|record| record.iter().all(|value| value.is_finite()))
    }

    /// A column in kbit/s against `time_s`.
    pub fn rate(&self, name: &'static str, column: &str) -> Line {
        let points = self.records(["time_s", column]).map(|[time, kbps]| (time, kbps * 1e-3));
        Line { name, panel: Panel::Rate, style: Style::Joined, points: points.collect() }
    }

    /// A column in milliseconds against `time_s`.
    pub fn delay(&self, name: &'static str, column: &str) -> Line {
        let points = self.records(["time_s", column]).map(Into::into);
        Line { name, panel: Panel::Delay, style: Style::Joined, points: points.collect() }
    }
}

// Measures that several kinds have.
pub const GOODPUT: Measure = Measure::new("goodput_kbps", "Goodput, Mbit/s", 1e-3, 3);
pub const LOSS: Measure = Measure::new("loss", "Loss, %", 100.0, 2);
pub const QUEUE: Measure =
    Measure::new("link_queue_p95_ms", "p95 queue, ms", 1.0, 0).over("link_packets");
pub const DROPS: Measure = Measure::new("link_drops", "drops", 1.0, 0);

// Video.

const fn score(field: &'static str, label: &'static str) -> Measure {
    Measure { signed: true, defined_by: Some("qoe"), ..Measure::new(field, label, 1.0, 3) }
}

const QOE: Measure = score("qoe", "QoE per chunk");
const BITRATE: Measure = Measure::new("bitrate_kbps", "Bitrate, Mbit/s", 1e-3, 3).over("chunks");
const STALL: Measure = Measure::new("stall_s", "Stall, s", 1.0, 2).over("chunks");
const BUFFER: Measure = Measure::new("buffer_s", "Buffer, s", 1.0, 1).over("chunks");

const VIDEO: Presentation = Presentation {
    kind: "video",
    heading: "Video",
    compared: &[QOE],
    summary: &[
        QOE,
        BITRATE,
        STALL,
        Measure::new("startup_s", "Start-up, s", 1.0, 2).over("chunks"),
        BUFFER,
    ],
    brief: &[
        QOE.brief("QoE", 3),
        BITRATE.brief("Mbit/s", 2),
        STALL.brief("stall s", 2),
        BUFFER.brief("buffer s", 1),
        Measure::new("download_s", "fetch s", 1.0, 2),
        QUEUE.brief("queue ms", 0),
        DROPS,
    ],
    plots: &[
        Plot::Means { name: "qoe-mean", title: "Mean QoE", axis: QOE.label, of: &[QOE] },
        Plot::Means {
            name: "qoe-components",
            title: "QoE is the quality less the two penalties",
            axis: QOE.label,
            of: &[
                score("qoe_quality", "quality"),
                Measure::new("qoe_stall", "stall penalty", 1.0, 3),
                Measure::new("qoe_switch", "switching penalty", 1.0, 3),
            ],
        },
        Plot::Cdf { name: "qoe-cdf", of: QOE },
        Plot::Cdf { name: "bitrate-cdf", of: BITRATE },
        Plot::Cdf { name: "stall-cdf", of: STALL },
        Plot::Cdf {
            name: "switch-cdf",
            of: Measure::new("switch_kbps", "Mean switch, Mbit/s", 1e-3, 3).over("chunks"),
        },
        Plot::TradeOff {
            name: "quality-stall",
            title: "Quality against stall",
            across: Measure::new("stall_ratio", "Time stalled, %", 100.0, 2).over("chunks"),
            up: &[
                Measure::new("ssim_db", "SSIM, dB", 1.0, 2),
                Measure::new("vmaf", "VMAF, 0 to 100", 1.0, 1),
                BITRATE,
            ],
        },
        Plot::TradeOff {
            name: "buffer-qoe",
            title: "QoE against buffer",
            across: BUFFER,
            up: &[QOE],
        },
    ],
    // Zwei's rule.
    ranking: &[
        Criterion { measure: STALL, higher_wins: false, draw_within: 0.01 },
        Criterion { measure: BITRATE, higher_wins: true, draw_within: 10.0 },
    ],
    time_column: "start_s",
    timeline: video_timeline,
};

fn video_timeline(chunks: &Columns) -> Vec<Line> {
    let line = |name, panel, style| Line { name, panel, style, points: Vec::new() };
    let mut bitrate = line("bitrate", Panel::Rate, Style::Joined);
    let mut speed = line("download speed", Panel::Rate, Style::LinkEstimate);
    let mut buffer = line("buffer", Panel::Buffer, Style::Joined);
    let mut stalls = line("stall", Panel::Buffer, Style::Marks);
    for [chunk, start, download, wait, kbps, bytes, stall, level] in chunks.records([
        "chunk",
        "start_s",
        "download_s",
        "wait_s",
        "bitrate_kbps",
        "bytes",
        "stall_s",
        "buffer_s",
    ]) {
        let end = start + download;
        bitrate.points.extend([start, end + wait].map(|time| (time, kbps * 1e-3)));
        speed.points.extend((download > 0.0).then(|| (end, bytes * 8e-6 / download)));
        let before = buffer.points.last().map_or(0.0, |(at, level)| (level - (end - at)).max(0.0));
        buffer.points.extend([
            (end - stall, before),
            (end, before),
            (end, level + wait),
            (end + wait, level),
        ]);
        stalls.points.extend((stall > 0.0 && chunk > 0.0).then_some((end - stall / 2.0, 0.0)));
    }
    vec![bitrate, speed, buffer, stalls]
}

// Calls.

const RTT: Measure = Measure::new("rtt_p95_ms", "p95 RTT, ms", 1.0, 0);
const FREEZE: Measure = Measure::new("freeze_s", "Frozen, s", 1.0, 1);

const RTC: Presentation = Presentation {
    kind: "rtc",
    heading: "Calls",
    compared: &[GOODPUT, RTT],
    summary: &[
        GOODPUT,
        RTT,
        LOSS,
        Measure::new("frame_delay_p95_ms", "p95 frame delay, ms", 1.0, 0),
        FREEZE,
    ],
    brief: &[
        GOODPUT.brief("Mbit/s", 2),
        Measure::new("link_use", "use %", 100.0, 0),
        RTT.brief("p95 RTT ms", 0),
        LOSS.brief("loss %", 2),
        FREEZE.brief("frozen s", 1),
    ],
    plots: &[
        Plot::TradeOff {
            name: "goodput-delay",
            title: "Goodput against delay",
            across: RTT,
            up: &[GOODPUT],
        },
        Plot::TradeOff {
            name: "goodput-loss",
            title: "Goodput against loss",
            across: LOSS,
            up: &[GOODPUT],
        },
        Plot::Cdf { name: "call-goodput-cdf", of: GOODPUT },
        Plot::Cdf { name: "call-rtt-cdf", of: RTT },
    ],
    ranking: &[],
    time_column: "time_s",
    timeline: |seconds| {
        vec![seconds.rate("goodput", "goodput_kbps"), seconds.delay("p95 RTT", "rtt_p95_ms")]
    },
};

// Bulk transfers.

const BULK: Presentation = Presentation {
    kind: "bulk",
    heading: "Bulk transfers",
    compared: &[GOODPUT, QUEUE],
    summary: &[GOODPUT, QUEUE],
    brief: &[GOODPUT.brief("Mbit/s", 2), QUEUE.brief("queue ms", 0), DROPS],
    plots: &[
        Plot::TradeOff {
            name: "bulk-goodput-queue",
            title: "Goodput against queueing delay",
            across: QUEUE,
            up: &[GOODPUT],
        },
        Plot::Cdf { name: "bulk-goodput-cdf", of: GOODPUT },
    ],
    ranking: &[],
    time_column: "time_s",
    timeline: |seconds| vec![seconds.rate("goodput", "goodput_kbps")],
};

// Constant-rate UDP.

const ONE_WAY_P50: Measure = Measure::new("one_way_p50_ms", "Median one-way delay, ms", 1.0, 1);
const ONE_WAY_P95: Measure = Measure::new("one_way_p95_ms", "p95 one-way delay, ms", 1.0, 1);

const UDP: Presentation = Presentation {
    kind: "udp",
    heading: "UDP",
    compared: &[GOODPUT, ONE_WAY_P95],
    summary: &[GOODPUT, LOSS, ONE_WAY_P50, ONE_WAY_P95],
    brief: &[
        GOODPUT.brief("Mbit/s", 2),
        LOSS.brief("loss %", 2),
        ONE_WAY_P50.brief("p50 one-way ms", 1),
        ONE_WAY_P95.brief("p95 one-way ms", 1),
    ],
    plots: &[
        Plot::TradeOff {
            name: "udp-goodput-delay",
            title: "Goodput against delay",
            across: ONE_WAY_P95,
            up: &[GOODPUT],
        },
        Plot::Cdf { name: "udp-loss-cdf", of: LOSS },
    ],
    ranking: &[],
    time_column: "time_s",
    timeline: |seconds| vec![seconds.rate("goodput", "goodput_kbps")],
};

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_two_plots_share_a_file() {
        let mut names = HashSet::new();
        for plot in PRESENTATIONS.iter().flat_map(|it| it.plots) {
            let (Plot::Means { name, .. } | Plot::Cdf { name, .. } | Plot::TradeOff { name, .. }) =
                plot;
            assert!(names.insert(name), "{name}");
        }
    }
}
