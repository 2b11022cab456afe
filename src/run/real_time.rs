//! Cells on the kernel engine: as many at once as the machine keeps up with.

use std::collections::HashMap;
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use super::cell::Finished;
use super::load::{Allowance, expected_duration, load_of};
use super::progress::REFRESH;
use super::runner::Runner;
use super::tally::Tally;
use crate::results::FolderError;
use crate::scenario::cell_label;

/// The pause between starts, so that setting up a cell does not make the others late.
const STAGGER: Duration = Duration::from_millis(20);

/// A cell that is due to run.
#[derive(Debug, Clone, Copy)]
pub struct Turn {
    pub cell: usize,
    pub attempt: u8,
    /// The most other cells that may run with it.
    pub most_beside: usize,
}

struct Running {
    turn: Turn,
    load: f64,
    started: Instant,
    expected: Duration,
    /// The most other cells that have run with it.
    beside: usize,
}

impl Turn {
    pub fn first(cell: usize) -> Turn {
        Turn { cell, attempt: 1, most_beside: usize::MAX }
    }

    /// Another try for a flagged cell with half as many at once, unless it ran alone or has had its tries.
    pub fn after_flag(cell: usize, attempt: u8, beside: usize, reruns: u8) -> Option<Turn> {
        (attempt <= reruns && beside > 0).then(|| Turn {
            cell,
            attempt: attempt + 1,
            most_beside: beside / 2,
        })
    }
}

/// Runs `turns`, and then again those that were flagged.
pub fn run(runner: &Runner, mut turns: Vec<Turn>, tally: &mut Tally) -> Result<(), FolderError> {
    tally.progress.forget_pace();
    let mut allowance = Allowance::for_cores(super::cores());
    while !turns.is_empty() && !runner.stop.is_set() {
        turns.sort_by_key(|turn| (turn.attempt, std::cmp::Reverse(turn.most_beside), turn.cell));
        turns = round(runner, &turns, &mut allowance, tally)?;
    }
    Ok(())
}

fn round(
    runner: &Runner,
    turns: &[Turn],
    allowance: &mut Allowance,
    tally: &mut Tally,
) -> Result<Vec<Turn>, FolderError> {
    let mut waiting = turns.iter().map(|turn| Running::planned(runner, *turn)).peekable();
    let mut running: HashMap<usize, Running> = HashMap::new();
    let mut again = Vec::new();
    let (sender, finished) = channel();
    let jobs = runner.options.jobs.map(usize::from);
    let mut next_start = Instant::now();
    std::thread::scope(|scope| {
        let mut step = || {
            let total: f64 = running.values().map(|cell| cell.load).sum();
            let fits = |next: &Running| {
                let count = running.len();
                jobs.map_or(allowance.admits(total, next.load), |jobs| count < jobs)
                    && running.values().chain([next]).all(|cell| count <= cell.turn.most_beside)
            };
            let can_start = !runner.stop.is_set() && waiting.peek().is_some_and(fits);
            if let Some(next) = waiting.next_if(|_| can_start && Instant::now() >= next_start) {
                let (Turn { cell, attempt, .. }, sender) = (next.turn, sender.clone());
                runner.feed.started(cell, label(runner, cell));
                // Sending fails only once the run has failed.
                super::spawn(scope, runner, move || drop(sender.send(runner.run(cell, attempt))))?;
                running.insert(cell, Running { started: Instant::now(), ..next });
                let beside = running.len() - 1;
                running.values_mut().for_each(|cell| cell.beside = cell.beside.max(beside));
                next_start = Instant::now() + STAGGER;
                return Ok(true);
            }
            if running.is_empty() && !can_start {
                return Ok(false);
            }
            if let Ok(cell) = finished.recv_timeout(if can_start { STAGGER } else { REFRESH }) {
                let mut cell: Finished = cell?;
                let Running { turn, load, beside, .. } =
                    running.remove(&cell.index).expect("it was started");
                for row in &mut cell.rows {
                    row.set("attempt", turn.attempt);
                    row.set("cells_beside", beside.min(u16::MAX.into()));
                }
                let flagged = cell.rows[0].flag("flagged") && !runner.stop.is_set();
                allowance.learn(flagged, load, total);
                let reruns =
                    if flagged { runner.options.reruns_of(runner.scenario, turn.cell) } else { 0 };
                let retry = Turn::after_flag(turn.cell, turn.attempt, beside, reruns);
                again.extend(retry);
                tally.record(cell, retry.is_some())?;
            }
            tally.progress.show(running.len(), running.values().map(Running::share_done).sum());
            Ok(true)
        };
        // The scope waits for its threads, so they must be told to end.
        while step().inspect_err(|_: &FolderError| runner.stop.set())? {}
        Ok(())
    })?;
    Ok(again)
}

fn label(runner: &Runner, cell: usize) -> String {
    Some(cell_label(&runner.scenario.values(cell)))
        .filter(|label| !label.is_empty())
        .unwrap_or_else(|| runner.scenario.flow_names().join(" + "))
}

impl Running {
    fn planned(runner: &Runner, turn: Turn) -> Running {
        let cell = runner.scenario.cell(turn.cell).ok();
        Running {
            turn,
            load: cell.as_ref().map_or(1.0, load_of),
            started: Instant::now(),
            expected: cell.as_ref().map(expected_duration).unwrap_or_default(),
            beside: 0,
        }
    }

    fn share_done(&self) -> f64 {
        self.started.elapsed().div_duration_f64(self.expected).min(0.98)
    }
}

#[cfg(test)]
mod tests {
    use super::Turn;

    #[test]
    fn a_flagged_cell_is_tried_with_fewer_until_it_is_alone() {
        let beside =
            |attempt, beside| Turn::after_flag(0, attempt, beside, 2).map(|turn| turn.most_beside);
        assert_eq!(
            [beside(1, 99), beside(2, 1), beside(2, 0), beside(3, 24)],
            [Some(49), Some(0), None, None]
        );
    }
}
