//! What is known about a chunk once it has arrived.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use traces::{Bitrate, DataSize, Time};
use transport::TransportStats;

/// One downloaded chunk. It is stored flat, with units in the names, as a row of a video's CSV.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
#[serde(into = "Row", from = "Row")]
pub struct ChunkRecord {
    pub chunk: usize,
    /// When it was requested.
    pub start: Time,
    pub level: usize,
    /// The level's nominal rate.
    pub bitrate: Bitrate,
    pub size: DataSize,
    /// From the request to the last byte.
    pub download: Duration,
    /// How long the picture stood still for it. For the first chunk, that is the start-up.
    pub stall: Duration,
    /// The pause before the next request, for the cap or for a live chunk to appear.
    pub wait: Duration,
    /// The buffer after this chunk and the wait.
    pub buffer: Duration,
    /// The cap that the wait obeyed.
    pub max_buffer: Duration,
    /// Its share of the QoE.
    pub reward: f64,
    pub vmaf: Option<f64>,
    pub ssim_db: Option<f64>,
    /// The sender's state when the chunk had arrived, which the next decision sees.
    pub transport: Option<TransportStats>,
}

impl ChunkRecord {
    /// When the last byte arrived.
    #[inline]
    pub fn end(&self) -> Time {
        self.start + self.download
    }

    #[inline]
    pub fn throughput(&self) -> Bitrate {
        Bitrate::of(self.size, self.download)
    }
}

#[derive(Serialize, Deserialize)]
struct Row {
    chunk: usize,
    start_s: f64,
    level: usize,
    bytes: u64,
    download_s: f64,
    stall_s: f64,
    buffer_s: f64,
    wait_s: f64,
    max_buffer_s: f64,
    bitrate_kbps: f64,
    reward: f64,
    vmaf: Option<f64>,
    ssim_db: Option<f64>,
    cwnd_bytes: Option<u64>,
    in_flight_bytes: Option<u64>,
    min_rtt_ms: Option<f64>,
    rtt_ms: Option<f64>,
    delivery_rate_kbps: Option<f64>,
    retransmissions: Option<u64>,
}

impl From<ChunkRecord> for Row {
    fn from(record: ChunkRecord) -> Row {
        // Dividing whole nanoseconds gives the shortest decimals.
        let nanos = |span: Duration| (Time::ZERO + span).as_nanos() as f64;
        let seconds = |span: Duration| nanos(span) / 1e9;
        let millis = |span: Duration| nanos(span) / 1e6;
        let stats = record.transport;
        Row {
            chunk: record.chunk,
            start_s: seconds(record.start.since_start()),
            level: record.level,
            bytes: record.size.bytes(),
            download_s: seconds(record.download),
            stall_s: seconds(record.stall),
            buffer_s: seconds(record.buffer),
            wait_s: seconds(record.wait),
            max_buffer_s: seconds(record.max_buffer),
            bitrate_kbps: record.bitrate.kbps(),
            reward: record.reward,
            vmaf: record.vmaf,
            ssim_db: record.ssim_db,
            cwnd_bytes: stats.map(|stats| stats.cwnd.bytes()),
            in_flight_bytes: stats.map(|stats| stats.in_flight.bytes()),
            min_rtt_ms: stats.map(|stats| millis(stats.min_rtt)),
            rtt_ms: stats.map(|stats| millis(stats.smoothed_rtt)),
            delivery_rate_kbps: stats.map(|stats| stats.delivery_rate.bps().round() / 1e3),
            retransmissions: stats.map(|stats| stats.retransmissions),
        }
    }
}

impl From<Row> for ChunkRecord {
    fn from(row: Row) -> ChunkRecord {
        let span = |seconds| Time::from_secs_f64(seconds).since_start();
        let transport = row.cwnd_bytes.map(|cwnd| TransportStats {
            cwnd: DataSize::from_bytes(cwnd),
            in_flight: DataSize::from_bytes(row.in_flight_bytes.unwrap_or_default()),
            min_rtt: span(row.min_rtt_ms.unwrap_or_default() / 1e3),
            smoothed_rtt: span(row.rtt_ms.unwrap_or_default() / 1e3),
            delivery_rate: Bitrate::from_kbps(row.delivery_rate_kbps.unwrap_or_default()),
            retransmissions: row.retransmissions.unwrap_or_default(),
        });
        ChunkRecord {
            chunk: row.chunk,
            start: Time::from_secs_f64(row.start_s),
            level: row.level,
            bitrate: Bitrate::from_kbps(row.bitrate_kbps),
            size: DataSize::from_bytes(row.bytes),
            download: span(row.download_s),
            stall: span(row.stall_s),
            wait: span(row.wait_s),
            buffer: span(row.buffer_s),
            max_buffer: span(row.max_buffer_s),
            reward: row.reward,
            vmaf: row.vmaf,
            ssim_db: row.ssim_db,
            transport,
        }
    }
}
