//! `abr = "exec:..."`.

use base::{Seed, Time};
use player::abr::{Agent, AgentError, Decision, Observation};
use player::video::Metric;
use serde::Deserialize;
use serde_json::{Value, json};

use super::PROTOCOL_VERSION;
use super::program::{ExecError, Launch, Program};

/// How many of the chunks to come a request describes.
const LOOKAHEAD: usize = 10;

pub struct ExecAgent {
    program: Program,
    seed: Seed,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Answer {
    level: usize,
    max_buffer_s: Option<f64>,
}

impl ExecAgent {
    pub fn start(launch: Launch, seed: Seed) -> Result<ExecAgent, ExecError> {
        Ok(ExecAgent { program: Program::start(launch)?, seed })
    }

    fn ask(&mut self, observation: &Observation) -> Result<Decision, ExecError> {
        let Answer { level, max_buffer_s } =
            self.program.ask(&request(observation, self.seed), r#"{"level": 0}"#)?;
        let top = observation.video.levels() - 1;
        if level > top {
            let problem = format!("chose level {level}, but the video has levels 0 to {top}");
            return Err(self.program.misbehaved(problem));
        }
        if let Some(cap) = max_buffer_s.filter(|cap| *cap <= 0.0) {
            return Err(self
                .program
                .misbehaved(format!("chose max_buffer_s {cap}; it must be above 0")));
        }
        let max_buffer = max_buffer_s.map(|cap| Time::from_secs_f64(cap).since_start());
        Ok(Decision { max_buffer, ..Decision::level(level) })
    }
}

impl Agent for ExecAgent {
    fn decide(&mut self, observation: &Observation) -> Result<Decision, AgentError> {
        self.ask(observation).map_err(AgentError::failed)
    }
}

fn request(observation: &Observation, seed: Seed) -> Value {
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
    let qoe = observation.qoe;
    json!({
        "protocol": PROTOCOL_VERSION,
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
    })
}
