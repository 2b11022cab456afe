//! Instants, rates and sizes.

use std::fmt;
use std::ops::{Add, AddAssign, Mul, Sub};
use std::time::Duration;

/// An instant, in nanoseconds since a cell began. Arithmetic saturates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Time(u64);

impl Time {
    pub const ZERO: Time = Time(0);
    pub const MAX: Time = Time(u64::MAX);

    #[inline]
    pub const fn from_nanos(nanos: u64) -> Time {
        Time(nanos)
    }

    #[inline]
    pub const fn from_millis(millis: u64) -> Time {
        Time(millis.saturating_mul(1_000_000))
    }

    #[inline]
    pub const fn from_secs(secs: u64) -> Time {
        Time(secs.saturating_mul(1_000_000_000))
    }

    /// The nearest instant; negative values and NaN give zero.
    #[inline]
    pub fn from_secs_f64(secs: f64) -> Time {
        Time((secs * 1e9 + 0.5) as u64)
    }

    #[inline]
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    #[inline]
    pub const fn as_millis(self) -> u64 {
        self.0 / 1_000_000
    }

    #[inline]
    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 * 1e-9
    }

    /// The span from time zero to this instant.
    #[inline]
    pub const fn since_start(self) -> Duration {
        Duration::from_nanos(self.0)
    }
}

#[inline]
fn nanos(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Time {
    type Output = Time;
    #[inline]
    fn add(self, span: Duration) -> Time {
        Time(self.0.saturating_add(nanos(span)))
    }
}

impl AddAssign<Duration> for Time {
    #[inline]
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

impl Sub<Duration> for Time {
    type Output = Time;
    #[inline]
    fn sub(self, span: Duration) -> Time {
        Time(self.0.saturating_sub(nanos(span)))
    }
}

impl Sub for Time {
    type Output = Duration;
    #[inline]
    fn sub(self, earlier: Time) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3} s", self.as_secs_f64())
    }
}

/// A rate in bits per second.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Default)]
pub struct Bitrate(f64);

impl Bitrate {
    pub const ZERO: Bitrate = Bitrate(0.0);
    /// The highest rate that input may state: 1 Tbit/s.
    pub const MAX: Bitrate = Bitrate(1e12);

    #[inline]
    pub const fn from_bps(bps: f64) -> Bitrate {
        Bitrate(bps)
    }

    #[inline]
    pub const fn from_kbps(kbps: f64) -> Bitrate {
        Bitrate(kbps * 1e3)
    }

    #[inline]
    pub const fn from_mbps(mbps: f64) -> Bitrate {
        Bitrate(mbps * 1e6)
    }

    /// The rate that moves `size` in `span`; zero for an empty span.
    #[inline]
    pub fn of(size: DataSize, span: Duration) -> Bitrate {
        if span.is_zero() { Bitrate::ZERO } else { Bitrate(size.bits() / span.as_secs_f64()) }
    }

    #[inline]
    pub const fn bps(self) -> f64 {
        self.0
    }

    #[inline]
    pub const fn kbps(self) -> f64 {
        self.0 / 1e3
    }

    #[inline]
    pub const fn mbps(self) -> f64 {
        self.0 / 1e6
    }

    /// How long `size` takes at this rate: centuries when the rate is zero.
    #[inline]
    pub fn time_for(self, size: DataSize) -> Duration {
        Time::from_secs_f64(size.bits() / self.0).since_start()
    }

    /// What this rate moves in `span`, rounded down.
    #[inline]
    pub fn over(self, span: Duration) -> DataSize {
        DataSize((self.0 * span.as_secs_f64() / 8.0) as u64)
    }

    #[inline]
    pub fn min(self, other: Bitrate) -> Bitrate {
        Bitrate(self.0.min(other.0))
    }

    #[inline]
    pub fn max(self, other: Bitrate) -> Bitrate {
        Bitrate(self.0.max(other.0))
    }
}

impl Add for Bitrate {
    type Output = Bitrate;
    #[inline]
    fn add(self, other: Bitrate) -> Bitrate {
        Bitrate(self.0 + other.0)
    }
}

impl Mul<f64> for Bitrate {
    type Output = Bitrate;
    #[inline]
    fn mul(self, factor: f64) -> Bitrate {
        Bitrate(self.0 * factor)
    }
}

impl fmt::Display for Bitrate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&with_prefix(self.0, "bit/s"))
    }
}

/// A number of bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct DataSize(u64);

impl DataSize {
    pub const ZERO: DataSize = DataSize(0);

    #[inline]
    pub const fn from_bytes(bytes: u64) -> DataSize {
        DataSize(bytes)
    }

    #[inline]
    pub const fn bytes(self) -> u64 {
        self.0
    }

    #[inline]
    pub const fn bits(self) -> f64 {
        self.0 as f64 * 8.0
    }
}

impl Add for DataSize {
    type Output = DataSize;
    #[inline]
    fn add(self, other: DataSize) -> DataSize {
        DataSize(self.0.saturating_add(other.0))
    }
}

impl AddAssign for DataSize {
    #[inline]
    fn add_assign(&mut self, other: DataSize) {
        *self = *self + other;
    }
}

impl Sub for DataSize {
    type Output = DataSize;
    #[inline]
    fn sub(self, other: DataSize) -> DataSize {
        DataSize(self.0.saturating_sub(other.0))
    }
}

impl std::iter::Sum for DataSize {
    fn sum<I: Iterator<Item = DataSize>>(sizes: I) -> DataSize {
        sizes.fold(DataSize::ZERO, Add::add)
    }
}

impl fmt::Display for DataSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&with_prefix(self.0 as f64, "B"))
    }
}

/// `value` to three or four digits with a decimal prefix, as in "1.25 Mbit/s".
fn with_prefix(value: f64, unit: &str) -> String {
    let (scale, prefix) = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(scale, _)| value >= *scale)
        .unwrap_or((1.0, ""));
    let scaled = value / scale;
    let precision = if scaled >= 100.0 { 1.0 } else { 100.0 };
    format!("{} {prefix}{unit}", (scaled * precision).round() / precision)
}
