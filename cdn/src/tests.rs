use std::time::Duration;

use base::{Bitrate, Seed};

use super::*;

fn curve(points: &[(f64, f64)]) -> Result<Curve, CurveError> {
    Curve::new(
        points.iter().map(|(gbps, value)| (Bitrate::from_mbps(gbps * 1e3), *value)).collect(),
    )
}

fn provider(stall: &[(f64, f64)], price: &[(f64, f64)]) -> Provider {
    Provider {
        name: String::new(),
        stall: curve(stall).unwrap(),
        price: curve(price).unwrap(),
        variation: 0.0,
    }
}

fn market(providers: Vec<Provider>) -> Market {
    let workload = Workload::daily_cycle(Bitrate::from_mbps(100e3), 4, Seed(1));
    Market::new(providers, workload, 1, 1.0, Seed(1)).unwrap()
}

#[test]
fn stalls_are_interpolated_and_each_tier_prices_its_own_part() {
    let provider = provider(&[(0.0, 0.0), (8.0, 0.125), (16.0, 0.5)], &[(0.0, 3.0), (8.0, 1.0)]);
    let at = |gbps: f64| Bitrate::from_mbps(gbps * 1e3);
    assert_eq!(
        [4.0, 12.0, 24.0, 99.0].map(|gbps| provider.stall_ratio(at(gbps))),
        [0.0625, 0.3125, 0.875, 1.0]
    );
    assert_eq!([4.0, 24.0].map(|gbps| provider.cost(at(gbps), Duration::from_secs(1))), [1.5, 5.0]);
    assert_eq!(curve(&[(1.0, 0.0)]), Err(CurveError::Start));
    assert_eq!(curve(&[(0.0, 0.0), (0.0, 1.0)]), Err(CurveError::Order));
}

#[test]
fn round_robin_finds_the_split_that_calculus_gives() {
    // With stalls of x and 3x at load x, the sum of x² and 3(1 - x)² is least at three quarters.
    let sloped = |top| provider(&[(0.0, 0.0), (200.0, top)], &[(0.0, 1.0)]);
    let market = market(vec![sloped(0.1), sloped(0.3)]);
    assert_eq!(RoundRobin::best(&market).shares(&[]), [0.75, 0.25]);
}

struct FixedShares([f64; 3]);

impl Scheduler for FixedShares {
    fn shares(&mut self, _: &[StepStats]) -> Vec<f64> {
        self.0.to_vec()
    }
}

#[test]
fn round_robin_finds_what_trying_every_split_does() {
    let tiered = |knee, price| {
        let stall = [(0.0, 0.01), (knee, 0.015), (knee + 20.0, 0.08)];
        Provider { variation: 0.2, ..provider(&stall, &[(0.0, price), (15.0, price / 2.0)]) }
    };
    let market = market(vec![tiered(50.0, 3.0), tiered(35.0, 2.0), tiered(20.0, 1.0)]);
    let penalty =
        |split| market.penalty(&market.period(Split::Training).play(&mut FixedShares(split)));
    let splits = (0..=20).flat_map(|a| (0..=20 - a).map(move |b| [a, b, 20 - a - b]));
    let shares = splits.map(|parts| parts.map(|split| f64::from(split) / 20.0));
    let best = shares.min_by(|a, b| penalty(*a).total_cmp(&penalty(*b))).unwrap();
    assert_eq!(RoundRobin::best(&market).shares(&[]), best);
}

#[test]
fn e2_settles_on_the_better_provider() {
    let flat = |stall| provider(&[(0.0, stall)], &[(0.0, 1.0)]);
    let market = market(vec![flat(0.05), flat(0.01), flat(0.04)]);
    let totals = market.period(Split::Test).play_by_provider(&mut E2::best(&market));
    assert!(totals[1].gigabytes > 20.0 * (totals[0].gigabytes + totals[2].gigabytes), "{totals:?}");
}

#[test]
fn the_splits_follow_each_other_without_overlap() {
    let market = market(vec![provider(&[(0.0, 0.1)], &[(0.0, 1.0)]); 2]);
    assert_eq!(
        [Split::Training, Split::Validation, Split::Test].map(|split| market.steps(split)),
        [0..288, 288..432, 432..576]
    );
}
