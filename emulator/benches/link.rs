//! The cost of a packet in the link model and on the virtual network.

use std::future::poll_fn;
use std::hint::black_box;
use std::time::{Duration, Instant};

use base::{Seed, Time};
use emulator::link::{Link, Packet, PathConfig};
use emulator::virtual_net::{self, Options};
use traces::{Capacity, OpportunityTrace};

const PACKETS: u32 = 2_000_000;
/// A little more than 1 Gbit/s of full-size packets, so that a queue stands.
const GAP: Duration = Duration::from_micros(11);

#[derive(Clone)]
struct FullSize(u16);

impl Packet for FullSize {
    fn size(&self) -> u32 {
        1500
    }

    fn ports(&self) -> Option<(u16, u16)> {
        Some((10_000 + self.0, 40_000))
    }

    fn mark_congestion(&mut self) -> bool {
        false
    }

    fn write_ip(&self, out: &mut Vec<u8>) {
        out.resize(out.len() + 1500, 0);
    }
}

fn main() {
    let link = |down, queue| {
        PathConfig::from_settings(&[("down", down), ("delay", "10ms"), ("queue", queue)]).unwrap()
    };
    let droptail = "droptail:packets=1000";
    let mut chances = link("1Gbit", droptail);
    let millis = (0..83_000).map(|index| 1 + index / 83).collect();
    chances.down.capacity = Some(Capacity::Opportunities(OpportunityTrace::new(millis).unwrap()));
    for (name, config) in [
        ("rate, droptail", link("1Gbit", droptail)),
        ("5G trace, droptail", link("builtin:5g:mean=1Gbit", droptail)),
        ("opportunities, droptail", chances),
        ("rate, codel", link("1Gbit", "codel")),
        ("rate, pie", link("1Gbit", "pie")),
        ("rate, fq-codel", link("1Gbit", "fq-codel")),
    ] {
        report(name, || through_link(&config));
    }
    report("virtual network", || through_sockets(&link("2Gbit", droptail)));
}

fn report(name: &str, work: impl Fn()) {
    let timed = |_| {
        let start = Instant::now();
        work();
        start.elapsed()
    };
    let mut runs: [Duration; 5] = std::array::from_fn(timed);
    runs.sort();
    println!("{name:<24} {:>4} ns a packet (median of 5)", (runs[2] / PACKETS).as_nanos());
}

fn through_link(config: &PathConfig) {
    let (mut link, mut now) = (Link::new(&config.down, Seed(1)), Time::ZERO);
    for index in 0..PACKETS {
        now += GAP;
        link.send(now, FullSize(index as u16 % 4));
        while let Some(delivery) = link.poll(now) {
            black_box(delivery);
        }
        black_box(link.next_wakeup());
    }
}

/// One task wakes on a timer to send each datagram, and another wakes to read it.
fn through_sockets(config: &PathConfig) {
    virtual_net::run(config, Seed(1), Options::default(), async |ends, _| {
        let (server, client) = (ends.server.udp(0).unwrap(), ends.client.udp(0).unwrap());
        let (to, mut timer) = (client.local_address(), ends.server.timer());
        ends.client.spawn(Box::pin(async move {
            let mut buffer = [0; 1500];
            while poll_fn(|cx| client.poll_receive(cx, &mut buffer)).await.is_ok() {}
        }));
        for index in 0..PACKETS {
            poll_fn(|cx| timer.poll_until(cx, Time::ZERO + GAP * index)).await;
            server.send(&[0; 1472], to, 0).unwrap();
        }
    })
    .unwrap();
}
