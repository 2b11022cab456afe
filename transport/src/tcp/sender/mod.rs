//! The sending half of a connection: what goes out, when, and in what bursts.
//!
//! `recovery` has what ACKs and timeouts do to it.

mod buffer;
mod recovery;
pub mod rtt;
mod scoreboard;
#[cfg(test)]
mod undo_tests;

use std::ops::Range;
use std::time::Duration;

use base::{Bitrate, DataSize, Time};
use emulator::host::{Segment, TransportStats};

use self::buffer::SendBuffer;
use self::recovery::Recovery;
use self::rtt::Rtt;
use self::scoreboard::Scoreboard;
use super::{ECN_CAPABLE, Options, timer};
use crate::Cca;
use crate::congestion::{Cubic, INITIAL_PACKETS, Phase, Sampler, Snapshot, TcpBbr, Window};

/// The most that offload sends at once.
const LARGEST_BURST: u64 = 65_536 - 321;
/// A burst waits to grow only if the last was this recent, and an ACK is expected this soon.
const DEFERRAL: Duration = Duration::from_millis(1);

pub struct Sender {
    pub rtt: Rtt,
    pub uses_ecn: bool,
    /// The payload of a full segment.
    pub mss: u64,
    buffer: SendBuffer,
    board: Scoreboard,
    /// The sequence numbers that have been sent and not acknowledged.
    flight: Range<u64>,
    /// The peer's window, which starts where the flight does.
    peer_window: u64,
    widest_peer_window: u64,
    is_closed: bool,
    is_writer_blocked: bool,
    algorithm: Algorithm,
    window: Window,
    usage: Usage,
    slow_start_after_idle: bool,
    sampler: Sampler,
    phase: Phase,
    recovery: Recovery,
    /// Only BBR is paced. For the others this sizes the bursts.
    pace: Bitrate,
    burst_size: u64,
    /// When the next burst may leave, and whether one waits for that.
    release: Time,
    is_held_back: bool,
    last_sent: Time,
    alarm: Option<(Alarm, Time)>,
    /// The next new segment tells the peer that the window was reduced.
    owes_cwr: bool,
    segments_sent: u64,
    retransmissions: u64,
}

enum Algorithm {
    Reno,
    Cubic(Cubic),
    Bbr(Box<TcpBbr>),
}

#[derive(Clone, Copy, PartialEq)]
enum Alarm {
    Timeout,
    TailProbe,
    Reordering,
    /// The peer's window is shut, and the news of its opening may have been lost.
    WindowProbe,
}

/// How much of the window is used, since one that is not must not grow (RFC 2861).
#[derive(Default)]
struct Usage {
    /// Of the flight that ends at this sequence number: whether it filled the window, and its peak.
    until: u64,
    was_full: bool,
    peak: u64,
    /// When the window was last in full use or an ACK advanced, and the peak since it was in use.
    validated: Time,
    peak_since: u64,
}

impl Sender {
    /// `first` is the sequence number after the SYN's.
    pub fn new(first: u64, options: &Options, buffer_limit: DataSize, mss: u64) -> Sender {
        let algorithm = match options.cca() {
            Cca::Reno => Algorithm::Reno,
            Cca::Bbr => Algorithm::Bbr(TcpBbr::new(mss, options.seed.nth(first)).into()),
            _ => Algorithm::Cubic(Cubic::default()),
        };
        Sender {
            rtt: Rtt::default(),
            uses_ecn: false,
            mss,
            buffer: SendBuffer::new(first, buffer_limit),
            board: Scoreboard::default(),
            flight: first..first,
            peer_window: 0,
            widest_peer_window: 0,
            is_closed: false,
            is_writer_blocked: false,
            algorithm,
            window: Window::default(),
            usage: Usage::default(),
            slow_start_after_idle: options.slow_start_after_idle,
            sampler: Sampler::default(),
            phase: Phase::Open,
            recovery: Recovery::default(),
            pace: Bitrate::ZERO,
            burst_size: 1,
            release: Time::ZERO,
            is_held_back: false,
            last_sent: Time::ZERO,
            alarm: None,
            owes_cwr: false,
            segments_sent: 0,
            retransmissions: 0,
        }
    }

    /// The handshake took `rtt`, and `retries` more SYNs than one.
    pub fn on_established(&mut self, now: Time, rtt: Duration, retries: u32, peer_window: u64) {
        self.rtt.update_min(now, rtt);
        self.rtt.update(rtt, self.flight.clone());
        (self.peer_window, self.last_sent, self.usage.validated) = (peer_window, now, now);
        (self.widest_peer_window, self.retransmissions) = (peer_window, retries.into());
        if retries > 1 {
            self.window.size = 1;
        }
        if let Algorithm::Bbr(bbr) = &mut self.algorithm {
            bbr.on_handshake(now, rtt);
        }
        self.update_pace();
    }

    pub fn flight(&self) -> Range<u64> {
        self.flight.clone()
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Whether its FIN has been acknowledged.
    pub fn has_ended(&self) -> bool {
        self.flight.start > self.buffer.end()
    }

    pub fn is_writable(&self) -> bool {
        self.buffer.is_writable(self.board.bursts)
    }

    pub fn stats(&self) -> TransportStats {
        let in_microseconds = |span: Duration| Duration::from_micros(span.as_micros() as u64);
        TransportStats {
            cwnd: DataSize::from_bytes(self.window.size * self.mss),
            in_flight: DataSize::from_bytes(self.board.in_flight() * self.mss),
            min_rtt: in_microseconds(self.rtt.min()),
            smoothed_rtt: in_microseconds(self.rtt.smoothed()),
            delivery_rate: Bitrate::from_bps(self.sampler.delivery_rate().bps().round()),
            retransmissions: self.retransmissions,
        }
    }

    pub fn deadline(&self) -> Time {
        let alarm = self.alarm.map_or(Time::MAX, |(_, at)| at);
        if self.is_held_back { alarm.min(self.release) } else { alarm }
    }

    /// Takes as much of `parts` as the buffer has room for, says how much, and sends what it can.
    pub fn write<'a>(
        &mut self,
        now: Time,
        parts: impl Iterator<Item = &'a [u8]>,
        out: &mut Vec<Segment>,
    ) -> usize {
        let board = &self.board;
        if self.unsent() < self.mss
            && board.in_flight() < self.window.size
            && board.lost <= board.resent
        {
            self.sampler.set_in_flight(board.in_flight() * self.mss);
            self.sampler.mark_app_limited();
        }
        if self.board.outstanding() == 0 && self.validates_window() {
            self.restart_after_idle(now);
        }
        let start = self.buffer.end();
        let block =
            (self.widest_peer_window / 2).clamp(self.mss, LARGEST_BURST) / self.mss * self.mss;
        for mut part in parts {
            while !part.is_empty() {
                let room = self.buffer.room_in_block(block, self.flight.end, self.board.bursts);
                self.is_writer_blocked = room == 0;
                if self.is_writer_blocked {
                    break;
                }
                let (taken, rest) = part.split_at(part.len().min(room as usize));
                self.buffer.bytes.push(crate::zeros::owned(taken));
                part = rest;
                // A block that fills up with nothing before it does not wait to be sent.
                if self.unsent() == block {
                    self.send_bursts(now, true, out);
                }
            }
        }
        self.transmit(now, out);
        (self.buffer.end() - start) as usize
    }

    /// Linux enlarges the buffer only when a writer waits for it and the window is not full.
    pub fn grow_buffer(&mut self) {
        if self.is_writer_blocked && self.board.in_flight() < self.window.size {
            let windows = if matches!(self.algorithm, Algorithm::Bbr(_)) { 3 } else { 2 };
            self.buffer.grow_for(windows * self.window.size);
        }
    }

    /// A FIN follows what has been written.
    pub fn close(&mut self) {
        self.is_closed = true;
    }

    /// Sends what new data the windows and the pacer allow.
    pub fn transmit(&mut self, now: Time, out: &mut Vec<Segment>) {
        if self.has_unsent() {
            self.send_bursts(now, false, out);
        }
    }

    /// With `is_urgent`, the first burst does not wait to grow.
    fn send_bursts(&mut self, now: Time, mut is_urgent: bool, out: &mut Vec<Segment>) {
        let (before, most) = (self.segments_sent, self.burst_size);
        let mut is_window_full = false;
        while self.has_unsent() && !self.must_wait_for_pacer(now) {
            let free = self.window.size.saturating_sub(self.board.in_flight());
            // Two bursts a window at least, so that one loss does not take all.
            let count = free.min((self.window.size / 2).max(1)).min(most).min(self.sendable());
            if count == 0 {
                break;
            }
            if !std::mem::take(&mut is_urgent) && self.should_defer(now, free, most) {
                is_window_full =
                    free < self.peer_room() / self.mss && free * self.mss <= self.unsent();
                break;
            }
            self.send_new(now, count, out);
            self.grow_buffer();
        }
        is_window_full |= self.board.in_flight() >= self.window.size;
        let has_sent = self.segments_sent > before;
        if has_sent || (is_window_full && self.has_unsent()) {
            self.note_usage(now, is_window_full);
        }
        if has_sent {
            self.schedule_tail_probe(now, false);
        } else if self.alarm.is_none() && self.has_unsent() && self.sendable() == 0 {
            self.set_alarm(Alarm::WindowProbe, now, self.rtt.rto());
        }
    }

    /// Sends lost segments again, as the window and the pacer allow.
    fn retransmit(&mut self, now: Time, out: &mut Vec<Segment>) {
        while let Some(first) = self.board.next_lost()
            && !self.must_wait_for_pacer(now)
            && self.board.in_flight() < self.window.size
        {
            let most = (self.window.size - self.board.in_flight()).min(self.burst_size);
            let mut count = 0;
            while count < most && self.board.next_lost() == Some(first + count) {
                self.resend(now, first + count, count > 0, out);
                count += 1;
            }
            self.end_burst(now, count, out);
            let awaits_reordering = matches!(self.alarm, Some((Alarm::Reordering, _)));
            if first == self.board.numbers().start && !awaits_reordering {
                self.set_alarm(Alarm::Timeout, now, self.rtt.rto());
            }
        }
    }

    fn send_new(&mut self, now: Time, count: u64, out: &mut Vec<Segment>) {
        let was_idle = self.board.outstanding() == 0;
        let (snapshot, edge) = (self.begin_segment(now), self.flight.start + self.peer_window);
        for index in 0..count {
            let (start, written) = (self.flight.end, self.buffer.end());
            let end = (start + self.mss).min(written).min(edge.max(start));
            self.flight.end = end + u64::from(self.is_closed && end == written);
            self.board.on_sent(start..self.flight.end, snapshot, index + 1 == count);
            let mut segment = self.segment(start..self.flight.end, index > 0);
            if self.uses_ecn && end > start {
                segment.ecn = ECN_CAPABLE;
                segment.flags |= if std::mem::take(&mut self.owes_cwr) { Segment::CWR } else { 0 };
            }
            out.push(segment);
        }
        self.buffer.on_sent(self.flight.end);
        self.end_burst(now, count, out);
        if was_idle || matches!(self.alarm, Some((Alarm::TailProbe, _))) {
            self.restart_timeout(now);
        }
    }

    fn resend(&mut self, now: Time, number: u64, continues_burst: bool, out: &mut Vec<Segment>) {
        let snapshot = self.begin_segment(now);
        let range = self.board.on_resent(number, snapshot);
        out.push(self.segment(range, continues_burst));
        self.retransmissions += 1;
        self.recovery.on_resent(now);
    }

    fn begin_segment(&mut self, now: Time) -> Snapshot {
        if self.board.in_flight() == 0 {
            match &mut self.algorithm {
                Algorithm::Cubic(cubic) => cubic.on_restart(now, now - self.last_sent),
                Algorithm::Bbr(bbr) if self.sampler.is_app_limited() => {
                    bbr.on_restart(now, &mut self.window);
                    self.update_pace();
                }
                _ => {}
            }
        }
        self.last_sent = now;
        self.sampler.snapshot(now, self.board.outstanding() == 0)
    }

    fn segment(&self, range: Range<u64>, continues_burst: bool) -> Segment {
        let (mut segment, written) = (Segment::default(), self.buffer.end());
        (segment.sequence, segment.continues_burst) = (range.start, continues_burst);
        segment.payload = self.buffer.bytes.get(range.start..range.end.min(written));
        if range.end > written {
            segment.flags = Segment::FIN;
        } else if range.end == written {
            segment.flags = Segment::PSH;
        }
        segment
    }

    /// Accounts for the last `count` segments of `out`.
    fn end_burst(&mut self, now: Time, count: u64, out: &mut [Segment]) {
        let Some(last) = out.last_mut() else { return };
        last.flags |= if count > 1 { Segment::PSH } else { 0 };
        self.segments_sent += count;
        self.recovery.sent += count;
        let unused = now - self.release;
        self.release = self.release.max(now);
        if matches!(self.algorithm, Algorithm::Bbr(_)) && self.segments_sent >= INITIAL_PACKETS {
            let bytes = (count - 1) * self.mss + last.payload.len() as u64;
            let pause = self.pace.time_for(DataSize::from_bytes(bytes));
            self.release += pause - unused.min(pause / 2);
        }
    }

    fn must_wait_for_pacer(&mut self, now: Time) -> bool {
        self.is_held_back = self.release > now;
        self.is_held_back
    }

    /// A burst is a millisecond's worth, and more on a very short path.
    fn set_pace(&mut self, pace: Bitrate) {
        let halvings = (self.rtt.min().as_micros() / 512).min(63);
        let bytes = (pace.bps() / 8192.0) as u64 + (65_536_u64 >> halvings);
        let least =
            if let Algorithm::Bbr(bbr) = &self.algorithm { bbr.least_segments() } else { 2 };
        (self.pace, self.burst_size) = (pace, (bytes.min(LARGEST_BURST) / self.mss).max(least));
    }

    /// Whether to wait for the next ACK, which lets a larger burst go. `free` segments could now.
    fn should_defer(&self, now: Time, free: u64, burst: u64) -> bool {
        let allowed = (free * self.mss).min(self.peer_room());
        let srtt = self.rtt.smoothed();
        allowed < burst * self.mss
            && free.min(self.window.size / 2).min(burst) > 0
            && self.unsent() > self.mss
            && self.buffer.next_block().is_none_or(|start| start > self.flight.end + allowed)
            && !self.is_closed
            && self.phase < Phase::Recovery
            && now - self.release <= DEFERRAL
            && allowed < self.peer_window.min(self.window.size * self.mss) / 3
            && self
                .board
                .head_sent()
                .is_some_and(|sent| sent + srtt - now <= DEFERRAL.min(srtt / 2))
    }

    fn unsent(&self) -> u64 {
        self.buffer.end().saturating_sub(self.flight.end)
    }

    fn has_unsent(&self) -> bool {
        self.flight.end < self.buffer.end() + u64::from(self.is_closed)
    }

    fn peer_room(&self) -> u64 {
        (self.flight.start + self.peer_window).saturating_sub(self.flight.end)
    }

    /// How many new segments there are that fit the peer's window.
    fn sendable(&self) -> u64 {
        match self.unsent() {
            0 => self.has_unsent().into(),
            unsent if unsent <= self.peer_room() => unsent.div_ceil(self.mss),
            _ if self.peer_room() < self.mss => 0,
            // The last of a burst may be cut short by the window.
            _ => self.peer_room().div_ceil(self.mss),
        }
    }

    fn update_pace(&mut self) {
        let pace = if let Algorithm::Bbr(bbr) = &self.algorithm {
            bbr.pacing_rate()
        } else {
            let gain = if self.window.size < self.window.threshold / 2 { 2.0 } else { 1.2 };
            let window = self.window.size.max(self.board.outstanding());
            Bitrate::of(DataSize::from_bytes(window * self.mss), self.rtt.smoothed()) * gain
        };
        self.set_pace(pace);
    }

    fn validates_window(&self) -> bool {
        self.slow_start_after_idle && !matches!(self.algorithm, Algorithm::Bbr(_))
    }

    /// Halves the window for each timeout's worth of silence.
    fn restart_after_idle(&mut self, now: Time) {
        let (idle, rto) = (now - self.last_sent, self.rtt.rto());
        if idle > rto {
            self.window.threshold = self.remembered_threshold();
            let halvings = ((idle.as_nanos() - 1) / rto.as_nanos()).min(63);
            let size = self.window.size;
            self.window.size = (size >> halvings).max(size.min(INITIAL_PACKETS));
            (self.usage.validated, self.usage.peak_since) = (now, 0);
        }
    }

    /// The threshold that lets slow start return to most of the present window.
    fn remembered_threshold(&self) -> u64 {
        let Window { size, threshold, .. } = self.window;
        if self.is_reducing() { threshold } else { threshold.max(size / 2 + size / 4) }
    }

    fn is_reducing(&self) -> bool {
        matches!(self.phase, Phase::Marked | Phase::Recovery)
    }

    fn is_window_in_use(&self) -> bool {
        self.usage.was_full
            || (self.window.is_in_slow_start() && self.window.size < 2 * self.usage.peak)
    }

    fn note_usage(&mut self, now: Time, is_full: bool) {
        let (usage, outstanding) = (&mut self.usage, self.board.outstanding());
        if self.flight.start >= usage.until
            || is_full
            || (!usage.was_full && outstanding > usage.peak)
        {
            (usage.until, usage.was_full, usage.peak) = (self.flight.end, is_full, outstanding);
        }
        if self.is_window_in_use() {
            (self.usage.validated, self.usage.peak_since) = (now, 0);
            return;
        }
        self.usage.peak_since = self.usage.peak_since.max(outstanding);
        if self.validates_window() && now - self.usage.validated >= self.rtt.rto() {
            if self.phase == Phase::Open && !self.is_writer_blocked {
                let used = std::mem::take(&mut self.usage.peak_since).max(INITIAL_PACKETS);
                if used < self.window.size {
                    self.window.threshold = self.remembered_threshold();
                    self.window.size = self.window.size.midpoint(used);
                }
            }
            self.usage.validated = now;
        }
    }

    fn set_alarm(&mut self, alarm: Alarm, now: Time, span: Duration) {
        // The wait for the pacer does not count against the peer.
        self.alarm = Some((alarm, timer::expiry(now, span + (self.release - now))));
    }
}
