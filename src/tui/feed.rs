//! What running cells tell the live view.

use std::sync::mpsc::Sender;
use std::time::Duration;

use traces::Time;

/// How often a cell reports each metric.
pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);

/// Something that is plotted. The name says the unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Metric {
    CapacityMbps,
    ThroughputMbps,
    QueueDelayMs,
    UpCapacityMbps,
    UpThroughputMbps,
    UpQueueDelayMs,
    BitrateMbps,
    BufferSeconds,
    /// 1 while playback is stalled, else 0.
    Stalled,
    CwndKilobytes,
    CallTargetMbps,
    CallReceivedMbps,
    CallRttMs,
    CallFrameDelayMs,
    CallLossPercent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Done,
    /// The machine could not keep up.
    Flagged,
    Failed,
}

#[derive(Debug)]
pub(super) enum Event {
    Started { cell: usize, label: String },
    Sample { cell: usize, flow: u16, metric: Metric, time: Time, value: f64 },
    Ended { cell: usize, ending: Ending },
    Status(String),
    Notice(String),
}

/// The sending end of the view. No call waits for drawing. The default one discards everything.
#[derive(Debug, Clone, Default)]
pub struct Feed(pub(super) Option<Sender<Event>>);

impl Feed {
    pub fn is_watched(&self) -> bool {
        self.0.is_some()
    }

    /// Begins a cell's plots, afresh if it has run before.
    pub fn started(&self, cell: usize, label: String) {
        self.send(Event::Started { cell, label });
    }

    /// Adds a point. The link's own metrics belong to flow 0.
    pub fn sample(&self, cell: usize, flow: u16, metric: Metric, time: Time, value: f64) {
        self.send(Event::Sample { cell, flow, metric, time, value });
    }

    /// Adds a point for each metric that has a value.
    pub fn samples(
        &self,
        cell: usize,
        flow: u16,
        time: Time,
        points: impl IntoIterator<Item = (Metric, Option<f64>)>,
    ) {
        for (metric, value) in points {
            if let Some(value) = value {
                self.sample(cell, flow, metric, time, value);
            }
        }
    }

    pub fn ended(&self, cell: usize, ending: Ending) {
        self.send(Event::Ended { cell, ending });
    }

    /// Replaces the text at the top right.
    pub fn status(&self, text: String) {
        self.send(Event::Status(text));
    }

    /// Shows a warning, which is printed again when the view closes.
    pub fn notice(&self, text: String) {
        self.send(Event::Notice(text));
    }

    fn send(&self, event: Event) {
        if let Some(sender) = &self.0 {
            // The view may have closed; the cells go on without it.
            let _ = sender.send(event);
        }
    }
}
