//! Fugu's randomised trial in small. Each day's sessions are dealt to the agents
//! at random, the network drifts from day to day, and one Fugu is retrained every night.

mod day;
mod figures;
mod folder;
mod night;

use std::path::{Path, PathBuf};

use base::Seed;

pub use self::figures::TrialFigures;
pub use self::folder::RESULTS;

use self::day::{Day, Drift};
use self::night::Night;
use crate::run::Runner;
use crate::scenario::Engine;
use crate::{Event, Failure};

/// Start from the default and set what you need.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Trial {
    /// At least two.
    pub days: u16,
    /// Sessions a day, for all the agents together.
    pub sessions: u32,
    /// The links of the first day and of the last: a built-in trace, a file or a folder.
    pub first: String,
    pub last: String,
    /// `KEY=VALUE` for every day's scenario.
    pub overrides: Vec<String>,
    /// `kernel` must have been started before any thread was.
    pub engine: Engine,
    /// Weights of a Fugu trained in `fluid`; without them one is trained.
    pub fluid: Option<PathBuf>,
    /// Examples to learn from each night.
    pub steps: u64,
    /// Whether to also train and test predictors that lack some inputs.
    pub ablation: bool,
    pub seed: u64,
    /// Sessions at once.
    pub jobs: u32,
}

impl Default for Trial {
    fn default() -> Trial {
        Trial {
            days: 5,
            sessions: 60,
            first: "builtin:broadband:mean=3Mbit".to_owned(),
            last: "builtin:3g:mean=1.5Mbit".to_owned(),
            overrides: Vec::new(),
            engine: Engine::Kernel,
            fluid: None,
            steps: 100_000,
            ablation: false,
            seed: 1,
            jobs: 60,
        }
    }
}

impl Trial {
    /// Finds a mistake in its links or overrides, before anything is trained or written.
    pub fn check(&self) -> Result<(), Failure> {
        let drift = Drift::new(&self.first, &self.last)?;
        self.day(1, Path::new("")).scenarios(self, &drift)?[0].cell(0)?;
        Ok(())
    }

    /// Plays and trains in the folder `out`, going on from whatever that holds.
    pub fn run(&self, out: &Path, runner: &dyn Runner) -> Result<TrialFigures, Failure> {
        let drift = Drift::new(&self.first, &self.last)?;
        let night = Night { out, steps: self.steps, seed: self.seed, runner };
        night.prepare_fluid(self.fluid.as_deref())?;
        let mut figures = TrialFigures::default();
        for day in (1..=self.days).map(|number| self.day(number, out)) {
            let step =
                format!("Day {} of {}, into {}", day.number, self.days, day.folder().display());
            runner.sink().event(Event::Step(&step));
            let played = day.play(&day.scenarios(self, &drift)?, self.jobs, runner)?;
            figures.add_day(&day, played)?;
            night.retrain(day.number)?;
        }
        if self.ablation {
            figures.add_ablation(night.ablate(self.days)?);
        }
        figures.save(out)?;
        Ok(figures)
    }

    /// Those inside its own that it trains in after a day.
    pub fn training_folders(&self) -> impl Iterator<Item = String> {
        (1..=self.days).map(|day| format!("night-{day}")).chain(night::ablation_folders())
    }

    pub fn latest_weights(&self, out: &Path) -> PathBuf {
        out.join(folder::weights_after(self.days))
    }

    fn day<'a>(&self, number: u16, out: &'a Path) -> Day<'a> {
        let progress = f64::from(number - 1) / f64::from(self.days.max(2) - 1);
        Day { number, progress, seed: Seed(self.seed).nth(number.into()), out }
    }
}

fn failure(error: learn::Error) -> Failure {
    if error.is_bad_input() { Failure::bad_input(error) } else { Failure::failed(error) }
}
