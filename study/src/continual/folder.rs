//! Where things are in a trial's folder.

use std::path::{Path, PathBuf};

use learn::training::WEIGHTS_FILE;

use crate::failure::Failure;

pub const RESULTS: &str = "trial.jsonl";

/// Where the `fluid`-trained Fugu's weights are, inside the trial's folder.
pub const FLUID_WEIGHTS: &str = "fluid/weights.safetensors";

/// Where the weights that have learnt from `day` are, inside the trial's folder.
pub fn weights_after(day: u16) -> String {
    format!("night-{day}/{WEIGHTS_FILE}")
}

pub fn folder_of(out: &Path, day: u16) -> PathBuf {
    out.join(format!("day-{day}"))
}

pub fn unfinished(out: &Path) -> Failure {
    Failure::failed(format!(
        "the trial did not finish; what is done is kept, and the same command with --out {} resumes it",
        out.display()
    ))
}
