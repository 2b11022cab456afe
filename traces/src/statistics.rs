//! A trace in a few numbers.

use std::time::Duration;

use crate::{Bitrate, Capacity, edit};

/// Mahimahi's packets come in bursts, so its rates are taken over this long, and only a silence of
/// this length is an outage.
const PACKET_WINDOW: Duration = Duration::from_secs(1);

/// Of one pass, and weighted by time.
#[derive(Debug, Clone, PartialEq)]
pub struct Statistics {
    pub deviation: Bitrate,
    pub min: Bitrate,
    pub p5: Bitrate,
    pub median: Bitrate,
    pub p95: Bitrate,
    pub max: Bitrate,
    /// How long each stretch without capacity lasts.
    pub outages: Vec<Duration>,
}

impl Statistics {
    pub fn of(capacity: &Capacity) -> Statistics {
        let exact = capacity.to_rates();
        let (rates, shortest_outage) = match capacity {
            Capacity::Rates(_) => (exact.clone(), Duration::from_nanos(1)),
            Capacity::Opportunities(_) => (
                edit::average(capacity, PACKET_WINDOW).unwrap_or_else(|_| exact.clone()),
                PACKET_WINDOW,
            ),
        };
        let mut outages = vec![Duration::ZERO];
        for (span, rate) in exact.schedule().steps() {
            match outages.last_mut() {
                Some(last) if rate == Bitrate::ZERO => *last += span,
                Some(last) if *last < shortest_outage => *last = Duration::ZERO,
                _ => outages.push(Duration::ZERO),
            }
        }
        outages.retain(|outage| *outage >= shortest_outage);

        let mut steps: Vec<(f64, f64)> = rates
            .schedule()
            .steps()
            .map(|(span, rate)| (span.div_duration_f64(rates.period()), rate.bps()))
            .collect();
        steps.sort_unstable_by(|a, b| a.1.total_cmp(&b.1));
        let quantile = |mut share: f64| {
            let reached = steps.iter().find(|(weight, _)| {
                share -= weight;
                share <= 0.0
            });
            reached.map_or(rates.peak(), |(_, bps)| Bitrate::from_bps(*bps))
        };
        let mean = rates.mean().bps();
        let variance: f64 = steps.iter().map(|(weight, bps)| weight * (bps - mean).powi(2)).sum();
        Statistics {
            deviation: Bitrate::from_bps(variance.sqrt()),
            min: quantile(0.0),
            p5: quantile(0.05),
            median: quantile(0.5),
            p95: quantile(0.95),
            max: rates.peak(),
            outages,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::OpportunityTrace;

    #[test]
    fn figures_are_weighted_by_time() {
        let source = "0 for 1s, 0 for 1s, 10Mbit for 7s, 0 for 0.5s, 30Mbit for 0.5s";
        let found = Statistics::of(&crate::open(source, Path::new("")).unwrap().trace.capacity);
        assert_eq!([found.min, found.median, found.max].map(Bitrate::mbps), [0.0, 10.0, 30.0]);
        assert!((found.deviation.mbps() - 42.75f64.sqrt()).abs() < 1e-9);
        assert_eq!(found.outages, [2000, 500].map(Duration::from_millis));
    }

    #[test]
    fn gaps_between_packets_are_not_outages() {
        let packets = OpportunityTrace::new(vec![500, 1000, 4001, 4500]).unwrap();
        let found = Statistics::of(&Capacity::Opportunities(packets));
        assert_eq!(found.outages, [Duration::from_secs(3)]);
    }
}
