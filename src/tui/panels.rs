//! Which plots each view has.

use super::feed::Metric;

pub struct View {
    pub name: &'static str,
    /// The view is offered once some cell has reported this.
    pub needs: Option<Metric>,
    pub rows: &'static [&'static [Panel]],
    /// The current values that are listed beside each cell, with their units.
    pub figures: &'static [(Metric, &'static str)],
}

pub struct Panel {
    pub title: &'static str,
    pub metric: Metric,
    /// Drawn in grey behind, for the selected cell.
    pub behind: Option<Metric>,
    /// Marked along the bottom wherever it is not zero.
    pub marks: Option<Metric>,
}

const fn plain(title: &'static str, metric: Metric) -> Panel {
    Panel { title, metric, behind: None, marks: None }
}

const fn against(title: &'static str, metric: Metric, behind: Metric) -> Panel {
    Panel { title, metric, behind: Some(behind), marks: None }
}

const THROUGHPUT: Panel =
    against("Throughput and capacity (grey), Mbit/s", Metric::ThroughputMbps, Metric::CapacityMbps);
const QUEUE: Panel = plain("Queueing delay, ms", Metric::QueueDelayMs);

pub const VIEWS: &[View] = &[
    View {
        name: "video",
        needs: Some(Metric::BufferSeconds),
        rows: &[
            &[THROUGHPUT],
            &[
                plain("Bitrate, Mbit/s", Metric::BitrateMbps),
                Panel {
                    marks: Some(Metric::Stalled),
                    ..plain("Buffer, s (x = stall)", Metric::BufferSeconds)
                },
            ],
            &[QUEUE, plain("Congestion window, kB", Metric::CwndKilobytes)],
        ],
        figures: &[
            (Metric::BitrateMbps, "Mbit/s"),
            (Metric::BufferSeconds, "s buffer"),
            (Metric::QueueDelayMs, "ms queue"),
        ],
    },
    View {
        name: "call",
        needs: Some(Metric::CallTargetMbps),
        rows: &[
            &[THROUGHPUT],
            &[
                against(
                    "Received and target (grey), Mbit/s",
                    Metric::CallReceivedMbps,
                    Metric::CallTargetMbps,
                ),
                plain("Round-trip time, ms", Metric::CallRttMs),
            ],
            &[
                plain("Frame delay, ms", Metric::CallFrameDelayMs),
                plain("Loss, %", Metric::CallLossPercent),
            ],
        ],
        figures: &[
            (Metric::CallReceivedMbps, "Mbit/s"),
            (Metric::CallRttMs, "ms RTT"),
            (Metric::CallLossPercent, "% loss"),
        ],
    },
    View {
        name: "link",
        needs: None,
        rows: &[
            &[THROUGHPUT],
            &[against(
                "Uplink throughput and capacity (grey), Mbit/s",
                Metric::UpThroughputMbps,
                Metric::UpCapacityMbps,
            )],
            &[QUEUE, plain("Uplink queueing delay, ms", Metric::UpQueueDelayMs)],
        ],
        figures: &[
            (Metric::ThroughputMbps, "Mbit/s down"),
            (Metric::UpThroughputMbps, "up"),
            (Metric::QueueDelayMs, "ms queue"),
        ],
    },
];
