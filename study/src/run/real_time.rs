//! Cells on the kernel engine: as many at once as the machine keeps up with.

use std::collections::HashMap;
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use super::admission::{Admission, Turn};
use super::load::{expected_duration, load_of};
use super::recording::{Finished, Recording};
use super::{Journal, PROGRESS_INTERVAL};
use crate::Event;
use crate::results::FolderError;

/// The pause between starts, so that setting up a cell does not make the others late.
const STAGGER: Duration = Duration::from_millis(20);

/// A turn, with the guesses at what it will take.
struct Planned {
    turn: Turn,
    load: f64,
    expected: Duration,
}

/// Runs `turns`, and then again those that were flagged.
pub fn run(
    recording: &Recording,
    mut turns: Vec<Turn>,
    journal: &mut Journal,
) -> Result<(), FolderError> {
    recording.sink.event(Event::RealTimeBegins);
    let mut admission = Admission::new(
        super::cores(),
        recording.run.options.jobs.or(recording.run.scenario.jobs).map(usize::from),
    );
    while !turns.is_empty() && !recording.stop.is_set() {
        turns.sort_by_key(|turn| (turn.attempt, std::cmp::Reverse(turn.most_beside), turn.cell));
        turns = round(recording, &turns, &mut admission, journal)?;
    }
    Ok(())
}

fn round(
    recording: &Recording,
    turns: &[Turn],
    admission: &mut Admission,
    journal: &mut Journal,
) -> Result<Vec<Turn>, FolderError> {
    let mut waiting = turns.iter().map(|turn| Planned::new(recording, *turn)).peekable();
    // When each cell began, and how long it should take.
    let mut running: HashMap<usize, (Instant, Duration)> = HashMap::new();
    let mut again = Vec::new();
    let (sender, finished) = channel();
    let mut next_start = Instant::now();
    std::thread::scope(|scope| {
        let mut step = || {
            let fits = |next: &Planned| admission.admits(next.turn, next.load);
            let can_start = !recording.stop.is_set() && waiting.peek().is_some_and(fits);
            if let Some(next) = waiting.next_if(|_| can_start && Instant::now() >= next_start) {
                let (Turn { cell, attempt, .. }, sender) = (next.turn, sender.clone());
                // Sending fails only once the run has failed.
                super::spawn(scope, recording.run, move || {
                    drop(sender.send(recording.record(cell, attempt)))
                })?;
                admission.start(next.turn, next.load);
                running.insert(cell, (Instant::now(), next.expected));
                next_start = Instant::now() + STAGGER;
                return Ok(true);
            }
            if running.is_empty() && !can_start {
                return Ok(false);
            }
            if let Ok(cell) =
                finished.recv_timeout(if can_start { STAGGER } else { PROGRESS_INTERVAL })
            {
                let mut cell: Finished = cell?;
                running.remove(&cell.index);
                let flagged = cell.rows[0].flag("flagged") && !recording.stop.is_set();
                let (turn, beside) = admission.end(cell.index, flagged);
                for row in &mut cell.rows {
                    row.set("attempt", turn.attempt);
                    row.set("cells_beside", beside.min(u16::MAX.into()));
                }
                let reruns = if flagged { recording.run.reruns_of(turn.cell) } else { 0 };
                let retry = Turn::after_flag(turn.cell, turn.attempt, beside, reruns);
                again.extend(retry);
                journal.append(cell, retry.is_some())?;
            }
            let partly = running.values().map(share_done).sum();
            recording.sink.event(Event::Progress { running: running.len(), partly });
            Ok(true)
        };
        // The scope waits for its threads, so they must be told to end.
        while step().inspect_err(|_: &FolderError| recording.stop.set())? {}
        Ok(())
    })?;
    Ok(again)
}

fn share_done((started, expected): &(Instant, Duration)) -> f64 {
    started.elapsed().div_duration_f64(*expected).min(0.98)
}

impl Planned {
    fn new(recording: &Recording, turn: Turn) -> Planned {
        let cell = recording.run.scenario.cell(turn.cell).ok();
        Planned {
            turn,
            load: cell.as_ref().map_or(1.0, load_of),
            expected: cell.as_ref().map(expected_duration).unwrap_or_default(),
        }
    }
}
