//! What ACKs and timers do to a sender: growth, proportional rate reduction (RFC 6937), tail loss
//! probes (RFC 8985), timeouts with F-RTO (RFC 5682), and undoing a reduction that was a mistake
//! (RFC 3522 and 3708).

use std::ops::Range;
use std::time::Duration;

use base::Time;
use emulator::host::Segment;

use super::rtt::LEAST_MARGIN;
use super::scoreboard::{Delivered, USUAL_REORDERING};
use super::{Alarm, Algorithm, Sender};
use crate::congestion::Phase;
use crate::tcp::timer;

/// What a timer adds, so as not to ring just before the ACK.
const TIMER_SLACK: Duration = Duration::from_millis(2);
/// A connection gives up when its timeouts have gone unanswered for this long.
const PATIENCE: Duration = Duration::from_millis(924_600);
/// For how many recoveries a wider allowance for reordering is kept.
const ALLOWANCE_LIFETIME: u32 = 16;

#[derive(Default)]
pub struct Recovery {
    /// The episode ends when this sequence number is acknowledged.
    until: u64,
    /// The window when it began, and the segments delivered and sent since.
    prior_window: u64,
    delivered: u64,
    pub sent: u64,
    undo: Option<Undo>,
    /// The timestamp of the episode's first retransmission.
    first_resent: Option<u32>,
    /// When timeouts began to go unanswered.
    silent_since: Option<Time>,
    /// The last timeout may yet prove needless.
    doubts_timeout: bool,
    /// Where the flight ended after a tail probe, and whether that was a retransmission.
    probe: Option<(u64, bool)>,
    /// Quarters of the least RTT that reordering is allowed beyond the first, the recoveries for
    /// which they stay, and the sequence number before which no more are added.
    extra_allowance: u32,
    allowance_life: u32,
    allowance_round: u64,
}

/// What it takes to go back to before a reduction.
struct Undo {
    /// Where the flight began.
    from: u64,
    /// `None` if the network has said that it is congested.
    threshold: Option<u64>,
    /// Retransmissions that the peer has not reported as duplicates, once there is any.
    unexplained: Option<u64>,
}

/// What one ACK says.
struct Ack {
    news: Delivered,
    has_advanced: bool,
    is_duplicate: bool,
    echoes_congestion: bool,
    echo: u32,
}

/// What an ACK lets the sender do about its losses.
#[derive(PartialEq)]
enum Repair {
    Nothing,
    Retransmit,
    /// New data first, whose ACK will tell whether the timeout was needless.
    ProbeWithNewData,
}

impl Recovery {
    pub fn on_resent(&mut self, now: Time) {
        self.first_resent.get_or_insert(timer::timestamp(now));
        if let Some(undo) = &mut self.undo {
            *undo.unexplained.get_or_insert(0) += 1;
        }
    }

    fn were_all_duplicates(&self) -> bool {
        self.undo.as_ref().is_some_and(|undo| undo.unexplained == Some(0))
    }

    /// Whether the ACK is for a segment that was sent before any retransmission.
    fn was_only_late(&self, ack: &Ack) -> bool {
        self.undo.is_some()
            && self.first_resent.is_none_or(|first| (ack.echo.wrapping_sub(first) as i32) < 0)
    }
}

impl Sender {
    /// `window` is the segment's, scaled. It acknowledges nothing that has not been sent.
    pub fn on_ack(&mut self, now: Time, segment: &Segment, window: u64, out: &mut Vec<Segment>) {
        if segment.acknowledged < self.flight.start {
            return;
        }
        let has_advanced = segment.acknowledged > self.flight.start;
        let is_update = std::mem::replace(&mut self.peer_window, window) != window;
        self.widest_peer_window = self.widest_peer_window.max(window);
        if self.board.outstanding() == 0 {
            self.recovery.silent_since = None;
            self.alarm.take_if(|_| window >= self.mss);
            self.note_duplicate(segment);
            return;
        }
        let (prior_flight, prior_losses) = (self.board.in_flight(), self.board.losses);
        self.flight.start = segment.acknowledged;
        self.buffer.bytes.release(segment.acknowledged);
        let duplicate = self.note_duplicate(segment);
        let blocks = segment.sacks().skip(duplicate.iter().len());
        let ack = Ack {
            news: self.board.acknowledge(now, segment.acknowledged, blocks, self.rtt.min()),
            has_advanced,
            is_duplicate: !has_advanced && !is_update && segment.payload.is_empty(),
            echoes_congestion: self.uses_ecn && segment.has(Segment::ECE),
            echo: segment.timestamp_echo,
        };
        if has_advanced {
            (self.recovery.silent_since, self.usage.validated) = (None, now);
        }
        let rtt = self.measure_rtt(now, &ack);
        self.settle_probe(&ack, duplicate.as_ref());
        let (mut repair, mut wait) = (Repair::Nothing, None);
        let is_alarming = ack.news.has_sacked || ack.echoes_congestion || duplicate.is_some();
        if self.phase != Phase::Open || is_alarming || ack.is_duplicate {
            repair = self.advance_phase(now, &ack, &mut wait);
        }
        match wait {
            Some(wait) => self.set_alarm(Alarm::Reordering, now, wait + TIMER_SLACK),
            None if has_advanced && !self.schedule_tail_probe(now, true) => {
                self.restart_timeout(now)
            }
            None => {}
        }
        self.move_window(now, &ack, rtt, [prior_flight, self.board.losses - prior_losses]);
        if repair == Repair::ProbeWithNewData {
            self.transmit(now, out);
            self.recovery.doubts_timeout = self.flight.end > self.recovery.until;
        }
        if repair == Repair::Retransmit
            || (repair != Repair::Nothing && !self.recovery.doubts_timeout)
        {
            self.retransmit(now, out);
        }
    }

    /// Returns whether the connection lives on.
    pub fn on_timer(&mut self, now: Time, out: &mut Vec<Segment>) -> bool {
        if self.is_held_back && self.release <= now {
            self.is_held_back = false;
            self.retransmit(now, out);
            self.transmit(now, out);
        }
        let Some((alarm, _)) = self.alarm.filter(|(_, at)| *at <= now) else { return true };
        match alarm {
            Alarm::TailProbe => self.probe_tail(now, out),
            Alarm::Reordering => self.end_wait_for_reordering(now, out),
            _ if self.recovery.silent_since.is_some_and(|since| now - since > PATIENCE) => {
                return false;
            }
            Alarm::Timeout => self.time_out(now, out),
            Alarm::WindowProbe => {
                let mut probe = Segment::default();
                probe.sequence = self.flight.start - 1;
                out.push(probe);
                self.recovery.silent_since.get_or_insert(now);
                self.rtt.back_off();
                self.set_alarm(Alarm::WindowProbe, now, self.rtt.rto());
            }
        }
        true
    }

    /// The block that says that the peer got something twice (RFC 2883), if there is one.
    fn note_duplicate(&mut self, segment: &Segment) -> Option<Range<u64>> {
        let mut blocks = segment.sacks();
        let (first, second) = (blocks.next()?, blocks.next());
        let is_inside = second.is_some_and(|it| it.start <= first.start && first.end <= it.end);
        if first.start >= segment.acknowledged && !is_inside {
            return None;
        }
        let recovery = &mut self.recovery;
        if let Some(Undo { from, unexplained: Some(left), .. }) = &mut recovery.undo
            && first.end > *from
        {
            *left = left.saturating_sub((first.end - first.start).div_ceil(self.mss));
        }
        let is_probe = recovery.probe.is_some_and(|(end, _)| end == first.end);
        if self.retransmissions > 0 && !is_probe && self.flight.start >= recovery.allowance_round {
            recovery.extra_allowance = (recovery.extra_allowance + 1).min(254);
            (recovery.allowance_life, recovery.allowance_round) =
                (ALLOWANCE_LIFETIME, self.flight.end);
        }
        Some(first)
    }

    /// The timeout goes by the oldest segment that is acknowledged, and congestion control by the
    /// newest, whose RTT this returns.
    fn measure_rtt(&mut self, now: Time, ack: &Ack) -> Option<Duration> {
        let cumulative = ack.news.cumulative.filter(|_| !ack.news.is_ambiguous);
        let echoed = || ack.has_advanced.then(|| timer::age(now, ack.echo));
        let oldest =
            cumulative.or(ack.news.selective).map(|(sent, _)| now - sent).or_else(echoed)?;
        let newest = ack.news.selective.or(cumulative).map_or(oldest, |(_, sent)| now - sent);
        self.rtt.update_min(now, newest);
        self.rtt.update(oldest, self.flight());
        if let Algorithm::Cubic(cubic) = &mut self.algorithm {
            cubic.on_rtt(now, newest, self.flight.clone(), self.pace, &mut self.window);
        }
        Some(newest)
    }

    /// `counts` are the segments in flight before the ACK, and those that it showed lost.
    fn move_window(&mut self, now: Time, ack: &Ack, rtt: Option<Duration>, counts: [u64; 2]) {
        let (acked, lost) = (ack.news.segments, counts[1]);
        let Some((_, then)) = ack.news.latest else { return };
        self.sampler.set_in_flight(self.board.in_flight() * self.mss);
        let sample = self.sampler.sample_since(now, then, acked * self.mss, self.rtt.min());
        let is_reordering = self.board.reordering > Some(USUAL_REORDERING);
        let may_grow = (ack.has_advanced || is_reordering) && self.is_window_in_use();
        let (is_reducing, window) = (self.is_reducing(), &mut self.window);
        match &mut self.algorithm {
            Algorithm::Bbr(bbr) => {
                bbr.on_ack(&sample, rtt, counts, self.release - now, window);
                bbr.set_window(&sample, lost, self.phase, &mut self.sampler, window);
            }
            _ if is_reducing => self.reduce_in_proportion(acked, ack.has_advanced && lost == 0),
            _ if !may_grow => {}
            algorithm => match (window.slow_start(acked), algorithm) {
                (0, _) => {}
                (left, Algorithm::Cubic(cubic)) => cubic.grow(now, left, window),
                (left, _) => window.increase(left, window.size),
            },
        }
        self.update_pace();
    }

    /// `is_going_well` allows one segment more than was delivered, while below the threshold.
    fn reduce_in_proportion(&mut self, delivered: u64, is_going_well: bool) {
        let (recovery, flight, target) =
            (&mut self.recovery, self.board.in_flight(), self.window.threshold);
        recovery.delivered += delivered;
        let allowed = if flight > target {
            (target * recovery.delivered)
                .div_ceil(recovery.prior_window)
                .saturating_sub(recovery.sent)
        } else {
            let owed = recovery.delivered.saturating_sub(recovery.sent).max(delivered);
            (owed + u64::from(is_going_well)).min(target - flight)
        };
        self.window.size = (flight + allowed.max((recovery.sent == 0).into())).max(1);
    }

    /// `wait` becomes how long a segment that has been overtaken may still take.
    fn advance_phase(&mut self, now: Time, ack: &Ack, wait: &mut Option<Duration>) -> Repair {
        if let Some(undo) = self.recovery.undo.as_mut().filter(|_| ack.echoes_congestion) {
            undo.threshold = None;
        }
        self.end_episode_if_over(ack);
        let (was_in, mut repair) = (self.phase, Repair::Nothing);
        match was_in {
            Phase::Recovery if ack.has_advanced && self.recovery.was_only_late(ack) => {
                self.board.reordering = self.board.reordering.max(Some(USUAL_REORDERING));
                if self.board.resent > 0 {
                    return repair;
                }
                self.undo(true);
                self.reopen();
            }
            Phase::Loss => repair = self.follow_timeout(ack),
            Phase::Marked => {}
            _ if self.recovery.were_all_duplicates() => {
                self.undo(false);
                self.reopen();
            }
            _ => {}
        }
        let resent = self.board.resent;
        if ack.news.segments > 0 {
            *wait = self.detect_losses(now);
        }
        match self.phase {
            Phase::Recovery => {}
            Phase::Loss if self.board.resent == resent => return repair,
            _ if self.board.lost > 0 => self.enter_recovery(ack.echoes_congestion),
            _ => {
                if ack.echoes_congestion && self.phase < Phase::Marked {
                    self.recovery.undo = None;
                    self.begin_reduction();
                    self.phase = Phase::Marked;
                } else if self.phase != Phase::Marked {
                    self.reopen();
                }
                return repair;
            }
        }
        Repair::Retransmit
    }

    fn end_episode_if_over(&mut self, ack: &Ack) {
        let is_reduced = match self.phase {
            Phase::Open => return self.recovery.first_resent = None,
            // One segment more must arrive, which tells the peer to stop its echo.
            Phase::Marked if self.flight.start > self.recovery.until => true,
            Phase::Recovery if self.flight.start >= self.recovery.until => !self.end_recovery(ack),
            _ => return,
        };
        self.phase = Phase::Open;
        if is_reduced {
            self.end_reduction();
        }
    }

    /// Returns whether it was undone.
    fn end_recovery(&mut self, ack: &Ack) -> bool {
        let was_needless = self.recovery.were_all_duplicates() || self.recovery.was_only_late(ack);
        if was_needless {
            self.undo(false);
        } else if self.recovery.allowance_life > 1 {
            self.recovery.allowance_life -= 1;
        } else {
            self.recovery.extra_allowance = 0;
        }
        self.phase = Phase::Open;
        was_needless
    }

    fn follow_timeout(&mut self, ack: &Ack) -> Repair {
        let recovery = &mut self.recovery;
        let is_over = self.flight.start >= recovery.until;
        let got_original = ack.news.first_original.is_some_and(|end| end <= recovery.until);
        if (ack.has_advanced && (recovery.were_all_duplicates() || recovery.was_only_late(ack)))
            || (recovery.doubts_timeout && got_original)
        {
            self.undo(true);
            (self.phase, self.recovery.silent_since) = (Phase::Open, None);
            return Repair::Nothing;
        }
        if recovery.doubts_timeout && self.flight.end > recovery.until {
            recovery.doubts_timeout = !ack.news.has_sacked && !ack.is_duplicate;
        } else if recovery.doubts_timeout && ack.has_advanced && !is_over {
            return Repair::ProbeWithNewData;
        }
        if is_over {
            self.end_recovery(ack);
            return Repair::Nothing;
        }
        Repair::Retransmit
    }

    fn reopen(&mut self) {
        let has_retransmitted = self.board.has_retransmitted();
        self.recovery.first_resent.take_if(|_| !has_retransmitted);
        let is_tidy = self.board.sacked + self.board.lost == 0 && !has_retransmitted;
        self.phase = if is_tidy { Phase::Open } else { Phase::Disorder };
    }

    fn detect_losses(&mut self, now: Time) -> Option<Duration> {
        let is_sure = self.phase >= Phase::Recovery || self.board.sacked >= USUAL_REORDERING;
        let allowance = if is_sure && self.board.reordering.is_none() {
            Duration::ZERO
        } else {
            (self.rtt.min() / 4 * (1 + self.recovery.extra_allowance)).min(self.rtt.smoothed())
        };
        self.counting_losses(|sender| sender.board.detect_losses(now, allowance))
    }

    fn counting_losses<T>(&mut self, mark: impl FnOnce(&mut Sender) -> T) -> T {
        let (before, result) = (self.board.losses, mark(self));
        if let Algorithm::Bbr(bbr) = &mut self.algorithm {
            bbr.on_lost(self.board.losses - before);
        }
        result
    }

    fn enter_recovery(&mut self, is_marked: bool) {
        self.recovery.first_resent.take_if(|_| !self.board.has_retransmitted());
        self.prepare_undo(!is_marked && !self.is_reducing());
        if !self.is_reducing() {
            self.begin_reduction();
        }
        self.phase = Phase::Recovery;
    }

    fn prepare_undo(&mut self, restores_window: bool) {
        let probes = self.recovery.probe.is_some_and(|(_, was_resent)| was_resent);
        self.recovery.undo = Some(Undo {
            from: self.flight.start,
            threshold: restores_window.then(|| self.remembered_threshold()),
            unexplained: Some(self.board.resent + u64::from(probes)).filter(|count| *count > 0),
        });
    }

    fn begin_reduction(&mut self) {
        let (recovery, window) = (&mut self.recovery, &mut self.window);
        (recovery.until, recovery.probe) = (self.flight.end, None);
        (recovery.prior_window, recovery.delivered, recovery.sent) = (window.size, 0, 0);
        (window.credit, self.owes_cwr) = (0, true);
        match &mut self.algorithm {
            Algorithm::Reno => window.threshold = (window.size / 2).max(2),
            Algorithm::Cubic(cubic) => window.threshold = cubic.reduce(window.size),
            Algorithm::Bbr(bbr) => bbr.on_congestion(window),
        }
    }

    fn end_reduction(&mut self) {
        if !matches!(self.algorithm, Algorithm::Bbr(_)) {
            self.window.size = self.window.threshold;
        }
    }

    fn undo(&mut self, unmarks_losses: bool) {
        if unmarks_losses {
            self.board.unmark_losses();
        }
        let Some(threshold) = self.recovery.undo.take().and_then(|undo| undo.threshold) else {
            return;
        };
        match &mut self.algorithm {
            Algorithm::Bbr(bbr) => bbr.on_undo(),
            _ => self.window.size = self.window.size.max(self.recovery.prior_window),
        }
        if threshold > self.window.threshold {
            (self.window.threshold, self.owes_cwr) = (threshold, false);
        }
    }

    fn end_wait_for_reordering(&mut self, now: Time, out: &mut Vec<Segment>) {
        let losses = self.board.losses;
        self.detect_losses(now);
        if self.board.losses > losses {
            if self.phase != Phase::Recovery {
                self.enter_recovery(false);
                if !matches!(self.algorithm, Algorithm::Bbr(_)) {
                    self.reduce_in_proportion(1, false);
                }
            }
            self.retransmit(now, out);
        }
        self.restart_timeout(now);
    }

    fn time_out(&mut self, now: Time, out: &mut Vec<Segment>) {
        let is_repeat = self.recovery.silent_since.is_some();
        self.recovery.silent_since.get_or_insert(now);
        self.counting_losses(|sender| sender.board.mark_overdue(now));
        let is_new_episode = self.phase <= Phase::Disorder
            || self.flight.start >= self.recovery.until
            || (self.phase == Phase::Loss && !is_repeat);
        if is_new_episode {
            self.recovery.first_resent.take_if(|_| !self.board.has_retransmitted());
            self.prepare_undo(true);
            self.begin_reduction();
        }
        match &mut self.algorithm {
            Algorithm::Reno => {}
            Algorithm::Cubic(cubic) => cubic.on_timeout(now, self.flight.end),
            Algorithm::Bbr(bbr) => bbr.on_timeout(now),
        }
        (self.window.size, self.window.credit) = (self.board.in_flight() + 1, 0);
        self.recovery.doubts_timeout = self.phase < Phase::Recovery || is_repeat;
        (self.recovery.until, self.recovery.probe) = (self.flight.end, None);
        (self.phase, self.owes_cwr) = (Phase::Loss, true);
        self.resend(now, self.board.numbers().start, false, out);
        self.end_burst(now, 1, out);
        self.rtt.back_off();
        self.set_alarm(Alarm::Timeout, now, self.rtt.rto());
    }

    /// Sets the timeout anew. One that a shorter alarm stood in for counts from the first segment.
    pub(super) fn restart_timeout(&mut self, now: Time) {
        let span = match self.alarm.take() {
            _ if self.board.outstanding() == 0 => return,
            Some((Alarm::TailProbe | Alarm::Reordering, _)) => self.until_timeout(now),
            _ => self.rtt.rto(),
        };
        self.set_alarm(Alarm::Timeout, now, span);
    }

    fn until_timeout(&self, now: Time) -> Duration {
        self.board.head_sent().unwrap_or(now) + self.rtt.rto() - now
    }

    /// Returns whether a probe takes the place of the timeout.
    pub(super) fn schedule_tail_probe(&mut self, now: Time, has_advanced: bool) -> bool {
        // A lone segment's ACK may be delayed.
        let slack = match self.board.outstanding() {
            _ if !matches!(self.phase, Phase::Open | Phase::Marked) => return false,
            0 => return false,
            1 => LEAST_MARGIN,
            _ => TIMER_SLACK,
        };
        let timeout = if has_advanced { self.rtt.rto() } else { self.until_timeout(now) };
        let span = 2 * self.rtt.smoothed() + slack;
        self.set_alarm(
            Alarm::TailProbe,
            now,
            if timeout.is_zero() { span } else { span.min(timeout) },
        );
        true
    }

    fn probe_tail(&mut self, now: Time, out: &mut Vec<Segment>) {
        if self.recovery.probe.is_none() {
            let must_resend = self.sendable() == 0 || self.release > now;
            if must_resend {
                self.resend(now, self.board.numbers().end - 1, false, out);
                self.end_burst(now, 1, out);
            } else {
                self.send_new(now, 1, out);
            }
            self.recovery.probe = Some((self.flight.end, must_resend));
        }
        self.set_alarm(Alarm::Timeout, now, self.rtt.rto());
    }

    /// A probe that was a retransmission and arrived only once has repaired a loss.
    fn settle_probe(&mut self, ack: &Ack, duplicate: Option<&Range<u64>>) {
        let Some((end, was_resent)) = self.recovery.probe.filter(|it| self.flight.start >= it.0)
        else {
            return;
        };
        if !was_resent || duplicate.is_some_and(|block| block.end == end) {
            self.recovery.probe = None;
        } else if self.flight.start > end {
            self.begin_reduction();
            self.end_reduction();
            self.reopen();
        } else if ack.is_duplicate && !ack.news.has_sacked {
            self.recovery.probe = None;
        }
    }
}
