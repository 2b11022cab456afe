//! What a controller is told. Serialised, each name ends in its unit.

use std::time::Duration;

use base::{Bitrate, DataSize, Time};
use serde::{Serialize, Serializer};

use super::Probe;

/// What the sender has learned since the last decision.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Feedback {
    /// The sender's clock.
    #[serde(rename = "time_s", serialize_with = "seconds")]
    pub now: Time,
    /// The time since the last decision.
    #[serde(rename = "interval_ms", serialize_with = "millis")]
    pub interval: Duration,
    /// The last decision's target, within the call's limits.
    #[serde(rename = "target_kbps", serialize_with = "kbps")]
    pub target: Bitrate,
    /// What left during the interval.
    #[serde(rename = "sending_kbps", serialize_with = "kbps")]
    pub sending_rate: Bitrate,
    /// What was reported received, over the interval.
    #[serde(rename = "receiving_kbps", serialize_with = "kbps")]
    pub receiving_rate: Bitrate,
    /// The mean round trip of the latest packets reported, if there have been any.
    #[serde(rename = "rtt_ms", serialize_with = "optional_millis")]
    pub rtt: Option<Duration>,
    /// The mean change in one-way delay from each packet to the next: above zero while a queue grows.
    pub delay_gradient_ms: f64,
    /// The share of the reported packets that were lost.
    pub loss: f64,
    /// The share of those that arrived that were marked as congested, in a call with `ecn`.
    pub ecn_marked: f64,
    /// Sent and not yet reported.
    #[serde(rename = "in_flight_bytes", serialize_with = "bytes")]
    pub in_flight: DataSize,
    /// The age of the oldest packet in flight. In an outage only this and `in_flight` change.
    #[serde(rename = "unanswered_ms", serialize_with = "millis")]
    pub unanswered: Duration,
    /// Encoded and waiting in the pacer.
    #[serde(rename = "pacer_bytes", serialize_with = "bytes")]
    pub pacer_queue: DataSize,
    /// The packets reported, each once. Those whose feedback was lost never appear.
    pub packets: Vec<PacketReport>,
    /// The RTCP receiver report, if one came.
    pub report: Option<ReceiverReport>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SentPacket {
    /// The transport-wide sequence number, which does not wrap here.
    pub sequence: u64,
    /// By the sender's clock.
    #[serde(rename = "sent_s", serialize_with = "seconds")]
    pub time: Time,
    /// IP bytes.
    #[serde(rename = "bytes", serialize_with = "bytes")]
    pub size: DataSize,
    /// The bytes in flight once it had left.
    #[serde(skip)]
    pub in_flight: DataSize,
    #[serde(skip)]
    pub probe: Option<Probe>,
    /// Whether it is of the audio stream.
    pub audio: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PacketReport {
    #[serde(flatten)]
    pub sent: SentPacket,
    /// By the receiver's clock, which has another origin and may drift. `None` if it was lost.
    #[serde(rename = "received_s", serialize_with = "optional_seconds")]
    pub received: Option<Time>,
    /// Its round trip, less the time that the receiver held the report back.
    #[serde(rename = "rtt_ms", serialize_with = "optional_millis")]
    pub rtt: Option<Duration>,
    /// Whether it arrived with ECN's mark of congestion.
    pub marked: bool,
}

/// The media stream since the previous report (RFC 3550, section 6.4).
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ReceiverReport {
    pub expected: u64,
    pub lost: u64,
    #[serde(rename = "jitter_ms", serialize_with = "millis")]
    pub jitter: Duration,
    #[serde(rename = "rtt_ms", serialize_with = "optional_millis")]
    pub rtt: Option<Duration>,
}

fn seconds<S: Serializer>(time: &Time, out: S) -> Result<S::Ok, S::Error> {
    optional_seconds(&Some(*time), out)
}

fn optional_seconds<S: Serializer>(time: &Option<Time>, out: S) -> Result<S::Ok, S::Error> {
    time.map(|time| time.as_nanos() as f64 / 1e9).serialize(out)
}

fn millis<S: Serializer>(span: &Duration, out: S) -> Result<S::Ok, S::Error> {
    optional_millis(&Some(*span), out)
}

fn optional_millis<S: Serializer>(span: &Option<Duration>, out: S) -> Result<S::Ok, S::Error> {
    span.map(|span| span.as_nanos() as f64 / 1e6).serialize(out)
}

fn kbps<S: Serializer>(rate: &Bitrate, out: S) -> Result<S::Ok, S::Error> {
    rate.kbps().serialize(out)
}

fn bytes<S: Serializer>(size: &DataSize, out: S) -> Result<S::Ok, S::Error> {
    size.bytes().serialize(out)
}
