//! How each kind of flow is presented. The report draws what is described here, and knows no kind
//! by name.

use std::collections::HashMap;

/// The tables, plots and timelines of one kind of flow.
#[derive(Debug)]
pub struct Presentation {
    /// The `kind` field of its rows.
    pub kind: &'static str,
    pub heading: &'static str,
    /// What groups are tested on. The first is the headline, by which they are sorted.
    pub compared: &'static [Measure],
    /// The columns of the report's summary, and of a large run's closing table.
    pub summary: &'static [Measure],
    /// The columns of a small run's closing table.
    pub brief: &'static [Measure],
    pub plots: &'static [Plot],
    /// The rule of an Elo ranking: the first of these that is no draw decides. Empty for none.
    pub ranking: &'static [Criterion],
    /// The column of its series that holds the time. A file without it is damaged.
    pub time_column: &'static str,
    pub timeline: fn(&Columns) -> Vec<Line>,
}

/// A result field, and how it is shown.
#[derive(Debug, Clone, Copy)]
pub struct Measure {
    pub field: &'static str,
    /// With its unit.
    pub label: &'static str,
    /// From the field's unit to the label's.
    pub scale: f64,
    pub decimals: usize,
    /// Whether it can be negative.
    pub signed: bool,
    /// A field that counts what this one is measured over. Where that is 0, nothing was measured.
    pub over: Option<&'static str>,
    /// The flow's key that defines it. Groups that differ in that key are not compared on it.
    pub defined_by: Option<&'static str>,
    /// Set if one run can be called worse than another by it.
    pub merit: Option<Merit>,
    /// Only some flows of its kind have it, so it is left out where none does.
    pub is_optional: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Merit {
    pub higher_is_better: bool,
    /// Where there is noise, no smaller change counts. In the field's unit.
    pub negligible: f64,
}

/// A plot that sets groups against each other. `name` is that of its file.
#[derive(Debug)]
pub enum Plot {
    Means {
        name: &'static str,
        title: &'static str,
        axis: &'static str,
        of: &'static [Measure],
    },
    Cdf {
        name: &'static str,
        of: Measure,
    },
    /// Less of `across` and more of `up` is better. The first of `up` that every group has is used.
    TradeOff {
        name: &'static str,
        title: &'static str,
        across: Measure,
        up: &'static [Measure],
    },
}

#[derive(Debug)]
pub struct Criterion {
    pub measure: Measure,
    pub higher_wins: bool,
    /// A smaller difference, in the field's unit, is a draw.
    pub draw_within: f64,
}

/// A series' columns by name; NaN where a field is not a number.
#[derive(Debug, Default)]
pub struct Columns(pub HashMap<String, Vec<f64>>);

/// One thing over time: points of seconds, and of the panel's unit.
#[derive(Debug)]
pub struct Line {
    pub name: &'static str,
    pub panel: Panel,
    pub style: Style,
    pub points: Vec<(f64, f64)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Panel {
    /// In Mbit/s.
    Rate,
    /// In seconds.
    Buffer,
    /// In milliseconds.
    Delay,
    /// In kilobytes.
    Window,
    /// From 0 to 1.
    Fairness,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Joined,
    /// Events, each with a marker.
    Marks,
    /// Dots that stand in for the link's throughput, on an engine that records none.
    LinkEstimate,
}

impl Presentation {
    pub fn headline(&self) -> Measure {
        self.compared[0]
    }

    /// Every measure that is mentioned, some more than once.
    pub fn measures(&self) -> impl Iterator<Item = Measure> {
        let plotted = self.plots.iter().flat_map(|plot| match plot {
            Plot::Means { of, .. } => of.to_vec(),
            Plot::Cdf { of, .. } => vec![*of],
            Plot::TradeOff { across, up, .. } => [&[*across], *up].concat(),
        });
        let ranked = self.ranking.iter().map(|criterion| criterion.measure);
        [self.compared, self.summary, self.brief].concat().into_iter().chain(plotted).chain(ranked)
    }
}

impl Measure {
    pub const fn new(
        field: &'static str,
        label: &'static str,
        scale: f64,
        decimals: usize,
    ) -> Measure {
        Measure {
            field,
            label,
            scale,
            decimals,
            signed: false,
            over: None,
            defined_by: None,
            merit: None,
            is_optional: false,
        }
    }

    /// For a narrow column.
    pub const fn brief(self, label: &'static str, decimals: usize) -> Measure {
        Measure { label, decimals, ..self }
    }

    pub const fn higher_is_better(self, negligible: f64) -> Measure {
        Measure { merit: Some(Merit { higher_is_better: true, negligible }), ..self }
    }

    pub const fn lower_is_better(self, negligible: f64) -> Measure {
        Measure { merit: Some(Merit { higher_is_better: false, negligible }), ..self }
    }

    pub const fn optional(self) -> Measure {
        Measure { is_optional: true, ..self }
    }

    pub const fn over(self, count: &'static str) -> Measure {
        Measure { over: Some(count), ..self }
    }

    pub fn number(self, value: f64) -> String {
        format!("{:.*}", self.decimals, value * self.scale)
    }

    /// A dash where there is no value.
    pub fn shown(self, value: Option<f64>) -> String {
        value.map_or("-".to_owned(), |value| self.number(value))
    }

    pub fn span(self, [low, high]: [f64; 2]) -> String {
        format!("{} to {}", self.number(low), self.number(high))
    }
}

impl Columns {
    /// The records that have a number in all these columns.
    pub fn records<const N: usize>(&self, names: [&str; N]) -> impl Iterator<Item = [f64; N]> {
        let columns = names.map(|name| self.0.get(name).map_or(&[][..], Vec::as_slice));
        let count = columns.iter().map(|column| column.len()).min().unwrap_or(0);
        (0..count)
            .map(move |at| columns.map(|column| column[at]))
            .filter(|record| record.iter().all(|value| value.is_finite()))
    }

    /// A column in kbit/s against `time_s`.
    pub fn rate(&self, name: &'static str, column: &str) -> Line {
        let points = self.records(["time_s", column]).map(|[time, kbps]| (time, kbps * 1e-3));
        Line { name, panel: Panel::Rate, style: Style::Joined, points: points.collect() }
    }

    /// The sender's congestion window against the column `time`.
    pub fn window(&self, time: &str) -> Line {
        let points = self.records([time, "cwnd_bytes"]).map(|[time, bytes]| (time, bytes * 1e-3));
        Line {
            name: "window",
            panel: Panel::Window,
            style: Style::Joined,
            points: points.collect(),
        }
    }

    /// A column in milliseconds against `time_s`.
    pub fn delay(&self, name: &'static str, column: &str) -> Line {
        let points = self.records(["time_s", column]).map(Into::into);
        Line { name, panel: Panel::Delay, style: Style::Joined, points: points.collect() }
    }
}

// Measures that several kinds have.
pub const GOODPUT: Measure =
    Measure::new("goodput_kbps", "Goodput, Mbit/s", 1e-3, 3).higher_is_better(10.0);
pub const LOSS: Measure = Measure::new("loss", "Loss, %", 100.0, 2).lower_is_better(0.005);
pub const QUEUE: Measure = Measure::new("link_queue_p95_ms", "p95 queue, ms", 1.0, 0)
    .over("link_packets")
    .lower_is_better(2.0);
pub const DROPS: Measure = Measure::new("link_drops", "drops", 1.0, 0);
pub const ONE_WAY_P50: Measure =
    Measure::new("one_way_p50_ms", "Median one-way delay, ms", 1.0, 1).lower_is_better(2.0);
pub const ONE_WAY_P95: Measure =
    Measure::new("one_way_p95_ms", "p95 one-way delay, ms", 1.0, 1).lower_is_better(2.0);
