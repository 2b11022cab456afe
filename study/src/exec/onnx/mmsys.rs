//! The observation of the MMSys 2024 challenge: 15 features of the packets that arrived, for each
//! of five short and five long intervals.
//!
//! The organisers' extractor is not public. Their logs of real calls show the details: the newest
//! intervals end with the latest arrival, the first packet's delay counts as 200 ms, the least
//! delay is the whole call's, and an empty interval has only that, once the call has reached it.

use std::collections::VecDeque;
use std::time::Duration;

use rtc::controller::PacketReport;

pub const SHORT_INTERVAL: Duration = Duration::from_millis(60);
pub const SIZE: usize = FEATURES * 2 * INTERVALS;

const FEATURES: usize = 15;
const INTERVALS: usize = 5;
const SHORT_MS: f64 = SHORT_INTERVAL.as_millis() as f64;
const LONG_MS: f64 = 600.0;
const BASE_DELAY_MS: f64 = 200.0;

/// The packets of the last three seconds.
#[derive(Default)]
pub struct Arrivals {
    /// In the order of arrival.
    packets: VecDeque<Arrival>,
    /// The first packet's times of sending and of arrival, in nanoseconds on two clocks.
    origin: Option<(u64, u64)>,
    least_delay_ms: Option<f64>,
    /// Lost packets that no later arrival has shown yet.
    missing: Vec<u64>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Arrival {
    sequence: u64,
    /// Since the first arrival.
    time_ms: f64,
    delay_ms: f64,
    /// Since the arrival before.
    gap_ms: f64,
    bytes: u64,
    /// The run of losses that it ends.
    lost_before: u32,
    media: Media,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Media {
    #[default]
    Video,
    Audio,
    Probe,
}

impl Arrivals {
    pub fn add(&mut self, reports: &[PacketReport]) {
        let mut reports: Vec<_> = reports.iter().collect();
        reports.sort_by_key(|report| report.received);
        for PacketReport { sent, received, .. } in reports {
            let Some(received) = received else {
                self.missing.push(sent.sequence);
                continue;
            };
            let times = (sent.time.as_nanos(), received.as_nanos());
            let origin = *self.origin.get_or_insert(times);
            let millis = |time: u64, origin| time.wrapping_sub(origin) as i64 as f64 / 1e6;
            let time_ms = millis(times.1, origin.1);
            self.push(Arrival {
                sequence: sent.sequence,
                time_ms,
                delay_ms: BASE_DELAY_MS + time_ms - millis(times.0, origin.0),
                bytes: sent.size.bytes(),
                media: match sent.probe {
                    _ if sent.audio => Media::Audio,
                    Some(_) => Media::Probe,
                    None => Media::Video,
                },
                ..Arrival::default()
            });
        }
        self.place_losses();
    }

    fn push(&mut self, mut packet: Arrival) {
        if let Some(last) = self.packets.back() {
            packet.time_ms = packet.time_ms.max(last.time_ms);
            packet.gap_ms = packet.time_ms - last.time_ms;
        }
        self.least_delay_ms = Some(self.least_delay_ms.unwrap_or(f64::MAX).min(packet.delay_ms));
        let horizon = packet.time_ms - LONG_MS * INTERVALS as f64;
        self.packets.drain(..self.packets.partition_point(|it| it.time_ms <= horizon));
        self.packets.push_back(packet);
    }

    /// A receiver learns of a loss from the next packet that it gets.
    fn place_losses(&mut self) {
        self.missing.retain(|lost| {
            let newest_first = self.packets.iter_mut().rev();
            let later = newest_first.skip_while(|it| it.sequence < *lost);
            let next = later.take_while(|it| it.sequence > *lost).last();
            next.map(|next| next.lost_before += 1).is_none()
        });
    }

    /// Feature by feature, with the short intervals first and the newest first. `None` until a
    /// packet has arrived.
    pub fn observation(&mut self) -> Option<[f32; SIZE]> {
        let (now, least_delay) = (self.packets.back()?.time_ms, self.least_delay_ms?);
        let packets = &*self.packets.make_contiguous();
        let until = |time: f64| packets.partition_point(|it| it.time_ms <= time);
        let intervals = [SHORT_MS, LONG_MS].into_iter();
        let intervals = intervals.flat_map(|span| (0..INTERVALS).map(move |age| (span, age)));
        let mut observation = [0.0; SIZE];
        for (column, (span, age)) in intervals.enumerate() {
            let end = now - span * age as f64;
            if end >= 0.0 {
                let values = features(&packets[until(end - span)..until(end)], span, least_delay);
                for (feature, value) in values.into_iter().enumerate() {
                    observation[feature * 2 * INTERVALS + column] = value as f32;
                }
            }
        }
        Some(observation)
    }
}

fn features(packets: &[Arrival], span_ms: f64, least_delay: f64) -> [f64; FEATURES] {
    if packets.is_empty() {
        return std::array::from_fn(|feature| if feature == 5 { least_delay } else { 0.0 });
    }
    let count = packets.len() as f64;
    let sum = |of: &dyn Fn(&Arrival) -> f64| packets.iter().map(of).sum::<f64>();
    let (bytes, lost) = (sum(&|it| it.bytes as f64), sum(&|it| it.lost_before.into()));
    let (delay, gap) = (sum(&|it| it.delay_ms) / count, sum(&|it| it.gap_ms) / count);
    let least_here = packets.iter().map(|it| it.delay_ms).fold(f64::MAX, f64::min);
    let share = |media| sum(&|it| f64::from(it.media == media)) / count;
    [
        bytes * 8e3 / span_ms,
        count,
        bytes,
        delay - least_delay,
        delay - BASE_DELAY_MS,
        least_delay,
        // The first packet may have waited longer than the base, which leaves no delay to divide by.
        if least_here > 0.0 { delay / least_here } else { 1.0 },
        delay - least_here,
        gap,
        (sum(&|it| (it.gap_ms - gap).powi(2)) / count).sqrt(),
        lost / (lost + count),
        lost / sum(&|it| f64::from(it.lost_before > 0)).max(1.0),
        share(Media::Video),
        share(Media::Audio),
        share(Media::Probe),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn feature(observation: &[f32], number: usize) -> &[f32] {
        &observation[number * 10..][..10]
    }

    #[test]
    fn losses_count_where_the_next_packet_arrived_even_if_reported_later() {
        let mut arrivals = Arrivals::default();
        // A packet each 10 ms, with two runs of losses in one short interval and one in the next.
        for sequence in (0..18).filter(|it| ![7, 8, 10, 14].contains(it)) {
            let time_ms = sequence as f64 * 10.0;
            arrivals.push(Arrival { sequence, time_ms, delay_ms: 200.0, ..Arrival::default() });
        }
        arrivals.missing = vec![7, 8, 10, 14, 18];
        arrivals.place_losses();
        let observation = arrivals.observation().unwrap();
        assert_eq!(feature(&observation, 1)[..6], [5.0, 3.0, 6.0, 0.0, 0.0, 14.0]);
        assert_eq!(feature(&observation, 10)[..3], [1.0 / 6.0, 0.5, 0.0]);
        assert_eq!(feature(&observation, 11)[..3], [1.0, 1.5, 0.0]);
        assert_eq!(arrivals.missing, [18]);
    }

    #[test]
    fn an_outage_leaves_only_the_least_delay_and_old_packets_are_forgotten() {
        let mut arrivals = Arrivals::default();
        for (time_ms, delay_ms) in [(0.0, 200.0), (10.0, 180.0), (4000.0, 900.0)] {
            arrivals.push(Arrival { time_ms, delay_ms, ..Arrival::default() });
        }
        let observation = arrivals.observation().unwrap();
        assert_eq!(arrivals.packets.len(), 1);
        assert_eq!(feature(&observation, 5), [180.0; 10]);
        assert_eq!(feature(&observation, 3)[..2], [720.0, 0.0]);
        assert_eq!(feature(&observation, 8)[..2], [3990.0, 0.0]);
    }

    /// The log has no packets, so these are a set that has the sums of its first observation's
    /// two short intervals. The other values follow only if the definitions are the same.
    #[test]
    #[ignore = "needs LAB_DATA"]
    fn a_real_calls_first_observation_is_reproduced() {
        let root = std::env::var("LAB_DATA").expect("set LAB_DATA to the folder of real data");
        let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root);
        let log = std::fs::read_to_string(root.join("mmsys24/call-excerpt.json")).unwrap();
        let log: serde_json::Value = serde_json::from_str(&log.replace("NaN", "null")).unwrap();

        let mut arrivals = Arrivals::default();
        let times = [0.0, 28.0, 49.0, 68.0, 84.0, 95.0, 95.0];
        let delays = [200.0, 210.0, 190.0, 188.0, 180.0, 180.0, 169.0];
        let sizes = [144, 144, 150, 150, 149, 149, 149];
        for ((time_ms, delay_ms), bytes) in times.into_iter().zip(delays).zip(sizes) {
            let media = Media::Audio;
            arrivals.push(Arrival { time_ms, delay_ms, bytes, media, ..Arrival::default() });
        }
        for (place, ours) in arrivals.observation().unwrap().into_iter().enumerate() {
            let real = log["observations"][0][place].as_f64().unwrap();
            assert!((f64::from(ours) - real).abs() < 1e-4, "{place}: {ours} for {real}");
        }
    }
}
