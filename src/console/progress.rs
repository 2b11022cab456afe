//! How far a run has come: in the live view, as a bar, or as a line now and then.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::tui::{Feed, Screen};
use crate::{loan, terminal};

const REFRESH: Duration = Duration::from_millis(250);
/// Lines come this often at first, and less often as a run grows long.
const FIRST_LINE_INTERVAL: Duration = Duration::from_secs(2);
const LONGEST_LINE_INTERVAL: Duration = Duration::from_secs(60);

pub struct Progress {
    output: Output,
    total: usize,
    done: usize,
    /// Since when the pace is measured, and the attempts that have ended since, repeated ones too.
    pace: (Instant, usize),
    started: Instant,
    next_update: Instant,
}

enum Output {
    View(Feed),
    Bar(ProgressBar),
    Lines,
    Part(Arc<Part>),
}

/// One of several runs whose progress is shown as a whole.
pub struct Part {
    name: String,
    count: Mutex<Count>,
}

#[derive(Clone, Copy, Default)]
struct Count {
    total: usize,
    done: usize,
    running: usize,
    partly: f64,
}

impl Part {
    pub fn new(name: &str, total: usize) -> Part {
        Part { name: name.to_owned(), count: Mutex::new(Count { total, ..Count::default() }) }
    }

    fn count(&self) -> MutexGuard<'_, Count> {
        self.count.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Progress {
    pub fn new(total: usize, feed: &Feed, bar: bool) -> Progress {
        let output = if feed.is_watched() {
            Output::View(feed.clone())
        } else if bar && Screen::is_possible() {
            let style =
                ProgressStyle::with_template("{bar:24} {msg}").expect("the template is valid");
            Output::Bar(ProgressBar::new(1000).with_style(style))
        } else {
            Output::Lines
        };
        Progress::to(output, total)
    }

    /// Shows nothing but warnings, and leaves the rest to [`Progress::show_sum`].
    pub fn of_part(total: usize, part: Arc<Part>) -> Progress {
        part.count().total = total;
        Progress::to(Output::Part(part), total)
    }

    fn to(output: Output, total: usize) -> Progress {
        let started = Instant::now();
        let wait =
            if matches!(output, Output::Lines) { FIRST_LINE_INTERVAL } else { Duration::ZERO };
        Progress {
            output,
            total,
            done: 0,
            pace: (started, 0),
            started,
            next_update: started + wait,
        }
    }

    pub fn count_one(&mut self, again: bool) {
        self.done += usize::from(!again);
        self.pace.1 += 1;
    }

    /// The cells to come are nothing like those done, so their pace is measured afresh.
    pub fn forget_pace(&mut self) {
        self.pace = (Instant::now(), 0);
    }

    /// `partly` is how many cells' worth of the running ones is done.
    pub fn show(&mut self, running: usize, partly: f64) {
        if let Output::Part(part) = &self.output {
            *part.count() = Count { total: self.total, done: self.done, running, partly };
        }
        if Instant::now() < self.next_update || loan::is_wanted() {
            return;
        }
        let elapsed = self.started.elapsed();
        let share = (self.done as f64 + partly) / self.total as f64;
        let mut text = format!("{} of {} cells done", self.done, self.total);
        if running > 0 {
            text += &format!(", {running} running");
        }
        let (paced, ended) = (self.pace.0.elapsed(), self.pace.1 as f64 + partly);
        if ended > 0.0 && share < 1.0 && paced > Duration::from_secs(1) {
            let cells_a_second = ended / paced.as_secs_f64();
            let left = (1.0 - share) * self.total as f64 / cells_a_second;
            text += &format!(", about {} left", rough(left));
        }
        let mut pause = REFRESH;
        match &self.output {
            Output::View(feed) => feed.status(text),
            Output::Bar(bar) => {
                bar.set_position((share * 1000.0) as u64);
                bar.set_message(text);
            }
            Output::Lines => {
                terminal::notify(format_args!("[{}] {text}", rough(elapsed.as_secs_f64())));
                pause = (elapsed / 4).clamp(FIRST_LINE_INTERVAL, LONGEST_LINE_INTERVAL);
            }
            Output::Part(_) => {}
        }
        self.next_update = Instant::now() + pause;
    }

    pub fn show_sum(&mut self, parts: &[Arc<Part>]) {
        let counts: Vec<Count> = parts.iter().map(|part| *part.count()).collect();
        self.total = counts.iter().map(|count| count.total).sum();
        self.done = counts.iter().map(|count| count.done).sum();
        self.pace.1 = self.done;
        let running = counts.iter().map(|count| count.running).sum();
        self.show(running, counts.iter().map(|count| count.partly).sum());
    }

    pub fn warn(&self, text: String) {
        match &self.output {
            Output::View(feed) => feed.notice(text),
            Output::Bar(bar) => bar.suspend(|| terminal::warn(text)),
            Output::Lines => terminal::warn(text),
            Output::Part(part) => terminal::warn(format_args!("{}: {text}", part.name)),
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Output::Bar(bar) = &self.output {
            bar.finish_and_clear();
        }
    }
}

fn rough(seconds: f64) -> String {
    match seconds {
        ..120.0 => format!("{seconds:.0} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_add_up_whether_resumed_running_or_waiting() {
        let parts = ["resumed", "running", "waiting"].map(|name| Arc::new(Part::new(name, 10)));
        let _resumed = Progress::of_part(4, parts[0].clone());
        let mut running = Progress::of_part(10, parts[1].clone());
        running.count_one(false);
        running.show(9, 4.5);
        let mut whole = Progress::new(0, &Feed::default(), false);
        whole.show_sum(&parts);
        assert_eq!((whole.done, whole.total), (1, 24));
    }
}
