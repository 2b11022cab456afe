//! What the live view remembers: the recent points of each cell, and what the user has picked.

use std::collections::{BTreeMap, VecDeque};

use study::control::LiveLinks;
use study::live::{self, Metric, Sample, View};

use super::feed::{Ending, Event};

/// The stretch of time that the plots show.
pub const WINDOW_SECONDS: f64 = 60.0;
/// Finished cells stay on view only while there are no more cells than this.
const KEPT_CELLS: usize = 12;
const KEPT_NOTICES: usize = 50;

#[derive(Default)]
pub struct State {
    pub title: String,
    pub status: String,
    pub notices: VecDeque<String>,
    pub cells: BTreeMap<usize, Cell>,
    pub selected: Option<usize>,
    /// Whether only the selected cell is plotted.
    pub solo: bool,
    /// Whether keys change every cell's link, and not only the selected one's.
    pub steers_all: bool,
    /// Why the last key changed nothing.
    pub refusal: Option<String>,
    pub stopping: bool,
    view: usize,
}

#[derive(Default)]
pub struct Cell {
    pub label: String,
    pub ending: Option<Ending>,
    /// The time of the newest point, in seconds.
    pub clock: f64,
    links: Vec<String>,
    live_links: Option<LiveLinks>,
    flows: Vec<String>,
    /// The one whose metrics are shown.
    link: usize,
    series: BTreeMap<(Metric, usize), VecDeque<(f64, f64)>>,
}

impl Cell {
    /// The points of `metric` for each flow that has it, or for the link on view.
    pub fn series(&self, metric: Metric) -> impl Iterator<Item = &VecDeque<(f64, f64)>> {
        let (first, last) =
            if metric.is_of_link { (self.link, self.link) } else { (0, usize::MAX) };
        self.series.range((metric, first)..=(metric, last)).map(|(_, points)| points)
    }

    /// Each flow as a cell of its own, with the links' metrics beside its own.
    pub fn by_flow(&self) -> impl Iterator<Item = Cell> {
        self.flows.iter().enumerate().map(|(flow, name)| {
            let own = self
                .series
                .iter()
                .filter(|((metric, source), _)| metric.is_of_link || *source == flow);
            let series = own.map(|(key, points)| (*key, points.clone())).collect();
            Cell {
                label: name.clone(),
                links: Vec::new(),
                live_links: None,
                flows: Vec::new(),
                series,
                ..*self
            }
        })
    }

    /// The name of the link on view, if there is a choice.
    pub fn link_name(&self) -> Option<&str> {
        self.links.get(self.link).filter(|_| self.links.len() > 1).map(String::as_str)
    }

    /// The way to change its links, and the number of the one on view.
    pub fn steered(&self) -> Option<(&LiveLinks, usize)> {
        self.live_links.as_ref().map(|links| (links, self.link))
    }

    pub fn latest(&self, metric: Metric) -> Option<f64> {
        Some(self.series(metric).next()?.back()?.1)
    }
}

impl State {
    pub fn new(title: String) -> State {
        State { title, ..State::default() }
    }

    pub(super) fn apply(&mut self, event: Event) {
        match event {
            Event::Started { cell, label, links, flows } => {
                let link = self.cells.values().next().map_or(0, |other| other.link);
                self.cells.insert(cell, Cell { label, links, flows, link, ..Cell::default() });
                self.forget_finished_cells();
            }
            Event::Steerable { cell, links } => {
                self.cells.entry(cell).and_modify(|cell| cell.live_links = Some(links));
            }
            Event::Sample { cell, sample: Sample { source, metric, time, value, .. } } => {
                let Some(cell) = self.cells.get_mut(&cell).filter(|_| value.is_finite()) else {
                    return;
                };
                cell.clock = cell.clock.max(time.as_secs_f64());
                let points = cell.series.entry((metric, source)).or_default();
                points.push_back((time.as_secs_f64(), value));
                while points.front().is_some_and(|(at, _)| *at < cell.clock - WINDOW_SECONDS) {
                    points.pop_front();
                }
            }
            Event::Ended { cell, ending } => {
                self.cells
                    .entry(cell)
                    .and_modify(|cell| (cell.ending, cell.live_links) = (Some(ending), None));
            }
            Event::Status(text) => self.status = text,
            Event::Notice(text) => {
                self.notices.push_back(text);
                if self.notices.len() > KEPT_NOTICES {
                    self.notices.pop_front();
                }
            }
        }
    }

    /// Where the selected cell stands among the cells on view.
    pub fn position(&self) -> usize {
        self.selected.map_or(0, |selected| self.cells.range(..selected).count())
            % self.cells.len().max(1)
    }

    pub fn move_selection(&mut self, step: isize) {
        let count = self.cells.len().max(1) as isize;
        let position = (self.position() as isize + step).rem_euclid(count);
        self.selected = self.cells.keys().nth(position as usize).copied();
    }

    /// The views that have something to show.
    pub fn views(&self) -> Vec<&'static View> {
        let has = |metric| self.cells.values().any(|cell| cell.latest(metric).is_some());
        live::views().filter(|view| view.needs.is_none_or(has)).collect()
    }

    pub fn view(&self) -> &'static View {
        let views = self.views();
        views[self.view % views.len()]
    }

    pub fn next_view(&mut self) {
        self.view = (self.view + 1) % self.views().len();
    }

    pub fn next_link(&mut self) {
        for cell in self.cells.values_mut() {
            cell.link = (cell.link + 1) % cell.links.len().max(1);
        }
    }

    fn forget_finished_cells(&mut self) {
        let mut surplus = self.cells.len().saturating_sub(KEPT_CELLS);
        self.cells.retain(|_, cell| {
            let forget = surplus > 0 && cell.ending.is_some();
            surplus -= usize::from(forget);
            !forget
        });
    }
}
