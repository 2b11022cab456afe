//! One training run and its folder: the best weights, a checkpoint and the learning curve.

use std::fs::File;
use std::path::{Path, PathBuf};

use base::Seed;
use serde::{Deserialize, Serialize};

use super::{Options, Round, Setup, Trainer};
use crate::weights::{Model, Provenance, SeenTraces, Weights, in_file, replace_file};
use crate::{Error, Result};

pub const WEIGHTS_FILE: &str = "weights.safetensors";
pub const CHECKPOINT_FILE: &str = "checkpoint.safetensors";
pub const CURVE_FILE: &str = "curve.csv";
/// What a checkpoint is marked as, in place of an agent.
const CHECKPOINT: &str = "a checkpoint";

/// A run in progress. Call [`Training::advance`] until it [is done](Training::is_done).
pub struct Training {
    agent: &'static str,
    trainer: Box<dyn Trainer>,
    seed: Seed,
    budget: u64,
    validations: u64,
    provenance: Provenance,
    seen: SeenTraces,
    folder: PathBuf,
    state: State,
    _lock: File,
}

/// A point of the learning curve.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub steps: u64,
    /// The mean score on training data since the point before.
    pub training: Option<f64>,
    pub validation: f64,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    rounds: u64,
    steps: u64,
    /// The sum and number of training scores since the last point.
    scores: (f64, u64),
    curve: Vec<Point>,
}

impl Training {
    /// Starts the run in `folder`, or resumes it if its checkpoint is there.
    pub fn open(options: &Options, folder: &Path) -> Result<Training> {
        keep_freed_memory();
        let (method, mut spec) = options.method()?;
        let setup = Setup::new(options)?;
        let trainer = (method.build)(&mut spec, &setup)?;
        spec.finish()?;
        setup.check_all_asked()?;
        let mut training = Training {
            agent: method.name,
            trainer,
            seed: setup.seed.derive("rounds"),
            budget: setup.steps,
            validations: options.checkpoints.unwrap_or(40),
            provenance: setup.provenance(),
            seen: setup.seen.take(),
            folder: folder.to_owned(),
            state: State::default(),
            _lock: lock(folder)?,
        };
        training.resume()?;
        training.seen.write_outlines(folder)?;
        Ok(training)
    }

    pub fn steps(&self) -> u64 {
        self.state.steps
    }

    pub fn budget(&self) -> u64 {
        self.budget
    }

    pub fn is_done(&self) -> bool {
        self.state.steps >= self.budget
    }

    pub fn curve(&self) -> &[Point] {
        &self.state.curve
    }

    /// The point whose model is in the weights file: the latest with the best validation score.
    pub fn best(&self) -> Option<Point> {
        self.curve().iter().copied().max_by(|a, b| a.validation.total_cmp(&b.validation))
    }

    /// Trains for one round. When a validation falls due, it is saved and returned.
    pub fn advance(&mut self) -> Result<Option<Point>> {
        let State { rounds, steps, .. } = self.state;
        let progress = (steps as f64 / self.budget as f64) as f32;
        let round = Round { index: rounds, steps, progress, seed: self.seed.nth(rounds) };
        let advance = self.trainer.advance(round)?;
        self.state.rounds += 1;
        self.state.steps += advance.steps.max(1);
        if let Some(score) = advance.score {
            self.state.scores = (self.state.scores.0 + score, self.state.scores.1 + 1);
        }
        let due =
            |steps| u128::from(steps) * u128::from(self.validations) / u128::from(self.budget);
        if due(self.state.steps) == due(steps) {
            return Ok(None);
        }
        self.validate().map(Some)
    }

    /// Saves the run, so that [`Training::open`] carries on from here.
    pub fn checkpoint(&self) -> Result<()> {
        let rows = self.curve().iter().map(|point| {
            let training = point.training.map(|score| score.to_string()).unwrap_or_default();
            format!("{},{training},{}\n", point.steps, point.validation)
        });
        let curve = format!("steps,training,validation\n{}", rows.collect::<String>());
        replace_file(&self.folder.join(CURVE_FILE), curve.as_bytes())?;
        let model = Model::new(&self.state, self.trainer.save()?);
        Weights { agent: CHECKPOINT.to_owned(), model, provenance: self.provenance.clone() }
            .write(&self.folder.join(CHECKPOINT_FILE))
    }

    fn validate(&mut self) -> Result<Point> {
        let (steps, validation) = (self.state.steps, self.trainer.validate()?);
        if !validation.is_finite() {
            return Err(Error::Diverged);
        }
        let (sum, count) = std::mem::take(&mut self.state.scores);
        let point = Point { steps, training: (count > 0).then(|| sum / count as f64), validation };
        self.state.curve.push(point);
        if self.best() == Some(point) {
            let provenance =
                Provenance { steps, validation: Some(validation), ..self.provenance.clone() };
            let weights =
                Weights { agent: self.agent.to_owned(), model: self.trainer.model()?, provenance };
            replace_file(&self.folder.join(WEIGHTS_FILE), &weights.to_bytes_with(&self.seen)?)?;
        }
        self.checkpoint()?;
        Ok(point)
    }

    fn resume(&mut self) -> Result<()> {
        let (path, folder) = (self.folder.join(CHECKPOINT_FILE), self.folder.display());
        let has_weights = self.folder.join(WEIGHTS_FILE).exists();
        let refuse = |why: String| Err(Error::input(format!("{folder} {why}; name another --out")));
        if !path.exists() {
            if has_weights {
                return refuse("has weights and no checkpoint to resume from".to_owned());
            }
            return self.checkpoint();
        }
        let Weights { model, provenance, .. } = Weights::read(&path, CHECKPOINT)?;
        if provenance.recipe != self.provenance.recipe {
            return refuse(format!("holds another run: `{}`", provenance.recipe.join("; ")));
        }
        if provenance.data != self.provenance.data {
            return refuse("holds a run whose data has changed since".to_owned());
        }
        let state: State = model.config().map_err(in_file(path.display()))?;
        if !has_weights && !state.curve.is_empty() {
            return refuse(format!("has lost its {WEIGHTS_FILE}"));
        }
        self.state = state;
        self.trainer.restore(&model.tensors).map_err(in_file(path.display()))
    }
}

/// Makes `folder`, and keeps other runs out of it until the result is dropped.
fn lock(folder: &Path) -> Result<File> {
    let opened = std::fs::create_dir_all(folder).and_then(|()| File::open(folder));
    let file = opened.map_err(Error::writing(folder))?;
    match file.try_lock() {
        Err(std::fs::TryLockError::WouldBlock) => Err(Error::input(format!(
            "{} is in use by another `lab train`; wait for it, or name another --out",
            folder.display()
        ))),
        // Some network file systems have no locks.
        _ => Ok(file),
    }
}

/// Stops glibc from returning each update's tensors to the kernel and faulting them in again.
fn keep_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: mallopt takes two integers and locks the allocator itself.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 256 << 20);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
    }
}
