//! Recorded runs as days of experience: the last week's, with the older ones counting for less.

use std::path::{Path, PathBuf};

use base::SeededRng;
use player::playback::ChunkRecord;
use rand::seq::IndexedRandom;
use sha2::{Digest, Sha256};

use super::examples::Examples;
use super::predictor::Example;
use crate::training::Setup;
use crate::weights::{DataSource, hex};
use crate::{Error, Result};

/// How many of the latest days are learnt from.
pub const WINDOW_DAYS: usize = 7;
/// What a day counts for beside the day after it.
const DAILY_DECAY: f64 = 0.8;
/// One session in this many is kept back for picking the model.
const KEPT_BACK: usize = 8;
/// A video's series is told from other tables by these columns.
const MARKS: [&str; 2] = ["chunk", "download_s"];

/// The days of the window, each with its weight.
pub struct TrainingDays {
    pub train: Days,
    pub validation: Days,
}

pub struct Days(Vec<(f64, Examples)>);

impl TrainingDays {
    /// Each of `runs` is a day, and the last is the newest.
    pub fn read(runs: &[PathBuf], setup: &Setup) -> Result<TrainingDays> {
        let mut week = TrainingDays { train: Days(Vec::new()), validation: Days(Vec::new()) };
        for (age, run) in runs.iter().rev().take(WINDOW_DAYS).enumerate() {
            let (sessions, source) = read_day(run)?;
            setup.note(source);
            let (mut train, mut validation) = (Examples::default(), Examples::default());
            for (index, session) in sessions.iter().enumerate() {
                if index % KEPT_BACK == 0 {
                    validation.add_recorded(session);
                }
                if index % KEPT_BACK != 0 || sessions.len() == 1 {
                    train.add_recorded(session);
                }
            }
            let weight = DAILY_DECAY.powi(age as i32);
            week.train.0.push((weight, train));
            week.validation.0.push((weight, validation));
        }
        Ok(week)
    }
}

impl Days {
    /// Draws a day by its weight and then one of its examples, `count` times. There are none if
    /// no session was long enough for `step`.
    pub fn sample(&self, step: usize, count: usize, rng: &mut SeededRng) -> Vec<Example> {
        let days: Vec<_> = self.0.iter().filter(|(_, day)| !day.0[step].is_empty()).collect();
        let mut draw =
            || days.choose_weighted(rng, |day| day.0).ok()?.1.0[step].choose(rng).copied();
        (0..count).map_while(|_| draw()).collect()
    }

    pub fn have_senders(&self) -> bool {
        self.0.iter().flat_map(|(_, day)| &day.0[0]).any(|example| example.past.has_sender())
    }
}

/// Every video session of two chunks or more in `folder` and the folders inside it.
pub fn read_day(folder: &Path) -> Result<(Vec<Vec<ChunkRecord>>, DataSource)> {
    let mut files = Vec::new();
    find_tables(folder, &mut files)?;
    files.sort();
    let (mut sessions, mut digest) = (Vec::new(), Sha256::new());
    for file in files {
        let bytes = std::fs::read(&file).map_err(unreadable(&file))?;
        let mut table = csv::Reader::from_reader(bytes.as_slice());
        let mut has = |mark| table.headers().is_ok_and(|all| all.iter().any(|name| name == mark));
        if !MARKS.into_iter().all(&mut has) {
            continue;
        }
        let session: Result<Vec<ChunkRecord>, _> = table.deserialize().collect();
        let session = session.map_err(|cause| {
            Error::input(format!("{}: {cause}; remove the file, or run it again", file.display()))
        })?;
        if session.len() > 1 {
            digest.update(&bytes);
            sessions.push(session);
        }
    }
    if sessions.is_empty() {
        return Err(Error::input(format!(
            "{} holds no video session of two chunks or more; name a folder that `lab run` wrote",
            folder.display()
        )));
    }
    let (source, count) = (folder.display().to_string(), sessions.len());
    Ok((sessions, DataSource { source, count, sha256: hex(digest) }))
}

fn find_tables(folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in folder.read_dir().map_err(unreadable(folder))? {
        let entry = entry.map_err(unreadable(folder))?;
        let path = entry.path();
        // A link to a folder is not followed, since it may lead in a circle.
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            find_tables(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "csv") && path.is_file() {
            files.push(path);
        }
    }
    Ok(())
}

fn unreadable(path: &Path) -> impl FnOnce(std::io::Error) -> Error {
    move |cause| Error::input(format!("cannot read the run {}: {cause}", path.display()))
}
