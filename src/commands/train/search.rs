//! `lab train --search`: a run for each draw of hyperparameters.

use std::io::Write;
use std::path::{Path, PathBuf};

use emulator::host::Stop;
use learn::training::{Options, Point, WEIGHTS_FILE};
use learn::weights::SEEN_FILE;
use serde_json::json;

use super::{Ended, failure, train_one};
use crate::failure::Failure;
use crate::terminal;

pub fn folder_of(out: &Path, trial: usize) -> PathBuf {
    out.join(format!("trial-{trial}"))
}

/// Trains each trial in a folder of its own, copies the best weights up, and returns whose they are.
pub fn run(
    options: &Options,
    trials: usize,
    folder: &Path,
    json: bool,
    stop: &Stop,
) -> Result<(String, Point), Failure> {
    let place = |trial: usize| folder_of(folder, trial);
    let mut best: Option<(usize, String, Point)> = None;
    for trial in 1..=trials {
        let drawn = options.trial(trial as u64).map_err(failure)?;
        let point = match train_one(&drawn, &place(trial), false, stop)? {
            Ended::Best(point) => Some(point),
            Ended::Diverged => None,
        };
        let (agent, validation) = (drawn.agent, point.map(|point| point.validation));
        if json {
            terminal::print(json!({ "trial": trial, "agent": agent, "validation": validation }));
        } else {
            let score = validation.map_or("diverged".to_owned(), |score| format!("{score:.4}"));
            terminal::print(format_args!("trial {trial}/{trials}  {score:>8}  {agent}"));
        }
        if validation > best.as_ref().map(|(.., best)| best.validation) {
            best = point.map(|point| (trial, agent, point));
        }
    }
    let (trial, agent, point) = best.ok_or_else(|| failure(learn::Error::Diverged))?;
    let seen = Some(SEEN_FILE).filter(|name| place(trial).join(name).exists());
    for name in seen.into_iter().chain([WEIGHTS_FILE]) {
        let copy = folder.join(name);
        std::fs::read(place(trial).join(name))
            .and_then(|best| base::file::replace(&copy, |file| file.write_all(&best)))
            .map_err(|cause| {
                Failure::failed(format!("cannot write {}: {cause}", copy.display()))
            })?;
    }
    if !json {
        terminal::print(format_args!("the best is trial {trial}: {agent}"));
    }
    Ok((agent, point))
}
