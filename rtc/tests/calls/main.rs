//! Whole calls on the virtual network.

mod audio;
mod controllers;
mod driver;
mod ecn;
mod impairments;
mod linklab;
mod measures;
mod outages;
mod standards;

use std::ops::Range;
use std::path::Path;

use base::{Seed, Time};
use emulator::host::{Ends, FlowId, Stop};
use emulator::link::{self, FlowStats, LinkSettings, Monitor, PathConfig};
use emulator::virtual_net::{self, Options};
use futures_util::future::join;
use rtc::controller::{Context, build, registry};
use rtc::{
    CONTROLLERS, Call, CallError, CallLog, CallSettings, Controller, Direction, Live, Second,
};

type Pairs<'a> = &'a [(&'a str, &'a str)];

const ADAPTIVE: [&str; 3] = ["gcc", "gradient", "aimd"];

fn path(link: Pairs) -> PathConfig {
    let mut settings = LinkSettings::default();
    link.iter().for_each(|(key, value)| settings.set(key, value).unwrap());
    let open = |text: &str| Ok::<_, String>(traces::open(text, Path::new(".")).unwrap().trace);
    settings.build(open).unwrap().0
}

fn settings(pairs: Pairs) -> CallSettings {
    let mut settings = CallSettings::default();
    pairs.iter().for_each(|(key, value)| settings.set(key, value).unwrap());
    settings
}

fn controller(spec: &str, settings: &CallSettings) -> Box<dyn Controller> {
    Context { settings, seed: Seed(1), folder: Path::new(".") }.build(&registry(), spec).unwrap()
}

/// Runs `work` on a virtual network, and sets its stop signal after `seconds`.
fn cell<T>(path: &PathConfig, seconds: u64, work: impl AsyncFnOnce(&Ends, &Stop) -> T) -> T {
    monitored_cell(path, seconds, async |ends, _, stop| work(ends, stop).await)
}

fn monitored_cell<T>(
    path: &PathConfig,
    seconds: u64,
    work: impl AsyncFnOnce(&Ends, &Monitor, &Stop) -> T,
) -> T {
    let stop = Stop::default();
    let ran = virtual_net::run(path, Seed(1), Options::default(), async |ends, monitor| {
        let timer = async {
            ends.server.sleep_until(Time::from_secs(seconds)).await;
            stop.set();
        };
        join(timer, work(&ends, &monitor, &stop)).await.1
    });
    ran.unwrap().0
}

fn try_call(
    controller: Box<dyn Controller>,
    link: Pairs,
    settings: &CallSettings,
    seconds: u64,
    observer: impl FnMut(&Live),
) -> Result<CallLog, CallError> {
    let path = path(link);
    let side = if settings.direction() == Direction::Down { &path.down } else { &path.up };
    let capacity = side.capacity.as_ref();
    let call = Call { flow: FlowId(0), settings, controller, seed: Seed(1), capacity };
    cell(&path, seconds, async |ends, stop| rtc::call(ends, call, stop, observer).await)
}

fn call(spec: &str, link: Pairs, pairs: Pairs, seconds: u64) -> CallLog {
    let settings = settings(pairs);
    try_call(controller(spec, &settings), link, &settings, seconds, |_| {}).unwrap()
}

fn mean(log: &CallLog, seconds: Range<usize>, figure: impl Fn(&Second) -> f64) -> f64 {
    log.seconds[seconds.clone()].iter().map(figure).sum::<f64>() / seconds.len() as f64
}

#[track_caller]
fn assert_within(value: impl Into<Option<f64>>, range: Range<f64>) {
    let value = value.into().expect("there is a figure");
    assert!(range.contains(&value), "{value} is not within {range:?}");
}
