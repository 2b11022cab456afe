//! One day: which session meets which link and agent, and playing them all.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use base::{Seed, SeededRng};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::Trial;
use super::folder::{FLUID_WEIGHTS, folder_of, unfinished, weights_after};
use crate::failure::Failure;
use crate::results::Row;
use crate::run::{Options, Runner};
use crate::scenario::{Scenario, Source};

/// The first three are Fugu, with different weights.
pub const ARMS: [&str; 5] = ["continual", "frozen", "fluid", "mpc", "bba"];
pub const FUGUS: usize = 3;

/// The one-way delay on the first day and on the last.
const DELAY_MS: (f64, f64) = (10.0, 80.0);

pub struct Day<'a> {
    /// From 1.
    pub number: u16,
    /// From 0 on the first day to 1 on the last.
    pub progress: f64,
    pub seed: Seed,
    pub out: &'a Path,
}

/// The links of the first day and of the last.
pub struct Drift([Vec<String>; 2]);

impl Drift {
    pub fn new(first: &str, last: &str) -> Result<Drift, Failure> {
        let here = std::env::current_dir().map_err(Failure::failed)?;
        let links = |source: &str| {
            let is_file = Path::new(traces::split_options(source, &here).0).exists();
            let source =
                if is_file { here.join(source).display().to_string() } else { source.into() };
            let opened = traces::open_all(&source, &here).map_err(Failure::bad_input)?;
            Ok::<_, Failure>(opened.into_iter().map(|(name, _)| name).collect())
        };
        Ok(Drift([links(first)?, links(last)?]))
    }

    fn draw(&self, progress: f64, rng: &mut SeededRng) -> String {
        let links = &self.0[usize::from(rng.random_bool(progress))];
        let link = links.choose(rng).expect("a source has a trace");
        if !link.starts_with("builtin:") || link.contains("seed=") {
            return link.clone();
        }
        format!("{link}{}seed={}", if link.contains('=') { ',' } else { ':' }, rng.random::<u32>())
    }
}

impl Day<'_> {
    pub fn folder(&self) -> PathBuf {
        folder_of(self.out, self.number)
    }

    /// The weights that Fugu number `arm` plays with, inside the trial's folder; none for the
    /// shipped ones. The frozen Fugu learns from the first day, and never again.
    pub fn weights(&self, arm: usize) -> Option<String> {
        match (ARMS[arm], self.number) {
            ("fluid", _) => Some(FLUID_WEIGHTS.to_owned()),
            (_, 1) => None,
            ("frozen", _) => Some(weights_after(1)),
            (_, number) => Some(weights_after(number - 1)),
        }
    }

    /// A scenario for each arm. The sessions are drawn first, and then shuffled and dealt out.
    pub fn scenarios(&self, trial: &Trial, drift: &Drift) -> Result<Vec<Scenario>, Failure> {
        let mut rng = self.seed.rng();
        let mut links: Vec<_> =
            (0..trial.sessions).map(|_| drift.draw(self.progress, &mut rng)).collect();
        links.shuffle(&mut rng);
        let delay = DELAY_MS.0 + self.progress * (DELAY_MS.1 - DELAY_MS.0);
        let scenario = |(arm, name): (usize, &str)| {
            let abr = match (arm < FUGUS).then(|| self.weights(arm)) {
                Some(Some(file)) => format!("fugu:weights={file}"),
                Some(None) => "fugu".to_owned(),
                None => name.to_owned(),
            };
            let links = toml::Value::from(
                links.iter().skip(arm).step_by(ARMS.len()).cloned().collect::<Vec<_>>(),
            );
            let text = format!(
                "seed = {seed}\n\
                 [link]\nup = \"12Mbit\"\ndelay = \"{delay:.0}ms\"\nqueue = \"droptail:packets=100\"\n\
                 [flow.tv]\nkind = \"video\"\nabr = \"{abr}\"\ncca = \"bbr\"\n\
                 live = true\nqoe = \"ssim\"\nchunks = 40\n\
                 [matrix]\n\"link.down\" = {links}\n",
                seed = self.number
            );
            let name = format!("day-{}-{name}", self.number);
            let source = Source { folder: self.out.to_owned(), ..Source::from_text(&name, &text) };
            Ok(Scenario::load(source, &trial.overrides, Some(trial.engine))?)
        };
        ARMS.into_iter().enumerate().map(scenario).collect()
    }

    /// Plays the arms side by side, each into a run folder of its own, and returns their rows.
    pub fn play(
        &self,
        scenarios: &[Scenario],
        jobs: u32,
        runner: &dyn Runner,
    ) -> Result<Vec<Vec<Row>>, Failure> {
        let together = ARMS.len().min(jobs as usize);
        let options = ARMS.map(|arm| Options {
            out: Some(self.folder().join(arm)),
            jobs: NonZeroUsize::new(jobs as usize / together),
            reruns: Some(0),
            is_fixed: true,
            ..Options::default()
        });
        let runs: Vec<_> = scenarios.iter().zip(options).collect();
        let played = runner.execute_together(&runs, together)?;
        if played.iter().any(|arm| arm.interrupted || arm.failed > 0) {
            return Err(unfinished(self.out));
        }
        played.iter().map(|arm| Ok(arm.rows.all()?)).collect()
    }
}
