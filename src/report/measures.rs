//! The result fields that are summarised, and how each is shown.

use super::stats::Estimate;

#[derive(Debug, Clone, Copy)]
pub struct Measure {
    pub field: &'static str,
    /// With its unit.
    pub label: &'static str,
    /// From the field's unit to the label's.
    pub scale: f64,
    pub decimals: usize,
}

/// A kind of flow, and the columns of its tables.
pub struct Kind {
    pub name: &'static str,
    pub heading: &'static str,
    /// For a group's means, with the headline first.
    pub summary: &'static [Measure],
    /// For single rows in a terminal.
    pub brief: &'static [Measure],
}

const fn measure(field: &'static str, label: &'static str, scale: f64, decimals: usize) -> Measure {
    Measure { field, label, scale, decimals }
}

pub const QOE: Measure = measure("qoe", "QoE per chunk", 1.0, 3);
pub const QOE_QUALITY: Measure = measure("qoe_quality", "quality", 1.0, 3);
pub const QOE_STALL: Measure = measure("qoe_stall", "stall penalty", 1.0, 3);
pub const QOE_SWITCH: Measure = measure("qoe_switch", "switching penalty", 1.0, 3);
pub const BITRATE: Measure = measure("bitrate_kbps", "Bitrate, Mbit/s", 1e-3, 3);
pub const STALL: Measure = measure("stall_s", "Stall, s", 1.0, 2);
pub const STALL_RATIO: Measure = measure("stall_ratio", "Time stalled, %", 100.0, 2);
pub const STARTUP: Measure = measure("startup_s", "Start-up, s", 1.0, 2);
pub const BUFFER: Measure = measure("buffer_s", "Buffer, s", 1.0, 1);
pub const SWITCH: Measure = measure("switch_kbps", "Mean switch, Mbit/s", 1e-3, 3);
pub const SSIM: Measure = measure("ssim_db", "SSIM, dB", 1.0, 2);
pub const VMAF: Measure = measure("vmaf", "VMAF, 0 to 100", 1.0, 1);
pub const GOODPUT: Measure = measure("goodput_kbps", "Goodput, Mbit/s", 1e-3, 3);
pub const RTT: Measure = measure("rtt_p95_ms", "p95 RTT, ms", 1.0, 0);
pub const LOSS: Measure = measure("loss", "Loss, %", 100.0, 2);
pub const FRAME_DELAY: Measure = measure("frame_delay_p95_ms", "p95 frame delay, ms", 1.0, 0);
pub const FREEZE: Measure = measure("freeze_s", "Frozen, s", 1.0, 1);
pub const QUEUE: Measure = measure("link_queue_p95_ms", "p95 queue, ms", 1.0, 0);

/// Those that a study keeps of every row.
pub const MEASURES: [Measure; 18] = [
    QOE,
    QOE_QUALITY,
    QOE_STALL,
    QOE_SWITCH,
    BITRATE,
    STALL,
    STALL_RATIO,
    STARTUP,
    BUFFER,
    SWITCH,
    SSIM,
    VMAF,
    GOODPUT,
    RTT,
    LOSS,
    FRAME_DELAY,
    FREEZE,
    QUEUE,
];

pub const KINDS: [Kind; 3] = [
    Kind {
        name: "video",
        heading: "Video",
        summary: &[QOE, BITRATE, STALL, STARTUP, BUFFER],
        brief: &[
            QOE.brief("QoE", 3),
            BITRATE.brief("Mbit/s", 2),
            STALL.brief("stall s", 2),
            BUFFER.brief("buffer s", 1),
            measure("download_s", "fetch s", 1.0, 2),
            QUEUE.brief("queue ms", 0),
            DROPS,
        ],
    },
    Kind {
        name: "rtc",
        heading: "Calls",
        summary: &[GOODPUT, RTT, LOSS, FRAME_DELAY, FREEZE],
        brief: &[
            GOODPUT.brief("Mbit/s", 2),
            measure("link_use", "use %", 100.0, 0),
            RTT.brief("p95 RTT ms", 0),
            LOSS.brief("loss %", 2),
            FREEZE.brief("frozen s", 1),
        ],
    },
    Kind {
        name: "bulk",
        heading: "Bulk transfers",
        summary: &[GOODPUT, QUEUE],
        brief: &[GOODPUT.brief("Mbit/s", 2), QUEUE.brief("queue ms", 0), DROPS],
    },
];
const DROPS: Measure = measure("link_drops", "drops", 1.0, 0);
/// What only a flow beside others has.
pub const SHARING: &[Measure] =
    &[measure("share", "share %", 100.0, 0), measure("jain", "Jain", 1.0, 2)];

/// The measure by which flows of this kind are ranked.
pub fn headline(kind: &str) -> Measure {
    KINDS.iter().find(|it| it.name == kind).map_or(GOODPUT, |it| it.summary[0])
}

impl Measure {
    const fn brief(self, label: &'static str, decimals: usize) -> Measure {
        Measure { label, decimals, ..self }
    }

    pub fn number(self, value: f64) -> String {
        format!("{:.*}", self.decimals, value * self.scale)
    }

    /// A dash where there is no value.
    pub fn shown(self, value: Option<f64>) -> String {
        value.map_or("-".to_owned(), |value| self.number(value))
    }

    pub fn interval(self, estimate: Estimate) -> Option<String> {
        estimate
            .interval
            .map(|[low, high]| format!("{} to {}", self.number(low), self.number(high)))
    }
}
