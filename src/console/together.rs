//! Several runs side by side, with one account of their progress.

use std::sync::Arc;
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

use study::run::{Completed, Options};
use study::scenario::Scenario;

use super::Console;
use super::progress::{Part, Progress};
use crate::failure::Failure;
use crate::tui::Feed;

const POLL: Duration = Duration::from_millis(20);

/// Makes the runs `at_once` at a time and on threads of their own, so the
/// kernel engine must have been started if they need it.
pub fn execute_together(
    runs: &[(&Scenario, Options)],
    console: &Console,
    at_once: usize,
) -> Result<Vec<Completed>, Failure> {
    let parts: Vec<_> = runs
        .iter()
        .map(|(scenario, _)| Arc::new(Part::new(scenario.name(), scenario.cells())))
        .collect();
    let mut progress = Progress::new(0, &Feed::default(), false);
    let mut completed = Vec::new();
    for (batch, own_parts) in runs.chunks(at_once).zip(parts.chunks(at_once)) {
        thread::scope(|scope| {
            let threads = batch.iter().zip(own_parts).map(|((scenario, options), part)| {
                scope.spawn(move || console.execute_as(scenario, options, Some(part.clone())))
            });
            let threads: Vec<_> = threads.collect();
            while !threads.iter().all(ScopedJoinHandle::is_finished) {
                thread::sleep(POLL);
                progress.show_sum(&parts);
            }
            completed.extend(threads.into_iter().map(|it| it.join().expect("a run panicked")));
        });
    }
    completed.into_iter().collect()
}
