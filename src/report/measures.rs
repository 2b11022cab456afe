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

/// Each kind of flow, its heading, and its summary's columns with the headline first.
pub const KINDS: [(&str, &str, &[Measure]); 3] = [
    ("video", "Video", &[QOE, BITRATE, STALL, STARTUP, BUFFER]),
    ("rtc", "Calls", &[GOODPUT, RTT, LOSS, FRAME_DELAY, FREEZE]),
    ("bulk", "Bulk transfers", &[GOODPUT, QUEUE]),
];

/// The measure by which flows of this kind are ranked.
pub fn headline(kind: &str) -> Measure {
    KINDS.iter().find(|(name, ..)| *name == kind).map_or(GOODPUT, |(.., columns)| columns[0])
}

impl Measure {
    pub fn number(self, value: f64) -> String {
        format!("{:.*}", self.decimals, value * self.scale)
    }

    pub fn interval(self, estimate: Estimate) -> Option<String> {
        estimate
            .interval
            .map(|[low, high]| format!("{} to {}", self.number(low), self.number(high)))
    }
}
