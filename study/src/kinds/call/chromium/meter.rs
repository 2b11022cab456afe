//! A browser's call in the built-in call's figures. Packets' rates, delays and loss are the link's
//! own counts; payload, targets and frames come from the browsers.

use std::ops::Range;
use std::time::Duration;

use base::Time;
use emulator::host::Sampling;
use emulator::network::EndToEnd;
use rtc::{CallLog, CallSettings, Figures, Freezes};
use serde::Deserialize;
use traces::Capacity;

use crate::browser::page;

/// The delays of one reading's packets are kept as so many of their quantiles.
const QUANTILES_KEPT: u64 = 8;
/// The share of its frames that a camera may miss, and of the time that the encoder may be held back.
const TOLERATED_SHARE: f64 = 0.05;
const TOLERATED_SECONDS: f64 = 0.25;

/// What `call.js` reports. Counts are since the call began.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Sample {
    at: f64,
    lag: f64,
    /// The congestion controller's target, in bit/s.
    estimate: f64,
    /// Frames that the camera has given.
    captured: f64,
    video: Stream,
    audio: Stream,
    frames: Vec<Frame>,
}

/// From `getStats`.
#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Stream {
    bytes_received: f64,
    retransmitted_bytes_received: f64,
    packets_received: f64,
    packets_lost: f64,
    key_frames_encoded: f64,
    retransmitted_packets_sent: f64,
    quality_limitation_durations: Limitations,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Limitations {
    cpu: f64,
}

#[derive(Debug, Deserialize)]
struct Frame {
    shown: f64,
    captured: Option<f64>,
}

/// The media's direction of the link, since the cell began.
#[derive(Clone, Copy)]
struct Packets {
    sent: f64,
    dropped: f64,
    arrived: f64,
    sent_bytes: f64,
    dropped_bytes: f64,
    arrived_bytes: f64,
    latest_one_way_ms: f64,
}

#[derive(Clone, Copy)]
struct Delay {
    ms: f64,
    /// How many packets or frames it stands for.
    weight: f64,
}

/// In order of time, in seconds.
struct Timeline<T>(Vec<(f64, T)>);

pub struct Meter<'a> {
    settings: &'a CallSettings,
    capacity: Option<&'a Capacity>,
    start: Time,
    last_reading: EndToEnd,
    packets: Timeline<Packets>,
    /// With the bits that the target has added up to.
    sender: Timeline<(Sample, f64)>,
    receiver: Timeline<Sample>,
    one_way: Timeline<Delay>,
    rtt: Timeline<Delay>,
    /// One for each reading, as audio sends at a steady pace.
    audio_delay: Timeline<Delay>,
    frame_delay: Timeline<Delay>,
    shown: Timeline<()>,
    least_one_way: Timeline<f64>,
}

impl<'a> Meter<'a> {
    pub fn new(
        settings: &'a CallSettings,
        capacity: Option<&'a Capacity>,
        start: Time,
    ) -> Meter<'a> {
        Meter {
            settings,
            capacity,
            start,
            last_reading: EndToEnd::default(),
            packets: Timeline(Vec::new()),
            sender: Timeline(vec![(start.as_secs_f64(), Default::default())]),
            receiver: Timeline(vec![(start.as_secs_f64(), Sample::default())]),
            one_way: Timeline(Vec::new()),
            rtt: Timeline(Vec::new()),
            audio_delay: Timeline(Vec::new()),
            frame_delay: Timeline(Vec::new()),
            shown: Timeline(Vec::new()),
            least_one_way: Timeline(Vec::new()),
        }
    }

    /// A packet's round trip is its own way plus that of the latest packet back.
    pub fn read_link(&mut self, now: Time, [media, feedback]: [EndToEnd; 2]) {
        let (at, fresh) = (now.as_secs_f64(), media.since(&self.last_reading).one_way);
        let (kept, back_ms) =
            (fresh.count().min(QUANTILES_KEPT), millis(feedback.one_way.latest()));
        for rank in 0..kept {
            let ms = millis(fresh.quantile((rank as f64 + 0.5) / kept as f64));
            let weight = fresh.count() as f64 / kept as f64;
            self.one_way.push(at, Delay { ms, weight });
            if feedback.one_way.count() > 0 {
                self.rtt.push(at, Delay { ms: ms + back_ms, weight });
            }
        }
        if kept > 0 {
            self.audio_delay.push(at, Delay { ms: millis(fresh.mean()), weight: 1.0 });
            self.least_one_way.push(at, millis(media.one_way.quantile(0.0)));
        }
        let packets = Packets {
            sent: media.sent.packets as f64,
            dropped: media.dropped.packets as f64,
            arrived: media.delivered.packets as f64,
            sent_bytes: media.sent.size.bytes() as f64,
            dropped_bytes: media.dropped.size.bytes() as f64,
            arrived_bytes: media.delivered.size.bytes() as f64,
            latest_one_way_ms: millis(media.one_way.latest()),
        };
        self.packets.push(at, packets);
        self.last_reading = media;
    }

    pub fn add_senders(&mut self, sample: Sample) {
        let (before, (_, bits)) = self.sender.0.last().expect("it starts with one");
        let bits = bits + sample.estimate * (sample.at - before).max(0.0);
        self.sender.push(sample.at, (sample, bits));
    }

    pub fn add_receivers(&mut self, mut sample: Sample) {
        for Frame { shown, captured } in std::mem::take(&mut sample.frames) {
            self.shown.push(shown, ());
            if let Some(captured) = captured {
                self.frame_delay.push(shown, Delay { ms: (shown - captured) * 1e3, weight: 1.0 });
            }
        }
        self.receiver.push(sample.at, sample);
    }

    pub fn has_senders_until(&self, end: Time) -> bool {
        self.sender.reaches(end)
    }

    pub fn has_receivers_until(&self, end: Time) -> bool {
        self.receiver.reaches(end)
    }

    pub fn log(&self, end: Time, sampling: Sampling) -> CallLog {
        let mut freezes = Freezes::new(self.settings.fps(), self.start);
        let shown = self.shown.within(&(self.start..end)).iter();
        shown.for_each(|(at, ())| freezes.shown(Time::from_secs_f64(*at)));
        let freezes = freezes.finish(end);
        let openings = (0..).map(|row| self.start + sampling.interval * row);
        let openings: Vec<_> =
            openings.take_while(|it| end - *it >= sampling.shortest_row()).collect();
        let mut log = CallLog::default();
        for &opens in &openings {
            let mut row = self.figures(opens..end.min(opens + sampling.interval), &freezes);
            row.time_s = Some(opens.as_millis() as f64 / 1e3);
            log.seconds.push(row);
        }
        let warm = openings.into_iter().find(|it| *it >= sampling.warmup).unwrap_or(self.start);
        log.totals = self.figures(warm..end, &freezes);
        log.totals.freezes = freezes.iter().filter(|it| it.end > warm).count() as u64;
        log
    }

    pub fn figures(&self, span: Range<Time>, freezes: &[Range<Time>]) -> Figures {
        let seconds = (span.end - span.start).as_secs_f64().max(1e-9);
        let kbps = |bytes: f64| bytes * 8e-3 / seconds;
        let share =
            |part: f64, whole: f64| if whole > 0.0 { (part / whole).clamp(0.0, 1.0) } else { 0.0 };
        let link = |count: fn(&Packets) -> f64| self.packets.growth(&span, count);
        let received = |count: fn(&Sample) -> f64| self.receiver.growth(&span, count);
        let sent = |count: fn(&Stream) -> f64| {
            let until = |time| self.sender.at(time, |(it, _)| count(&it.video)).floor() as u64;
            until(span.end).saturating_sub(until(span.start))
        };
        // Packets are also sent again as padding, so only as many count as the link had dropped.
        let payload = |time| {
            let again = self.receiver.at(time, |it| it.video.retransmitted_bytes_received);
            let all =
                self.receiver.at(time, |it| it.video.bytes_received + it.audio.bytes_received);
            all - again + again.min(self.packets.at(time, |it| it.dropped_bytes))
        };

        let mut it = Figures::default();
        it.goodput_kbps = kbps(payload(span.end) - payload(span.start));
        it.target_kbps = self.sender.growth(&span, |(_, bits)| *bits) / 1e3 / seconds;
        it.sent_kbps = kbps(link(|it| it.sent_bytes));
        it.received_kbps = kbps(link(|it| it.arrived_bytes));
        it.capacity_kbps = self.capacity.map(|it| it.mean_between(span.start, span.end).kbps());
        it.link_use =
            it.capacity_kbps.filter(|kbps| *kbps > 0.0).map(|kbps| it.received_kbps / kbps);
        it.loss = share(link(|it| it.dropped), link(|it| it.sent));
        [it.rtt_p50_ms, it.rtt_p95_ms, it.rtt_p99_ms] = self.rtt.percentiles(&span);
        [it.one_way_p50_ms, it.one_way_p95_ms, it.one_way_p99_ms] = self.one_way.percentiles(&span);
        it.queue_p95_ms =
            it.one_way_p95_ms.map(|p95| (p95 - self.least_one_way.at(span.end, |it| *it)).max(0.0));
        let arrived = Some(link(|it| it.arrived)).filter(|it| *it > 0.0);
        it.delay_gradient_ms = arrived.map(|count| link(|it| it.latest_one_way_ms) / count);
        [it.frame_delay_p50_ms, it.frame_delay_p95_ms, it.frame_delay_p99_ms] =
            self.frame_delay.percentiles(&span);
        it.shown_fps = self.shown.within(&span).len() as f64 / seconds;
        it.freezes = freezes.iter().filter(|it| span.contains(&it.start)).count() as u64;
        let frozen = freezes.iter().map(|it| it.end.min(span.end) - it.start.max(span.start));
        it.freeze_s = frozen.sum::<Duration>().as_secs_f64();
        it.key_frames = sent(|it| it.key_frames_encoded);
        it.retransmissions = sent(|it| it.retransmitted_packets_sent);
        if self.settings.audio().is_some() {
            let lost = received(|it| it.audio.packets_lost);
            it.audio_kbps = Some(kbps(received(|it| it.audio.bytes_received)));
            it.audio_loss = Some(share(lost, lost + received(|it| it.audio.packets_received)));
            [it.audio_delay_p50_ms, it.audio_delay_p95_ms, it.audio_delay_p99_ms] =
                self.audio_delay.percentiles(&span);
        }
        it
    }

    /// How the browsers did not keep up, if they did not.
    pub fn shortfall(&self) -> Option<String> {
        let sent = || self.sender.0.iter().skip(1).map(|(_, (sample, _))| sample);
        let samples = sent().chain(self.receiver.0.iter().map(|(_, sample)| sample));
        let lag = samples.map(|it| it.lag).fold(0.0, f64::max);
        page::shortfall(Duration::from_secs_f64(lag)).or_else(|| {
            let (first, last) = sent().next().zip(sent().next_back())?;
            let (length, fps) = (last.at - first.at, self.settings.fps());
            let missed = length - (last.captured - first.captured) / fps;
            let lost = (missed - 1.0 / fps).max(last.video.quality_limitation_durations.cpu);
            (lost > TOLERATED_SECONDS + TOLERATED_SHARE * length)
                .then(|| format!("the sending browser was short of CPU for {lost:.1} s"))
        })
    }
}

impl<T> Timeline<T> {
    fn push(&mut self, at: f64, value: T) {
        let at = self.0.last().map_or(at, |(last, _)| at.max(*last));
        self.0.push((at, value));
    }

    fn reaches(&self, time: Time) -> bool {
        self.0.last().is_some_and(|(at, _)| *at >= time.as_secs_f64())
    }

    fn count_until(&self, time: Time) -> usize {
        self.0.partition_point(|(at, _)| *at <= time.as_secs_f64())
    }

    fn within(&self, span: &Range<Time>) -> &[(f64, T)] {
        &self.0[self.count_until(span.start)..self.count_until(span.end)]
    }

    /// By a straight line between the samples on either side.
    fn at(&self, time: Time, value: impl Fn(&T) -> f64) -> f64 {
        let next = self.count_until(time);
        match (self.0[..next].last(), self.0.get(next)) {
            (Some((from, before)), Some((to, after))) => {
                let part = (time.as_secs_f64() - from) / (to - from);
                value(before) + part * (value(after) - value(before))
            }
            (before, after) => before.or(after).map_or(0.0, |(_, it)| value(it)),
        }
    }

    fn growth(&self, span: &Range<Time>, count: impl Fn(&T) -> f64) -> f64 {
        self.at(span.end, &count) - self.at(span.start, &count)
    }
}

impl Timeline<Delay> {
    /// The 50th, 95th and 99th, by nearest rank.
    fn percentiles(&self, span: &Range<Time>) -> [Option<f64>; 3] {
        let mut delays: Vec<_> = self.within(span).iter().map(|(_, delay)| *delay).collect();
        delays.sort_by(|a, b| a.ms.total_cmp(&b.ms));
        let total: f64 = delays.iter().map(|it| it.weight).sum();
        [0.5, 0.95, 0.99].map(|share| {
            let mut left = share * total;
            let reached = delays.iter().find(|it| {
                left -= it.weight;
                left <= 1e-9
            });
            reached.map(|it| (it.ms * 1e3).round() / 1e3)
        })
    }
}

fn millis(span: Duration) -> f64 {
    span.as_secs_f64() * 1e3
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    /// Ten seconds at 25 frames a second and 400 kbit/s, with none shown from 4 s to 5 s.
    fn call(settings: &CallSettings, captured_fps: f64) -> Meter<'_> {
        let mut meter = Meter::new(settings, None, Time::ZERO);
        for tick in 1..=251 {
            let at = f64::from(tick) / 25.0;
            let sent = json!({"at": at, "estimate": 5e5, "captured": at * captured_fps});
            meter.add_senders(from_value(sent).unwrap());
            let frame =
                (!(101..125).contains(&tick)).then(|| json!({"shown": at, "captured": at - 0.08}));
            let video = json!({"bytesReceived": at * 6e4, "retransmittedBytesReceived": at * 1e4});
            let received = json!({"at": at, "video": video, "frames": Vec::from_iter(frame)});
            meter.add_receivers(from_value(received).unwrap());
        }
        meter
    }

    #[test]
    fn padding_is_no_goodput_and_a_gap_is_a_freeze_in_its_own_row() {
        let settings = CallSettings::default();
        let log = call(&settings, 30.0).log(Time::from_secs_f64(10.0), Sampling::EACH_SECOND);
        let totals = &log.totals;
        assert_eq!([totals.goodput_kbps, totals.target_kbps].map(f64::round), [400.0, 500.0]);
        assert_eq!((totals.freezes, totals.freeze_s, totals.shown_fps), (1, 1.0, 22.6));
        assert_eq!(totals.frame_delay_p95_ms, Some(80.0));
        let frozen: Vec<_> = log.seconds.iter().map(|it| it.freeze_s).collect();
        assert_eq!(frozen, [0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
    }

    #[test]
    fn a_camera_that_misses_frames_is_a_shortfall() {
        let settings = CallSettings::default();
        assert_eq!(call(&settings, 30.0).shortfall(), None);
        assert!(call(&settings, 24.0).shortfall().unwrap().contains("short of CPU for 2.0 s"));
    }
}
