//! A synthetic video encoder: it makes frame sizes, not pictures.

use std::time::Duration;

use base::{Bitrate, DataSize, Seed, SeededRng, Time};
use rand_distr::{Distribution, LogNormal};

use crate::CallSettings;
use crate::wire::rtp::{DESCRIPTOR, OVERHEAD};

/// Requests that come faster than this share one key frame.
const KEY_FRAME_SPACING: Duration = Duration::from_millis(300);
/// The rate control makes up for an overshoot over about this long.
const REPAYMENT_SECS: f64 = 0.4;
/// Repairs stop just short of the debt at which frames would be skipped.
const LONGEST_DEBT_SECS: f64 = 0.28;
const SMALLEST_FRAME: f64 = (OVERHEAD + DESCRIPTOR) as f64;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Frame {
    pub captured: Time,
    pub key: bool,
    /// IP bytes, once it is in packets.
    pub size: usize,
}

#[derive(Debug, Clone)]
pub struct Encoder {
    fps: f64,
    start: Time,
    captures: u64,
    next_capture: Time,
    /// The share of the way to the target that the rate moves with each frame.
    agility: f64,
    rate: Option<Bitrate>,
    /// What was spent beyond the rate, in frames, so that it shrinks when the rate falls.
    debt: f64,
    variation: LogNormal<f64>,
    rng: SeededRng,
    key_frame_size: f64,
    key_frame_interval: Option<Duration>,
    key_frame_wanted: bool,
    last_key_frame: Option<Time>,
}

impl Encoder {
    pub fn new(settings: &CallSettings, seed: Seed, now: Time) -> Encoder {
        Encoder {
            fps: settings.fps,
            start: now,
            captures: 0,
            next_capture: now,
            agility: 1.0 - (-1.0 / (settings.fps * settings.encoder_lag.as_secs_f64())).exp(),
            rate: None,
            debt: 0.0,
            variation: LogNormal::from_mean_cv(1.0, settings.frame_variation)
                .expect("the variation is a fraction"),
            rng: seed.rng(),
            key_frame_size: settings.key_frame_size,
            key_frame_interval: settings.key_frame_interval,
            key_frame_wanted: false,
            last_key_frame: None,
        }
    }

    pub fn next_capture(&self) -> Time {
        self.next_capture
    }

    pub fn request_key_frame(&mut self) {
        self.key_frame_wanted = true;
    }

    /// Takes the cost of a repair out of the coming frames, unless they are spoken for.
    pub fn try_charge(&mut self, size: DataSize) -> bool {
        let affordable = self.debt < self.fps * LONGEST_DEBT_SECS;
        if affordable && let Some(rate) = self.rate {
            self.debt += size.bits() * self.fps / rate.bps();
        }
        affordable
    }

    /// Takes the next picture, and encodes it unless told to `skip` or too far over budget.
    pub fn capture(&mut self, target: Bitrate, skip: bool) -> Option<Frame> {
        let captured = self.next_capture;
        self.captures += 1;
        self.next_capture = self.start + Duration::from_secs_f64(self.captures as f64 / self.fps);

        let rate =
            self.rate.map_or(target, |rate| rate * (1.0 - self.agility) + target * self.agility);
        self.rate = Some(rate);
        let budget = rate.bps() / 8.0 / self.fps;
        let repayment = self.debt / (self.fps * REPAYMENT_SECS).max(1.0);
        let affordable = budget * (1.0 - repayment);
        let variation = self.variation.sample(&mut self.rng);
        if skip || self.debt >= 1.0 && affordable < (budget / 4.0).max(SMALLEST_FRAME) {
            // What a skipped frame saves pays off debt, but is not kept for a burst.
            self.debt = (self.debt - 1.0).max(self.debt.min(0.0));
            return None;
        }
        let key = self.is_key_frame_due(captured);
        if key {
            self.key_frame_wanted = false;
            self.last_key_frame = Some(captured);
        }
        let planned = if key { budget * self.key_frame_size } else { affordable };
        let size = (planned * variation).max(SMALLEST_FRAME).round();
        self.debt += size / budget - 1.0;
        Some(Frame { captured, key, size: size as usize })
    }

    fn is_key_frame_due(&self, now: Time) -> bool {
        self.last_key_frame.is_none_or(|last| {
            // Capture times are rounded, so an interval of whole frames may fall just short.
            let age = now - last + Duration::from_micros(1);
            self.key_frame_wanted && age >= KEY_FRAME_SPACING
                || self.key_frame_interval.is_some_and(|interval| age >= interval)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoder(settings: &[(&str, &str)]) -> Encoder {
        Encoder::new(&CallSettings::of(settings), Seed(1), Time::ZERO)
    }

    fn record(encoder: &mut Encoder, kbps: f64, captures: usize) -> Vec<Frame> {
        (0..captures).filter_map(|_| encoder.capture(Bitrate::from_kbps(kbps), false)).collect()
    }

    #[test]
    fn the_mean_rate_is_the_target_even_below_one_packet_a_frame() {
        for kbps in [10.0, 50.0, 2500.0] {
            let frames = record(&mut encoder(&[("key_frame_interval", "2s")]), kbps, 1800);
            let sent = frames.iter().map(|frame| frame.size).sum::<usize>() as f64 * 8e-3 / 60.0;
            assert!((sent / kbps - 1.0).abs() < 0.02, "{sent} for {kbps}");
        }
    }

    #[test]
    fn sizes_vary_and_key_frames_are_large_and_regular() {
        let frames = record(&mut encoder(&[("key_frame_interval", "2s")]), 1200.0, 600);
        let keys: Vec<_> = (0..frames.len()).filter(|index| frames[*index].key).collect();
        assert_eq!(keys, (0..600).step_by(60).collect::<Vec<_>>());
        assert!(keys.iter().all(|index| frames[*index].size > 12_000));
        let others = || frames.iter().filter(|frame| !frame.key).map(|frame| frame.size);
        assert!(others().min().unwrap() < 3500 && others().max().unwrap() > 6500);
    }

    #[test]
    fn the_rate_lags_behind_the_target() {
        let mut encoder = encoder(&[("frame_variation", "0"), ("key_frame_size", "1")]);
        record(&mut encoder, 240.0, 30);
        let frames = record(&mut encoder, 480.0, 30);
        // One time constant, three frames, covers 63 % of the step from 1000 to 2000 bytes.
        assert!(frames[2].size.abs_diff(1632) <= 1, "{frames:?}");
        assert!(frames[29].size.abs_diff(2000) <= 1);
    }

    #[test]
    fn a_request_brings_one_key_frame_but_not_too_soon() {
        let mut encoder = encoder(&[]);
        record(&mut encoder, 1000.0, 1);
        encoder.request_key_frame();
        let frames = record(&mut encoder, 1000.0, 60);
        let keys: Vec<_> = frames.iter().filter(|frame| frame.key).collect();
        assert_eq!(keys.len(), 1);
        assert_eq!(keys[0].captured, Time::from_millis(300));
    }
}
