//! A cell on a packet engine: its flows side by side on one network, real or virtual.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::pin::pin;
use std::time::Duration;

use base::{Bitrate, Time};
use emulator::capture::Capture;
use emulator::host::{FlowId, Host, Stop};
use emulator::link::{PathStats, Taps};
use emulator::network::{Hop, NetworkMonitor, Running};
use emulator::{kernel, virtual_net};
use futures_util::future::{Either, join3, select, try_join_all};

use super::flow_meter::{FlowMeter, FlowReading};
use super::own_thread::OwnThread;
use super::result::{CellResult, FlowResult, HopResult, LinkResult};
use super::sharing::Contest;
use super::steering::Steering;
use super::{CellError, CellOptions};
use crate::kinds::{Context, Figures, Ready, Wire};
use crate::live::{SAMPLE_INTERVAL, Sampler};
use crate::scenario::{Cell, Engine, Flow};
use crate::{CellFile, Event, LinkMeter, LinkReading, Sink};

/// A cell whose network is running.
struct Playing<'a> {
    cell: &'a Cell,
    stop: &'a Stop,
    network: Running,
    contests: RefCell<HashMap<Hop, Contest>>,
    /// When each flow runs; until it has ended, to the end of time.
    lives: RefCell<Vec<Range<Time>>>,
}

/// What is left of it once its flows have ended.
struct Played {
    figures: Vec<Box<dyn Figures>>,
    lives: Vec<Range<Time>>,
    link_series: Vec<Vec<LinkReading>>,
    /// By flow, then by interval, then by hop.
    flow_series: Vec<Vec<Vec<FlowReading>>>,
    contests: HashMap<Hop, Contest>,
    /// Each link's counters as the warm-up ended.
    warm: Option<Vec<PathStats>>,
    monitor: NetworkMonitor,
}

pub fn play<'a>(
    cell: &'a Cell,
    options: &CellOptions,
    sink: &dyn Sink,
) -> Result<CellResult, CellError> {
    let mut captures = Vec::new();
    for (_, link) in cell.topology.links() {
        let (mut capture, link) = (Capture::default(), link.name.as_str());
        if let Some(path) = sink.place_of(cell, CellFile::Pcap { link })? {
            capture.pcap_at(&path, options.pcap.sends, options.pcap.snap_length)?;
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
        let prepare = |flow: &'a Flow| {
            let context = Context { cell, flow, options, sink };
            let has_rivals = options.engine == Engine::Kernel && cell.flows.len() > 1;
            let is_outside = flow.traffic.agent().is_some_and(|it| it.is_outside(options.agents));
            // A real player needs the cell's namespaces, and has its agent think elsewhere itself.
            let is_outside = is_outside && flow.traffic.in_browser().is_none();
            match has_rivals && (is_outside || flow.traffic.may_block()) {
                true => Ok(Box::new(OwnThread::prepare(scope, context)?) as Box<dyn Ready>),
                false => flow.traffic.prepare(context),
            }
        };
        let mut ready = cell.flows.iter().map(prepare).collect::<Result<Vec<_>, _>>()?;
        on_network(cell, options, taps, |namespaces| {
            let set_up = namespaces.map(|all| ready.iter_mut().try_for_each(|it| it.set_up(all)));
            async move |network| {
                set_up.transpose()?;
                let lives =
                    RefCell::new(cell.flows.iter().map(|flow| flow.start..Time::MAX).collect());
                let playing = Playing {
                    cell,
                    stop: &options.stop,
                    network,
                    contests: RefCell::default(),
                    lives,
                };
                let steering = Steering::begin(cell, options, sink, &playing.network)?;
                until_done(playing.run(&mut ready, sink), steering.replay()).await
            }
        })
    })?;
    captures.into_iter().try_for_each(Capture::finish)?;
    Ok(CellResult { timing, interrupted: options.stop.is_set(), ..played?.into_result(cell) })
}

/// Runs the work that `set_up` returns on the cell's network, and on `kernel` says how well the
/// machine kept up. `set_up` comes before time zero.
pub fn on_network<T, Work: AsyncFnOnce(Running) -> T>(
    cell: &Cell,
    options: &CellOptions,
    taps: Taps,
    set_up: impl FnOnce(Option<&kernel::Namespaces>) -> Work,
) -> Result<(T, Option<kernel::Report>), CellError> {
    if options.engine != Engine::Kernel {
        let work = set_up(None);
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
    let (result, report) = kernel::run_network_after(&cell.topology, options, |namespaces| {
        let work = set_up(Some(namespaces));
        move |network, _| work(network)
    })?;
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
        let (cell, monitor) = (self.cell, self.network.network_monitor());
        let has_rivals = cell.flows.len() > 1;
        let mut link_series = vec![Vec::new(); cell.topology.links().len()];
        let mut flow_series = vec![Vec::new(); cell.flows.len()];
        let record = self.read_meters(cell.sampling.interval, |now, links, flows| {
            link_series
                .iter_mut()
                .zip(links)
                .for_each(|(series, link)| series.push(link.read(now)));
            let readings = has_rivals.then(|| flows.read(now, &self.lives.borrow()));
            for (series, reading) in flow_series.iter_mut().zip(readings.into_iter().flatten()) {
                series.extend(Some(reading).filter(|hops| !hops.is_empty()));
            }
        });
        let show = async {
            let send = |now, links: &mut [LinkMeter], flows: &mut FlowMeter| {
                for (number, link) in links.iter_mut().enumerate() {
                    link.show(Sampler::new(sink, cell.index, number), now);
                }
                if has_rivals {
                    flows.show(sink, now, &self.lives.borrow());
                }
            };
            if sink.wants_samples() {
                self.read_meters(SAMPLE_INTERVAL, send).await;
            }
        };
        let mut warm = (cell.sampling.warmup == Time::ZERO)
            .then(|| vec![PathStats::default(); cell.topology.links().len()]);
        let warm_up = async {
            if warm.is_none() {
                warm = Some(self.warm_up().await);
            }
        };
        let figures = until_done(try_join_all(flows), join3(record, show, warm_up)).await?;
        let (lives, contests) = (self.lives.into_inner(), self.contests.into_inner());
        Ok(Played { figures, lives, link_series, flow_series, contests, warm, monitor })
    }

    /// Waits for the end of the warm-up, and returns each link's counters then.
    async fn warm_up(&self) -> Vec<PathStats> {
        let end = self.cell.sampling.warmup;
        self.sleep_until(end).await;
        for (hop, contest) in self.contests.borrow_mut().iter_mut() {
            self.network.monitor(hop.link).read(hop.direction, |stats| {
                contest.restart(end, |flow| stats.flow(flow).delivered.size.bytes());
            });
        }
        self.cell.topology.links().map(|(link, _)| self.network.monitor(link).stats()).collect()
    }

    async fn run_flow(
        &self,
        flow: &Flow,
        ready: &mut dyn Ready,
        stop: &Stop,
    ) -> Result<Box<dyn Figures>, CellError> {
        stop.unless_set(self.sleep_until(flow.start)).await;
        // By the scheduled times, so that a late wake-up makes no rivals of flows that take turns.
        let began = self.clock().now().min(flow.start);
        self.on_each_hop(flow, |contest, bytes| contest.join(flow.id, began, bytes));
        let ends = self.network.ends(flow.ends).clone();
        let figures =
            ready.run(Wire { ends, network: self.network.clone(), stop: stop.clone() }).await?;
        let ended = self.clock().now().min(flow.end(self.cell));
        self.on_each_hop(flow, |contest, bytes| contest.leave(flow.id, ended, bytes));
        self.lives.borrow_mut()[usize::from(flow.id.0)] = began..ended;
        match &flow.cut_off {
            Some((time, error)) if ended >= *time => Err(error.clone().into()),
            _ => ready.conclude(figures).await,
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

    /// Hands the links' meters and the flows' to `read`, every `interval` and for ever.
    async fn read_meters(
        &self,
        interval: Duration,
        mut read: impl FnMut(Time, &mut [LinkMeter], &mut FlowMeter),
    ) {
        let mut flows = FlowMeter::new(self.cell, self.network.network_monitor());
        let links = self.cell.topology.links();
        let mut meters: Vec<_> = links
            .map(|(id, _)| LinkMeter::new(id, self.network.monitor(id), self.network.control()))
            .collect();
        let mut due = Time::ZERO;
        loop {
            due = (due + interval).max(self.clock().now());
            self.sleep_until(due).await;
            read(self.clock().now(), &mut meters, &mut flows);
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
        let Played { figures, lives, link_series, flow_series, contests, warm, monitor } = self;
        let links = cell.topology.links().zip(link_series).map(|((id, _), series)| {
            let now = monitor.link(id).stats();
            let warm = warm.as_ref().map_or(&now, |links| &links[id.index()]);
            LinkResult {
                stats: PathStats { down: now.down.since(&warm.down), up: now.up.since(&warm.up) },
                series,
            }
        });
        let mut result = CellResult { links: links.collect(), ..CellResult::default() };
        for (((figures, flow), life), series) in
            figures.into_iter().zip(&cell.flows).zip(lives).zip(flow_series)
        {
            let measure = |(position, hop): (usize, Hop)| {
                let packets = result.stats(hop).flow(flow.id);
                HopResult {
                    hop,
                    packets,
                    throughput: Bitrate::of(
                        packets.delivered.size,
                        life.end - life.start.max(cell.sampling.warmup),
                    ),
                    sharing: contests[&hop].sharing_of(flow.id).filter(|_| warm.is_some()),
                    series: series.iter().map(|hops| hops[position]).collect(),
                }
            };
            let hops = flow.hops().into_iter().enumerate().map(measure).collect();
            result.flows.push(FlowResult::new(figures, hops));
        }
        result
    }
}

/// The result of `work`, with `background` running meanwhile.
async fn until_done<T>(work: impl Future<Output = T>, background: impl Future) -> T {
    match select(pin!(work), pin!(background)).await {
        Either::Left((result, _)) => result,
        Either::Right((_, work)) => work.await,
    }
}
