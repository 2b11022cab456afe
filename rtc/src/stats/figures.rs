//! What is measured of a call. A figure is `None` where there was nothing to measure.

use serde::Serialize;

#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct CallLog {
    pub totals: Figures,
    pub seconds: Vec<Second>,
}

/// One second of a call; the last may be shorter.
pub type Second = Figures;

/// The figures of a whole call, or of one second of it.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// When the second began, on the link's clock. The totals leave it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time_s: Option<f64>,
    /// Media payload that arrived, without headers, padding or copies.
    pub goodput_kbps: f64,
    /// The mean of the controller's target.
    pub target_kbps: f64,
    /// IP bytes that left the sender.
    pub sent_kbps: f64,
    /// IP bytes that reached the receiver.
    pub received_kbps: f64,
    /// What the link could have carried; `None` if it is unlimited.
    pub capacity_kbps: Option<f64>,
    /// `received_kbps` as a share of `capacity_kbps`.
    pub link_use: Option<f64>,
    /// The share of the packets sent that were lost, before any repair. Those still in the link
    /// when the call ends are not lost.
    pub loss: f64,
    pub rtt_p50_ms: Option<f64>,
    pub rtt_p95_ms: Option<f64>,
    pub rtt_p99_ms: Option<f64>,
    pub one_way_p50_ms: Option<f64>,
    pub one_way_p95_ms: Option<f64>,
    pub one_way_p99_ms: Option<f64>,
    /// `one_way_p95_ms` less the call's lowest one-way delay so far.
    pub queue_p95_ms: Option<f64>,
    /// The mean change in one-way delay from each packet to the next.
    pub delay_gradient_ms: Option<f64>,
    /// From capture to display: pacer, network, repair and jitter buffer.
    pub frame_delay_p50_ms: Option<f64>,
    pub frame_delay_p95_ms: Option<f64>,
    pub frame_delay_p99_ms: Option<f64>,
    /// Frames shown a second.
    pub shown_fps: f64,
    /// Gaps between shown frames of over three frame times, and over one plus 150 ms. A wait
    /// of over a second for the first frame is one too.
    pub freezes: u64,
    pub freeze_s: f64,
    pub key_frames: u64,
    pub retransmissions: u64,
    /// The audio's part of `goodput_kbps`, in a call that has audio.
    pub audio_kbps: Option<f64>,
    /// As `loss`, of the audio packets alone. They are never repaired.
    pub audio_loss: Option<f64>,
    /// Over audio packets, from sending to arrival.
    pub audio_delay_p50_ms: Option<f64>,
    pub audio_delay_p95_ms: Option<f64>,
    pub audio_delay_p99_ms: Option<f64>,
    /// The share of the packets that arrived that were marked as congested, in a call with ECN.
    pub ecn_marked: Option<f64>,
}

/// A running call, for display. Rates and loss are over the last half second.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Live {
    /// On the link's clock.
    pub time_s: f64,
    pub target_kbps: f64,
    pub sent_kbps: f64,
    pub goodput_kbps: f64,
    pub loss: f64,
    /// The latest sample of each, while samples come.
    pub rtt_ms: Option<f64>,
    pub one_way_ms: Option<f64>,
    pub frame_delay_ms: Option<f64>,
    /// The mean since the last update.
    pub delay_gradient_ms: Option<f64>,
    pub frozen: bool,
    /// Since the call began.
    pub freezes: u64,
    /// Media payload since the call began.
    pub received_bytes: u64,
}
