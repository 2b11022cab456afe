//! When a download is abandoned and a chunk replaced: dash.js's rules, and what an agent may ask.

use std::time::Duration;

use base::{Bitrate, DataSize, Time};

use crate::agent::{AgentError, Observation, Progress};
use crate::video::Video;

/// A browser tells of a download's progress this often, if anything has come.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);
// The defaults of dash.js 5.3.
const LEAST_SAMPLES: usize = 6;
const GRACE: Duration = Duration::from_millis(500);
/// A download is too slow if it would take this many times as long as its chunk plays.
const TOO_SLOW: f64 = 1.8;
/// How long the level may not rise after an abandonment.
const HOLD: Duration = Duration::from_secs(10);
/// How many chunks' time a replacement is given to arrive.
const REPLACEMENT_LEAD: f64 = 1.5;

/// dash.js's `AbandonRequestsRule`. That spares a buffer above its target, where no request is made.
#[derive(Debug, Clone, Default)]
pub struct Abandonment {
    next_look: Option<Time>,
    /// The first sample, which holds the request's latency and is left out of the throughput.
    first: Option<(Time, DataSize)>,
    samples: usize,
    received: DataSize,
    /// The chunk that it last abandoned, and when.
    last: Option<(usize, Time)>,
}

impl Abandonment {
    /// A download of `chunk` starts. No chunk is abandoned twice.
    pub fn begin(&mut self, now: Time, applies: bool, chunk: usize) {
        let applies = applies && self.last.is_none_or(|(last, _)| last != chunk);
        let next_look = applies.then(|| now + SAMPLE_INTERVAL);
        *self = Abandonment { next_look, last: self.last, ..Abandonment::default() };
    }

    pub fn next_look(&self) -> Option<Time> {
        self.next_look
    }

    pub fn holds_down(&self, now: Time) -> bool {
        self.last.is_some_and(|(_, at)| now < at + HOLD)
    }

    /// The level to abandon the download for, if any.
    pub fn look(&mut self, now: Time, progress: &Progress, video: &Video) -> Option<usize> {
        self.next_look = Some(now + SAMPLE_INTERVAL);
        if std::mem::replace(&mut self.received, progress.received) == progress.received {
            return None;
        }
        self.samples += 1;
        let (since, before) = *self.first.get_or_insert((now, progress.received));
        if self.samples < LEAST_SAMPLES || now - since <= GRACE {
            return None;
        }
        let ladder = video.ladder();
        let throughput = Bitrate::of(progress.received - before, now - since);
        let expected_s = progress.size.bits() / throughput.bps();
        let level = ladder.iter().rposition(|rate| *rate <= throughput).unwrap_or(0);
        let instead = progress.size.bits() * ladder[level].bps() / ladder[progress.level].bps();
        let is_worth_it = expected_s >= TOO_SLOW * video.duration_of(progress.chunk).as_secs_f64()
            && (progress.size - progress.received).bits() > instead;
        is_worth_it.then(|| {
            self.last = Some((progress.chunk, now));
            level
        })
    }
}

/// Fast switching: the earliest chunk below `level` that there is time to fetch again.
pub fn fast_switch(observation: &Observation, level: usize) -> Option<usize> {
    let from = observation.position + observation.video.chunk_duration().mul_f64(REPLACEMENT_LEAD);
    let mut chunks = observation.buffered.iter();
    chunks.find(|it| it.position >= from && it.level < level).map(|it| it.chunk)
}

/// A replacement must be a step up, and an abandonment a step down, so neither can go on for ever.
pub fn check_replacement(
    observation: &Observation,
    chunk: usize,
    level: usize,
) -> Result<(), AgentError> {
    let problem = match observation.buffered.iter().find(|it| it.chunk == chunk) {
        Some(old) if old.level < level => return Ok(()),
        Some(old) => format!("at level {level}, but it has level {}; choose a higher", old.level),
        None => "which is not among the buffered chunks that have yet to play".to_owned(),
    };
    Err(AgentError::failed(format!("the agent chose to replace chunk {chunk}, {problem}")))
}

pub fn check_abandonment(progress: &Progress, level: usize) -> Result<(), AgentError> {
    if level < progress.level {
        return Ok(());
    }
    Err(AgentError::failed(format!(
        "the agent abandoned chunk {} at level {} for level {level}; it must choose a lower one",
        progress.chunk, progress.level
    )))
}
