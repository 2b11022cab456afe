//! `lab shell`. Traffic comes from bash's /dev/tcp and /dev/udp, so that nothing need be installed.

mod folder;
mod link;
mod nesting;
mod process;
mod programs;
pub mod services;

use std::process::Command;

use serde_json::Value;

use crate::support::{Ran, Scratch};

/// The arguments that run `script` in a shell whose `options` are separated by spaces.
fn arguments<'a>(options: &'a str, script: &'a str) -> Vec<&'a str> {
    let options = options.split_whitespace().chain(["--stats", "stats.json"]);
    ["shell"].into_iter().chain(options).chain(["--", "bash", "-c", script]).collect()
}

fn shell(scratch: &Scratch, options: &str, script: &str) -> Ran {
    scratch.lab(&arguments(options, script))
}

fn finish(mut command: Command) -> Ran {
    command.output().unwrap().into()
}

/// What the last shell in `scratch` counted.
fn stats(scratch: &Scratch) -> Value {
    serde_json::from_str(&scratch.read("stats.json")).unwrap()
}
