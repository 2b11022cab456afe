//! What running cells report ten times a second, and how a view is to plot it.

use std::time::Duration;

use base::Time;

use crate::{Event, Sink, kinds};

/// How often a cell reports each metric.
pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

/// Something that is plotted, of a link or of a flow. The name says the unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Metric {
    pub name: &'static str,
    pub is_of_link: bool,
}

#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Sample {
    /// The number of the link or the flow in its cell.
    pub source: usize,
    pub metric: Metric,
    pub time: Time,
    pub value: f64,
}

/// A screenful of plots.
#[non_exhaustive]
pub struct View {
    pub name: &'static str,
    /// The view is offered once some cell has reported this.
    pub needs: Option<Metric>,
    /// Whether it sets the flows of one cell side by side, and not cells.
    pub is_by_flow: bool,
    pub rows: &'static [&'static [Panel]],
    /// The current values that are listed beside each cell, with their units.
    pub figures: &'static [(Metric, &'static str)],
}

#[non_exhaustive]
pub struct Panel {
    pub title: &'static str,
    pub metric: Metric,
    /// Drawn in grey behind, for the selected cell.
    pub behind: Option<Metric>,
    /// Marked along the bottom wherever it is not zero.
    pub marks: Option<Metric>,
}

/// The way from one link or flow of a cell to a sink.
#[derive(Clone, Copy)]
pub struct Sampler<'a> {
    sink: &'a dyn Sink,
    cell: usize,
    source: usize,
}

pub const CAPACITY_MBPS: Metric = Metric::of_link("capacity_mbps");
pub const THROUGHPUT_MBPS: Metric = Metric::of_link("throughput_mbps");
pub const QUEUE_MS: Metric = Metric::of_link("queue_ms");
pub const UP_CAPACITY_MBPS: Metric = Metric::of_link("up_capacity_mbps");
pub const UP_THROUGHPUT_MBPS: Metric = Metric::of_link("up_throughput_mbps");
pub const UP_QUEUE_MS: Metric = Metric::of_link("up_queue_ms");
/// 1 while a flow's playback is stalled, else 0.
pub const STALLED: Metric = Metric::of_flow("stalled");
pub const CWND_KILOBYTES: Metric = Metric::of_flow("cwnd_kilobytes");
/// These three are of flows that have rivals.
pub const FLOW_MBPS: Metric = Metric::of_flow("flow_mbps");
pub const FLOW_QUEUE_MS: Metric = Metric::of_flow("flow_queue_ms");
pub const JAIN: Metric = Metric::of_link("jain");

pub(crate) const THROUGHPUT: Panel =
    Panel::against("Throughput and capacity (grey), Mbit/s", THROUGHPUT_MBPS, CAPACITY_MBPS);
pub(crate) const QUEUE: Panel = Panel::plain("Queueing delay, ms", QUEUE_MS);

const FLOWS_VIEW: View = View {
    name: "flows",
    needs: Some(FLOW_MBPS),
    is_by_flow: true,
    rows: &[
        &[Panel::against(
            "Each flow's rate and the capacity (grey), Mbit/s",
            FLOW_MBPS,
            CAPACITY_MBPS,
        )],
        &[
            Panel::plain("Congestion window, kB", CWND_KILOBYTES),
            Panel::plain("Queueing delay, ms", FLOW_QUEUE_MS),
        ],
        &[Panel::plain("Fairness (Jain's index)", JAIN)],
    ],
    figures: &[(FLOW_MBPS, "Mbit/s"), (CWND_KILOBYTES, "kB window"), (FLOW_QUEUE_MS, "ms queue")],
};

const LINK_VIEW: View = View {
    name: "link",
    needs: None,
    is_by_flow: false,
    rows: &[
        &[THROUGHPUT],
        &[Panel::against(
            "Uplink throughput and capacity (grey), Mbit/s",
            UP_THROUGHPUT_MBPS,
            UP_CAPACITY_MBPS,
        )],
        &[QUEUE, Panel::plain("Uplink queueing delay, ms", UP_QUEUE_MS)],
    ],
    figures: &[
        (THROUGHPUT_MBPS, "Mbit/s down"),
        (UP_THROUGHPUT_MBPS, "up"),
        (QUEUE_MS, "ms queue"),
    ],
};

/// Each kind's own view, then the flows', and the link's, which is always offered.
pub fn views() -> impl Iterator<Item = &'static View> {
    let of_kinds = kinds::ALL.iter().filter_map(|kind| kind.view).chain(kinds::FURTHER_VIDEO_VIEWS);
    of_kinds.chain([&FLOWS_VIEW, &LINK_VIEW])
}

impl Metric {
    pub(crate) const fn of_flow(name: &'static str) -> Metric {
        Metric { name, is_of_link: false }
    }

    const fn of_link(name: &'static str) -> Metric {
        Metric { name, is_of_link: true }
    }
}

impl Panel {
    pub(crate) const fn plain(title: &'static str, metric: Metric) -> Panel {
        Panel { title, metric, behind: None, marks: None }
    }

    pub(crate) const fn against(title: &'static str, metric: Metric, behind: Metric) -> Panel {
        Panel { title, metric, behind: Some(behind), marks: None }
    }
}

impl<'a> Sampler<'a> {
    pub fn new(sink: &'a dyn Sink, cell: usize, source: usize) -> Sampler<'a> {
        Sampler { sink, cell, source }
    }

    /// Sends a sample for each metric that has a value.
    pub fn send(self, time: Time, values: impl IntoIterator<Item = (Metric, Option<f64>)>) {
        for (metric, value) in values {
            if let Some(value) = value.filter(|_| self.sink.wants_samples()) {
                let sample = Sample { source: self.source, metric, time, value };
                self.sink.event(Event::Sample { cell: self.cell, sample });
            }
        }
    }
}
