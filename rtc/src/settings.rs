//! What a call is like, apart from its controller.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use base::spec::{UnknownName, choose};
use base::units::{parse_duration, parse_fraction};
use base::{Bitrate, DataSize};
use emulator::host::Sampling;

use crate::sender::audio;

const RATES: RangeInclusive<Bitrate> = Bitrate::from_kbps(10.0)..=Bitrate::from_mbps(200.0);
/// Opus's range, and what libwebrtc gives it.
const AUDIO_RATES: RangeInclusive<Bitrate> = Bitrate::from_kbps(6.0)..=Bitrate::from_kbps(510.0);
const USUAL_AUDIO: Bitrate = Bitrate::from_kbps(32.0);
pub(crate) const FEEDBACK_INTERVALS: RangeInclusive<Duration> =
    Duration::from_millis(5)..=Duration::from_millis(500);

/// The settings of one call. Rates count IP bytes.
#[derive(Debug, Clone, PartialEq)]
pub struct CallSettings {
    max_rate: Option<Bitrate>,
    min_rate: Option<Bitrate>,
    start_rate: Bitrate,
    pub(crate) direction: Direction,
    pub(crate) fps: f64,
    pub(crate) frame_variation: f64,
    pub(crate) key_frame_interval: Option<Duration>,
    pub(crate) key_frame_size: f64,
    pub(crate) encoder_lag: Duration,
    pub(crate) packet_size: usize,
    pub(crate) feedback_interval: Option<Duration>,
    audio: Option<Bitrate>,
    ecn: Ecn,
    pub(crate) nack: bool,
    /// How far the receiver's clock is ahead. By default it is drawn from the seed.
    pub(crate) clock_offset: Option<Duration>,
    pub(crate) clock_drift_ppm: f64,
    pub(crate) sampling: Sampling,
}

/// The side of the link that carries the media. Feedback takes the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Down,
    Up,
}

/// Whether a call's packets may be marked in place of being dropped. All but `Off` bring
/// RFC 8888's feedback.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ecn {
    Off,
    /// `L4s` if the controller is [scalable](crate::Decision::scalable), and otherwise `Classic`.
    On,
    /// ECT(0).
    Classic,
    /// ECT(1).
    L4s,
}

/// The rates between which a controller may choose, and the one it starts from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct RateLimits {
    pub min: Bitrate,
    pub start: Bitrate,
    pub max: Bitrate,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum SettingError {
    #[error(transparent)]
    Unknown(#[from] UnknownName),
    #[error("{reason}")]
    Value { reason: String },
    #[error("min_rate ({min}) is above max_rate ({max}); lower the one or raise the other")]
    Crossed { min: Bitrate, max: Bitrate },
}

impl Default for CallSettings {
    fn default() -> Self {
        CallSettings {
            max_rate: None,
            min_rate: None,
            start_rate: Bitrate::from_kbps(300.0),
            direction: Direction::Down,
            fps: 30.0,
            frame_variation: 0.15,
            key_frame_interval: None,
            key_frame_size: 4.0,
            encoder_lag: Duration::from_millis(100),
            packet_size: 1250,
            feedback_interval: None,
            audio: None,
            ecn: Ecn::Off,
            nack: true,
            clock_offset: None,
            clock_drift_ppm: 0.0,
            sampling: Sampling::EACH_SECOND,
        }
    }
}

impl CallSettings {
    /// The keys that [`CallSettings::set`] knows.
    pub const KEYS: &[&str] = &[
        "max_rate",
        "min_rate",
        "start_rate",
        "direction",
        "fps",
        "frame_variation",
        "key_frame_interval",
        "key_frame_size",
        "encoder_lag",
        "packet_size",
        "feedback_interval",
        "nack",
        "clock_offset",
        "clock_drift_ppm",
        "audio",
        "ecn",
    ];

    pub fn sampled(self, sampling: Sampling) -> CallSettings {
        CallSettings { sampling, ..self }
    }

    /// Sets `key` from text as a user would write it. An error leaves the settings as they were.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), SettingError> {
        let mut new = self.clone();
        match key {
            "max_rate" => new.max_rate = Some(rate(value)?),
            "min_rate" => new.min_rate = Some(rate(value)?),
            "start_rate" => new.start_rate = rate(value)?,
            "direction" => {
                let choices = [("down", Direction::Down), ("up", Direction::Up)];
                new.direction = *choose("direction", value, &choices)?;
            }
            "fps" => new.fps = number(value, 1.0..=240.0)?,
            "frame_variation" => new.frame_variation = parse_fraction(value).map_err(invalid)?,
            "key_frame_interval" if value == "never" => new.key_frame_interval = None,
            "key_frame_interval" => new.key_frame_interval = Some(span(value, 1..=3_600_000)?),
            "key_frame_size" => new.key_frame_size = number(value, 1.0..=20.0)?,
            "encoder_lag" => new.encoder_lag = span(value, 0..=10_000)?,
            "packet_size" => new.packet_size = number(value, 200..=1500)?,
            "feedback_interval" => {
                let millis = |span: &Duration| span.as_millis() as u64;
                let range = millis(FEEDBACK_INTERVALS.start())..=millis(FEEDBACK_INTERVALS.end());
                new.feedback_interval = Some(span(value, range)?);
            }
            "audio" => new.audio = audio_rate(value)?,
            "ecn" => {
                let choices = [
                    ("false", Ecn::Off),
                    ("true", Ecn::On),
                    ("classic", Ecn::Classic),
                    ("l4s", Ecn::L4s),
                ];
                new.ecn = *choose("kind of ECN", value, &choices)?;
            }
            "nack" => new.nack = *choose("switch", value, &[("true", true), ("false", false)])?,
            "clock_offset" => new.clock_offset = Some(parse_duration(value).map_err(invalid)?),
            "clock_drift_ppm" => new.clock_drift_ppm = number(value, -10_000.0..=10_000.0)?,
            _ => return Err(UnknownName::new("call setting", key, Self::KEYS).into()),
        }
        if let (Some(min), Some(max)) = (new.min_rate, new.max_rate)
            && min > max
        {
            return Err(SettingError::Crossed { min, max });
        }
        if let Some(max) = new.max_rate.filter(|max| *max < new.least_rate()) {
            return Err(invalid(format!(
                "max_rate ({max}) leaves no room for video beside the audio; raise it to {} or lower audio",
                new.least_rate()
            )));
        }
        *self = new;
        Ok(())
    }

    pub fn direction(&self) -> Direction {
        self.direction
    }

    pub fn feedback_interval(&self) -> Duration {
        self.feedback_interval.unwrap_or(Duration::from_millis(50))
    }

    pub fn fps(&self) -> f64 {
        self.fps
    }

    /// The audio's rate without headers, if there is audio.
    pub fn audio(&self) -> Option<Bitrate> {
        self.audio
    }

    /// The IP size of the largest RTP packet.
    pub fn largest_packet(&self) -> DataSize {
        let audio = self.audio.map_or(DataSize::ZERO, audio::ip_size);
        DataSize::from_bytes(self.packet_size as u64).max(audio)
    }

    pub fn ecn(&self) -> Ecn {
        self.ecn
    }

    /// The rate limits. A default gives way to a limit that was set.
    pub fn limits(&self) -> RateLimits {
        let usual_max = Bitrate::from_mbps(2.5).max(self.min_rate.unwrap_or_default());
        let max = self.max_rate.unwrap_or(usual_max);
        let min = self.min_rate.unwrap_or(Bitrate::from_kbps(50.0).min(max)).max(self.least_rate());
        RateLimits { min, start: self.start_rate.max(min).min(max), max }
    }

    /// The audio with its headers, and the least that video needs.
    fn least_rate(&self) -> Bitrate {
        *RATES.start() + self.audio.map_or(Bitrate::ZERO, audio::ip_rate)
    }
}

impl RateLimits {
    /// The nearest allowed rate; the lowest for one that is not a number.
    pub fn clamp(&self, rate: Bitrate) -> Bitrate {
        rate.max(self.min).min(self.max)
    }
}

fn rate(text: &str) -> Result<Bitrate, SettingError> {
    within(text, text.parse().map_err(invalid)?, RATES)
}

fn audio_rate(text: &str) -> Result<Option<Bitrate>, SettingError> {
    match text {
        "false" => Ok(None),
        "true" => Ok(Some(USUAL_AUDIO)),
        _ => {
            text.parse().ok().filter(|rate| AUDIO_RATES.contains(rate)).map(Some).ok_or_else(|| {
                let (low, high) = (AUDIO_RATES.start(), AUDIO_RATES.end());
                invalid(format!("{text:?} is not true, false or a rate from {low} to {high}"))
            })
        }
    }
}

fn number<T: FromStr + PartialOrd + Display>(
    text: &str,
    range: RangeInclusive<T>,
) -> Result<T, SettingError> {
    let value = text.trim().parse().map_err(|_| outside(text, &range))?;
    within(text, value, range)
}

fn span(text: &str, millis: RangeInclusive<u64>) -> Result<Duration, SettingError> {
    let [low, high] = [*millis.start(), *millis.end()].map(Duration::from_millis);
    Some(parse_duration(text).map_err(invalid)?)
        .filter(|span| (low..=high).contains(span))
        .ok_or_else(|| invalid(format!("{text:?} is not a time from {low:?} to {high:?}")))
}

fn within<T: PartialOrd + Display>(
    text: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<T, SettingError> {
    if range.contains(&value) { Ok(value) } else { Err(outside(text, &range)) }
}

fn outside(text: &str, range: &RangeInclusive<impl Display>) -> SettingError {
    invalid(format!("{text:?} is not a value from {} to {}", range.start(), range.end()))
}

fn invalid(reason: impl Display) -> SettingError {
    SettingError::Value { reason: reason.to_string() }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl CallSettings {
        pub(crate) fn of(settings: &[(&str, &str)]) -> CallSettings {
            let mut all = CallSettings::default();
            settings.iter().for_each(|(key, value)| all.set(key, value).unwrap());
            all
        }
    }

    #[test]
    fn defaults_give_way_to_the_limits_that_were_set() {
        let mut low = CallSettings::default();
        low.set("max_rate", "20kbit").unwrap();
        let rate = Bitrate::from_kbps(20.0);
        assert_eq!(low.limits(), RateLimits { min: rate, start: rate, max: rate });

        let mut high = CallSettings::default();
        high.set("min_rate", "4Mbit").unwrap();
        let rate = Bitrate::from_mbps(4.0);
        assert_eq!(high.limits(), RateLimits { min: rate, start: rate, max: rate });
        assert!(matches!(high.set("max_rate", "3Mbit"), Err(SettingError::Crossed { .. })));
    }

    #[test]
    fn every_key_is_known_and_refuses_nonsense() {
        for key in CallSettings::KEYS {
            for value in ["-1e9", "NaN", "", "1e99"] {
                let error = CallSettings::default().set(key, value).unwrap_err().to_string();
                assert!(error.contains(&format!("{value:?}")), "{key}: {error}");
            }
        }
        let error = CallSettings::default().set("maxrate", "1Mbit").unwrap_err();
        assert!(error.to_string().contains("did you mean \"max_rate\""));
    }
}
