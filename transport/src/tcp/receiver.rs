//! The receiving half of a connection: reassembly, SACK (RFC 2018 and 2883), the echo of
//! congestion marks (RFC 3168), and when to acknowledge.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use base::{DataSize, Time};
use bytes::{Buf, Bytes};
use emulator::host::Segment;

use super::receive_window::ReceiveWindow;
use super::{CONGESTION_EXPERIENCED, timer};

const LEAST_DELAY: Duration = Duration::from_millis(40);
const MOST_DELAY: Duration = Duration::from_millis(200);
/// How many segments are acknowledged at once at the start, and after a pause.
const QUICK_ACKS: u64 = 16;
/// After this many duplicate ACKs, the next ones wait to be merged.
const PROMPT_DUPLICATES: u32 = 3;
const MERGE_TIME: Duration = Duration::from_millis(1);
const MOST_MERGED: u32 = 44;
/// A smaller segment does not open the window.
const LEAST_DATA: u64 = 128;
const REMEMBERED_BLOCKS: usize = 4;

pub struct Receiver {
    /// The first sequence number that has not come.
    pub next: u64,
    pub window: ReceiveWindow,
    /// The reader sleeps until this much has come.
    pub low_water: u64,
    mss: u64,
    /// Each payload, and whether it is the last of those that came joined.
    readable: VecDeque<(Bytes, bool)>,
    unread: u64,
    /// Segments beyond a gap, and their payload in all.
    early: BTreeMap<u64, Segment>,
    early_bytes: u64,
    /// The latest first.
    blocks: Vec<Range<u64>>,
    duplicate: Option<Range<u64>>,
    has_ended: bool,
    /// The peer's timestamp to echo, and the last of our own that it echoed.
    echo: u32,
    last_echoed: u32,
    has_seen_ecn: bool,
    echoes_congestion: bool,
    acks: Acks,
}

/// What decides when the next ACK goes.
#[derive(Default)]
struct Acks {
    /// What the last one acknowledged.
    sent_for: u64,
    is_owed: bool,
    is_due: bool,
    /// How many segments since then ended a burst or a write.
    pushes: u32,
    quick: u64,
    /// The application answers promptly, so an ACK can wait for its data.
    is_interactive: bool,
    delay: Duration,
    deadline: Option<Time>,
    last_data: Option<Time>,
    duplicates: u32,
    merged: u32,
    merge_deadline: Option<Time>,
}

impl Receiver {
    pub fn new(needed: DataSize, mss: u64) -> Receiver {
        Receiver {
            next: 0,
            window: ReceiveWindow::new(needed, mss),
            mss,
            low_water: 1,
            readable: VecDeque::new(),
            unread: 0,
            early: BTreeMap::new(),
            early_bytes: 0,
            blocks: Vec::new(),
            duplicate: None,
            has_ended: false,
            echo: 0,
            last_echoed: 0,
            has_seen_ecn: false,
            echoes_congestion: false,
            acks: Acks { delay: LEAST_DELAY, ..Acks::default() },
        }
    }

    pub fn on_syn(&mut self, now: Time, syn: &Segment) {
        (self.next, self.acks.sent_for, self.echo) = (syn.end(), syn.end(), syn.timestamp);
        self.window.open(now, self.next);
    }

    pub fn unread(&self) -> u64 {
        self.unread
    }

    /// Whether the peer's FIN has come, and all before it.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Whether a sleeping reader should wake.
    pub fn is_readable(&self) -> bool {
        let is_stuck = self.unread > 0 && self.offered() <= self.mss;
        self.unread >= self.low_water || self.has_ended || is_stuck
    }

    pub fn is_ack_due(&self) -> bool {
        self.acks.is_due
    }

    pub fn demand_ack(&mut self) {
        self.acks.is_due = true;
    }

    pub fn deadline(&self) -> Time {
        self.acks.deadline.unwrap_or(Time::MAX).min(self.acks.merge_deadline.unwrap_or(Time::MAX))
    }

    pub fn on_timer(&mut self, now: Time, rto: Duration) {
        let acks = &mut self.acks;
        acks.is_due |= acks.merge_deadline.take_if(|at| *at <= now).is_some();
        if acks.deadline.take_if(|at| *at <= now).is_some() {
            let was_interactive = std::mem::take(&mut acks.is_interactive);
            acks.delay = if was_interactive { LEAST_DELAY } else { (2 * acks.delay).min(rto) };
            acks.is_due = true;
        }
    }

    /// `length` is that of the run which `segment` begins.
    pub fn note_timestamps(&mut self, now: Time, segment: &Segment, length: u64) {
        let echo = segment.timestamp_echo;
        if std::mem::replace(&mut self.last_echoed, echo) != echo && length >= self.mss {
            let sample = timer::age(now, echo);
            if !sample.is_zero() {
                self.window.on_rtt(sample, self.unread == 0);
            }
        }
        let is_newer = segment.timestamp.wrapping_sub(self.echo) as i32 >= 0;
        if segment.sequence <= self.acks.sent_for && is_newer {
            self.echo = segment.timestamp;
        }
    }

    /// Whether ACKs that are being merged must go before `segment` pushes a block out of them.
    pub fn must_flush_before(&self, segment: &Segment) -> bool {
        let joins =
            |block: &Range<u64>| block.end == segment.sequence || block.start == segment.end();
        self.acks.merged > 0
            && segment.sequence > self.next
            && self.blocks.len() >= 2
            && !self.blocks[..2].iter().any(joins)
    }

    /// Takes in segments that offload has joined into one.
    pub fn on_data(&mut self, now: Time, run: &mut [Segment], rto: Duration) {
        let (first, last) = (&run[0], &run[run.len() - 1]);
        let (span, ecn) = (first.sequence..last.end(), first.ecn);
        let is_pushed = last.has(Segment::PSH) || (last.payload.len() as u64) < self.mss;
        self.acks.is_owed = true;
        if first.has(Segment::CWR) {
            (self.echoes_congestion, self.acks.is_due) = (false, true);
        }
        if span.end <= self.next || span.start >= self.window.edge + u64::from(self.has_fin(run)) {
            self.duplicate = Some(span).filter(|span| span.end <= self.next);
            self.hurry(QUICK_ACKS);
            return self.demand_ack();
        }
        self.note_ecn(ecn);
        let length = span.end - span.start;
        if span.start > self.next {
            self.keep_early(run, span);
        } else {
            self.note_arrival(now, rto);
            (self.acks.pushes, self.acks.duplicates) = (self.acks.pushes + u32::from(is_pushed), 0);
            self.duplicate = Some(span.start..self.next).filter(|again| !again.is_empty());
            self.append(run);
            self.window.on_advance(now, self.next);
            self.close_gap();
        }
        // The sender hears of a wider window at once.
        if length >= LEAST_DATA && self.window.on_data(length, self.held()) {
            self.acks.quick |= 1;
        }
    }

    /// Decides about the ACK for what has come, if no data has carried it.
    pub fn schedule_ack(&mut self, now: Time, srtt: Duration) {
        if !self.acks.is_owed || self.acks.is_due {
            return;
        }
        // A second segment is acknowledged at once, unless the reader is about to open the window.
        let keeps_window = self.unread < self.low_water
            || self.window.available(self.held())
                >= self.window.edge.saturating_sub(self.acks.sent_for);
        let acks = &mut self.acks;
        if (self.next - acks.sent_for > self.mss && keeps_window)
            || (acks.quick > 0 && !acks.is_interactive)
        {
            acks.is_due = true;
        } else if self.early.is_empty() {
            let delay = acks.delay.min(srtt.clamp(LEAST_DELAY, MOST_DELAY));
            acks.is_due = acks.deadline.is_some_and(|at| at <= now + delay / 4);
            acks.deadline.get_or_insert_with(|| timer::expiry(now, delay));
        } else if acks.duplicates < PROMPT_DUPLICATES || acks.merged >= MOST_MERGED {
            (acks.duplicates, acks.is_due) = (acks.duplicates + 1, true);
        } else {
            acks.merged += 1;
            let rtt = self.window.rtt().map_or(srtt, |rtt| rtt.min(srtt));
            acks.merge_deadline.get_or_insert(now + (rtt / 3).min(MERGE_TIME));
        }
    }

    /// Hands `take` up to `most` bytes.
    pub fn read(&mut self, now: Time, most: usize, mut take: impl FnMut(Bytes)) {
        let (mut left, mut copied, gap_span) = (most, 0, self.gap_span());
        while let Some((front, _)) = self.readable.front_mut().filter(|_| left > 0) {
            let (part, ends_run) = match front.remaining() > left {
                true => (front.split_to(left), false),
                false => self.readable.pop_front().unwrap_or_default(),
            };
            left -= part.len();
            copied += part.len() as u64;
            self.unread -= part.len() as u64;
            if ends_run || left == 0 {
                self.window.on_read(now, std::mem::take(&mut copied), self.unread, gap_span);
            }
            take(part);
        }
        if left == most {
            return;
        }
        let acks = &self.acks;
        let has_read_push = self.held() == 0 && acks.pushes > u32::from(acks.is_interactive);
        let available = self.window.available(self.held());
        let has_opened = !self.has_ended && available > 0 && available >= 2 * self.offered();
        self.acks.is_due |= has_opened || has_read_push || self.next - acks.sent_for > self.mss;
    }

    /// Fills in the receiver's fields of a segment that is about to leave.
    pub fn stamp(&mut self, now: Time, segment: &mut Segment) {
        segment.flags |= Segment::ACK | if self.echoes_congestion { Segment::ECE } else { 0 };
        (segment.acknowledged, segment.timestamp_echo) = (self.next, self.echo);
        segment.window = self.window.offer(self.next, self.held());
        if self.window.is_half_full(self.held()) {
            self.acks.quick = 0;
        }
        let acks = &mut self.acks;
        if segment.payload.is_empty() {
            self.duplicate.take().iter().chain(&self.blocks).for_each(|it| segment.add_sack(it));
        } else {
            acks.is_interactive |= acks.last_data.is_some_and(|at| now - at < acks.delay);
            // Data leaves no room for SACK blocks, so they go in an ACK of their own.
            if self.duplicate.is_some() || !self.blocks.is_empty() {
                return;
            }
        }
        if acks.is_owed && acks.quick > 0 {
            acks.quick -= 1;
            acks.delay = if acks.quick == 0 { LEAST_DELAY } else { acks.delay };
        }
        (acks.sent_for, acks.is_owed, acks.is_due, acks.pushes) = (self.next, false, false, 0);
        (acks.deadline, acks.merge_deadline, acks.merged) = (None, None, 0);
    }

    pub fn echo(&self) -> u32 {
        self.echo
    }

    fn has_fin(&self, run: &[Segment]) -> bool {
        run[0].payload.is_empty() && run[0].has(Segment::FIN)
    }

    fn held(&self) -> u64 {
        self.unread + self.early_bytes
    }

    fn offered(&self) -> u64 {
        self.window.edge.saturating_sub(self.next)
    }

    fn gap_span(&self) -> u64 {
        self.early.last_key_value().map_or(0, |(_, last)| last.end() - self.next)
    }

    /// A sender never cuts its segments anew, so each is either all new or all known.
    fn append(&mut self, run: &mut [Segment]) {
        for segment in run {
            if segment.sequence != self.next {
                continue;
            }
            self.next = segment.end();
            self.unread += segment.payload.len() as u64;
            if !segment.payload.is_empty() {
                self.readable.push_back((std::mem::take(&mut segment.payload), false));
            }
            if segment.has(Segment::FIN) {
                (self.has_ended, self.acks.is_interactive) = (true, true);
            }
        }
        if let Some((_, ends_run)) = self.readable.back_mut() {
            *ends_run = true;
        }
    }

    fn close_gap(&mut self) {
        if self.early.is_empty() {
            return;
        }
        while let Some(entry) = self.early.first_entry().filter(|it| *it.key() <= self.next) {
            let segment = entry.remove();
            self.early_bytes -= segment.payload.len() as u64;
            self.append(&mut [segment]);
        }
        self.blocks.retain(|block| block.end > self.next);
        self.acks.is_due |= self.early.is_empty();
    }

    fn keep_early(&mut self, run: &mut [Segment], mut span: Range<u64>) {
        for segment in run {
            if self.early.contains_key(&segment.sequence) {
                let start = self.duplicate.as_ref().map_or(segment.sequence, |it| it.start);
                self.duplicate = Some(start.min(segment.sequence)..segment.end());
                self.acks.is_due = true;
            } else {
                self.early_bytes += segment.payload.len() as u64;
                self.early.insert(segment.sequence, std::mem::take(segment));
            }
        }
        self.blocks.retain(|block| {
            let touches = block.start <= span.end && span.start <= block.end;
            if touches {
                span = span.start.min(block.start)..span.end.max(block.end);
            }
            !touches
        });
        self.blocks.insert(0, span);
        self.blocks.truncate(REMEMBERED_BLOCKS);
        self.window.on_gap(self.gap_span());
    }

    fn note_ecn(&mut self, ecn: u8) {
        // Among ECN-capable packets, one that is not is a retransmission.
        let is_news = match ecn {
            0 => self.has_seen_ecn,
            CONGESTION_EXPERIENCED => !std::mem::replace(&mut self.echoes_congestion, true),
            _ => false,
        };
        self.has_seen_ecn |= ecn != 0;
        if is_news {
            self.hurry(2);
        }
    }

    /// The delay of ACKs follows the gaps between segments.
    fn note_arrival(&mut self, now: Time, rto: Duration) {
        let acks = &mut self.acks;
        match acks.last_data.replace(now).map(|last| now - last) {
            Some(gap) if gap <= LEAST_DELAY / 2 => acks.delay = (acks.delay + LEAST_DELAY) / 2,
            Some(gap) if gap < acks.delay => acks.delay = (acks.delay / 2 + gap).min(rto),
            Some(gap) if gap <= rto => {}
            _ => self.allow_quick(QUICK_ACKS),
        }
    }

    fn hurry(&mut self, acks: u64) {
        self.allow_quick(acks);
        (self.acks.is_interactive, self.acks.delay) = (false, LEAST_DELAY);
    }

    fn allow_quick(&mut self, most: u64) {
        self.acks.quick = self.acks.quick.max((self.offered() / (2 * self.mss)).clamp(2, most));
    }
}
