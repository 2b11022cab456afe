//! Downloads of zeros that go as fast as their congestion control allows.

use std::ops::RangeInclusive;
use std::time::Duration;

use base::{Bitrate, DataSize, Time};
use rand::RngExt;
use serde::Serialize;

use crate::http::{Client, zeros_path};
use crate::{Error, Flow, Progress, Ticker, TransportSettings};

/// More than any run can move.
const ENDLESS: DataSize = DataSize::from_bytes(1 << 60);

/// The default is one endless download.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct BulkSettings {
    /// Sends over `up` instead of `down`.
    pub upload: bool,
    /// Each transfer's size is drawn evenly from this range.
    pub size: Option<RangeInclusive<DataSize>>,
    /// Repeats the transfer on a new connection, after exponential pauses with this mean.
    pub idle: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq, Default)]
pub struct BulkLog {
    /// The payload that arrived after any warm-up.
    pub received: DataSize,
    /// From the first request, or the warm-up, until the last byte or the stop.
    pub duration: Duration,
    pub seconds: Vec<BulkSecond>,
}

/// A row of a bulk flow's CSV: one interval, usually a second, or at the end a part of one.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct BulkSecond {
    /// When it ended.
    pub time_s: f64,
    pub bytes: u64,
    pub goodput_kbps: f64,
    pub cwnd_bytes: Option<u64>,
    pub rtt_ms: Option<f64>,
    pub retransmissions: Option<u64>,
}

impl BulkSettings {
    /// Whether the flow ends without being stopped.
    pub fn ends_by_itself(&self) -> bool {
        self.size.is_some() && self.idle.is_none()
    }
}

impl BulkLog {
    pub fn goodput(&self) -> Bitrate {
        Bitrate::of(self.received, self.duration)
    }

    /// Takes the rows that begin before `warmup` out of the totals.
    fn leave_out(&mut self, start: Time, warmup: Time) {
        let (mut begins, end) = (start, start + self.duration);
        for row in &self.seconds {
            if begins < warmup {
                self.received = self.received - DataSize::from_bytes(row.bytes);
                begins = Time::from_secs_f64(row.time_s);
            }
        }
        self.duration = end - begins;
    }

    /// Ends a row at `progress`, for a flow that began at `start`.
    fn add_row(&mut self, start: Time, progress: &Progress) {
        let (bytes, span) =
            (progress.received - self.received, progress.time - (start + self.duration));
        self.seconds.push(BulkSecond {
            time_s: progress.time.as_nanos() as f64 / 1e9,
            bytes: bytes.bytes(),
            goodput_kbps: Bitrate::of(bytes, span).bps().round() / 1e3,
            cwnd_bytes: progress.sender.map(|sender| sender.cwnd.bytes()),
            rtt_ms: progress.sender.map(|sender| sender.smoothed_rtt.as_micros() as f64 / 1e3),
            retransmissions: progress.sender.map(|sender| sender.retransmissions),
        });
        (self.received, self.duration) = (progress.received, progress.time - start);
    }
}

/// Transfers data until it has all arrived or the flow is stopped.
pub async fn bulk(
    flow: Flow<'_>,
    settings: &BulkSettings,
    mut observer: impl FnMut(&Progress),
) -> Result<BulkLog, Error> {
    let host = &flow.ends.client;
    let transport = TransportSettings { connection_per_chunk: true, ..flow.transport.clone() };
    let mut client = Client::of_zeros(&flow.over(&transport), settings.upload)?;
    let (counters, start) = (client.counters(), host.now());
    let mut ticker = Ticker::new(&flow, None);
    let mut rng = flow.seed.derive("transfers").rng();
    let mut log = BulkLog::default();
    let mut tick = |now: Time| {
        let progress = counters.progress(now);
        if flow.sampling.row_at(now - start) > flow.sampling.row_at(log.duration) {
            log.add_row(start, &progress);
        }
        observer(&progress);
    };

    loop {
        let size = settings.size.as_ref().map_or(ENDLESS, |range| {
            let (least, most) = (range.start().bytes(), range.end().bytes());
            DataSize::from_bytes(rng.random_range(least..=most.max(least))).min(ENDLESS)
        });
        let download = client.get(zeros_path(size), size);
        let Some(end) = ticker.during(download, &mut tick).await.transpose()? else { break };
        let Some(idle) = settings.idle else { break };
        client.finish_request();
        let pause = idle.as_secs_f64() * rng.sample::<f64, _>(rand_distr::Exp1);
        let next = end + Time::from_secs_f64(pause).since_start();
        let Some(()) = ticker.until(next, &mut tick).await else { break };
    }

    let last = counters.progress(host.now());
    // A sliver of a row would show a wild rate, so it joins the one before it.
    if last.time - (start + log.duration) < flow.sampling.shortest_row()
        && let Some(row) = log.seconds.pop()
    {
        log.received = log.received - DataSize::from_bytes(row.bytes);
        let row_start = log.seconds.last().map_or(start, |row| Time::from_secs_f64(row.time_s));
        log.duration = row_start - start;
    }
    log.add_row(start, &last);
    log.leave_out(start, flow.sampling.warmup);
    observer(&last);
    Ok(log)
}

/// The download time of each of `requests` when its size is asked for at its time, or, if the
/// download before it is still under way then, as soon as that has ended.
pub async fn replay(
    flow: Flow<'_>,
    requests: impl IntoIterator<Item = (Time, DataSize)>,
) -> Result<Vec<Duration>, Error> {
    let mut client = Client::for_replay(&flow)?;
    let mut ticker = Ticker::new(&flow, None);
    let mut downloads = Vec::new();
    for (time, size) in requests {
        let Some(()) = ticker.until(time, drop).await else { break };
        let start = flow.ends.client.now();
        let Some(end) = ticker.during(client.get(zeros_path(size), size), drop).await else {
            break;
        };
        downloads.push(end? - start);
        client.finish_request();
    }
    Ok(downloads)
}
