//! Prague over QUIC, behind queues that know L4S and queues that do not.

use base::{Seed, Time};
use emulator::host::{Ends, FlowId, Stop};
use emulator::link::{LinkStats, Monitor, PathConfig};
use emulator::virtual_net;
use futures_util::future::{join, join_all};
use transport::{BulkSettings, Cca, Flow, Protocol, TransportSettings, bulk};

const PRAGUE: (Protocol, &str) = (Protocol::Quic, "prague");

/// The downlink's counters over `seconds` of endless downloads.
fn share(link: &[(&str, &str)], flows: &[(Protocol, &str)], seconds: [u64; 2]) -> LinkStats {
    let work = async |ends: Ends, monitor: Monitor| {
        let stop = Stop::default();
        let download = async |(id, (protocol, cca)): (u16, &(Protocol, &str))| {
            let (protocol, cca) = (*protocol, Cca::named(cca));
            let transport = TransportSettings { protocol, cca, ..Default::default() };
            let flow = Flow::new(&ends, FlowId(id), Seed(id.into()), &stop).over(&transport);
            bulk(flow, &BulkSettings::default(), |_| {}).await.unwrap();
        };
        let measure = async {
            ends.client.sleep_until(Time::from_secs(seconds[0])).await;
            let before = monitor.stats().down;
            ends.client.sleep_until(Time::from_secs(seconds[1])).await;
            stop.set();
            monitor.stats().down.since(&before)
        };
        join(join_all((0..).zip(flows).map(download)), measure).await.1
    };
    let link = PathConfig::from_settings(link).unwrap();
    virtual_net::run(&link, Seed(1), Default::default(), work).unwrap().0
}

#[test]
fn prague_alone_fills_the_link_with_hardly_a_queue() {
    let fair = "fq-codel:ce_threshold=1ms,l4s=true";
    for (queue, delay) in
        [("dualpi2", "2ms"), ("dualpi2", "10ms"), ("dualpi2", "20ms"), (fair, "10ms")]
    {
        let link =
            share(&[("down", "50Mbit"), ("delay", delay), ("queue", queue)], &[PRAGUE], [0, 10]);
        let (used, p99) = (link.delivered.size.bits() / 500e6, link.queue_delay.quantile(0.99));
        println!("{queue}, {delay}: {used:.3} of the link, p99 {p99:?}, {} marks", link.marked);
        assert!(used > 0.9 && p99.as_millis() < 5 && link.marked > 50);
        assert_eq!(link.dropped().packets, 0);
        if queue == "dualpi2" {
            assert!(link.l4s_queue_delay().unwrap().count() + 3 >= link.queue_delay.count());
        }
    }
}

#[test]
fn prague_and_cubic_share_a_dual_queue() {
    for (protocol, delay) in
        [(Protocol::Tcp, "5ms"), (Protocol::Tcp, "20ms"), (Protocol::Quic, "10ms")]
    {
        let link = [("down", "50Mbit"), ("delay", delay), ("queue", "dualpi2")];
        let link = share(&link, &[PRAGUE, (protocol, "cubic")], [5, 20]);
        let [prague, cubic] = [0, 1].map(|id| link.flow(FlowId(id)).delivered.size.bits() / 15e6);
        let p99 = link.l4s_queue_delay().unwrap().quantile(0.99);
        println!("{protocol}, {delay}: {prague:.1} and {cubic:.1} Mbit/s, p99 {p99:?}");
        assert!((0.5..2.0).contains(&(prague / cubic)) && prague + cubic > 47.0);
        assert!(p99.as_millis() < 5);
    }
}

/// Paced packets meet a full queue less often than TCP's bursts do. Against Linux's own Reno, five
/// runs on `kernel` gave ratios of 1.6 to 2.5.
#[test]
fn without_marks_prague_leaves_reno_what_it_does_on_real_packets() {
    let link = [("down", "10Mbit"), ("delay", "20ms"), ("queue", "droptail:bdp=1")];
    let link = share(&link, &[PRAGUE, (Protocol::Tcp, "reno")], [5, 35]);
    let [prague, reno] = [0, 1].map(|id| link.flow(FlowId(id)).delivered.size.bits() / 30e6);
    assert!((1.4..2.7).contains(&(prague / reno)) && prague + reno > 9.0, "{prague}, {reno}");
}

#[test]
fn prague_stays_l4s_when_an_ack_comes_behind_other_frames() {
    // After 128 MB the client widens its flow control window, and adds an ACK to that packet.
    let link =
        share(&[("down", "600Mbit"), ("delay", "1ms"), ("queue", "dualpi2")], &[PRAGUE], [0, 3]);
    assert!(link.delivered.size.bytes() > 150_000_000, "{}", link.delivered.size);
    assert_eq!(link.l4s_queue_delay().unwrap().count(), link.queue_delay.count());
}
