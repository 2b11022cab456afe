//! Congestion control for any protocol that numbers or times its packets.
//!
//! A sender tells a [`Sampler`] of every packet sent, acknowledged and lost, and hands the
//! [`RateSample`](delivery::RateSample) of each ACK to [`Bbr`]. It may send while its flight is
//! below [`Bbr::window`] and [`Bbr::next_send_time`] has come. Sizes are in bytes.
//!
//! TCP counts in segments, in a [`Window`] that Reno, [`Cubic`] or [`TcpBbr`] moves.

mod bbr;
mod cubic;
mod delivery;
mod pacer;
mod prague;
mod window;

pub use bbr::{Bbr, TcpBbr};
pub use cubic::Cubic;
pub use delivery::{Sampler, Snapshot};
pub use prague::{Acked, Prague};
pub use window::{Phase, Window};

/// The initial window of RFC 6928.
pub const INITIAL_PACKETS: u64 = 10;

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::time::Duration;

    use base::{Seed, Time};

    use super::*;

    #[test]
    fn bbr_fills_a_bottleneck_and_keeps_its_queue_short_under_a_bare_sender() {
        const MSS: u64 = 1250;
        // 10 Mbit/s, and 40 packets in the pipe.
        let (service, rtt) = (Duration::from_millis(1), Duration::from_millis(40));
        let (mut bbr, mut sampler) = (Bbr::new(MSS, Seed(1)), Sampler::default());
        let (mut acks, mut free_at) = (VecDeque::<(Time, Time)>::new(), Time::ZERO);
        let mut waits = Vec::new();
        for now in (0..80_000).map(|step| Time::from_nanos(step * 100_000)) {
            while let Some((_, sent)) = acks.pop_front_if(|(due, _)| *due <= now) {
                sampler.on_acked(sent, MSS);
                let sample = sampler.sample(now, acks.len() as u64 * MSS, false, rtt).unwrap();
                bbr.on_ack(&sample, &mut sampler);
            }
            while sampler.in_flight() + MSS <= bbr.window() && bbr.next_send_time() <= now {
                bbr.on_sent(now, MSS, false, &sampler);
                sampler.on_sent(now, MSS);
                waits.extend((now >= Time::from_secs(3)).then(|| free_at - now));
                free_at = free_at.max(now) + service;
                acks.push_back((free_at + rtt, now));
            }
        }
        waits.sort();
        assert!((4850..5050).contains(&waits.len()), "{} packets in 5 s", waits.len());
        assert!(waits[waits.len() / 2] < rtt / 4, "{:?}", waits[waits.len() / 2]);
        assert!((7.0..10.1).contains(&sampler.delivery_rate().mbps()));
    }
}
