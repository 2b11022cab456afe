//! Recognises a token-bucket policer: two lossy spans in a row that deliver at the same rate.

use base::{Bitrate, DataSize, Time};

use crate::congestion::delivery::RateSample;

const SPAN_ROUNDS: std::ops::RangeInclusive<u32> = 4..=16;
/// Of what was delivered.
const LEAST_LOSS: f64 = 50.0 / 256.0;
/// Two rates are the same within an eighth, or within this.
const SAME_RATE: Bitrate = Bitrate::from_kbps(4.0);
/// After this many rounds at the policer's rate, the path is probed again.
const TRUSTED_ROUNDS: u32 = 48;

#[derive(Debug, Clone, Default)]
pub struct PolicerDetector {
    span: Option<Span>,
    last_rate: Option<Bitrate>,
    is_policed: bool,
    rounds: u32,
}

/// It begins and ends with a loss, when the bucket is empty.
#[derive(Debug, Clone)]
struct Span {
    start: Time,
    prior_delivered: u64,
    lost: u64,
}

impl PolicerDetector {
    pub fn rate(&self) -> Option<Bitrate> {
        self.last_rate.filter(|_| self.is_policed)
    }

    /// `lost` bytes were found lost since the last call.
    pub fn update(&mut self, sample: &RateSample, lost: u64, round_started: bool) {
        self.rounds += u32::from(round_started);
        if self.is_policed {
            if self.rounds >= TRUSTED_ROUNDS {
                *self = PolicerDetector::default();
            }
            return;
        }
        let new_span = Span { start: sample.now, prior_delivered: sample.delivered, lost: 0 };
        match &mut self.span {
            None if lost == 0 => return,
            None => (self.span, self.rounds) = (Some(new_span.clone()), round_started.into()),
            Some(span) => span.lost += lost,
        }
        if sample.app_limited || self.rounds > *SPAN_ROUNDS.end() {
            *self = PolicerDetector::default();
        }
        let Some(span) = self.span.as_ref().filter(|_| lost > 0) else { return };
        let delivered = sample.delivered - span.prior_delivered;
        if !SPAN_ROUNDS.contains(&self.rounds) || (span.lost as f64) < LEAST_LOSS * delivered as f64
        {
            return;
        }
        let rate = Bitrate::of(DataSize::from_bytes(delivered), sample.now - span.start);
        let same = self.last_rate.filter(|last| {
            (rate.bps() - last.bps()).abs() <= (last.bps() / 8.0).max(SAME_RATE.bps())
        });
        self.is_policed = same.is_some();
        self.last_rate = Some(same.map_or(rate, |last| (last + rate) * 0.5));
        (self.span, self.rounds) = (Some(new_span), 0);
    }
}
