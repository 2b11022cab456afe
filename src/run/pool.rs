//! Cells that take no real time, as fast as the cores allow.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{RecvTimeoutError, sync_channel};

use super::progress::REFRESH;
use super::runner::Runner;
use super::tally::Tally;
use crate::results::FolderError;

/// How many finished cells may wait to be recorded.
const BACKLOG: usize = 64;

pub fn run(runner: &Runner, cells: &[u32], tally: &mut Tally) -> Result<(), FolderError> {
    let workers = runner.options.jobs.map_or(super::cores(), usize::from).min(cells.len());
    let next = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        let (sender, finished) = sync_channel(BACKLOG);
        for _ in 0..workers {
            let (sender, next) = (sender.clone(), &next);
            let work = move || {
                while let Some(cell) = cells.get(next.fetch_add(1, Ordering::Relaxed))
                    && !runner.stop.is_set()
                    && sender.send(runner.run(*cell as usize, 1)).is_ok()
                {}
            };
            super::spawn(scope, runner, work)?;
        }
        drop(sender);
        loop {
            match finished.recv_timeout(REFRESH) {
                Ok(cell) => cell
                    .and_then(|cell| tally.record(cell, false))
                    .inspect_err(|_| runner.stop.set())?,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            tally.progress.show(0, 0.0);
        }
    })
}
