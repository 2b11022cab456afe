//! A seeded mutation fuzzer, shared by the tests of traces and of videos.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rand::RngExt;
use traces::{Seed, SeededRng};

const USUAL_ROUNDS: usize = 500;
const NUMBERS: &[&str] = &[
    "0",
    "-1",
    "-0",
    "1e308",
    "1e-320",
    "0.000000001",
    "nan",
    "inf",
    "65536",
    "4294967295",
    "4294967296",
    "9223372036854775807",
    "18446744073709551615",
    "1450274031248",
    "1,234",
    "-",
];
const MARKS: &[&str] = &[
    "\n", "\r", "\t", " ", ",", ";", "|", "\"", "#", ".", "%", "é", "\u{a0}", "\u{feff}", "[", "{",
];

/// Calls `check` on damaged copies of `original`, into which `words` may be put. If it panics, the
/// copy is shown. `FUZZ_ROUNDS` sets how many there are.
pub fn for_each_mutant(original: &[u8], words: &[&str], seed: u64, mut check: impl FnMut(&[u8])) {
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(USUAL_ROUNDS, |text| text.parse().unwrap());
    let mut rng = Seed(seed).rng();
    for _ in 0..rounds {
        let mut mutant = original.to_vec();
        for _ in 0..rng.random_range(1..=4) {
            mutate(&mut mutant, words, &mut rng);
        }
        let outcome = catch_unwind(AssertUnwindSafe(|| check(&mutant)));
        assert!(outcome.is_ok(), "failed on b\"{}\"", mutant.escape_ascii());
    }
}

fn mutate(bytes: &mut Vec<u8>, words: &[&str], rng: &mut SeededRng) {
    let start = rng.random_range(0..=bytes.len());
    let end = bytes.len().min(start + rng.random_range(0..12));
    let first_from = |from: usize, test: fn(&u8) -> bool| {
        bytes[from..].iter().position(test).map_or(bytes.len(), |at| from + at)
    };
    let pick = |rng: &mut SeededRng, list: &[&str]| list[rng.random_range(0..list.len())].into();
    let (range, new): (_, Vec<u8>) = match rng.random_range(0..10) {
        0 => (start..end, Vec::new()),
        1 => (start..bytes.len(), Vec::new()),
        2 => (start..bytes.len().min(start + 1), vec![rng.random()]),
        3 => (start..start, bytes[start..first_from(end, |byte| *byte == b'\n')].to_vec()),
        4 => (start..start, pick(rng, MARKS)),
        5 => (start..start, pick(rng, words)),
        6 => {
            let gap = first_from(start, u8::is_ascii_whitespace);
            let gap = gap + usize::from(bytes.get(gap) == Some(&b'\n'));
            (gap..gap, pick(rng, words))
        }
        _ => {
            let number = first_from(start, u8::is_ascii_digit);
            (number..first_from(number, |byte| !byte.is_ascii_digit()), pick(rng, NUMBERS))
        }
    };
    bytes.splice(range, new);
}
