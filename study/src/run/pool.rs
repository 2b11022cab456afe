//! Cells that take no real time, as fast as the cores allow.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{RecvTimeoutError, sync_channel};

use super::recording::Recording;
use super::{Journal, PROGRESS_INTERVAL};
use crate::Event;
use crate::results::FolderError;

/// How many finished cells may wait to be recorded.
const BACKLOG: usize = 64;

pub fn run(recording: &Recording, cells: &[u32], journal: &mut Journal) -> Result<(), FolderError> {
    let workers = recording.run.options.jobs.map_or(super::cores(), usize::from).min(cells.len());
    let next = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        let (sender, finished) = sync_channel(BACKLOG);
        for _ in 0..workers {
            let (sender, next) = (sender.clone(), &next);
            let work = move || {
                while let Some(cell) = cells.get(next.fetch_add(1, Ordering::Relaxed))
                    && !recording.stop.is_set()
                    && sender.send(recording.record(*cell as usize, 1)).is_ok()
                {}
            };
            super::spawn(scope, recording.run, work)?;
        }
        drop(sender);
        loop {
            match finished.recv_timeout(PROGRESS_INTERVAL) {
                Ok(cell) => cell
                    .and_then(|cell| journal.append(cell, false))
                    .inspect_err(|_| recording.stop.set())?,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            recording.sink.event(Event::Progress { running: 0, partly: 0.0 });
        }
    })
}
