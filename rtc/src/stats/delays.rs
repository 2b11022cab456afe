//! Percentiles of a delay: exact for each second, and to three digits for a call of any length.

use std::time::Duration;

use hdrhistogram::Histogram;

const QUANTILES: [f64; 3] = [0.5, 0.95, 0.99];

/// The 50th, 95th and 99th percentiles, in milliseconds.
pub type Percentiles = [Option<f64>; 3];

#[derive(Debug, Clone)]
pub struct Delays {
    /// In microseconds.
    second: Vec<u64>,
    call: Histogram<u64>,
    latest: Option<u64>,
}

impl Default for Delays {
    fn default() -> Delays {
        let call = Histogram::new(3).expect("three digits are supported");
        Delays { second: Vec::new(), call, latest: None }
    }
}

impl Delays {
    pub fn record(&mut self, delay: Duration) {
        let micros = delay.as_secs() * 1_000_000 + u64::from(delay.subsec_micros());
        self.second.push(micros);
        self.latest = Some(micros);
    }

    pub fn latest_ms(&self) -> Option<f64> {
        self.latest.map(millis)
    }

    /// The percentiles since this was last called.
    pub fn close_second(&mut self) -> Percentiles {
        self.second.sort_unstable();
        let rank = |quantile: f64| (quantile * self.second.len() as f64).ceil() as usize;
        let percentiles = QUANTILES.map(|it| Some(millis(self.second[rank(it).checked_sub(1)?])));
        for micros in self.second.drain(..) {
            self.call.record(micros).expect("the histogram grows as needed");
        }
        percentiles
    }

    pub fn forget_closed(&mut self) {
        self.call.reset();
    }

    /// The percentiles of all closed seconds.
    pub fn of_call(&self) -> Percentiles {
        let at = |quantile| millis(self.call.value_at_quantile(quantile));
        QUANTILES.map(|quantile| (!self.call.is_empty()).then(|| at(quantile)))
    }
}

fn millis(micros: u64) -> f64 {
    micros as f64 / 1e3
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let mut delays = Delays::default();
        assert_eq!(delays.close_second(), [None; 3]);
        assert_eq!(delays.of_call(), [None; 3]);
        (1..=200).rev().for_each(|millis| delays.record(Duration::from_millis(millis)));
        assert_eq!(delays.close_second(), [Some(100.0), Some(190.0), Some(198.0)]);
        assert!((delays.of_call()[1].unwrap() - 190.0).abs() < 0.2);
    }
}
