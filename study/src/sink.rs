//! Whoever follows a run: a run folder, a live view, or a caller's own code.

use std::io;
use std::path::PathBuf;

use crate::control::LiveLinks;
use crate::live::Sample;
use crate::results::Row;
use crate::scenario::{Cell, Flow};

/// Cells call it from their own threads, so it must not keep them waiting. `()` ignores everything.
pub trait Sink: Sync {
    fn event(&self, _event: Event<'_>) {}

    /// Whether cells are to send [`Event::Started`] and [`Event::Sample`], which take some CPU.
    fn wants_samples(&self) -> bool {
        false
    }

    /// Where `cell` is to write `file`, if it is wanted.
    fn place_of(&self, _cell: &Cell, _file: CellFile<'_>) -> io::Result<Option<PathBuf>> {
        Ok(None)
    }
}

#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A cell begins, perhaps for a second time.
    Started(&'a Cell),
    /// A cell's network runs, and its links can be changed through these.
    Steerable {
        cell: usize,
        links: &'a LiveLinks,
    },
    Sample {
        cell: usize,
        sample: Sample,
    },
    /// A cell's rows are in the run folder. With `again`, they stand only until it has run again.
    Recorded {
        cell: usize,
        rows: &'a [Row],
        again: bool,
    },
    /// The cells that take no real time are done, and those on `kernel` begin.
    RealTimeBegins,
    /// Sent a few times a second. `partly` is how many cells' worth of the running ones is done.
    Progress {
        running: usize,
        partly: f64,
    },
    /// A step of a longer job, in words.
    Step(&'a str),
    Warning(&'a str),
}

/// A file that a cell writes while it runs.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum CellFile<'a> {
    Pcap {
        link: &'a str,
    },
    DropLog {
        link: &'a str,
    },
    /// Made only once the link is changed by hand.
    Changes {
        link: &'a str,
    },
    /// The end of the standard error of a flow's `exec:` agent.
    AgentLog(&'a Flow),
    /// What a flow's program prints, by the field that names the file, such as `client_stdout`.
    Output {
        flow: &'a Flow,
        field: &'a str,
    },
}

impl Sink for () {}
