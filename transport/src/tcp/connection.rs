//! One end of a connection (RFC 9293): the handshake, the headers and the close.
//!
//! The caller passes the time in, and takes what is to be sent out of [`Connection::output`].

use std::io::ErrorKind;
use std::time::Duration;

use base::Time;
use bytes::Bytes;
use emulator::host::{Segment, TcpTuning};

use super::receive_window::FIRST_WINDOW;
use super::receiver::Receiver;
use super::sender::Sender;
use super::sender::rtt::FIRST_RTO;
use super::{Options, timer};

/// The bytes of the IP and TCP headers, and of the option that every segment has.
const HEADERS: u16 = 40;
const TIMESTAMPS: u16 = 12;
/// A client waits a second after this many SYNs, and then twice as long after each.
const EVEN_SYNS: u32 = 5;
const SYN_RETRIES: u32 = 10;
const SYN_ACK_RETRIES: u32 = 5;
/// How long an end that nobody holds waits for its peer's FIN.
const ORPHAN_LIFE: Duration = Duration::from_secs(60);

pub struct Connection {
    pub output: Vec<Segment>,
    pub sender: Sender,
    pub receiver: Receiver,
    state: State,
    peer_scale: u8,
    /// When the application let go of it.
    abandoned: Option<Time>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Listening,
    Opening(Handshake),
    Established,
    /// With the reason, unless both ends have closed.
    Closed(Option<ErrorKind>),
}

#[derive(Clone, Copy, PartialEq)]
struct Handshake {
    is_client: bool,
    first_sent: Time,
    retries: u32,
    deadline: Time,
}

impl Connection {
    /// It waits for a SYN, unless [`open`](Self::open) is called.
    pub fn new(now: Time, options: &Options, tuning: TcpTuning) -> Connection {
        // This rises at 512 Gbit/s, so an old connection's segments are all below.
        let first = (now.as_nanos() << 6) + 1;
        let mss = u64::from(tuning.mtu - HEADERS - TIMESTAMPS);
        Connection {
            output: Vec::new(),
            sender: Sender::new(first, options, tuning.send_window, mss),
            receiver: Receiver::new(tuning.receive_window, mss),
            state: State::Listening,
            peer_scale: 0,
            abandoned: None,
        }
    }

    pub fn open(&mut self, now: Time) {
        self.sender.uses_ecn = true;
        self.send_syn(
            now,
            Handshake { is_client: true, first_sent: now, retries: 0, deadline: now },
        );
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.state, State::Listening | State::Opening(_))
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed(_))
    }

    pub fn error(&self) -> Option<ErrorKind> {
        if let State::Closed(error) = self.state { error } else { None }
    }

    /// When to call [`on_timer`](Self::on_timer).
    pub fn deadline(&self) -> Time {
        match self.state {
            State::Opening(handshake) => handshake.deadline,
            State::Established => {
                self.sender.deadline().min(self.receiver.deadline()).min(self.orphan_deadline())
            }
            State::Listening | State::Closed(_) => Time::MAX,
        }
    }

    pub fn on_timer(&mut self, now: Time) {
        match self.state {
            _ if self.deadline() > now => {}
            State::Opening(Handshake { is_client, retries, .. })
                if retries >= if is_client { SYN_RETRIES } else { SYN_ACK_RETRIES } =>
            {
                self.state = State::Closed(Some(ErrorKind::TimedOut));
            }
            State::Opening(handshake) => {
                // A SYN may have been dropped for asking for ECN.
                self.sender.uses_ecn &= !handshake.is_client;
                self.send_syn(now, Handshake { retries: handshake.retries + 1, ..handshake });
            }
            _ if self.orphan_deadline() <= now => self.state = State::Closed(None),
            _ => {
                if !self.sending(now, |sender, out| sender.on_timer(now, out)) {
                    self.state = State::Closed(Some(ErrorKind::TimedOut));
                }
                self.receiver.on_timer(now, self.sender.rtt.rto());
                self.acknowledge_if_due(now);
            }
        }
    }

    /// Takes in segments that came together, joining those of one burst as offload would.
    pub fn on_segments(&mut self, now: Time, segments: &mut [Segment]) {
        let joins = |last: &Segment, next: &Segment| {
            next.continues_burst && next.sequence == last.end() && next.ecn == last.ecn
        };
        for run in segments.chunk_by_mut(joins) {
            match self.state {
                State::Closed(_) => {}
                State::Listening => self.answer_syn(now, &run[0]),
                State::Opening(handshake) => self.continue_handshake(now, handshake, run),
                State::Established => self.on_run(now, run),
            }
        }
    }

    pub fn write<'a>(&mut self, now: Time, parts: impl Iterator<Item = &'a [u8]>) -> usize {
        self.sending(now, |sender, out| sender.write(now, parts, out))
    }

    pub fn read(&mut self, now: Time, most: usize, take: impl FnMut(Bytes)) {
        self.receiver.read(now, most, take);
        self.acknowledge_if_due(now);
    }

    /// Nothing more will be written.
    pub fn shut_down(&mut self, now: Time) {
        if self.state == State::Established {
            self.sender.close();
            self.sending(now, |sender, out| sender.transmit(now, out));
        }
    }

    /// Nothing more will be written or read. With `resets`, what is unsent is thrown away.
    pub fn abandon(&mut self, now: Time, resets: bool) {
        self.abandoned = Some(now);
        let has_said_all = self.sender.is_closed() && self.receiver.has_ended();
        match self.state {
            State::Closed(_) => {}
            State::Established if !resets && self.receiver.unread() == 0 => self.shut_down(now),
            State::Established if !has_said_all => self.reset(),
            _ => self.state = State::Closed(None),
        }
    }

    fn orphan_deadline(&self) -> Time {
        self.abandoned.filter(|_| self.sender.has_ended()).map_or(Time::MAX, |at| at + ORPHAN_LIFE)
    }

    fn send_syn(&mut self, now: Time, handshake: Handshake) {
        let Handshake { is_client, retries, .. } = handshake;
        let mut syn = Segment::default();
        (syn.sequence, syn.timestamp) = (self.sender.flight().start - 1, timer::timestamp(now));
        (syn.window, syn.window_scale) = (FIRST_WINDOW as u16, self.receiver.window.scale);
        (syn.acknowledged, syn.timestamp_echo) = (self.receiver.next, self.receiver.echo());
        syn.mss = self.sender.mss as u16 + TIMESTAMPS;
        syn.flags = Segment::SYN
            | match (is_client, self.sender.uses_ecn) {
                (true, true) => Segment::ECE | Segment::CWR,
                (true, false) => 0,
                (false, true) => Segment::ACK | Segment::ECE,
                (false, false) => Segment::ACK,
            };
        self.output.push(syn);
        let doublings = if is_client { (retries + 1).saturating_sub(EVEN_SYNS) } else { retries };
        let deadline = timer::expiry(now, FIRST_RTO * (1 << doublings.min(6)));
        self.state = State::Opening(Handshake { deadline, ..handshake });
    }

    fn answer_syn(&mut self, now: Time, syn: &Segment) {
        self.note_syn(now, syn);
        self.sender.uses_ecn = syn.has(Segment::ECE);
        self.send_syn(
            now,
            Handshake { is_client: false, first_sent: now, retries: 0, deadline: now },
        );
    }

    fn note_syn(&mut self, now: Time, syn: &Segment) {
        self.receiver.on_syn(now, syn);
        self.peer_scale = syn.window_scale;
    }

    fn continue_handshake(&mut self, now: Time, handshake: Handshake, run: &mut [Segment]) {
        let (segment, Handshake { is_client, first_sent, retries, .. }) = (&run[0], handshake);
        let answers =
            segment.has(Segment::ACK) && segment.acknowledged == self.sender.flight().start;
        if segment.has(Segment::RST) {
            if if is_client { answers } else { segment.sequence == self.receiver.next } {
                self.state = State::Closed(Some(ErrorKind::ConnectionRefused));
            }
        } else if !is_client && segment.has(Segment::SYN) {
            self.note_syn(now, segment);
            self.send_syn(
                now,
                Handshake { retries: (retries + 1).min(SYN_ACK_RETRIES), ..handshake },
            );
        } else if !answers {
            // The peer still has an earlier connection between these ports.
            let mut reset = Segment::default();
            (reset.flags, reset.sequence) = (Segment::RST, segment.acknowledged);
            self.output.push(reset);
        } else if is_client == segment.has(Segment::SYN) {
            let rtt = if retries == 0 {
                now - first_sent
            } else {
                timer::age(now, segment.timestamp_echo)
            };
            self.sender.on_established(now, rtt, retries, segment.window.into());
            self.state = State::Established;
            if is_client {
                self.sender.uses_ecn &= segment.has(Segment::ECE);
                self.note_syn(now, segment);
                self.acknowledge(now);
            } else {
                self.on_run(now, run);
            }
        }
    }

    fn on_run(&mut self, now: Time, run: &mut [Segment]) {
        let (first, next) = (&run[0], self.receiver.next);
        if first.has(Segment::RST) {
            if (next - u64::from(self.receiver.has_ended())..=self.receiver.window.edge)
                .contains(&first.sequence)
            {
                self.state = State::Closed(Some(ErrorKind::ConnectionReset));
            }
            return;
        }
        let is_bare = first.end() == first.sequence;
        // A bare segment just below the window is a probe of it.
        if first.has(Segment::SYN)
            || (is_bare && first.sequence + 1 == next && !self.receiver.has_ended())
        {
            return self.acknowledge(now);
        }
        if first.acknowledged > self.sender.flight().end {
            return;
        }
        if self.abandoned.is_some() && !first.payload.is_empty() && first.end() > next {
            return self.reset();
        }
        self.receiver.note_timestamps(now, first, run[run.len() - 1].end() - first.sequence);
        let window = u64::from(first.window) << self.peer_scale;
        self.sending(now, |sender, out| sender.on_ack(now, first, window, out));
        if !is_bare {
            if self.receiver.must_flush_before(first) {
                self.acknowledge(now);
            }
            self.receiver.on_data(now, run, self.sender.rtt.rto());
        }
        self.sending(now, |sender, out| sender.transmit(now, out));
        self.sender.grow_buffer();
        self.receiver.schedule_ack(now, self.sender.rtt.smoothed());
        if self.receiver.has_ended() && self.sender.is_closed() && !is_bare {
            self.receiver.demand_ack();
        }
        self.acknowledge_if_due(now);
        if self.receiver.has_ended() && self.sender.has_ended() {
            self.state = State::Closed(None);
        }
    }

    /// Lets the sender add segments, and completes their headers.
    fn sending<T>(
        &mut self,
        now: Time,
        work: impl FnOnce(&mut Sender, &mut Vec<Segment>) -> T,
    ) -> T {
        let first = self.output.len();
        let result = work(&mut self.sender, &mut self.output);
        for segment in &mut self.output[first..] {
            segment.timestamp = timer::timestamp(now);
            self.receiver.stamp(now, segment);
        }
        result
    }

    fn acknowledge_if_due(&mut self, now: Time) {
        if self.receiver.is_ack_due() && self.state == State::Established {
            self.acknowledge(now);
        }
    }

    fn acknowledge(&mut self, now: Time) {
        let mut ack = Segment::default();
        ack.sequence = self.sender.flight().end;
        self.sending(now, |_, out| out.push(ack));
    }

    fn reset(&mut self) {
        let mut reset = Segment::default();
        (reset.sequence, reset.acknowledged) = (self.sender.flight().end, self.receiver.next);
        reset.flags = Segment::RST | Segment::ACK;
        self.output.push(reset);
        self.state = State::Closed(None);
    }
}
