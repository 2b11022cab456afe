//! Prague, the scalable congestion control of L4S.
//!
//! It is DCTCP with pacing. A round with marks cuts the window by half the smoothed share of marked
//! packets, and a loss halves it, as Reno's. A short round trip counts as 25 ms, which is about what
//! a classic flow has beside it in a dual queue.

use std::time::Duration;

use base::Time;

use super::INITIAL_PACKETS;

const VIRTUAL_RTT: Duration = Duration::from_millis(25);
/// The weight of a round in the smoothed share of marks.
const GAIN: f64 = 1.0 / 16.0;
const LEAST_PACKETS: f64 = 2.0;
/// A burst must pass well under a queue's threshold of 1 ms.
const BURST: Duration = Duration::from_micros(250);
/// How late the sender may wake without losing throughput.
const CATCH_UP: Duration = Duration::from_micros(750);

#[derive(Debug, Clone)]
pub struct Prague {
    mtu: f64,
    /// In bytes.
    window: f64,
    slow_start_until: f64,
    /// The smoothed share of marks.
    alpha: f64,
    round: Round,
    /// When a mark and when a loss last cut the window.
    marked_at: Option<Time>,
    lost_at: Option<Time>,
    release: Time,
}

#[derive(Debug, Clone, Default)]
struct Round {
    began: Time,
    packets: u64,
    marks: u64,
}

/// What one ACK newly acknowledges.
#[derive(Debug, Clone, Copy, Default)]
pub struct Acked {
    pub packets: u64,
    pub bytes: u64,
    pub marks: u64,
    /// When the latest of the packets was sent.
    pub sent: Time,
}

impl Prague {
    pub fn new(mtu: u64) -> Prague {
        Prague {
            mtu: mtu as f64,
            window: (INITIAL_PACKETS * mtu) as f64,
            slow_start_until: f64::INFINITY,
            alpha: 1.0,
            round: Round::default(),
            marked_at: None,
            lost_at: None,
            release: Time::ZERO,
        }
    }

    /// Rounded up, since pacing takes care of a fraction of a packet.
    pub fn window(&self) -> u64 {
        ((self.window / self.mtu).ceil() * self.mtu) as u64
    }

    pub fn next_send_time(&self) -> Time {
        self.release - BURST
    }

    /// `rtt` is zero until it is known. `held_back` says that the packet waited for the pacer.
    pub fn on_sent(&mut self, now: Time, bytes: u64, held_back: bool, rtt: Duration) {
        let gain = if self.window < self.slow_start_until / 2.0 { 2.0 } else { 1.0 };
        let earliest =
            if held_back || self.release > now - CATCH_UP { now - CATCH_UP } else { now };
        self.release = self.release.max(earliest) + rtt.mul_f64(bytes as f64 / self.window / gain);
    }

    pub fn on_ack(&mut self, now: Time, acked: Acked, rtt: Duration, is_app_limited: bool) {
        self.update_alpha(now, acked);
        let is_past = |cut: Option<Time>| cut.is_none_or(|cut| has_round_passed(cut, now, acked));
        if acked.marks > 0 && is_past(self.marked_at) && is_past(self.lost_at) {
            self.marked_at = Some(now);
            self.cut_to(self.window * (1.0 - self.alpha / 2.0));
        }
        if is_app_limited || self.lost_at.is_some_and(|lost| acked.sent <= lost) {
            return;
        }
        // It grows in the round after a mark too, for with frequent marks every round is one.
        let unmarked = (acked.bytes as f64 - acked.marks as f64 * self.mtu).max(0.0);
        self.window += if self.window < self.slow_start_until {
            unmarked
        } else {
            rtt.div_duration_f64(VIRTUAL_RTT).min(1.0).powi(2) * self.mtu * unmarked / self.window
        };
    }

    /// A packet that was `sent` then is lost.
    pub fn on_loss(&mut self, now: Time, sent: Time, is_persistent: bool) {
        if self.lost_at.is_none_or(|lost| sent > lost) {
            self.lost_at = Some(now);
            // A cut for marks in the same round is part of the half.
            let is_cut = self.marked_at.is_some_and(|marked| sent <= marked);
            self.cut_to(self.window / if is_cut { 2.0 - self.alpha } else { 2.0 });
        }
        if is_persistent {
            self.window = LEAST_PACKETS * self.mtu;
        }
    }

    fn cut_to(&mut self, window: f64) {
        self.window = window.max(LEAST_PACKETS * self.mtu);
        self.slow_start_until = self.window;
    }

    fn update_alpha(&mut self, now: Time, acked: Acked) {
        // It stays at one until the first mark, which so ends slow start with a full cut.
        if self.marked_at.is_none() {
            self.round.began = now;
            return;
        }
        self.round.packets += acked.packets;
        self.round.marks += acked.marks;
        if has_round_passed(self.round.began, now, acked) {
            let share = self.round.marks as f64 / self.round.packets.max(1) as f64;
            self.alpha += GAIN * (share.min(1.0) - self.alpha);
            self.round = Round { began: now, ..Round::default() };
        }
    }
}

fn has_round_passed(since: Time, now: Time, acked: Acked) -> bool {
    acked.sent > since && now - since >= VIRTUAL_RTT
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The mean packets a second when each packet is marked with the chance `1 / one_in`.
    fn steady_rate(rtt_ms: u64, one_in: u64) -> f64 {
        let (mut prague, rtt) = (Prague::new(1000), Duration::from_millis(rtt_ms));
        let (mut now, mut counted) = (Time::ZERO + rtt, 0);
        for packet in 1.. {
            now += rtt.mul_f64(1000.0 / prague.window);
            let marks = u64::from(packet % one_in == 0);
            prague.on_ack(
                now,
                Acked { packets: 1, bytes: 1000, marks, sent: now - rtt },
                rtt,
                false,
            );
            counted += u32::from(now > Time::from_secs(60));
            if now > Time::from_secs(120) {
                break;
            }
        }
        f64::from(counted) / 60.0
    }

    #[test]
    fn the_rate_is_two_marks_a_round_and_short_round_trips_count_as_25_ms() {
        for (rtt_ms, one_in) in [(5, 20), (25, 20), (50, 20), (50, 100)] {
            let expected = 2.0 * one_in as f64 / (rtt_ms.max(25) as f64 / 1e3);
            let ratio = steady_rate(rtt_ms, one_in) / expected;
            assert!((0.9..1.35).contains(&ratio), "{ratio} at {rtt_ms} ms, one in {one_in}");
        }
    }

    #[test]
    fn the_losses_of_one_round_halve_the_window_once() {
        let (mut prague, at) = (Prague::new(1000), Time::from_millis);
        prague.on_loss(at(50), at(10), false);
        prague.on_loss(at(60), at(20), false);
        assert_eq!(prague.window(), 5000);
        prague.on_loss(at(100), at(55), false);
        assert_eq!(prague.window, 2500.0);
    }
}
