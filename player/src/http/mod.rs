//! A video session over HTTP.

mod driver;

use std::fs::File;
use std::io;
use std::time::Duration;

use base::{Bitrate, DataSize, Time};
pub use driver::play;
use transport::http::{Body, Client, Counters};
use transport::{Flow, Progress, Ticker, TransportStats};

use crate::agent::{Agent, AgentError};
use crate::playback::{ChunkRecord, Playback};
use crate::video::{Media, Video};

/// A session's state, which its observer is given ten times a second and once at the end.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Live {
    pub time: Time,
    /// The payload that has arrived so far.
    pub received: DataSize,
    pub sender: Option<TransportStats>,
    /// `None` for a flow that is no video.
    pub video: Option<LiveVideo>,
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct LiveVideo {
    /// How many chunks have arrived.
    pub chunks: usize,
    /// The nominal rate of the latest chunk requested.
    pub bitrate: Bitrate,
    pub buffer: Duration,
    /// Playback has begun and the buffer is empty.
    pub stalled: bool,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StreamError {
    #[error(transparent)]
    Transport(#[from] transport::Error),
    #[error(transparent)]
    Agent(#[from] AgentError),
}

impl From<&Progress> for Live {
    fn from(&Progress { time, received, sender, .. }: &Progress) -> Live {
        Live { time, received, sender, video: None }
    }
}

/// Steps `playback` until its last chunk arrives, its viewer leaves or the flow is stopped. [`play`]
/// does that for any session. The records are what [`Playback::summary`] wants.
pub async fn stream(
    flow: Flow<'_>,
    playback: &mut Playback,
    agent: &mut (impl Agent + ?Sized),
    mut observer: impl FnMut(&Live),
) -> Result<Vec<ChunkRecord>, StreamError> {
    let host = &flow.ends.client;
    let video = playback.video().clone();
    let mut client = Client::open(&flow, move |path| {
        segment_at("video", &video, path).map(|(chunk, level)| body_of(&video, chunk, level))
    })?;
    let counters = client.counters();
    let mut ticker = Ticker::new(&flow, playback.leaves_at());
    let mut records = Vec::new();
    let mut bitrate = Bitrate::ZERO;

    while let Some(due) = playback.next_request() {
        let waiting = ticker.until(due, |now| observer(&live(&counters, playback, bitrate, now)));
        if waiting.await.is_none() {
            break;
        }
        let decision = playback.decide(agent)?;
        let request = playback.request(host.now(), decision);
        bitrate = playback.video().ladder()[request.level];
        let path = path_of("video", request.chunk, request.level);
        let download = client.get(path, request.size);
        match ticker
            .during(download, |now| observer(&live(&counters, playback, bitrate, now)))
            .await
        {
            Some(end) => records.push(playback.complete(end?, client.finish_request())),
            None => break,
        }
    }

    let now = host.now();
    if playback.next_request().is_some() {
        let whole: DataSize = records.iter().map(|record| record.size).sum();
        playback.stop(now.min(playback.leaves_at().unwrap_or(now)), counters.received() - whole);
    }
    observer(&live(&counters, playback, bitrate, now));
    Ok(records)
}

fn live(counters: &Counters, playback: &Playback, bitrate: Bitrate, now: Time) -> Live {
    let (chunks, buffer) = (playback.observation().chunk, playback.buffer().level_at(now));
    let stalled = chunks > 0 && buffer.is_zero();
    Live {
        video: Some(LiveVideo { chunks, bitrate, buffer, stalled }),
        ..Live::from(&counters.progress(now))
    }
}

fn path_of(folder: &str, chunk: usize, level: usize) -> String {
    format!("/{folder}/{level}/{chunk}")
}

/// The chunk and the level that `path` names.
fn segment_at(folder: &str, video: &Video, path: &str) -> Option<(usize, usize)> {
    let name = path.strip_prefix('/')?.strip_prefix(folder)?.strip_prefix('/')?;
    let (level, chunk) = name.split_once('/')?;
    Some((chunk.parse().ok()?, level.parse().ok().filter(|level| *level < video.levels())?))
}

/// A chunk is its real media where the video has any, and otherwise zeros.
fn body_of(video: &Video, chunk: usize, level: usize) -> io::Result<Body> {
    let size = video.size(chunk, level);
    video.media(chunk, level).map_or(Ok(Body::zeros(size)), |media| {
        read(media, size).map_err(|cause| {
            io::Error::other(format!("cannot read {}: {cause}", media.path.display()))
        })
    })
}

fn read(media: &Media, size: DataSize) -> io::Result<Body> {
    let file = File::open(&media.path)?;
    if file.metadata()?.len() < media.offset + size.bytes() {
        return Err(io::Error::other("it has become shorter since the video was opened"));
    }
    Ok(Body::part_of(file, media.offset, size))
}
