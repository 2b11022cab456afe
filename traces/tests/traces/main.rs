//! Traces, from the files that users have.

mod formats;
mod fuzz;
mod mistakes;
mod mutate;
mod real;
mod recordings;
mod sources;
mod spellings;
mod tables;
mod writing;

use std::path::Path;

use traces::{Direction, OpenError, Opened, Purpose, Schedule, Seed, Trace};

/// Opens `content` as a file, with `options` after its name.
fn open(content: impl AsRef<[u8]>, options: &str) -> Result<Opened, OpenError> {
    open_as(Purpose::Capacity, content, options)
}

fn open_as(
    purpose: Purpose,
    content: impl AsRef<[u8]>,
    options: &str,
) -> Result<Opened, OpenError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    traces::open_for(
        purpose,
        &format!("{}:{options}", file.path().display()),
        Path::new(""),
        Seed(1),
    )
}

/// As (seconds, number), to six decimals.
fn rounded<T: Copy>(schedule: &Schedule<T>, number: fn(T) -> f64) -> Vec<(f64, f64)> {
    let round = |value: f64| (value * 1e6).round() / 1e6;
    schedule
        .steps()
        .map(|(span, value)| (round(span.as_secs_f64()), round(number(value))))
        .collect()
}

/// As (seconds, Mbit/s).
fn steps_of(trace: &Trace) -> Vec<(f64, f64)> {
    rounded(trace.capacity.to_rates().schedule(), |rate| rate.mbps())
}

/// As (seconds, milliseconds).
#[track_caller]
fn rtts(content: &str, options: &str) -> Vec<(f64, f64)> {
    let opened = open_as(Purpose::Delay(Direction::Down), content, options).expect(content);
    rounded(&opened.trace.rtt.unwrap(), |rtt| rtt.as_secs_f64() * 1e3)
}

#[track_caller]
fn losses(content: &str, options: &str) -> Vec<(f64, f64)> {
    let opened = open_as(Purpose::Loss(Direction::Down), content, options).expect(content);
    rounded(&opened.trace.loss.unwrap(), |loss| loss)
}

#[track_caller]
fn warnings(content: &str, options: &str) -> String {
    open(content, options).expect(content).warnings.join("\n")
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
