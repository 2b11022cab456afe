//! The requests and answers of a call's controller.

use std::time::Duration;

use base::{Bitrate, DataSize, Seed};
use rtc::controller::{Probe, SentPacket};
use rtc::{Controller, ControllerError, Decision, Feedback, RateLimits};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::columns::{Page, Place};
use super::conversation::{Answer, Conversation};
use super::{Channel, VERSION};

const USUAL_INTERVAL: Duration = Duration::from_millis(100);
const EXAMPLE: &str = r#"{"target_kbps": 800}"#;
/// A request as each feedback packet comes.
const FEEDBACK: &str = "feedback";
/// A list of the packets that have left.
const SENT: &str = "sent";
const PROBES: &str =
    r#"a list like [{"id": 1, "kbps": 2000, "bytes": 6000, "packets": 5}], with rates above 0"#;

pub struct OutsideController {
    conversation: Conversation,
    limits: RateLimits,
    seed: Seed,
    interval: Duration,
    sent: Vec<SentPacket>,
}

#[derive(Serialize)]
struct Request<'a> {
    protocol: u32,
    kind: &'static str,
    seed: u32,
    min_kbps: f64,
    max_kbps: f64,
    #[serde(flatten)]
    feedback: &'a Feedback,
    #[serde(skip_serializing_if = "Option::is_none")]
    sent: Option<&'a [SentPacket]>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProbeAnswer {
    #[serde(default)]
    id: u32,
    kbps: f64,
    bytes: Option<f64>,
    packets: Option<u32>,
}

impl OutsideController {
    pub fn new(channel: Box<dyn Channel>, page: Page, limits: RateLimits, seed: Seed) -> Self {
        let conversation = Conversation::new(channel, page, &[FEEDBACK, SENT]);
        OutsideController { conversation, limits, seed, interval: USUAL_INTERVAL, sent: Vec::new() }
    }

    fn request(&self, feedback: &Feedback) -> Value {
        let mut request = json!(Request {
            protocol: VERSION,
            kind: "rtc",
            seed: self.seed.0 as u32,
            min_kbps: self.limits.min.kbps(),
            max_kbps: self.limits.max.kbps(),
            feedback,
            sent: self.conversation.wants(SENT).then_some(&self.sent),
        });
        let reported = feedback.packets.iter().map(|report| &report.sent).enumerate();
        let reported = reported.map(|packet| ("packets", packet));
        for (list, (place, packet)) in
            reported.chain(self.sent.iter().enumerate().map(|it| (SENT, it)))
        {
            if let Some(probe) = packet.probe {
                request[list][place]["probe"] = probe.id.into();
            }
        }
        request
    }
}

impl Controller for OutsideController {
    fn interval(&self) -> Option<Duration> {
        (!self.conversation.wants(FEEDBACK)).then_some(self.interval)
    }

    fn on_sent(&mut self, packet: &SentPacket) {
        if self.conversation.wants(SENT) {
            self.sent.push(*packet);
        }
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        let (request, place) = (self.request(feedback), Place { time: feedback.now, chunk: None });
        self.sent.clear();
        let read = |answer: &mut Answer| {
            self.interval = answer.millis("interval_ms", 1.0..=60_000.0)?.unwrap_or(self.interval);
            Ok((take_decision(answer)?, place))
        };
        self.conversation.ask(&request, EXAMPLE, read).map_err(ControllerError::Failed)
    }
}

fn take_decision(answer: &mut Answer) -> Result<Decision, String> {
    let mut amount = |name| answer.number(name, "a number that is not negative", |it| it >= 0.0);
    let (target, pacing) = (amount("target_kbps")?, amount("pacing_kbps")?);
    let window = amount("window_bytes")?;
    let target = target.ok_or_else(|| answer.lacks("target_kbps", EXAMPLE))?;
    let mut decision = Decision::rate(Bitrate::from_kbps(target));
    decision.pacing = pacing.map(Bitrate::from_kbps);
    decision.window = window.map(|bytes| DataSize::from_bytes(bytes as u64));
    decision.burst = answer.millis("burst_ms", 0.0..=1000.0)?.unwrap_or_default();
    decision.scalable = answer.optional("scalable", "true or false")?.unwrap_or(false);
    decision.feedback_interval = answer.millis("feedback_interval_ms", 5.0..=500.0)?;
    for probe in answer.optional::<Vec<ProbeAnswer>>("probes", PROBES)?.unwrap_or_default() {
        if probe.kbps <= 0.0 {
            return Err(format!("chose a probe at {} kbit/s; probes is {PROBES}", probe.kbps));
        }
        // The defaults are libwebrtc's.
        let rate = Bitrate::from_kbps(probe.kbps);
        let size = probe.bytes.map(|bytes| DataSize::from_bytes(bytes as u64));
        let size = size.unwrap_or(rate.min(Bitrate::MAX).over(Duration::from_millis(15)));
        decision.probes.push(Probe {
            id: probe.id,
            rate,
            size,
            packets: probe.packets.unwrap_or(5),
        });
    }
    Ok(decision)
}
