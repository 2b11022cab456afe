//! How many times faster than real time the virtual engine runs a call of 2.5 Mbit/s.

use std::path::Path;
use std::time::Instant;

use base::{Seed, Time};
use emulator::host::{FlowId, Stop};
use emulator::link::PathConfig;
use emulator::virtual_net::{self, Options};
use futures_util::future::join;
use rtc::controller::{Context, registry};
use rtc::{Call, CallSettings};

const LENGTH: Time = Time::from_secs(300);
const RUNS: usize = 5;

fn main() {
    for entry in registry().entries() {
        let mut speeds = [(); RUNS].map(|()| speed(entry.name));
        speeds.sort_by(f64::total_cmp);
        println!("{:10}{:6.0} times real time, the median of {RUNS}", entry.name, speeds[RUNS / 2]);
    }
}

fn speed(name: &str) -> f64 {
    let path = PathConfig::from_settings(&[("down", "10Mbit"), ("delay", "20ms")]).unwrap();
    let (settings, seed, stop) = (&CallSettings::default(), Seed(1), Stop::default());
    let context = Context { settings, seed, folder: Path::new("") };
    let controller = context.build(&registry(), name).unwrap();
    let capacity = path.down.capacity.as_ref();
    let call = Call { flow: FlowId(0), settings, controller, seed, capacity };
    let began = Instant::now();
    let ran = virtual_net::run(&path, seed, Options::default(), async |ends, _| {
        let end = async {
            ends.server.sleep_until(LENGTH).await;
            stop.set();
        };
        join(end, rtc::call(&ends, call, &stop, |_| {})).await.1
    });
    let took = began.elapsed();
    assert!(ran.unwrap().0.unwrap().totals.received_kbps > 2450.0, "{name} never reached its rate");
    LENGTH.as_secs_f64() / took.as_secs_f64()
}
