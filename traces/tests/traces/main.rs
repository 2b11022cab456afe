//! Traces, from the files that users have.

mod formats;
mod fuzz;
mod mistakes;
mod mutate;
mod real;
mod sources;
mod writing;

use std::path::Path;

use traces::{OpenError, Opened, Trace};

/// Opens `content` as a file, with `options` after its name.
fn open(content: impl AsRef<[u8]>, options: &str) -> Result<Opened, OpenError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    traces::open(&format!("{}:{options}", file.path().display()), Path::new(""))
}

/// As (seconds, Mbit/s), to six decimals.
fn steps_of(trace: &Trace) -> Vec<(f64, f64)> {
    let round = |value: f64| (value * 1e6).round() / 1e6;
    let rates = trace.capacity.to_rates();
    rates
        .schedule()
        .steps()
        .map(|(span, rate)| (round(span.as_secs_f64()), round(rate.mbps())))
        .collect()
}

#[track_caller]
fn steps(content: &str, options: &str) -> Vec<(f64, f64)> {
    match open(content, options) {
        Ok(opened) => steps_of(&opened.trace),
        Err(error) => panic!("{content:?}: {error}"),
    }
}

#[track_caller]
fn assert_refused(opened: Result<Opened, OpenError>, words: &[&str]) {
    let message = opened.expect_err(words[0]).to_string();
    for word in words {
        assert!(message.contains(word), "no {word:?} in: {message}");
    }
}
