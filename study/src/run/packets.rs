//! A cell on a packet engine: its flows side by side on one network, real or virtual.

use std::cell::RefCell;
use std::collections::HashMap;
use std::pin::pin;
use std::time::Duration;

use base::{Bitrate, Time};
use emulator::capture::Capture;
use emulator::host::{FlowId, Host, Stop};
use emulator::link::Taps;
use emulator::network::{Hop, NetworkMonitor, Running};
use emulator::{kernel, virtual_net};
use futures_util::future::{Either, join, select, try_join_all};

use super::own_thread::OwnThread;
use super::result::{CellResult, FlowResult, HopResult, LinkResult};
use super::sharing::Contest;
use super::{CellError, CellOptions};
use crate::kinds::{Context, Figures, Ready, Wire};
use crate::live::{SAMPLE_INTERVAL, Sampler};
use crate::scenario::{Cell, Engine, Flow};
use crate::{CellFile, Event, LinkMeter, LinkReading, Sink};

const LINK_SERIES_INTERVAL: Duration = Duration::from_secs(1);

/// A cell whose network is running.
struct Playing<'a> {
    cell: &'a Cell,
    stop: &'a Stop,
    network: Running,
    contests: RefCell<HashMap<Hop, Contest>>,
}

/// What is left of it once its flows have ended.
struct Played {
    /// Each flow's figures, and how long it ran.
    flows: Vec<(Box<dyn Figures>, Duration)>,
    series: Vec<Vec<LinkReading>>,
    contests: HashMap<Hop, Contest>,
    monitor: NetworkMonitor,
}

pub fn play(cell: &Cell, options: &CellOptions, sink: &dyn Sink) -> Result<CellResult, CellError> {
    let mut captures = Vec::new();
    for (_, link) in cell.topology.links() {
        let (mut capture, link) = (Capture::default(), link.name.as_str());
        if let Some(path) = sink.place_of(cell, CellFile::Pcap { link })? {
            capture.pcap(&path)?;
        }
        if let Some(path) = sink.place_of(cell, CellFile::DropLog { link })? {
            capture.drop_log(&path)?;
        }
        captures.push(capture);
    }
    let taps = Taps::of_links(captures.iter_mut().map(Capture::taps));
    if sink.wants_samples() {
        sink.event(Event::Started(cell));
    }
    let (played, timing) = std::thread::scope(|scope| {
        let prepare = |flow| {
            let context = Context { cell, flow, options, sink };
            let has_rivals = options.engine == Engine::Kernel && cell.flows.len() > 1;
            match has_rivals && flow.traffic.may_block() {
                true => Ok(Box::new(OwnThread::prepare(scope, context)?) as Box<dyn Ready>),
                false => flow.traffic.prepare(context),
            }
        };
        let mut ready = cell.flows.iter().map(prepare).collect::<Result<Vec<_>, _>>()?;
        on_network(cell, options, taps, async |network| {
            let playing =
                Playing { cell, stop: &options.stop, network, contests: RefCell::default() };
            playing.run(&mut ready, sink).await
        })
    })?;
    captures.into_iter().try_for_each(Capture::finish)?;
    Ok(CellResult { timing, interrupted: options.stop.is_set(), ..played?.into_result(cell) })
}

/// Runs `work` on the cell's network, and on `kernel` says how well the machine kept up.
pub fn on_network<T>(
    cell: &Cell,
    options: &CellOptions,
    taps: Taps,
    work: impl AsyncFnOnce(Running) -> T,
) -> Result<(T, Option<kernel::Report>), CellError> {
    if options.engine != Engine::Kernel {
        let options = virtual_net::Options { taps, ..Default::default() };
        return Ok((virtual_net::run_network(&cell.topology, options, |it| work(it))?.0, None));
    }
    let options = kernel::Options {
        taps,
        // It has no effect unless a queue marks.
        ecn: true,
        slow_start_after_idle: cell.slow_start_after_idle(),
        precise: options.precise,
        ..Default::default()
    };
    let (result, report) = kernel::run_network(&cell.topology, options, |it, _| work(it))?;
    Ok((result, Some(report)))
}

impl Playing<'_> {
    async fn run(
        self,
        ready: &mut [Box<dyn Ready + '_>],
        sink: &dyn Sink,
    ) -> Result<Played, CellError> {
        let flows = self.cell.flows.iter().zip(ready).map(|(flow, ready)| async {
            let stop = Stop::default();
            let timer = async {
                self.stop.unless_set(self.sleep_until(flow.end(self.cell))).await;
                stop.set();
            };
            until_done(self.run_flow(flow, &mut **ready, &stop), timer).await
        });
        let mut series = vec![Vec::new(); self.cell.topology.links().len()];
        let record = self.read_links(LINK_SERIES_INTERVAL, |link, meter, now| {
            series[link].push(meter.read(now));
        });
        let show = async {
            if sink.wants_samples() {
                let sampler = |link| Sampler::new(sink, self.cell.index, link);
                self.read_links(SAMPLE_INTERVAL, |link, it, now| it.show(sampler(link), now)).await;
            }
        };
        let flows = until_done(try_join_all(flows), join(record, show)).await?;
        let monitor = self.network.network_monitor();
        Ok(Played { flows, series, contests: self.contests.into_inner(), monitor })
    }

    async fn run_flow(
        &self,
        flow: &Flow,
        ready: &mut dyn Ready,
        stop: &Stop,
    ) -> Result<(Box<dyn Figures>, Duration), CellError> {
        stop.unless_set(self.sleep_until(flow.start)).await;
        // By the scheduled times, so that a late wake-up makes no rivals of flows that take turns.
        let began = self.clock().now().min(flow.start);
        self.on_each_hop(flow, |contest, bytes| contest.join(flow.id, began, bytes));
        let ends = self.network.ends(flow.ends).clone();
        let figures =
            ready.run(Wire { ends, network: self.network.clone(), stop: stop.clone() }).await?;
        let ended = self.clock().now().min(flow.end(self.cell));
        self.on_each_hop(flow, |contest, bytes| contest.leave(flow.id, ended, bytes));
        match &flow.cut_off {
            Some((time, error)) if ended >= *time => Err(error.clone().into()),
            _ => Ok((figures, ended - began)),
        }
    }

    fn on_each_hop(&self, flow: &Flow, act: impl Fn(&mut Contest, &dyn Fn(FlowId) -> u64)) {
        let mut contests = self.contests.borrow_mut();
        for hop in flow.hops() {
            self.network.monitor(hop.link).read(hop.direction, |stats| {
                act(contests.entry(hop).or_default(), &|it| stats.flow(it).delivered.size.bytes());
            });
        }
    }

    /// Hands each link's number and meter to `read`, every `interval` and for ever.
    async fn read_links(
        &self,
        interval: Duration,
        mut read: impl FnMut(usize, &mut LinkMeter, Time),
    ) {
        let links = self.cell.topology.links();
        let mut meters: Vec<_> = links
            .map(|(id, link)| LinkMeter::new(&link.config, self.network.monitor(id)))
            .collect();
        let mut due = Time::ZERO;
        loop {
            due = (due + interval).max(self.clock().now());
            self.sleep_until(due).await;
            let now = self.clock().now();
            meters.iter_mut().enumerate().for_each(|(link, meter)| read(link, meter, now));
        }
    }

    /// All hosts share one clock.
    fn clock(&self) -> &(dyn Host + 'static) {
        &*self.network.ends(self.cell.flows[0].ends).client
    }

    async fn sleep_until(&self, time: Time) {
        match time {
            Time::MAX => std::future::pending().await,
            _ => self.clock().sleep_until(time).await,
        }
    }
}

impl Played {
    fn into_result(self, cell: &Cell) -> CellResult {
        let Played { flows, series, contests, monitor } = self;
        let flows = flows.into_iter().zip(&cell.flows).map(|((figures, length), flow)| {
            let measure = |hop: Hop| {
                let packets = monitor.link(hop.link).read(hop.direction, |it| it.flow(flow.id));
                let throughput = Bitrate::of(packets.delivered.size, length);
                HopResult { hop, packets, throughput, sharing: contests[&hop].sharing_of(flow.id) }
            };
            FlowResult { figures, hops: flow.hops().into_iter().map(measure).collect() }
        });
        let links = cell.topology.links().zip(series);
        let links =
            links.map(|((id, _), series)| LinkResult { stats: monitor.link(id).stats(), series });
        CellResult { flows: flows.collect(), links: links.collect(), ..CellResult::default() }
    }
}

/// The result of `work`, with `background` running meanwhile.
async fn until_done<T>(work: impl Future<Output = T>, background: impl Future) -> T {
    match select(pin!(work), pin!(background)).await {
        Either::Left((result, _)) => result,
        Either::Right((_, work)) => work.await,
    }
}
