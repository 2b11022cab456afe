//! A reduction is undone if the ACKs show that nothing was lost, and only then.

use super::*;

const MSS: u64 = 1448;
const FIRST: u64 = 1000;
const WINDOW: u64 = 1 << 20;

/// Has sent ten segments at 100 ms, on a path of 100 ms.
fn sender(cca: &str) -> Sender {
    let mut options = Options::default();
    options.socket.cca = Some(cca.to_owned());
    let mut sender = Sender::new(FIRST, &options, DataSize::from_bytes(WINDOW), MSS);
    let now = Time::from_millis(100);
    sender.on_established(now, now.since_start(), 0, WINDOW);
    sender.write(now, [&[7; 10 * MSS as usize][..]].into_iter(), &mut Vec::new());
    sender
}

/// The ACK of so many `segments`, which echoes the one that was sent at `echo` milliseconds.
fn ack(sender: &mut Sender, millis: u64, segments: u64, sack: Option<Range<u64>>, echo: u64) {
    let mut ack = Segment::default();
    ack.acknowledged = FIRST + segments * MSS;
    ack.timestamp_echo = timer::timestamp(Time::from_millis(echo));
    sack.iter().for_each(|it| ack.add_sack(&(FIRST + it.start * MSS..FIRST + it.end * MSS)));
    sender.on_ack(Time::from_millis(millis), &ack, WINDOW, &mut Vec::new());
}

/// Has sent its first segment again at 200 ms, since all the others overtook it.
fn recovering(cca: &str) -> Sender {
    let mut sender = sender(cca);
    ack(&mut sender, 200, 0, Some(1..10), 100);
    assert_eq!((sender.phase, sender.retransmissions), (Phase::Recovery, 1));
    sender
}

/// With the time of the timeout, in milliseconds.
fn timed_out(cca: &str) -> (Sender, u64) {
    let (mut sender, mut now) = (sender(cca), Time::ZERO);
    while sender.phase != Phase::Loss {
        now = sender.deadline();
        sender.on_timer(now, &mut Vec::new());
    }
    assert_eq!(sender.window.size, 1);
    (sender, now.as_millis())
}

#[track_caller]
fn assert_undone(sender: &Sender) {
    let window = &sender.window;
    assert!(sender.phase <= Phase::Disorder && window.size >= 10, "{window:?}");
    assert!(window.is_in_slow_start(), "{window:?}");
}

#[test]
fn an_echo_of_the_original_undoes_a_recovery() {
    for cca in ["reno", "cubic"] {
        let mut sender = recovering(cca);
        ack(&mut sender, 210, 10, None, 100);
        assert_undone(&sender);
    }
}

#[test]
fn a_repaired_loss_keeps_its_reduction_until_the_peer_reports_a_duplicate() {
    for (cca, reduced) in [("reno", 5), ("cubic", 7)] {
        let mut sender = recovering(cca);
        ack(&mut sender, 300, 10, None, 200);
        assert_eq!((sender.window.size, sender.window.threshold), (reduced, reduced));
        sender.write(Time::from_millis(300), [&[7][..]].into_iter(), &mut Vec::new());
        ack(&mut sender, 310, 10, Some(0..1), 200);
        assert_undone(&sender);
    }
}

#[test]
fn a_timeout_is_undone_only_if_the_originals_arrive() {
    for cca in ["reno", "cubic"] {
        let (mut sender, at) = timed_out(cca);
        ack(&mut sender, at + 10, 1, None, 100);
        assert_undone(&sender);

        let (mut sender, at) = timed_out(cca);
        ack(&mut sender, at + 100, 1, None, at);
        assert!(sender.phase == Phase::Loss && sender.window.size <= 2, "{:?}", sender.window);
    }
}
