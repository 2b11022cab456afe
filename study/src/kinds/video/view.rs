//! How a video is shown, live and in the report.

use std::time::Duration;

use player::http::Live;
use player::session::Status;

use crate::kinds::Context;
use crate::live::{self, Metric, View};
use crate::presentation::{Columns, Criterion, DROPS, Line, Measure, Panel, Plot, Presentation, QUEUE, Style};

const BITRATE_MBPS: Metric = Metric::of_flow("bitrate_mbps");
const BUFFER_SECONDS: Metric = Metric::of_flow("buffer_seconds");
const AUDIO_BUFFER_SECONDS: Metric = Metric::of_flow("audio_buffer_seconds");
const LATENCY_SECONDS: Metric = Metric::of_flow("latency_seconds");
const TARGET_LATENCY_SECONDS: Metric = Metric::of_flow("target_latency_seconds");
const SPEED: Metric = Metric::of_flow("playback_speed");
/// 1 for a moment after each abandonment.
const ABANDONED: Metric = Metric::of_flow("abandoned");

const BITRATE_PANEL: live::Panel =
    live::Panel { marks: Some(ABANDONED), ..live::Panel::plain("Bitrate, Mbit/s", BITRATE_MBPS) };
const BUFFER_PANEL: live::Panel =
    live::Panel { marks: Some(live::STALLED), ..live::Panel::plain("Buffer, s (x = stall)", BUFFER_SECONDS) };

pub(super) const VIEW: View = View {
    name: "video",
    needs: Some(BUFFER_SECONDS),
    is_by_flow: false,
    rows: &[
        &[live::THROUGHPUT],
        &[BITRATE_PANEL, BUFFER_PANEL],
        &[live::QUEUE, live::Panel::plain("Congestion window, kB", live::CWND_KILOBYTES)],
    ],
    figures: &[(BITRATE_MBPS, "Mbit/s"), (BUFFER_SECONDS, "s buffer"), (live::QUEUE_MS, "ms queue")],
};

/// Those that only some videos have.
pub(crate) const FURTHER_VIDEO_VIEWS: [&View; 2] = [
    &View {
        name: "live",
        needs: Some(LATENCY_SECONDS),
        is_by_flow: false,
        rows: &[
            &[live::Panel::against("Latency and its target (grey), s", LATENCY_SECONDS, TARGET_LATENCY_SECONDS)],
            &[BITRATE_PANEL, BUFFER_PANEL],
            &[live::THROUGHPUT, live::Panel::plain("Playback speed", SPEED)],
        ],
        figures: &[(BITRATE_MBPS, "Mbit/s"), (LATENCY_SECONDS, "s behind"), (SPEED, "x speed")],
    },
    &View {
        name: "audio",
        needs: Some(AUDIO_BUFFER_SECONDS),
        is_by_flow: false,
        rows: &[
            &[live::THROUGHPUT],
            &[live::Panel {
                marks: Some(live::STALLED),
                ..live::Panel::against("Buffer of audio and of video (grey), s (x = stall)", AUDIO_BUFFER_SECONDS, BUFFER_SECONDS)
            }],
        ],
        figures: &[(BUFFER_SECONDS, "s video"), (AUDIO_BUFFER_SECONDS, "s audio")],
    },
];

const fn score(field: &'static str, label: &'static str) -> Measure {
    Measure { signed: true, defined_by: Some("qoe"), ..Measure::new(field, label, 1.0, 3) }
}

const QOE: Measure = score("qoe", "QoE per chunk").higher_is_better(0.02);
const BITRATE: Measure = Measure::new("bitrate_kbps", "Bitrate, Mbit/s", 1e-3, 3).over("chunks");
const STALL: Measure = Measure::new("stall_s", "Stall, s", 1.0, 2).over("chunks").lower_is_better(0.25);
const BUFFER: Measure = Measure::new("buffer_s", "Buffer, s", 1.0, 1).over("chunks");
const LATENCY: Measure = Measure::new("latency_s", "Latency, s", 1.0, 2).optional().lower_is_better(0.1);
const ABANDONMENTS: Measure = Measure::new("abandoned", "Abandoned", 1.0, 1).optional();
const REPLACEMENTS: Measure = Measure::new("replaced", "Replaced", 1.0, 1).optional();
const WASTED: Measure = Measure::new("wasted_ratio", "Wasted, %", 100.0, 1).optional();

pub(super) const PRESENTATION: Presentation = Presentation {
    kind: "video",
    heading: "Video",
    compared: &[QOE],
    summary: &[
        QOE,
        BITRATE,
        STALL,
        Measure::new("startup_s", "Start-up, s", 1.0, 2).over("chunks").lower_is_better(0.1),
        BUFFER,
        LATENCY,
        Measure::new("seek_s", "Seeking, s", 1.0, 2).optional(),
        Measure::new("skipped_s", "Skipped, s", 1.0, 1).optional(),
        ABANDONMENTS,
        REPLACEMENTS,
        WASTED,
    ],
    brief: &[
        QOE.brief("QoE", 3),
        BITRATE.brief("Mbit/s", 2),
        STALL.brief("stall s", 2),
        BUFFER.brief("buffer s", 1),
        LATENCY.brief("latency s", 2),
        ABANDONMENTS.brief("abandoned", 0),
        REPLACEMENTS.brief("replaced", 0),
        Measure::new("download_s", "fetch s", 1.0, 2),
        QUEUE.brief("queue ms", 0),
        DROPS,
    ],
    plots: &[
        Plot::Means { name: "qoe-mean", title: "Mean QoE", axis: QOE.label, of: &[QOE] },
        Plot::Means {
            name: "qoe-components",
            title: "QoE is the quality less the penalties",
            axis: QOE.label,
            of: &[
                score("qoe_quality", "quality"),
                Measure::new("qoe_stall", "stall penalty", 1.0, 3),
                Measure::new("qoe_switch", "switching penalty", 1.0, 3),
                Measure::new("qoe_live", "latency and speed penalty", 1.0, 3).optional(),
            ],
        },
        Plot::Cdf { name: "qoe-cdf", of: QOE },
        Plot::Cdf { name: "bitrate-cdf", of: BITRATE },
        Plot::Cdf { name: "stall-cdf", of: STALL },
        Plot::Cdf { name: "latency-cdf", of: LATENCY },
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
    timeline,
};

/// Sends a session's state to the live view. `status` is the built-in player's.
pub(super) fn show(context: Context, state: &Live, status: Option<&Status>) {
    let (video, edge) = (state.video.as_ref(), status.and_then(|status| status.live));
    let seconds = |span: Duration| span.as_secs_f64();
    let abandoned_at = status.and_then(|status| status.abandoned_at);
    let values = [
        (BITRATE_MBPS, video.map(|video| video.bitrate.mbps())),
        (BUFFER_SECONDS, video.map(|video| seconds(video.buffer))),
        (live::STALLED, video.map(|video| f64::from(video.stalled))),
        (live::CWND_KILOBYTES, state.sender.map(|it| it.cwnd.bytes() as f64 / 1e3)),
        (AUDIO_BUFFER_SECONDS, status.and_then(|status| status.audio_buffer).map(seconds)),
        (ABANDONED, abandoned_at.map(|at| f64::from(state.time - at <= 2 * live::SAMPLE_INTERVAL))),
        (LATENCY_SECONDS, edge.map(|edge| seconds(edge.latency))),
        (TARGET_LATENCY_SECONDS, edge.and_then(|edge| edge.target).map(seconds)),
        (SPEED, edge.map(|edge| edge.speed)),
    ];
    context.sampler().send(state.time, values);
}

fn timeline(chunks: &Columns) -> Vec<Line> {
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
    let at_arrival = |name, column| {
        let records = chunks.records(["start_s", "download_s", column]);
        let points = records.map(|[start, download, value]| (start + download, value)).collect();
        Line { points, ..line(name, Panel::Buffer, Style::Joined) }
    };
    // Parts fill the buffer all the while, and not in a step at the end of each chunk.
    if chunks.records(["idle_s"]).any(|[idle]| idle > 0.0) {
        let empty = stalls.points.iter().copied();
        buffer.points = at_arrival("buffer", "buffer_s").points.into_iter().chain(empty).collect();
        buffer.points.sort_by(|a, b| a.0.total_cmp(&b.0));
    }
    let mut abandoned = line("abandoned", Panel::Rate, Style::Marks);
    let records = chunks.records(["start_s", "bitrate_kbps", "abandoned"]).filter(|[.., count]| *count > 0.0);
    abandoned.points.extend(records.map(|[start, kbps, _]| (start, kbps * 1e-3)));
    let mut replaced = line("replaced", Panel::Rate, Style::Marks);
    replaced.points.extend(chunks.records(["replaced_at_s", "bitrate_kbps"]).map(|[at, kbps]| (at, kbps * 1e-3)));
    let further = [at_arrival("audio buffer", "audio_buffer_s"), at_arrival("latency", "latency_s"), abandoned, replaced];
    let usual = [bitrate, speed, buffer, stalls, chunks.window("start_s")];
    usual.into_iter().chain(further.into_iter().filter(|line| !line.points.is_empty())).collect()
}

