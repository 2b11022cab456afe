//! What a cell measured.

use std::any::Any;

use base::Bitrate;
use emulator::kernel;
use emulator::link::{Direction, FlowStats, LinkStats, PathStats};
use emulator::network::Hop;

use super::FlowReading;
use crate::LinkReading;
use crate::kinds::Figures;
use crate::protocol::Columns;

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct CellResult {
    /// In the cell's order.
    pub flows: Vec<FlowResult>,
    /// In the topology's order; none on `sim` and `fluid`.
    pub links: Vec<LinkResult>,
    /// On `kernel`, how well the machine kept up.
    pub timing: Option<kernel::Report>,
    /// What a reader of any of its figures should know.
    pub warnings: Vec<String>,
    pub interrupted: bool,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct FlowResult {
    pub(crate) figures: Box<dyn Figures>,
    pub(crate) columns: Columns,
    /// Those that its payload crossed, in order; none on `sim` and `fluid`.
    pub hops: Vec<HopResult>,
}

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LinkResult {
    pub stats: PathStats,
    pub series: Vec<LinkReading>,
}

/// One flow on one direction of one link.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct HopResult {
    pub hop: Hop,
    pub packets: FlowStats,
    /// IP bytes delivered, over the time that the flow ran.
    pub throughput: Bitrate,
    /// `None` if nothing was delivered while another flow ran here too.
    pub sharing: Option<Sharing>,
    /// The flow over time, with its share of this hop. Empty in a cell of one flow.
    pub series: Vec<FlowReading>,
}

/// How a hop was shared while flows competed for it.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Sharing {
    /// This flow's part of the bytes that were delivered while it had a rival.
    pub share: f64,
    /// Jain's index of each stretch of time with the same rivals, averaged by their lengths.
    pub jain: f64,
}

impl CellResult {
    /// All the flows together, on one direction of a link.
    pub fn stats(&self, hop: Hop) -> &LinkStats {
        let stats = &self.links[hop.link.index()].stats;
        match hop.direction {
            Direction::Down => &stats.down,
            Direction::Up => &stats.up,
        }
    }

    /// The hop of `flow` on which packets queued longest.
    pub fn bottleneck<'a>(&self, flow: &'a FlowResult) -> Option<&'a HopResult> {
        flow.hops.iter().max_by_key(|it| self.stats(it.hop).queue_delay.mean())
    }
}

impl FlowResult {
    pub(crate) fn new(figures: Box<dyn Figures>, hops: Vec<HopResult>) -> FlowResult {
        FlowResult { figures, columns: Columns::default(), hops }
    }

    /// Its series as CSV, with a column for each extra field that its agent answered.
    pub fn series(&self) -> Vec<u8> {
        self.columns.join(self.figures.series())
    }

    /// Its kind's own figures, such as [`VideoFigures`](crate::kinds::VideoFigures), if it is of
    /// that kind.
    pub fn figures<T: Any>(&self) -> Option<&T> {
        (&*self.figures as &dyn Any).downcast_ref()
    }
}
