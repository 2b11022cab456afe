//! A cell on a packet engine: its flows side by side on one link, real or virtual.

use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use emulator::capture::Capture;
use emulator::host::{Ends, Stop};
use emulator::link::{Direction, Monitor};
use emulator::{kernel, virtual_net};
use futures_util::future::{Either, join, select, try_join_all};
use player::abr::Agent;
use player::net::{self, BulkSettings};
use player::playback::Playback;
use player::transport::TransportSettings;
use rtc::{CallSettings, Controller};
use traces::Time;

use super::built_in::network_model;
use super::outcome::{CellError, CellOutcome, FlowOutcome};
use super::runner::Runner;
use super::{CaptureTo, live};
use crate::results::series_csv_or_header;
use crate::scenario::{Cell, Engine, Flow, FlowKind};
use crate::tui::{LinkMeter, LinkReading, SAMPLE_INTERVAL};

const LINK_SERIES_INTERVAL: Duration = Duration::from_secs(1);

/// A flow with its agent built. That is done first, so that a slow start-up costs no link time.
enum Ready<'a> {
    Video(Box<Playback>, Box<dyn Agent>, &'a TransportSettings),
    Call(&'a CallSettings, Box<dyn Controller>),
    Bulk(&'a BulkSettings, &'a TransportSettings),
}

pub fn play(runner: &Runner, cell: &Cell, engine: Engine) -> Result<CellOutcome, CellError> {
    let ready =
        cell.flows.iter().map(|flow| prepare(runner, cell, flow)).collect::<Result<_, _>>()?;
    let mut capture = Capture::default();
    if let Some(to) = &runner.options.pcap {
        capture.pcap(&capture_path(runner, cell, to, "link.pcap")?)?;
    }
    if let Some(to) = &runner.options.drop_log {
        capture.drop_log(&capture_path(runner, cell, to, "drops.csv")?)?;
    }
    let flows = |ends, monitor| run_flows(runner, cell, ready, ends, monitor);
    let (played, stats, report) = if engine == Engine::Kernel {
        let options = kernel::Options {
            taps: capture.taps(),
            // It has no effect unless the queue marks.
            ecn: true,
            slow_start_after_idle: cell.slow_start_after_idle(),
            precise: runner.options.precise,
            ..Default::default()
        };
        let (played, report) = kernel::run(&cell.link, cell.seed, options, flows)?;
        (played, report.stats.clone(), Some(report))
    } else {
        let options = virtual_net::Options { taps: capture.taps(), ..Default::default() };
        let (played, report) = virtual_net::run(&cell.link, cell.seed, options, flows)?;
        (played, report.stats, None)
    };
    capture.finish()?;
    let (mut flows, readings) = played?;
    for (outcome, flow) in flows.iter_mut().zip(&cell.flows) {
        outcome.add_link(flow.id, if flow.sends_up() { &stats.up } else { &stats.down });
    }
    let mut outcome = CellOutcome::of(flows);
    outcome.link_series = Some(series_csv_or_header(&readings));
    report.inspect(|report| outcome.add_kernel_report(report));
    if runner.stop.is_set() {
        outcome.fields.set("interrupted", true);
    }
    Ok(outcome)
}

fn prepare<'a>(runner: &Runner, cell: &Cell, flow: &'a Flow) -> Result<Ready<'a>, CellError> {
    Ok(match &flow.kind {
        FlowKind::Video { playback, agent, transport } => {
            let playback = playback.clone().starting_at(flow.start);
            let future = network_model(cell, transport, Engine::Sim).ok();
            let agent = runner.agent(cell, flow, agent, &playback, future.as_ref())?;
            Ready::Video(Box::new(playback), agent, transport)
        }
        FlowKind::Call { settings, controller } => {
            Ready::Call(settings, runner.controller(cell, flow, controller, settings)?)
        }
        FlowKind::Bulk { settings, transport } => Ready::Bulk(settings, transport),
    })
}

/// A named file gets the cell's number when there are several cells.
fn capture_path(
    runner: &Runner,
    cell: &Cell,
    to: &CaptureTo,
    name: &str,
) -> Result<PathBuf, CellError> {
    Ok(match to {
        CaptureTo::RunFolder => {
            let path = runner.folder.cell_file(cell.index, name);
            crate::results::write_new(&path, &[])?;
            path
        }
        CaptureTo::File(path) if runner.scenario.cells() == 1 => path.clone(),
        CaptureTo::File(path) => {
            let extension = path.extension().unwrap_or_default();
            path.with_extension(cell.index.to_string()).with_added_extension(extension)
        }
    })
}

async fn run_flows(
    runner: &Runner<'_>,
    cell: &Cell,
    ready: Vec<Ready<'_>>,
    ends: Ends,
    monitor: Monitor,
) -> Result<(Vec<FlowOutcome>, Vec<LinkReading>), CellError> {
    let mut readings = Vec::new();
    let flows = cell.flows.iter().zip(ready).map(|(flow, ready)| async {
        let stop = Stop::default();
        let timer = async {
            runner.stop.unless_set(sleep_until(&ends, flow.end(cell))).await;
            stop.set();
        };
        until_done(run_flow(runner, cell, flow, ready, &ends, &monitor, &stop), timer).await
    });
    let record = every(&ends, LINK_SERIES_INTERVAL, {
        let (mut meter, readings) = (LinkMeter::new(&cell.link, monitor.clone()), &mut readings);
        move |now| readings.push(meter.read(now))
    });
    let show = async {
        if runner.feed.is_watched() {
            let mut meter = LinkMeter::new(&cell.link, monitor.clone());
            every(&ends, SAMPLE_INTERVAL, |now| meter.show(runner.feed, cell.index, now)).await;
        }
    };
    let outcomes = until_done(try_join_all(flows), join(record, show)).await?;
    Ok((outcomes, readings))
}

async fn run_flow(
    runner: &Runner<'_>,
    cell: &Cell,
    flow: &Flow,
    ready: Ready<'_>,
    ends: &Ends,
    monitor: &Monitor,
    stop: &Stop,
) -> Result<FlowOutcome, CellError> {
    stop.unless_set(sleep_until(ends, flow.start)).await;
    let (id, seed) = (flow.id, flow.seed(cell));
    let over = |transport| net::Flow { ends, id, transport, seed, stop };
    let show = |state: &net::Live| live::show_transfer(runner.feed, cell.index, id, state);
    Ok(match ready {
        Ready::Video(mut playback, mut agent, transport) => {
            let records = net::stream(over(transport), &mut playback, &mut *agent, show).await?;
            FlowOutcome::video(&playback, &records, playback.summary(&records))
        }
        Ready::Bulk(settings, transport) => {
            FlowOutcome::bulk(&net::bulk(over(transport), settings, show).await?)
        }
        Ready::Call(settings, controller) => {
            let side = if flow.sends_up() { &cell.link.up } else { &cell.link.down };
            let call = rtc::Call {
                flow: id,
                settings,
                controller,
                seed,
                capacity: side.capacity.as_ref(),
            };
            let show = |state: &rtc::Live| live::show_call(runner.feed, cell.index, id, state);
            let direction = if flow.sends_up() { Direction::Up } else { Direction::Down };
            let drops = || monitor.read(direction, |link| link.flow(id).dropped.packets);
            FlowOutcome::call(&rtc::call_with_drops(ends, call, drops, stop, show).await?)
        }
    })
}

async fn sleep_until(ends: &Ends, time: Time) {
    match time {
        Time::MAX => std::future::pending().await,
        _ => ends.client.sleep_until(time).await,
    }
}

async fn every(ends: &Ends, interval: Duration, mut act: impl FnMut(Time)) {
    let mut due = Time::ZERO;
    loop {
        due = (due + interval).max(ends.client.now());
        sleep_until(ends, due).await;
        act(ends.client.now());
    }
}

/// The result of `work`, with `background` running meanwhile.
async fn until_done<T>(work: impl Future<Output = T>, background: impl Future) -> T {
    match select(pin!(work), pin!(background)).await {
        Either::Left((result, _)) => result,
        Either::Right((_, work)) => work.await,
    }
}
