//! The requests and answers of a video's agent.

use std::time::Duration;

use base::{Seed, Time};
use player::abr::{Agent, AgentError, Decision, Observation, Progress};
use player::video::Metric;
use serde_json::{Value, json};

use super::columns::{Page, Place};
use super::conversation::{Answer, Conversation};
use super::{Channel, VERSION};

/// How many of the chunks to come a request describes.
const LOOKAHEAD: usize = 10;
const EXAMPLE: &str = r#"{"level": 0}"#;
/// Requests while a chunk downloads.
const PROGRESS: &str = "progress";
const USUAL_PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

pub struct OutsideAgent {
    conversation: Conversation,
    seed: Seed,
    progress_interval: Duration,
    /// The buffered chunk that the last answer was about.
    replaced: Option<usize>,
}

impl OutsideAgent {
    pub fn new(channel: Box<dyn Channel>, page: Page, seed: Seed) -> OutsideAgent {
        let conversation = Conversation::new(channel, page, &[PROGRESS]);
        OutsideAgent {
            conversation,
            seed,
            progress_interval: USUAL_PROGRESS_INTERVAL,
            replaced: None,
        }
    }
}

impl Agent for OutsideAgent {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        let request = video_request(observation, self.seed);
        let read = |answer: &mut Answer| {
            let level = take_level(answer, "level", observation.video.levels())?;
            let level = level.ok_or_else(|| answer.lacks("level", EXAMPLE))?;
            let cap = answer.number("max_buffer_s", "above 0", |cap| cap > 0.0)?;
            let max_buffer = cap.map(|cap| Time::from_secs_f64(cap).since_start());
            let interval = answer.millis("progress_ms", 10.0..=60_000.0)?;
            self.progress_interval = interval.unwrap_or(self.progress_interval);
            self.replaced = answer.optional("replace", "the number of a buffered chunk")?;
            let chunk = Some(self.replaced.unwrap_or(observation.chunk));
            Ok((
                Decision { max_buffer, ..Decision::level(level) },
                Place { time: observation.now, chunk },
            ))
        };
        self.conversation.ask(&request, EXAMPLE, read).map_err(AgentError::Failed)
    }

    fn replace(&mut self, _: &Observation, _: Decision) -> Result<Option<usize>, AgentError> {
        Ok(self.replaced.take())
    }

    fn progress_interval(&self) -> Option<Duration> {
        self.conversation.wants(PROGRESS).then_some(self.progress_interval)
    }

    fn progress(
        &mut self,
        observation: &Observation,
        progress: &Progress,
    ) -> Result<Option<usize>, AgentError> {
        if !self.conversation.wants(PROGRESS) {
            return Ok(None);
        }
        let mut request = video_request(observation, self.seed);
        request["kind"] = PROGRESS.into();
        request["download"] = json!({
            "chunk": progress.chunk,
            "level": progress.level,
            "bytes": progress.size.bytes(),
            "received_bytes": progress.received.bytes(),
            "elapsed_s": progress.elapsed.as_secs_f64(),
            "throughput_kbps": progress.throughput().kbps(),
            "is_replacement": progress.is_replacement,
        });
        let place = Place { time: observation.now, chunk: Some(progress.chunk) };
        let read = |answer: &mut Answer| {
            Ok((take_level(answer, "abandon", observation.video.levels())?, place))
        };
        self.conversation.ask(&request, r#"{} or {"abandon": 0}"#, read).map_err(AgentError::Failed)
    }
}

fn take_level(answer: &mut Answer, name: &str, levels: usize) -> Result<Option<usize>, String> {
    match answer.number(name, "a whole number", |level| level.fract() == 0.0)? {
        Some(level) if !(0.0..levels as f64).contains(&level) => {
            Err(format!("chose level {level}, but the video has levels 0 to {}", levels - 1))
        }
        level => Ok(level.map(|level| level as usize)),
    }
}

/// What an agent is asked before a chunk.
pub fn video_request(observation: &Observation, seed: Seed) -> Value {
    let video = observation.video;
    let history = observation.history.iter().map(|download| {
        json!({
            "start_s": download.start.as_secs_f64(),
            "level": download.level,
            "bytes": download.size.bytes(),
            "download_s": download.duration.as_secs_f64(),
            "throughput_kbps": download.throughput().kbps(),
            "stall_s": download.stall.as_secs_f64(),
        })
    });
    let upcoming = (0..observation.remaining().min(LOOKAHEAD)).map(|ahead| {
        let chunk = observation.chunk + ahead;
        json!({
            "bytes": video.sizes(chunk).iter().map(|size| size.bytes()).collect::<Value>(),
            "utility": (0..video.levels()).map(|level| observation.utility(ahead, level)).collect::<Value>(),
            "vmaf": video.quality(Metric::Vmaf, chunk),
            "ssim_db": video.quality(Metric::SsimDb, chunk),
        })
    });
    let transport = observation.transport.map(|stats| {
        json!({
            "cwnd_bytes": stats.cwnd.bytes(),
            "in_flight_bytes": stats.in_flight.bytes(),
            "min_rtt_ms": stats.min_rtt.as_secs_f64() * 1e3,
            "rtt_ms": stats.smoothed_rtt.as_secs_f64() * 1e3,
            "delivery_rate_kbps": stats.delivery_rate.kbps(),
            "retransmissions": stats.retransmissions,
        })
    });
    let buffered =
        observation.buffered.iter().map(|it| json!({ "chunk": it.chunk, "level": it.level }));
    let live = observation.live.map(|live| {
        json!({
            "latency_s": live.latency.as_secs_f64(),
            "target_latency_s": live.target.map(|target| target.as_secs_f64()),
            "speed": live.speed,
            "rtt_ms": live.round_trip.as_secs_f64() * 1e3,
        })
    });
    let qoe = observation.qoe;
    json!({
        "protocol": VERSION,
        "kind": "video",
        "seed": seed.0 as u32,
        "time_s": observation.now.as_secs_f64(),
        "chunk": observation.chunk,
        "chunks": observation.chunks,
        "chunk_s": video.chunk_duration().as_secs_f64(),
        "ladder_kbps": video.ladder().iter().map(|rate| rate.kbps()).collect::<Value>(),
        "buffer_s": observation.buffer.as_secs_f64(),
        "max_buffer_s": observation.max_buffer.as_secs_f64(),
        "last_level": observation.last_level,
        "history": history.collect::<Value>(),
        "upcoming": upcoming.collect::<Value>(),
        "transport": transport,
        "qoe": { "quality": qoe.quality, "stall": qoe.stall, "up": qoe.up, "down": qoe.down },
        "position_s": observation.position.as_secs_f64(),
        "buffered": buffered.collect::<Value>(),
        "audio_buffer_s": observation.audio_buffer.map(|buffer| buffer.as_secs_f64()),
        "live": live,
    })
}
