//! Marks, and the feedback that carries them.

use std::cell::RefCell;
use std::rc::Rc;

use rtc::controller::PacketReport;
use rtc::{ControllerError, Decision, Feedback};

use super::*;

/// Keeps what its controller is told.
struct Recorder(Box<dyn Controller>, Rc<RefCell<Vec<PacketReport>>>);

impl Controller for Recorder {
    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        self.1.borrow_mut().extend(&feedback.packets);
        self.0.decide(feedback)
    }
}

fn recorded(link: Pairs, pairs: Pairs) -> (rtc::Figures, Vec<PacketReport>) {
    let (settings, reports) = (settings(pairs), Rc::default());
    let recorder = Box::new(Recorder(controller("fixed", &settings), Rc::clone(&reports)));
    (try_call(recorder, link, &settings, 20, |_| {}).unwrap().totals, reports.take())
}

fn share(reports: &[PacketReport], is: impl Fn(&PacketReport) -> bool) -> f64 {
    reports.iter().filter(|it| is(it)).count() as f64 / reports.len() as f64
}

#[test]
fn rfc_8888_tells_the_same_losses_and_round_trips_as_transport_wide_feedback() {
    let lossy: Pairs = &[("delay", "25ms"), ("down_loss", "5%"), ("up_loss", "10%")];
    let shuffled: Pairs = &[("delay", "25ms"), ("down_jitter", "15ms"), ("reorder", "true")];
    // At the higher rate a report takes several datagrams, and the numbers wrap.
    for (link, rate) in [(lossy, "1Mbit"), (lossy, "50Mbit"), (shuffled, "1Mbit")] {
        for ecn in ["false", "true"] {
            let (totals, reports) =
                recorded(link, &[("ecn", ecn), ("audio", "true"), ("max_rate", rate)]);
            let told = share(&reports, |it| it.received.is_none());
            assert_within(told - totals.loss, -0.006..0.004);
            assert_within(totals.rtt_p50_ms, 48.0..52.0);
            assert_within(reports.iter().filter(|it| it.sent.audio).count() as f64, 850.0..1000.0);
        }
    }
}

#[test]
fn the_sender_hears_of_every_mark() {
    let link = [("down", "1Mbit"), ("delay", "25ms"), ("queue", "codel:ecn=true")];
    let (totals, reports) = recorded(&link, &[("ecn", "true"), ("max_rate", "1010kbit")]);
    assert_within(totals.ecn_marked, 0.1..1.0);
    assert_within(share(&reports, |it| it.marked) - totals.ecn_marked.unwrap(), -0.01..0.01);
    let (totals, reports) = recorded(&link, &[("max_rate", "1010kbit")]);
    assert!(
        totals.ecn_marked.is_none() && totals.loss > 0.0 && !reports.iter().any(|it| it.marked)
    );
}

#[test]
fn marks_keep_the_queue_short_without_loss() {
    let link = [("down", "1.5Mbit"), ("delay", "25ms"), ("queue", "codel:ecn=true")];
    for name in ["aimd", "gradient", "nada", "scream"] {
        let totals = call(name, &link, &[("ecn", "classic")], 40).totals;
        assert!(totals.loss == 0.0 && totals.ecn_marked > Some(0.0), "{name}: {totals:?}");
        assert_within(totals.link_use, 0.6..1.0);
        assert_within(totals.queue_p95_ms, 5.0..70.0);
    }
}
