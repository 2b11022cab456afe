//! What running cells tell the live view.

use std::sync::mpsc::Sender;

use study::control::LiveLinks;
use study::live::Sample;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Done,
    /// The machine could not keep up.
    Flagged,
    Failed,
}

#[derive(Debug)]
pub(super) enum Event {
    Started { cell: usize, label: String, links: Vec<String>, flows: Vec<String> },
    Steerable { cell: usize, links: LiveLinks },
    Sample { cell: usize, sample: Sample },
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

    /// Begins a cell's plots, afresh if it has run before. `links` and `flows` are their names.
    pub fn started(&self, cell: usize, label: String, links: Vec<String>, flows: Vec<String>) {
        self.send(Event::Started { cell, label, links, flows });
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

impl study::Sink for Feed {
    fn event(&self, event: study::Event<'_>) {
        match event {
            study::Event::Sample { cell, sample } => self.send(Event::Sample { cell, sample }),
            study::Event::Steerable { cell, links } => {
                self.send(Event::Steerable { cell, links: links.clone() });
            }
            _ => {}
        }
    }

    fn wants_samples(&self) -> bool {
        self.is_watched()
    }
}
