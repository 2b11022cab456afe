//! The training between the days, which is `lab train fugu` with the days so far as `--from`.

use std::path::Path;

use learn::fugu::{Errors, WINDOW_DAYS, prediction_errors};
use learn::training::{Engine, Options, Training, WEIGHTS_FILE};
use learn::weights::Weights;

use super::failure;
use super::folder::{FLUID_WEIGHTS, folder_of, unfinished, weights_after};
use crate::Event;
use crate::failure::Failure;
use crate::run::Runner;

/// How many nights' worth of examples a predictor gets that starts from nothing.
const FRESH_NIGHTS: u64 = 5;

/// The predictors of the paper's Figure 11: a name, and the settings that make it.
const ABLATIONS: [(&str, &str); 5] = [
    ("full", ""),
    ("no-history", ",history=1"),
    ("no-history-no-window", ",history=1,without=window"),
    ("no-history-no-rate", ",history=1,without=rate"),
    ("no-history-no-rtt", ",history=1,without=rtt"),
];

pub fn ablation_folders() -> impl Iterator<Item = String> {
    ABLATIONS.iter().map(|(name, _)| format!("ablation/{name}"))
}

pub struct Night<'a> {
    pub out: &'a Path,
    pub steps: u64,
    pub seed: u64,
    pub runner: &'a dyn Runner,
}

impl Night<'_> {
    /// Copies in the user's `fluid`-trained weights, or trains some.
    pub fn prepare_fluid(&self, given: Option<&Path>) -> Result<(), Failure> {
        let Some(given) = given else {
            let options = Options {
                engine: Some(Engine::Fluid),
                ..self.options("fugu", 0, 4 * FRESH_NIGHTS)
            };
            return self.train(&options, "fluid");
        };
        let weights = Weights::read(given, "fugu").map_err(failure)?;
        let folder = self.out.join("fluid");
        std::fs::create_dir_all(&folder).map_err(|cause| {
            Failure::failed(format!("cannot make {}: {cause}", folder.display()))
        })?;
        weights.write(&self.out.join(FLUID_WEIGHTS)).map_err(failure)
    }

    /// Goes on from the night before, with the week that ends on `day`.
    pub fn retrain(&self, day: u16) -> Result<(), Failure> {
        let init = (day > 1).then(|| self.out.join(weights_after(day - 1)));
        self.train(&Options { init, ..self.options("fugu", day, 1) }, &format!("night-{day}"))
    }

    /// Trains each ablated predictor from nothing on the days before `last`, and tests it on that.
    pub fn ablate(&self, last: u16) -> Result<Vec<(&'static str, Errors)>, Failure> {
        let test = |(name, settings)| {
            let folder = format!("ablation/{name}");
            self.train(
                &self.options(&format!("fugu:fresh=true{settings}"), last - 1, FRESH_NIGHTS),
                &folder,
            )?;
            let weights = self.out.join(folder).join(WEIGHTS_FILE);
            Ok((
                name,
                prediction_errors(Some(weights), &folder_of(self.out, last)).map_err(failure)?,
            ))
        };
        ABLATIONS.into_iter().map(test).collect()
    }

    fn options(&self, agent: &str, day: u16, nights: u64) -> Options {
        let first = day.saturating_sub(WINDOW_DAYS as u16) + 1;
        Options {
            agent: agent.to_owned(),
            from: (first..=day).map(|day| folder_of(self.out, day)).collect(),
            seed: self.seed,
            steps: Some(self.steps.saturating_mul(nights)),
            checkpoints: Some(10),
            ..Options::default()
        }
    }

    fn train(&self, options: &Options, folder: &str) -> Result<(), Failure> {
        let stop = self.runner.stop()?;
        self.runner.sink().event(Event::Step(&format!("Training {folder}")));
        let mut training = Training::open(options, &self.out.join(folder)).map_err(failure)?;
        while !training.is_done() {
            if stop.is_set() {
                return Err(unfinished(self.out));
            }
            training.advance().map_err(failure)?;
        }
        Ok(())
    }
}
