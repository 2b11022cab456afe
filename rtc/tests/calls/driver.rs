//! What the driver promises to controllers and observers.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use base::Bitrate;
use rtc::{ControllerError, Decision, Feedback, Simulation};

use super::*;

const LINK: Pairs = &[("down", "1Mbit"), ("delay", "20ms"), ("queue", "droptail:packets=20")];

/// Asks for `rate` every 200 ms, keeps what it is told, and fails at the tenth second.
struct Slow {
    rate: f64,
    told: Rc<RefCell<Vec<Feedback>>>,
}

impl Controller for Slow {
    fn interval(&self) -> Option<Duration> {
        Some(Duration::from_millis(200))
    }

    fn decide(&mut self, feedback: &Feedback) -> Result<Decision, ControllerError> {
        if feedback.now >= Time::from_secs(10) {
            return Err(ControllerError::Failed("out of ideas".into()));
        }
        self.told.borrow_mut().push(feedback.clone());
        Ok(Decision::rate(Bitrate::from_kbps(self.rate)))
    }
}

fn slow(rate: f64, seconds: u64) -> (Result<CallLog, CallError>, Vec<Feedback>) {
    let told = Rc::default();
    let controller = Box::new(Slow { rate, told: Rc::clone(&told) });
    (try_call(controller, LINK, &CallSettings::default(), seconds, |_| {}), told.take())
}

#[test]
fn a_slow_controller_is_asked_on_time_and_told_of_every_packet() {
    let (_, told) = slow(500.0, 5);
    assert!(told.iter().map(|it| it.now.as_millis()).eq((0..5000).step_by(200)));
    let packets: Vec<_> = told.iter().flat_map(|it| &it.packets).collect();
    assert!(packets.len() > 250);
    assert!(packets.windows(2).all(|pair| pair[1].sent.sequence == pair[0].sent.sequence + 1));
    assert_within(
        told[5..].iter().map(|it| it.receiving_rate.kbps()).sum::<f64>() / 20.0,
        480.0..520.0,
    );
    let report = told.iter().rev().find_map(|it| it.report).unwrap();
    assert_within(report.rtt.unwrap().as_secs_f64(), 0.040..0.060);
    assert!(report.expected > 50 && report.lost == 0);
}

#[test]
fn a_failing_controller_ends_the_call_and_a_wild_one_is_kept_in_bounds() {
    assert!(slow(500.0, 60).0.unwrap_err().to_string().ends_with("out of ideas"));
    for (rate, kept) in [(f64::NAN, 50.0), (-1.0, 50.0), (f64::INFINITY, 2500.0)] {
        assert_eq!(slow(rate, 2).0.unwrap().totals.target_kbps.round(), kept);
    }
}

#[test]
fn the_observer_hears_ten_times_a_second() {
    let (settings, mut heard) = (settings(&[("max_rate", "500kbit")]), Vec::new());
    try_call(controller("fixed", &settings), LINK, &settings, 3, |live| heard.push(*live)).unwrap();
    assert!(heard.iter().map(|live| (live.time_s * 10.0).round() as u32).eq(1..30));
    assert_within(heard[28].goodput_kbps, 400.0..550.0);
    assert_within(heard[28].rtt_ms, 40.0..70.0);
}

#[test]
fn datagrams_from_a_stranger_are_ignored() {
    let (path, settings) = (path(&[("delay", "20ms")]), &CallSettings::default());
    let run = |strangers: u64| {
        cell(&path, 5, async |ends, stop| {
            let controller = controller("gcc", settings);
            let call =
                Call { flow: FlowId(0), settings, controller, seed: Seed(1), capacity: None };
            let pester = async {
                let socket = ends.client.udp(0).unwrap();
                let to = SocketAddr::new(ends.server.address(), FlowId(0).port());
                for index in 0..strangers {
                    socket.send(&vec![0x80; index as usize], to, 0).unwrap();
                    ends.client.sleep_until(Time::from_millis(3 * index)).await;
                }
            };
            join(rtc::call(ends, call, stop, |_| {}), pester).await.0.unwrap()
        })
    };
    assert_eq!(run(1400), run(0));
}

#[test]
fn a_stepped_call_goes_as_one_in_a_task_does() {
    let settings = CallSettings::default();
    for entry in CONTROLLERS {
        let mut simulation = Simulation::new(&path(LINK), &settings, Seed(1), Time::ZERO);
        simulation.run(&mut *controller(entry.name, &settings), Duration::from_secs(10)).unwrap();
        let (ours, theirs) = (simulation.finish(), call(entry.name, LINK, &[], 10));
        let figures = |it: &Second| (it.goodput_kbps, it.rtt_p95_ms, it.loss);
        assert!(ours.seconds[..9].iter().map(figures).eq(theirs.seconds[..9].iter().map(figures)));
    }
}
