//! What `linklab` promises, each against `gcc` on the same link.

use futures_util::future::join_all;
use rtc::Figures;
use transport::{BulkSettings, Flow};

use super::*;

fn both(link: Pairs, pairs: Pairs) -> [Figures; 2] {
    ["linklab", "gcc"].map(|name| call(name, link, pairs, 60).totals)
}

#[test]
fn it_gets_more_than_gcc_on_changing_links_with_no_more_delay() {
    let mut sums = [[0.0; 2]; 2];
    for seed in 1..=6 {
        let trace = format!("builtin:3g:seed={seed}");
        let link = [("down", &*trace), ("delay", "20ms"), ("queue", "droptail:packets=100")];
        for (sum, totals) in sums.iter_mut().zip(both(&link, &[])) {
            *sum = [sum[0] + totals.goodput_kbps, sum[1] + totals.frame_delay_p95_ms.unwrap()];
        }
    }
    assert_within(sums[0][0] / sums[1][0], 1.2..2.0);
    assert_within(sums[0][1] / sums[1][1], 0.2..1.0);
}

#[test]
fn jitter_random_loss_and_a_longer_route_do_not_starve_it() {
    for rate in ["1.5Mbit", "10Mbit"] {
        for impairment in [
            ("jitter", "30ms"),
            ("jitter", "normal:spread=10ms"),
            ("jitter", "normal:spread=30ms"),
            ("loss", "5%"),
            ("loss", "gilbert-elliott:p=1%,r=25%"),
            ("delay", "20ms for 20s, 120ms"),
        ] {
            let link =
                [("down", rate), ("delay", "30ms"), ("queue", "droptail:packets=100"), impairment];
            let [ours, gcc] = both(&link, &[]).map(|totals| totals.goodput_kbps);
            assert!(ours > 0.9 * gcc, "{link:?}: {ours} against {gcc}");
        }
    }
}

#[test]
fn it_finds_a_policers_rate_with_less_loss_than_gcc() {
    for policer in ["1Mbit", "rate=1Mbit,burst=5kB", "rate=1.5Mbit,burst=100kB"] {
        let [ours, gcc] = both(&[("down", "10Mbit"), ("delay", "30ms"), ("policer", policer)], &[]);
        assert_within(ours.goodput_kbps / gcc.goodput_kbps, 0.9..1.2);
        assert_within(ours.loss / gcc.loss, 0.0..0.6);
    }
}

#[test]
fn two_share_a_link_evenly_whatever_the_phase_of_their_frames() {
    let path = path(&[("down", "2Mbit"), ("delay", "25ms"), ("queue", "droptail:delay=300ms")]);
    let settings = &CallSettings::default();
    for late_ms in [10_000, 10_008, 10_016, 10_025] {
        let logs = cell(&path, 60, async |ends, stop| {
            let calls = [0, 1].map(async |index| {
                ends.server.sleep_until(Time::from_millis(late_ms * index)).await;
                let (flow, controller) = (FlowId(index as u16), controller("linklab", settings));
                let call = Call { flow, settings, controller, seed: Seed(index), capacity: None };
                rtc::call(ends, call, stop, |_| {}).await.unwrap()
            });
            join_all(calls).await
        });
        let [a, b] = [0, 1].map(|index| {
            let seconds = logs[index].seconds.len();
            mean(&logs[index], seconds - 45..seconds, |it| it.received_kbps)
        });
        assert_within((a + b).powi(2) / (2.0 * (a * a + b * b)), 0.9..1.001);
        assert_within(a + b, 1800.0..2001.0);
        assert_within(logs[1].totals.queue_p95_ms, 0.0..100.0);
    }
}

#[test]
fn against_cubic_it_keeps_gccs_share_and_leaves_cubic_its_own() {
    let path = path(&[("down", "3Mbit"), ("delay", "25ms"), ("queue", "droptail:delay=300ms")]);
    let settings = &CallSettings::default();
    let [ours, gcc] = ["linklab", "gcc"].map(|name| {
        cell(&path, 90, async |ends, stop| {
            let (flow, controller) = (FlowId(0), controller(name, settings));
            let call = Call { flow, settings, controller, seed: Seed(1), capacity: None };
            let endless = BulkSettings::default();
            let cubic =
                transport::bulk(Flow::new(ends, FlowId(1), Seed(1), stop), &endless, |_| {});
            let (log, _) = join(rtc::call(ends, call, stop, |_| {}), cubic).await;
            log.unwrap().totals.received_kbps
        })
    });
    assert_within(ours, gcc..1500.0);
}
