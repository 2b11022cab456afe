//! How much a queue may hold.

use std::time::Duration;

use base::{Bitrate, DataSize, Spec, SpecError};

use super::{FULL_PACKET, Fifo};
use crate::link::OPPORTUNITY_OVERHEAD;

/// The limit of a queue that manages its own delay, unless one is given. It is RFC 8290's.
const BACKSTOP_PACKETS: u64 = 10_240;
const ONE_PACKET: DataSize = DataSize::from_bytes(FULL_PACKET + OPPORTUNITY_OVERHEAD as u64);

/// Both limits hold at once. The packet being sent counts against neither.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct QueueLimit {
    pub packets: Option<u64>,
    pub size: Option<DataSize>,
    /// The longest wait: the size is what the bottleneck will send in this time from a packet's
    /// arrival. `size` is then its mean.
    pub drain: Option<Duration>,
}

impl QueueLimit {
    pub const NONE: QueueLimit = QueueLimit { packets: None, size: None, drain: None };

    /// What the queue holds when it is full of 1500-byte packets, if it has a limit.
    pub fn full_size(self) -> Option<DataSize> {
        let by_count = self.packets.map(|count| count.saturating_mul(FULL_PACKET));
        by_count.map(DataSize::from_bytes).into_iter().chain(self.size).min()
    }

    /// The limit at a moment from which the bottleneck `sends` so much in a span.
    #[inline]
    pub(crate) fn at(self, sends: impl FnOnce(Duration) -> DataSize) -> QueueLimit {
        let size = self.drain.map(|span| sends(span).max(ONE_PACKET));
        QueueLimit { size: size.or(self.size), ..self }
    }

    /// The room that is left beside what `other` holds.
    #[inline]
    pub(crate) fn less(self, other: &Fifo) -> QueueLimit {
        let packets = self.packets.map(|limit| limit.saturating_sub(other.packets() as u64));
        let size = self.size.map(|limit| limit.bytes().saturating_sub(other.bytes()));
        QueueLimit { packets, size: size.map(DataSize::from_bytes), ..self }
    }

    /// Whether a queue may hold so much.
    #[inline]
    pub fn allows(self, packets: usize, bytes: u64) -> bool {
        self.packets.is_none_or(|limit| packets as u64 <= limit)
            && self.size.is_none_or(|limit| bytes <= limit.bytes())
    }
}

/// Whether a discipline takes a limit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rule {
    Never,
    Required,
    Optional,
}

impl Rule {
    /// The limit that is written, and for one in BDPs that many round trips.
    pub fn take(
        self,
        spec: &mut Spec,
        rate: Option<Bitrate>,
        rtt: Duration,
    ) -> Result<(QueueLimit, Option<Duration>), SpecError> {
        if self == Rule::Never {
            return Ok((QueueLimit::NONE, None));
        }
        let packets = spec.take_in("packets", 1..=u64::from(u32::MAX))?;
        let bytes = spec.take::<DataSize>("bytes")?;
        if bytes == Some(DataSize::ZERO) {
            return Err(spec.invalid("bytes", "nothing fits in 0 bytes; write it like 150kB"));
        }
        let in_bdps = spec.take_in("bdp", 0.001..=100.0)?.map(|multiple| rtt.mul_f64(multiple));
        if in_bdps.is_some() && rtt.is_zero() && rate.is_some() {
            let reason = "the link has no delay, so its bandwidth-delay product is zero; \
                          give it a delay, or limit the queue in packets or bytes";
            return Err(spec.invalid("bdp", reason));
        }
        let drain = spec.take_duration("delay")?;
        if [bytes.is_some(), in_bdps.is_some(), drain.is_some()].map(u8::from).iter().sum::<u8>()
            > 1
        {
            return Err(spec.invalid("limit", "bytes, bdp and delay each set the size; keep one"));
        }
        let timed = in_bdps.or(drain).map(|span| sent_in(span, rate.unwrap_or(Bitrate::MAX)));
        Ok((QueueLimit { packets, size: bytes.or(timed), drain }, in_bdps))
    }

    /// The limit that holds when `given` was written.
    pub fn settle(self, spec: &Spec, given: QueueLimit) -> Result<QueueLimit, SpecError> {
        match (self, given) {
            (Rule::Required, QueueLimit::NONE) => {
                Err(spec.invalid("limit", "there is none; add packets=100, bytes=150kB or bdp=1"))
            }
            (Rule::Optional, QueueLimit::NONE) => {
                Ok(QueueLimit { packets: Some(BACKSTOP_PACKETS), ..QueueLimit::NONE })
            }
            _ => Ok(given),
        }
    }
}

/// What `rate` sends in `span`, but at least one packet.
pub(super) fn sent_in(span: Duration, rate: Bitrate) -> DataSize {
    rate.over(span).max(ONE_PACKET)
}
