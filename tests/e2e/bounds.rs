//! Bounds, on both sides, for what is measured on real packets.
//!
//! A rate's lower bound must be above half of the link's rate, and a delay's upper bound below
//! twice its delay, so that a link that is wrong by that much fails.

use std::ops::Range;

use serde_json::Value;

use crate::support::number;

const ATTEMPTS: usize = 8;

/// The figures of one attempt that were out of bounds.
#[derive(Default)]
pub struct Bounds {
    misses: Vec<String>,
    flagged: bool,
}

/// Runs `attempt`, and fails if it misses a bound. Only a flagged run gets another try.
#[track_caller]
pub fn measure(mut attempt: impl FnMut(&mut Bounds)) {
    let mut misses = Vec::new();
    for _ in 0..ATTEMPTS {
        let mut bounds = Bounds::default();
        attempt(&mut bounds);
        if bounds.misses.is_empty() {
            return;
        }
        assert!(bounds.flagged, "the machine kept up, and yet {:#?}", bounds.misses);
        misses.push(bounds.misses);
    }
    panic!("{ATTEMPTS} flagged runs were all out of bounds: {misses:#?}");
}

impl Bounds {
    /// Takes note of whether the run that gave `row` kept up. It must have been on real packets.
    #[track_caller]
    pub fn of_row(&mut self, row: &Value) -> &mut Bounds {
        assert_eq!(row["engine"], "kernel", "{row}");
        self.flagged |= row["flagged"].as_bool().unwrap();
        self
    }

    /// As [`of_row`](Self::of_row), for what `lab shell --stats` wrote.
    #[track_caller]
    pub fn of_shell(&mut self, stats: &Value) -> &mut Bounds {
        self.flagged |= !stats["kept_up"].as_bool().unwrap();
        self
    }

    pub fn check(&mut self, what: &str, value: f64, range: Range<f64>) -> &mut Bounds {
        if !range.contains(&value) {
            self.misses.push(format!("{what} is {value}, and not in {range:?}"));
        }
        self
    }

    /// Bounds a field of a result row.
    #[track_caller]
    pub fn field(&mut self, row: &Value, field: &str, range: Range<f64>) -> &mut Bounds {
        let what = format!("{field} of {} in {}", row["flow"], row["cell"]);
        self.of_row(row).check(&what, number(row, field), range)
    }
}
