//! A seeded mutation fuzzer, shared by the tests of traces, videos and scenarios.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rand::RngExt;
use traces::{Seed, SeededRng};

const USUAL_ROUNDS: usize = 500;
/// For one copy. It only ends a hang, and is no measure of speed.
const TIME_CAP: Duration = Duration::from_secs(120);
const MEMORY_CAP: isize = 256 << 20;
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

thread_local! {
    /// The bytes that this thread has taken since its check began, and the most that it has held.
    static HELD: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every request is refused or passed unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (held, peak) = HELD.get();
        let held = held.saturating_add_unsigned(layout.size());
        HELD.set((held, peak.max(held)));
        // Far beyond the cap, the test must end before the machine's memory does.
        if held > 8 * MEMORY_CAP {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let (held, peak) = HELD.get();
        HELD.set((held.saturating_sub_unsigned(layout.size()), peak));
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Calls `check` on damaged copies of `original`, into which `words` may be put. If it panics, hangs
/// or takes too much memory, the copy is shown. `FUZZ_ROUNDS` sets how many there are.
pub fn for_each_mutant(original: &[u8], words: &[&str], seed: u64, mut check: impl FnMut(&[u8])) {
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(USUAL_ROUNDS, |text| text.parse().unwrap());
    let mut rng = Seed(seed).rng();
    let (begin, begun) = mpsc::channel();
    std::thread::spawn(move || end_a_hang(&begun));
    for _ in 0..rounds {
        let mut mutant = original.to_vec();
        for _ in 0..rng.random_range(1..=4) {
            mutate(&mut mutant, words, &mut rng);
        }
        begin.send(mutant.clone()).unwrap();
        HELD.set((0, 0));
        let outcome = catch_unwind(AssertUnwindSafe(|| check(&mutant)));
        let (peak, shown) = (HELD.get().1, mutant.escape_ascii());
        assert!(outcome.is_ok(), "failed on b\"{shown}\"");
        assert!(peak <= MEMORY_CAP, "took {peak} bytes on b\"{shown}\"");
    }
}

fn end_a_hang(begun: &mpsc::Receiver<Vec<u8>>) {
    let mut current = Vec::new();
    loop {
        match begun.recv_timeout(TIME_CAP) {
            Ok(next) => current = next,
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                // What `eprintln` prints is captured, and would be lost with the process.
                let _ = writeln!(std::io::stderr(), "hung on b\"{}\"", current.escape_ascii());
                std::process::exit(101);
            }
        }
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
