//! A video session over HTTP.

use traces::{Bitrate, DataSize, Time};

use super::content::Object;
use super::fetcher::Fetcher;
use super::gauge::Gauge;
use super::route::Route;
use super::watch::Watch;
use super::{Flow, Live, LiveVideo, NetError};
use crate::agent::Agent;
use crate::playback::{ChunkRecord, Playback};

/// Plays `playback` until its last chunk arrives, its viewer leaves or the flow is stopped.
/// The records are what [`Playback::summary`] wants.
pub async fn stream(
    flow: Flow<'_>,
    playback: &mut Playback,
    agent: &mut (impl Agent + ?Sized),
    mut observer: impl FnMut(&Live),
) -> Result<Vec<ChunkRecord>, NetError> {
    let host = &flow.ends.client;
    let video = Some(playback.video().clone());
    let mut fetcher = Fetcher::open(&flow, Route::down(&flow), video)?;
    let gauge = fetcher.gauge();
    let mut watch = Watch::new(&flow, playback.leaves_at());
    let mut records = Vec::new();
    let mut bitrate = Bitrate::ZERO;

    while let Some(due) = playback.next_request() {
        let waiting = watch.until(due, |now| observer(&live(&gauge, playback, bitrate, now)));
        if waiting.await.is_none() {
            break;
        }
        let decision = playback.decide(agent)?;
        let request = playback.request(host.now(), decision);
        bitrate = playback.video().ladder()[request.level];
        let object = Object::Chunk { level: request.level, chunk: request.chunk };
        let download = fetcher.fetch(object, request.size);
        match watch.during(download, |now| observer(&live(&gauge, playback, bitrate, now))).await {
            Some(end) => records.push(playback.complete(end?, fetcher.finish_request())),
            None => break,
        }
    }

    let now = host.now();
    if playback.next_request().is_some() {
        let whole: DataSize = records.iter().map(|record| record.size).sum();
        playback.stop(now.min(playback.leaves_at().unwrap_or(now)), gauge.received() - whole);
    }
    observer(&live(&gauge, playback, bitrate, now));
    Ok(records)
}

fn live(gauge: &Gauge, playback: &Playback, bitrate: Bitrate, now: Time) -> Live {
    let (chunks, buffer) = (playback.observation().chunk, playback.buffer().level_at(now));
    let stalled = chunks > 0 && buffer.is_zero();
    Live { video: Some(LiveVideo { chunks, bitrate, buffer, stalled }), ..gauge.live(now) }
}
