//! Which real-time cells may run together, and which run again. It reads no clock.

use std::collections::HashMap;

/// What one core is first trusted with, and the most it may earn. A slow video cell is about 1.
const FIRST_LOAD_PER_CORE: f64 = 75.0;
const MAX_LOAD_PER_CORE: f64 = 200.0;

/// A cell that is due to run.
#[derive(Debug, Clone, Copy)]
pub struct Turn {
    pub cell: usize,
    pub attempt: u8,
    /// The most other cells that may run with it.
    pub most_beside: usize,
}

/// The cells that are running, and the room for more.
pub struct Admission {
    allowance: Allowance,
    /// The user's number of cells at once, in place of the allowance.
    jobs: Option<usize>,
    running: HashMap<usize, Admitted>,
}

struct Admitted {
    turn: Turn,
    load: f64,
    /// The most other cells that have run with it, and the highest total load.
    beside: usize,
    peak: f64,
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

impl Admission {
    pub fn new(cores: usize, jobs: Option<usize>) -> Admission {
        Admission { allowance: Allowance::for_cores(cores), jobs, running: HashMap::new() }
    }

    pub fn admits(&self, turn: Turn, load: f64) -> bool {
        let count = self.running.len();
        let mut turns = self.running.values().map(|cell| cell.turn).chain([turn]);
        self.jobs.map_or(self.allowance.admits(self.total(), load), |jobs| count < jobs)
            && turns.all(|turn| count <= turn.most_beside)
    }

    pub fn start(&mut self, turn: Turn, load: f64) {
        self.running.insert(turn.cell, Admitted { turn, load, beside: 0, peak: 0.0 });
        let (beside, total) = (self.running.len() - 1, self.total());
        for cell in self.running.values_mut() {
            (cell.beside, cell.peak) = (cell.beside.max(beside), cell.peak.max(total));
        }
    }

    /// The turn that has ended, and the most other cells that ran with it.
    pub fn end(&mut self, cell: usize, flagged: bool) -> (Turn, usize) {
        let Admitted { turn, load, beside, peak } =
            self.running.remove(&cell).expect("it was started");
        self.allowance.learn(flagged, load, peak);
        (turn, beside)
    }

    fn total(&self) -> f64 {
        self.running.values().map(|cell| cell.load).sum()
    }
}

/// How much load may run at once. It follows the lateness of the cells that finish.
#[derive(Debug, Clone, Copy)]
struct Allowance {
    load: f64,
    most: f64,
}

impl Allowance {
    fn for_cores(cores: usize) -> Allowance {
        Allowance {
            load: FIRST_LOAD_PER_CORE * cores as f64,
            most: MAX_LOAD_PER_CORE * cores as f64,
        }
    }

    /// A cell always may run alone.
    fn admits(&self, running: f64, load: f64) -> bool {
        running == 0.0 || running + load <= self.load
    }

    /// A cell of `load` ended, and `peak` was the highest total while it ran. If every cell is
    /// flagged the allowance halves in one round, and if none is it grows by a quarter.
    fn learn(&mut self, flagged: bool, load: f64, peak: f64) {
        if flagged {
            self.load = (self.load - load / 2.0).min(peak.max(self.load / 2.0));
        } else if peak + 2.0 * load > self.load {
            self.load = (self.load + load / 4.0).min(self.most);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Cells of load 1 on a machine that flags them all above `capacity` at once.
    fn settled_concurrency(capacity: f64) -> Vec<f64> {
        let mut allowance = Allowance::for_cores(2);
        let mut running = std::collections::VecDeque::new();
        let mut seen = Vec::new();
        for _ in 0..3000 {
            while allowance.admits(running.len() as f64, 1.0) {
                running.push_back(());
            }
            let total = running.len() as f64;
            running.pop_front();
            allowance.learn(total > capacity, 1.0, total);
            seen.push(total);
        }
        seen.split_off(2000)
    }

    #[test]
    fn the_allowance_finds_what_the_machine_can_do() {
        for capacity in [1.0, 20.0, 220.0] {
            let seen = settled_concurrency(capacity);
            assert!(
                seen.iter().all(|total| (total - capacity).abs() <= 1.0),
                "{capacity}: {seen:?}"
            );
        }
    }

    #[test]
    fn a_flagged_cell_is_tried_with_fewer_until_it_is_alone() {
        let beside =
            |attempt, beside| Turn::after_flag(0, attempt, beside, 2).map(|turn| turn.most_beside);
        assert_eq!(
            [beside(1, 99), beside(2, 1), beside(2, 0), beside(3, 24)],
            [Some(49), Some(0), None, None]
        );
    }

    /// Starts as many of `turns` as fit, each of load 1, and says how many did.
    fn fill(admission: &mut Admission, turns: impl IntoIterator<Item = Turn>) -> usize {
        for turn in turns {
            if !admission.admits(turn, 1.0) {
                break;
            }
            admission.start(turn, 1.0);
        }
        admission.running.len()
    }

    #[test]
    fn a_round_that_is_all_flagged_runs_again_with_half_as_many_at_once() {
        let mut admission = Admission::new(2, None);
        assert_eq!(fill(&mut admission, (0..40).map(Turn::first)), 40);
        let again: Vec<Turn> = (0..40)
            .filter_map(|cell| {
                let (turn, beside) = admission.end(cell, true);
                Turn::after_flag(cell, turn.attempt, beside, 2)
            })
            .collect();
        assert_eq!(again.len(), 40);
        assert_eq!(fill(&mut admission, again), 20);
    }

    #[test]
    fn jobs_take_the_place_of_the_allowance_but_not_of_a_reruns_limit() {
        assert_eq!(fill(&mut Admission::new(1, Some(90)), (0..100).map(Turn::first)), 90);
        let alone = Turn::after_flag(0, 1, 1, 2).unwrap();
        assert_eq!(fill(&mut Admission::new(1, Some(90)), [alone, Turn::first(1)]), 1);
    }
}
