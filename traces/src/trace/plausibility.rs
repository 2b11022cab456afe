//! Traces that are valid but probably not what their user thinks.

use super::{Capacity, Trace};
use crate::Bitrate;

const ONE_PACKET_A_SECOND: Bitrate = Bitrate::from_kbps(12.0);
/// A step this many times faster than the mean, and faster than any access link, is a spike.
const SPIKE_FACTOR: f64 = 20.0;
const SPIKE_FLOOR: Bitrate = Bitrate::from_mbps(5_000.0);

impl Trace {
    pub(crate) fn implausibility(&self) -> Option<String> {
        let mean = self.capacity.mean();
        match &self.capacity {
            Capacity::Opportunities(opportunities) if mean <= ONE_PACKET_A_SECOND => {
                let gap =
                    opportunities.period().as_secs_f64() / opportunities.millis().len() as f64;
                Some(format!(
                    "the link carries one packet every {} s: each line of a Mahimahi trace is the \
                     millisecond at which one packet may cross, not a rate",
                    (gap * 1e3).round() / 1e3
                ))
            }
            Capacity::Rates(_) if mean < ONE_PACKET_A_SECOND => Some(format!(
                "the mean is {mean}, less than one packet a second; check the unit (rate-unit=)"
            )),
            Capacity::Rates(rates) if rates.peak() > (mean * SPIKE_FACTOR).max(SPIKE_FLOOR) => {
                Some(format!(
                    "spikes of up to {} inflate the mean; if they are errors of measurement, cap \
                     them with an option such as max=100Mbit",
                    rates.peak()
                ))
            }
            _ => None,
        }
    }
}
