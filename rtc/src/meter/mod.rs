//! Measures a call from outside: it sees both ends, on the link's clock, as neither end can.

mod delays;
mod freezes;
mod loss;
mod tally;

use std::collections::VecDeque;
use std::time::Duration;

use traces::{Bitrate, Capacity, DataSize, Time};

use self::delays::{Delays, Percentiles};
use self::freezes::Freezes;
use self::loss::Losses;
use self::tally::Tally;
use crate::controller::SentPacket;
use crate::receiver::Arrived;
use crate::sender::Purpose;
use crate::wire::rtp::Fragment;
use crate::{CallLog, CallSettings, Figures, Live};

const SECOND: Duration = Duration::from_secs(1);
const LIVE_WINDOW: Duration = Duration::from_millis(500);
/// A last, partial second shorter than this would only be noise, and gets no row.
const SHORTEST_ROW: Duration = Duration::from_millis(100);

#[derive(Debug, Clone)]
pub struct Meter {
    capacity: Option<Capacity>,
    start: Time,
    target: Bitrate,
    tally: Tally,
    /// The tally as this second began.
    opening: Tally,
    /// The tally at each recent live update.
    recent: VecDeque<Tally>,
    losses: Losses,
    least_one_way: Duration,
    rtt: Delays,
    one_way: Delays,
    frame_delay: Delays,
    freezes: Freezes,
    seconds: Vec<Figures>,
}

impl Meter {
    pub fn new(settings: &CallSettings, capacity: Option<Capacity>, now: Time) -> Meter {
        let tally = Tally { time: now, ..Tally::default() };
        Meter {
            capacity,
            start: now,
            target: settings.limits().start,
            tally,
            opening: tally,
            recent: VecDeque::from([tally]),
            losses: Losses::new(now),
            least_one_way: Duration::MAX,
            rtt: Delays::default(),
            one_way: Delays::default(),
            frame_delay: Delays::default(),
            freezes: Freezes::new(settings.fps, now),
            seconds: Vec::new(),
        }
    }

    /// Closes the seconds that have ended. Call it before recording anything at `now`.
    #[inline]
    pub fn advance(&mut self, now: Time) {
        while now >= self.opening.time + SECOND {
            self.close_second(self.opening.time + SECOND);
        }
    }

    pub fn target(&mut self, now: Time, target: Bitrate) {
        self.integrate(now);
        self.target = target;
    }

    pub fn sent(&mut self, packet: &SentPacket, fragment: &Fragment, purpose: Purpose) {
        self.losses.sent(packet);
        self.tally.sent += packet.size;
        self.tally.retransmissions += u64::from(purpose == Purpose::Repair);
        self.tally.key_frames +=
            u64::from(purpose == Purpose::Media && fragment.key && fragment.index == 0);
    }

    pub fn arrived(&mut self, now: Time, arrived: Arrived, size: DataSize) {
        let Some(delay) = self.losses.arrived(now, arrived.transport_sequence) else { return };
        self.tally.arrivals += 1;
        self.tally.overtaken = self.losses.overtaken();
        self.tally.received += size;
        self.tally.payload += DataSize::from_bytes(arrived.new_bytes as u64);
        self.least_one_way = self.least_one_way.min(delay);
        let before = self.one_way.latest_ms();
        self.one_way.record(delay);
        self.tally.growth_ms += self.one_way.latest_ms().zip(before).map_or(0.0, |(a, b)| a - b);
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
        self.tally.round_trips += 1;
        self.rtt.record(rtt);
    }

    /// A frame is shown `at` a time that may be a little ahead, `delay` after its capture.
    pub fn shown(&mut self, at: Time, delay: Duration) {
        self.tally.frames += 1;
        self.frame_delay.record(delay);
        self.freezes.shown(at);
    }

    pub fn live(&mut self, now: Time) -> Live {
        self.advance(now);
        self.integrate(now);
        while self.recent.get(1).is_some_and(|next| now - next.time >= LIVE_WINDOW) {
            self.recent.pop_front();
        }
        let window = self.tally.since(&self.recent[0], None);
        let latest = self.tally.since(&self.recent[self.recent.len() - 1], None);
        let (earlier, tally) = (self.recent[0], self.tally);
        self.recent.push_back(tally);
        let is_silent = tally.arrivals == earlier.arrivals;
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
            rtt_ms: self.rtt.latest_ms().filter(|_| tally.round_trips > earlier.round_trips),
            one_way_ms: self.one_way.latest_ms().filter(|_| !is_silent),
            frame_delay_ms: self.frame_delay.latest_ms().filter(|_| !is_frozen),
            delay_gradient_ms: latest.delay_gradient_ms,
            frozen: is_frozen,
            freezes: self.freezes.count(now) as u64,
            received_bytes: self.tally.payload.bytes(),
        }
    }

    pub fn finish(mut self, now: Time) -> CallLog {
        self.advance(now);
        let has_last_row = now - self.opening.time >= SHORTEST_ROW;
        self.close_second(now);
        let beginning = Tally { time: self.start, ..Tally::default() };
        let delays = [&self.rtt, &self.one_way, &self.frame_delay].map(Delays::of_call);
        let mut totals = self.figures(&beginning, delays);
        let (loss, by_second) = self.losses.finish(now);
        totals.loss = loss;
        for (second, loss) in self.seconds.iter_mut().zip(by_second) {
            second.loss = loss;
        }
        for freeze in self.freezes.finish(now) {
            totals.freezes += 1;
            totals.freeze_s += (freeze.end - freeze.start).as_secs_f64();
            let first = (freeze.start - self.start).as_secs();
            self.seconds[first as usize].freezes += 1;
            for index in first..=(freeze.end - self.start).as_secs() {
                let opens = self.start + Duration::from_secs(index);
                let overlap = freeze.end.min(opens + SECOND) - freeze.start.max(opens);
                self.seconds[index as usize].freeze_s += overlap.as_secs_f64();
            }
        }
        if !has_last_row {
            self.seconds.pop();
        }
        CallLog { totals, seconds: self.seconds }
    }

    fn integrate(&mut self, now: Time) {
        self.tally.target_bits += self.target.bps() * (now - self.tally.time).as_secs_f64();
        self.tally.time = now;
    }

    fn close_second(&mut self, end: Time) {
        self.integrate(end);
        let delays =
            [&mut self.rtt, &mut self.one_way, &mut self.frame_delay].map(Delays::close_second);
        let time_s = Some(seconds(self.opening.time));
        self.seconds.push(Figures { time_s, ..self.figures(&self.opening, delays) });
        self.losses.open_second();
        self.opening = self.tally;
    }

    fn figures(&self, since: &Tally, [rtt, one_way, frame]: [Percentiles; 3]) -> Figures {
        let mut it = self.tally.since(since, self.capacity.as_ref());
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
