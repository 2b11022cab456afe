//! Measures a call from outside: it sees both ends, on the link's clock, as neither end can.

mod delays;
mod figures;
mod freezes;
mod loss;

use std::collections::VecDeque;
use std::time::Duration;

use base::{Bitrate, DataSize, Time};
use emulator::host::Sampling;
use traces::Capacity;

use self::delays::{Delays, Percentiles};
pub use self::figures::{CallLog, Figures, Live, Second};
pub use self::freezes::Freezes;
use self::loss::{Losses, share};
use crate::controller::SentPacket;
use crate::receiver::Arrived;
use crate::sender::PacketKind;
use crate::wire::rtp::Fragment;
use crate::{CallSettings, Ecn};

const LIVE_WINDOW: Duration = Duration::from_millis(500);

#[derive(Debug, Clone)]
pub struct StatsCollector {
    capacity: Option<Capacity>,
    start: Time,
    sampling: Sampling,
    /// The counters that the totals count from, and how many rows came before.
    warm: (Counters, usize),
    target: Bitrate,
    counters: Counters,
    /// The counters as this second began.
    opening: Counters,
    /// The counters at each recent live update.
    recent: VecDeque<Counters>,
    losses: Losses,
    least_one_way: Duration,
    rtt: Delays,
    one_way: Delays,
    frame_delay: Delays,
    audio_delay: Delays,
    has_audio: bool,
    has_ecn: bool,
    freezes: Freezes,
    seconds: Vec<Figures>,
}

impl StatsCollector {
    pub fn new(settings: &CallSettings, capacity: Option<Capacity>, now: Time) -> StatsCollector {
        let counters = Counters { time: now, ..Counters::default() };
        StatsCollector {
            capacity,
            start: now,
            sampling: settings.sampling,
            warm: (counters, 0),
            target: settings.limits().start,
            counters,
            opening: counters,
            recent: VecDeque::from([counters]),
            losses: Losses::new(now, settings.sampling),
            least_one_way: Duration::MAX,
            rtt: Delays::default(),
            one_way: Delays::default(),
            frame_delay: Delays::default(),
            audio_delay: Delays::default(),
            has_audio: settings.audio().is_some(),
            has_ecn: settings.ecn() != Ecn::Off,
            freezes: Freezes::new(settings.fps, now),
            seconds: Vec::new(),
        }
    }

    /// Closes the seconds that have ended. Call it before recording anything at `now`.
    #[inline]
    pub fn advance(&mut self, now: Time) {
        while now >= self.opening.time + self.sampling.interval {
            self.close_second(self.opening.time + self.sampling.interval);
        }
    }

    pub fn target(&mut self, now: Time, target: Bitrate) {
        self.integrate(now);
        self.target = target;
    }

    pub fn sent(&mut self, packet: &SentPacket) {
        self.losses.sent(packet);
        self.counters.sent += packet.size;
    }

    pub fn sent_video(&mut self, packet: &SentPacket, fragment: &Fragment, kind: PacketKind) {
        self.sent(packet);
        self.counters.retransmissions += u64::from(kind == PacketKind::Retransmission);
        self.counters.key_frames +=
            u64::from(kind == PacketKind::Media && fragment.key && fragment.index == 0);
    }

    pub fn arrived(&mut self, now: Time, arrived: Arrived, size: DataSize, is_marked: bool) {
        let Some(delay) = self.losses.arrived(now, arrived.transport_sequence) else { return };
        self.counters.arrivals += 1;
        self.counters.overtaken = self.losses.overtaken();
        self.counters.received += size;
        self.counters.marked += u64::from(is_marked);
        let payload = DataSize::from_bytes(arrived.new_bytes as u64);
        self.counters.payload += payload;
        if arrived.is_audio {
            self.counters.audio += payload;
            self.audio_delay.record(delay);
        }
        self.least_one_way = self.least_one_way.min(delay);
        let before = self.one_way.latest_ms();
        self.one_way.record(delay);
        self.counters.growth_ms += self.one_way.latest_ms().zip(before).map_or(0.0, |(a, b)| a - b);
    }

    pub fn report_sent(&mut self) {
        self.losses.report_sent();
    }

    pub fn report_arrived(&mut self) {
        self.losses.report_arrived();
    }

    /// The link has dropped `total` of the sender's packets so far.
    pub fn link_dropped(&mut self, total: u64) {
        self.losses.link_dropped(total);
    }

    pub fn round_trip(&mut self, rtt: Duration) {
        self.counters.round_trips += 1;
        self.rtt.record(rtt);
    }

    /// A frame is shown `at` a time that may be a little ahead, `delay` after its capture.
    pub fn shown(&mut self, at: Time, delay: Duration) {
        self.counters.frames += 1;
        self.frame_delay.record(delay);
        self.freezes.shown(at);
    }

    pub fn live(&mut self, now: Time) -> Live {
        self.advance(now);
        self.integrate(now);
        while self.recent.get(1).is_some_and(|next| now - next.time >= LIVE_WINDOW) {
            self.recent.pop_front();
        }
        let window = self.counters.since(&self.recent[0], None);
        let latest = self.counters.since(&self.recent[self.recent.len() - 1], None);
        let (earlier, counters) = (self.recent[0], self.counters);
        self.recent.push_back(counters);
        let is_silent = counters.arrivals == earlier.arrivals;
        let is_frozen = self.freezes.current(now).is_some();
        Live {
            time_s: seconds(now),
            target_kbps: self.target.kbps(),
            sent_kbps: window.sent_kbps,
            goodput_kbps: window.goodput_kbps,
            loss: if is_silent {
                f64::from(self.losses.lost_in_tail(now) > 0)
            } else {
                window.loss
            },
            rtt_ms: self.rtt.latest_ms().filter(|_| counters.round_trips > earlier.round_trips),
            one_way_ms: self.one_way.latest_ms().filter(|_| !is_silent),
            frame_delay_ms: self.frame_delay.latest_ms().filter(|_| !is_frozen),
            delay_gradient_ms: latest.delay_gradient_ms,
            frozen: is_frozen,
            freezes: self.freezes.count(now) as u64,
            received_bytes: self.counters.payload.bytes(),
        }
    }

    pub fn finish(mut self, now: Time) -> CallLog {
        self.advance(now);
        let has_last_row = now - self.opening.time >= self.sampling.shortest_row();
        self.close_second(now);
        let ((beginning, first_row), Sampling { interval, .. }) = (self.warm, self.sampling);
        let delays = self.delays().map(|delays| delays.of_call());
        let mut totals = self.figures(&beginning, delays);
        let (loss, by_second) = self.losses.finish(now, first_row);
        (totals.loss, totals.audio_loss) = (loss.all, loss.audio);
        for (second, loss) in self.seconds.iter_mut().zip(by_second) {
            (second.loss, second.audio_loss) = (loss.all, loss.audio);
        }
        for freeze in self.freezes.finish(now) {
            totals.freezes += u64::from(freeze.end > beginning.time);
            totals.freeze_s += (freeze.end - freeze.start.max(beginning.time)).as_secs_f64();
            let first = self.sampling.row_at(freeze.start - self.start);
            self.seconds[first].freezes += 1;
            for index in first..=self.sampling.row_at(freeze.end - self.start) {
                let opens = self.start + interval * index as u32;
                let overlap = freeze.end.min(opens + interval) - freeze.start.max(opens);
                self.seconds[index].freeze_s += overlap.as_secs_f64();
            }
        }
        if !has_last_row {
            self.seconds.pop();
        }
        CallLog { totals, seconds: self.seconds }
    }

    fn integrate(&mut self, now: Time) {
        self.counters.target_bits += self.target.bps() * (now - self.counters.time).as_secs_f64();
        self.counters.time = now;
    }

    fn close_second(&mut self, end: Time) {
        self.integrate(end);
        let delays = self.delays().map(Delays::close_second);
        let time_s = Some(seconds(self.opening.time));
        self.seconds.push(Figures { time_s, ..self.figures(&self.opening, delays) });
        self.losses.open_second();
        self.opening = self.counters;
        if self.warm.0.time < self.sampling.warmup {
            self.warm = (self.counters, self.seconds.len());
            self.delays().into_iter().for_each(Delays::forget_closed);
        }
    }

    fn delays(&mut self) -> [&mut Delays; 4] {
        [&mut self.rtt, &mut self.one_way, &mut self.frame_delay, &mut self.audio_delay]
    }

    fn figures(&self, since: &Counters, [rtt, one_way, frame, audio]: [Percentiles; 4]) -> Figures {
        let mut it = self.counters.since(since, self.capacity.as_ref());
        it.audio_kbps = it.audio_kbps.filter(|_| self.has_audio);
        it.ecn_marked = it.ecn_marked.filter(|_| self.has_ecn);
        [it.audio_delay_p50_ms, it.audio_delay_p95_ms, it.audio_delay_p99_ms] = audio;
        [it.rtt_p50_ms, it.rtt_p95_ms, it.rtt_p99_ms] = rtt;
        [it.one_way_p50_ms, it.one_way_p95_ms, it.one_way_p99_ms] = one_way;
        [it.frame_delay_p50_ms, it.frame_delay_p95_ms, it.frame_delay_p99_ms] = frame;
        let least_ms = self.least_one_way.as_micros() as f64 / 1e3;
        it.queue_p95_ms = it.one_way_p95_ms.map(|p95| p95 - least_ms);
        it
    }
}

fn seconds(time: Time) -> f64 {
    time.as_millis() as f64 / 1e3
}

/// Counts since the call began. Those of a stretch are the difference of two.
#[derive(Debug, Clone, Copy, Default)]
struct Counters {
    time: Time,
    /// The integral of the target.
    target_bits: f64,
    sent: DataSize,
    received: DataSize,
    payload: DataSize,
    audio: DataSize,
    marked: u64,
    arrivals: u64,
    /// The packets sent up to the latest that has arrived.
    overtaken: u64,
    /// The sum of the changes in one-way delay.
    growth_ms: f64,
    round_trips: u64,
    frames: u64,
    key_frames: u64,
    retransmissions: u64,
}

impl Counters {
    /// The rates and counts since `earlier`. The loss is that seen among the arrivals.
    fn since(&self, earlier: &Counters, capacity: Option<&Capacity>) -> Figures {
        let span = self.time - earlier.time;
        let kbps = |now, before| Bitrate::of(now - before, span).kbps();
        let per_second = |count: f64| count / span.max(Duration::from_nanos(1)).as_secs_f64();
        let received_kbps = kbps(self.received, earlier.received);
        let capacity_kbps = capacity.map(|it| it.mean_between(earlier.time, self.time).kbps());
        let arrivals = self.arrivals - earlier.arrivals;
        let overtaken = self.overtaken - earlier.overtaken;
        Figures {
            goodput_kbps: kbps(self.payload, earlier.payload),
            target_kbps: per_second(self.target_bits - earlier.target_bits) / 1e3,
            sent_kbps: kbps(self.sent, earlier.sent),
            received_kbps,
            capacity_kbps,
            link_use: capacity_kbps.filter(|kbps| *kbps > 0.0).map(|kbps| received_kbps / kbps),
            loss: share(overtaken.saturating_sub(arrivals), overtaken),
            delay_gradient_ms: (arrivals > 0)
                .then(|| (self.growth_ms - earlier.growth_ms) / arrivals as f64),
            shown_fps: per_second((self.frames - earlier.frames) as f64),
            key_frames: self.key_frames - earlier.key_frames,
            retransmissions: self.retransmissions - earlier.retransmissions,
            audio_kbps: Some(kbps(self.audio, earlier.audio)),
            ecn_marked: (arrivals > 0).then(|| share(self.marked - earlier.marked, arrivals)),
            ..Figures::default()
        }
    }
}
