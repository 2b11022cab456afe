//! Recent maxima, by round trips.

/// How many round trips a maximum is remembered for.
const FILTER_ROUNDS: usize = 10;

#[derive(Debug, Clone)]
pub enum MaxFilter {
    Exact(WindowedMax),
    /// Nichols' estimate: the best value with its round, and the best of two later spans.
    ThreeBest([(u64, f64); 3]),
    /// The best of this half of the window and of the half before, and the number of this one.
    Halves([f64; 2], u64),
}

impl MaxFilter {
    pub fn max(&self) -> f64 {
        match self {
            MaxFilter::Exact(exact) => exact.max,
            MaxFilter::ThreeBest(best) => best[0].1,
            MaxFilter::Halves([this, last], _) => this.max(*last),
        }
    }

    pub fn add(&mut self, round: u64, value: f64) {
        match self {
            MaxFilter::Exact(exact) => exact.add(round, value),
            MaxFilter::ThreeBest(best) => add_to_three_best(best, (round, value)),
            MaxFilter::Halves(best, half) => {
                let now = round / (FILTER_ROUNDS as u64 / 2);
                *best = if now == *half { [best[0].max(value), best[1]] } else { [value, best[0]] };
                *half = now;
            }
        }
    }
}

fn add_to_three_best(best: &mut [(u64, f64); 3], new: (u64, f64)) {
    let (window, age) = (FILTER_ROUNDS as u64, |entry: (u64, f64)| new.0 - entry.0);
    if age(best[2]) > window {
        *best = [new; 3];
    } else if let Some(beaten) = best.iter().position(|entry| new.1 >= entry.1) {
        best[beaten..].fill(new);
    }
    if age(best[0]) > window {
        while age(best[0]) > window {
            *best = [best[1], best[2], new];
        }
    } else if best[1].0 == best[0].0 && age(best[0]) > window / 4 {
        best[1..].fill(new);
    } else if best[2].0 == best[1].0 && age(best[0]) > window / 2 {
        best[2] = new;
    }
}

/// The largest value of the last [`FILTER_ROUNDS`] rounds. It ages only when a value is added, so an
/// idle sender forgets nothing.
#[derive(Debug, Clone, Default)]
pub struct WindowedMax {
    by_round: [f64; FILTER_ROUNDS],
    round: u64,
    max: f64,
}

impl WindowedMax {
    fn add(&mut self, round: u64, value: f64) {
        if round > self.round {
            for passed in (self.round + 1..=round).take(FILTER_ROUNDS) {
                self.by_round[passed as usize % FILTER_ROUNDS] = 0.0;
            }
            self.round = round;
            self.max = self.by_round.into_iter().fold(0.0, f64::max);
        }
        let slot = &mut self.by_round[round as usize % FILTER_ROUNDS];
        *slot = slot.max(value);
        self.max = self.max.max(value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_maximum_is_forgotten_after_ten_rounds() {
        let mut recent = WindowedMax::default();
        recent.add(1, 30.0);
        recent.add(10, 5.0);
        assert_eq!(recent.max, 30.0);
        recent.add(11, 4.0);
        assert_eq!(recent.max, 5.0);
        recent.add(1_000_000, 1.0);
        assert_eq!(recent.max, 1.0);
    }
}
