//! A cell's typed result as the fields of its rows.

use emulator::kernel;
use emulator::link::{DropReason, LinkConfig, LinkStats};
use serde_json::Value;

use super::result::{CellResult, HopResult};
use crate::results::Row;
use crate::scenario::{Cell, Flow};

/// What [`of`] may add to a kind's own fields, the counts of drops by their cause aside.
const COMMON: &[&str] = &[
    "link_queue_p50_ms",
    "link_queue_p95_ms",
    "link_packets",
    "link_drops",
    "link_marks",
    "link_corrupted",
    "link_l4s_queue_p50_ms",
    "link_l4s_queue_p99_ms",
    "share",
    "jain",
    "lateness_p50_us",
    "lateness_p99_us",
    "lateness_max_us",
    "unordered_drops",
    "flagged",
    "engine",
];
const OF_AGENT: &[&str] = &["decision_mean_ms", "decision_max_ms"];
const OF_HOP: &[&str] = &[
    "direction",
    "packets",
    "drops",
    "marks",
    "throughput_kbps",
    "queue_p50_ms",
    "queue_p95_ms",
    "share",
    "jain",
];

/// The figures that a flow's row may have on some engine. `NAME.*` stands for all within `NAME`.
pub fn names(cell: &Cell, flow: &Flow) -> Vec<String> {
    let of_agent = flow.traffic.agent().map_or(&[][..], |_| OF_AGENT);
    let mut names: Vec<String> =
        [flow.kind.fields, COMMON, of_agent].concat().into_iter().map(str::to_owned).collect();
    names.extend(DropReason::ALL.iter().copied().map(drops_field));
    if cell.has_named_links {
        names.push("bottleneck".to_owned());
        for link in flow.hops().iter().map(|hop| &cell.topology.link(hop.link).name) {
            names.extend(OF_HOP.iter().map(|field| format!("links.{link}.{field}")));
        }
    }
    names
}

/// Whether one of [`names`] stands for `field`.
pub fn covers(name: &str, field: &str) -> bool {
    let within = name.strip_suffix('*').and_then(|start| field.strip_prefix(start));
    within.map_or(name == field, |rest| !rest.is_empty())
}

/// Whether a field holds a flag or a name, and no number.
pub fn is_text(field: &str) -> bool {
    let last = field.rsplit('.').next().unwrap_or(field);
    ["flagged", "engine", "bottleneck", "direction", "stopped"].contains(&last)
}

fn drops_field(reason: DropReason) -> String {
    format!("link_drops_{}", reason.name().replace('-', "_"))
}

/// What `links` dropped, by reason, and corrupted. The rarer counts are there only for a link that
/// is set up to have them, or once they are above zero.
pub fn add_losses(row: &mut Row, links: &[(&LinkConfig, &LinkStats)]) {
    let sum = |count: &dyn Fn(&LinkStats) -> u64| links.iter().map(|it| count(it.1)).sum::<u64>();
    for reason in DropReason::ALL.iter().copied() {
        let count = sum(&|stats| stats.dropped_for(reason).packets);
        let is_set_up = links.iter().any(|(link, _)| link.queue.name() == reason.name());
        if matches!(reason, DropReason::Plain(_)) || is_set_up || count > 0 {
            row.set(&drops_field(reason), count);
        }
    }
    let corrupted = sum(&|stats| stats.corrupted);
    if corrupted > 0 || links.iter().any(|(link, _)| link.corruption() > 0.0) {
        row.set("link_corrupted", corrupted);
    }
}

/// The figures of one flow. `link_series` has the path of each link's CSV.
pub fn of(cell: &Cell, result: &CellResult, number: usize, link_series: &[Option<String>]) -> Row {
    let flow = &result.flows[number];
    let mut row = flow.figures.fields();
    if cell.sampling.warmup > base::Time::ZERO && !flow.figures.is_measured() {
        row.0.values_mut().for_each(|figure| *figure = Value::Null);
        row.warn(["the flow ended within the warm-up, so it has no figures".to_owned()]);
    }
    row.0.extend(flow.figures.decisions().map(|it| it.fields().0).unwrap_or_default());
    let bottleneck = result.bottleneck(flow);
    if let Some(bottleneck) = bottleneck {
        add_queue(&mut row, "link_", result.stats(bottleneck.hop));
        add_l4s_queue(&mut row, result.stats(bottleneck.hop));
        add_route(&mut row, cell, result, number);
        if cell.flows.len() > 1 {
            add_sharing(&mut row, bottleneck);
        }
    }
    result.timing.iter().for_each(|timing| add_timing(&mut row, timing));
    for shortfall in result.flows.iter().filter_map(|it| it.figures.shortfall()) {
        let earlier = row.text("flag_reason").map(|it| format!("{it}, and ")).unwrap_or_default();
        row.set("flagged", true);
        row.set("flag_reason", earlier + shortfall);
    }
    if result.interrupted {
        row.set("interrupted", true);
    }
    let Some(bottleneck) = bottleneck else { return row };
    row.set("link_series", link_series[bottleneck.hop.link.index()].as_deref());
    if cell.has_named_links {
        let name = |it: &HopResult| cell.topology.link(it.hop.link).name.clone();
        let links = flow.hops.iter().map(|it| (name(it), of_hop(result, it, link_series)));
        row.set("bottleneck", name(bottleneck));
        row.set("links", Value::Object(links.collect()));
    }
    row
}

fn of_hop(result: &CellResult, measured: &HopResult, link_series: &[Option<String>]) -> Value {
    let (mut row, HopResult { hop, packets, throughput, sharing, .. }) = (Row::default(), measured);
    row.set("direction", hop.direction.name());
    row.set("packets", packets.offered.packets);
    row.set("drops", packets.dropped.packets);
    row.set("marks", packets.marked);
    row.set("throughput_kbps", throughput.kbps());
    add_queue(&mut row, "", result.stats(*hop));
    if sharing.is_some() {
        add_sharing(&mut row, measured);
    }
    row.set("series", link_series[hop.link.index()].as_deref());
    Value::Object(row.0)
}

fn add_queue(row: &mut Row, prefix: &str, link: &LinkStats) {
    for (name, share) in [("p50", 0.5), ("p95", 0.95)] {
        let millis = link.queue_delay.quantile(share).as_nanos() as f64 / 1e6;
        let was_measured = link.queue_delay.count() > 0 || link.delivered.packets > 0;
        row.set(&format!("{prefix}queue_{name}_ms"), was_measured.then_some(millis));
    }
}

fn add_l4s_queue(row: &mut Row, link: &LinkStats) {
    let Some(waits) = link.l4s_queue_delay().filter(|waits| waits.count() > 0) else { return };
    for (name, share) in [("p50", 0.5), ("p99", 0.99)] {
        row.set(
            &format!("link_l4s_queue_{name}_ms"),
            waits.quantile(share).as_nanos() as f64 / 1e6,
        );
    }
}

/// Counts over the whole route, so that no hop's drops are hidden.
fn add_route(row: &mut Row, cell: &Cell, result: &CellResult, number: usize) {
    let (flow, measured) = (&cell.flows[number], &result.flows[number]);
    let sum = |count: &dyn Fn(&HopResult) -> u64| measured.hops.iter().map(count).sum::<u64>();
    let firsts: Vec<_> =
        flow.routes.iter().map(|it| it.hops_towards(flow.traffic.direction())[0]).collect();
    row.set(
        "link_packets",
        sum(&|it| it.packets.offered.packets * u64::from(firsts.contains(&it.hop))),
    );
    row.set("link_drops", sum(&|it| it.packets.dropped.packets));
    row.set("link_marks", sum(&|it| it.packets.marked));
    let hops = measured.hops.iter().map(|it| (cell.topology.config(it.hop), result.stats(it.hop)));
    add_losses(row, &hops.collect::<Vec<_>>());
}

fn add_sharing(row: &mut Row, hop: &HopResult) {
    row.set("share", hop.sharing.map(|it| it.share));
    row.set("jain", hop.sharing.map(|it| it.jain));
}

pub fn add_timing(row: &mut Row, report: &kernel::Report) {
    let lateness = &report.lateness;
    for (name, span) in [("p50", lateness.p50), ("p99", lateness.p99), ("max", lateness.max)] {
        row.set(&format!("lateness_{name}_us"), span.as_nanos() as f64 / 1e3);
    }
    row.set("unordered_drops", report.unordered_drops.total());
    row.set("flagged", !report.kept_up());
    if let Some(shortfall) = report.shortfall() {
        row.set("flag_reason", shortfall);
    }
}
