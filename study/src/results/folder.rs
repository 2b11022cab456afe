//! Opening a run folder, adding cells to it, and merging its journals.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use base::file::{Guard, SameFile};

use super::revision::{EARLIER, Revision};
use super::{FolderError, MAX_CELLS, Manifest, Row, Rows, Standing, manifest, replace_file, table};

pub(super) const ROWS: &str = "results.jsonl";
pub(super) const TABLE: &str = "results.csv";
pub(super) const SCENARIO: &str = "resolved.toml";
pub(super) const SERIES: &str = "series";
/// The names of the files that users' programs write, as lines of JSON.
const PROGRAM_OUTPUTS: &str = ".outputs";
const SHARDS: &str = "shards";
const OURS: [&str; 7] = [ROWS, TABLE, SCENARIO, SHARDS, SERIES, "plots", "report.html"];
const CELLS_PER_SERIES_FOLDER: usize = 1000;

type Warnings<'a> = dyn Fn(usize) -> Vec<String> + 'a;

#[derive(Debug, Clone)]
pub struct RunFolder {
    path: PathBuf,
    manifest: Manifest,
}

/// Every `count`th cell of a matrix, for one of `count` machines.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shard {
    index: usize,
    count: usize,
}

/// The right to add cells to a folder: alone, or beside other shards.
pub struct Recorder {
    folder: RunFolder,
    journal: File,
    journal_path: PathBuf,
    _running: File,
}

impl RunFolder {
    pub fn open(path: &Path) -> Result<RunFolder, FolderError> {
        let manifest = Manifest::read(path)?;
        Ok(RunFolder { path: path.canonicalize().map_err(FolderError::at(path))?, manifest })
    }

    /// Makes the folder, or opens it if it holds the same study. Any other is left untouched.
    pub fn prepare(path: &Path, manifest: &Manifest) -> Result<RunFolder, FolderError> {
        RunFolder::make(path, manifest)?;
        let folder = RunFolder::open(path)?;
        manifest.check_same_study(&folder.manifest, path)?;
        Ok(folder)
    }

    /// As [`prepare`](Self::prepare), and the folder takes on the expectations of `manifest`.
    pub fn prepare_merge(path: &Path, manifest: &Manifest) -> Result<RunFolder, FolderError> {
        let stored = RunFolder::prepare(path, manifest)?.manifest;
        let mut revision = Revision::begin(path)?;
        if stored.scenario["expect"] != manifest.scenario["expect"] {
            revision.restate(&Manifest { scenario: manifest.scenario.clone(), ..stored }, false)?;
        }
        Ok(revision.folder.clone())
    }

    /// Makes the folder, unless it is a run folder already.
    pub(crate) fn make(path: &Path, manifest: &Manifest) -> Result<(), FolderError> {
        let is_run = || path.join(manifest::FILE).exists();
        // Shards may get here together; the manifest is written before anything else.
        let vacant = RunFolder::check_vacant(path);
        if !is_run() {
            vacant?;
            fs::create_dir_all(path).map_err(FolderError::at(path))?;
            let _merging = lock_for_merging(path)?;
            if !is_run() {
                manifest.write(path)?;
            }
        }
        Ok(())
    }

    /// Adds to `files` those of a run at `path` that none of `outputs` may replace.
    pub fn protect(path: &Path, outputs: &[&Path], files: &mut Guard) -> Result<(), SameFile> {
        RunFolder::claim_files(path, files)?;
        for real in outputs.iter().flat_map(|output| output.canonicalize()) {
            let mut inner =
                [SERIES, SHARDS, EARLIER].iter().flat_map(|it| path.join(it).canonicalize());
            if inner.any(|folder| real.starts_with(folder)) {
                files.reads("the run folder's own file", real);
            }
        }
        match path.join(SCENARIO).exists() {
            true => Ok(()),
            false => files.writes("the run folder's own file", path.join(SCENARIO)),
        }
    }

    /// Fails if a new run at `path` would write over something.
    pub(crate) fn check_vacant(path: &Path) -> Result<(), FolderError> {
        let taken = OURS.iter().map(|name| path.join(name)).find(|file| file.exists());
        let taken = taken.or_else(|| path.is_file().then(|| path.to_owned()));
        taken.map_or(Ok(()), |file| Err(FolderError::Occupied(file)))
    }

    /// Fails if a file that a run at `path` rewrites is one of `files`, and adds those to them.
    fn claim_files(path: &Path, files: &mut Guard) -> Result<(), SameFile> {
        let rewritten =
            [manifest::FILE, ROWS, TABLE, "report.html", "fidelity.csv", "fidelity.jsonl"];
        rewritten
            .iter()
            .try_for_each(|name| files.writes("the run folder's own file", path.join(name)))?;
        // It may be the run's scenario, and is then left as it is.
        files.reads("the run folder's own file", path.join(SCENARIO));
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub(crate) fn scenario_file(&self) -> PathBuf {
        self.path.join(SCENARIO)
    }

    /// The files that its programs name but write themselves, so that a change to one is no edit.
    pub(crate) fn program_outputs(&self) -> BTreeSet<String> {
        let text = fs::read_to_string(self.path.join(PROGRAM_OUTPUTS)).unwrap_or_default();
        text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    pub(crate) fn note_program_output(&self, name: &str) -> Result<(), FolderError> {
        if self.program_outputs().contains(name) {
            return Ok(());
        }
        let (path, line) =
            (self.path.join(PROGRAM_OUTPUTS), format!("{}\n", serde_json::Value::from(name)));
        open_for_append(&path)?.write_all(line.as_bytes()).map_err(FolderError::at(&path))
    }

    /// What is recorded now, even while the run goes on.
    pub fn rows(&self) -> Result<Rows, FolderError> {
        self.scan(&self.shard_journals()?)
    }

    /// The cells that have not run, or did not finish.
    pub fn cells_left(&self) -> Result<Vec<usize>, FolderError> {
        let rows = self.rows()?;
        let is_left =
            |cell: &usize| matches!(rows.standing(*cell), None | Some(Standing::Unfinished));
        Ok((0..self.manifest.cells.min(MAX_CELLS)).filter(is_left).collect())
    }

    /// Starts or resumes recording, and returns what was recorded before, with any `warnings`
    /// about a cell added to its rows.
    pub(crate) fn record(
        &self,
        shard: Option<Shard>,
        warnings: Option<&Warnings>,
    ) -> Result<(Recorder, Rows), FolderError> {
        let running = self.lock_unrevised(shard.is_some())?;
        let _merging = lock_for_merging(&self.path)?;
        self.write_scenario()?;
        let earlier = self.merge_journals(&[], warnings)?;
        let earlier = if warnings.is_some() { self.scan(&[])? } else { earlier };
        let journal_path = match shard {
            None => self.path.join(ROWS),
            Some(Shard { index, count }) => {
                let shards = self.path.join(SHARDS);
                fs::create_dir_all(&shards).map_err(FolderError::at(&shards))?;
                shards.join(format!("{index}-of-{count}.jsonl"))
            }
        };
        let journal = open_for_append(&journal_path)?;
        locked(journal.try_lock(), &journal_path)?;
        Ok((Recorder { folder: self.clone(), journal, journal_path, _running: running }, earlier))
    }

    /// Takes in the cells of other folders of the same study, and of this one's finished shards.
    pub fn merge(&self, others: &[RunFolder]) -> Result<Rows, FolderError> {
        let _running = self.lock_unrevised(true)?;
        let mut journals = Vec::new();
        for other in others {
            self.manifest.check_same_study(&other.manifest, &other.path)?;
            journals.extend(other.journals()?);
        }
        // Several folders may hold a cell, and its series must be that of the rows that stand.
        let best = self.scan(&[&self.shard_journals()?[..], &journals[..]].concat())?;
        for other in others.iter().filter(|other| other.path != self.path) {
            let own = other.journals()?;
            other.rows()?.for_each(|row| {
                match row.cell_index().and_then(|it| best.journal_of(it)) {
                    Some(journal) if own.contains(journal) => self.copy_series(row, other),
                    _ => Ok(()),
                }
            })?;
        }
        self.tidy(&journals)
    }

    /// Runs `write` while no other process is rewriting the folder's files.
    pub(crate) fn exclusively<T>(
        &self,
        write: impl FnOnce() -> Result<T, FolderError>,
    ) -> Result<T, FolderError> {
        let _merging = lock_for_merging(&self.path)?;
        write()
    }

    fn tidy(&self, foreign: &[PathBuf]) -> Result<Rows, FolderError> {
        self.exclusively(|| {
            self.write_scenario()?;
            let rows = self.merge_journals(foreign, None)?;
            let columns = table::columns(&rows)?;
            replace_file(&self.path.join(TABLE), |file| table::write(&rows, &columns, file))?;
            Ok(rows)
        })
    }

    /// Rewrites the rows in cell order, taking in and removing the journals of shards that have ended.
    pub(super) fn merge_journals(
        &self,
        foreign: &[PathBuf],
        warnings: Option<&Warnings>,
    ) -> Result<Rows, FolderError> {
        let mut ended = self.shard_journals()?;
        ended.retain(|path| open_for_append(path).is_ok_and(|file| file.try_lock().is_ok()));
        let rows = self.scan(&[&ended, foreign].concat())?;
        replace_file(&self.path.join(ROWS), |file| {
            rows.for_each(|mut row| {
                row.warn(
                    warnings.zip(row.cell_index()).map(|(of, cell)| of(cell)).unwrap_or_default(),
                );
                writeln!(file, "{}", row.json())
            })
        })?;
        for path in &ended {
            fs::remove_file(path).map_err(FolderError::at(path))?;
        }
        Ok(rows)
    }

    fn scan(&self, journals: &[PathBuf]) -> Result<Rows, FolderError> {
        Rows::scan(&self.path, &self.manifest, &[&[self.path.join(ROWS)], journals].concat())
    }

    fn journals(&self) -> Result<Vec<PathBuf>, FolderError> {
        Ok([vec![self.path.join(ROWS)], self.shard_journals()?].concat())
    }

    fn shard_journals(&self) -> Result<Vec<PathBuf>, FolderError> {
        let shards = self.path.join(SHARDS);
        if !shards.is_dir() {
            return Ok(Vec::new());
        }
        let entries = fs::read_dir(&shards).map_err(FolderError::at(&shards))?.flatten();
        let paths = entries.map(|entry| entry.path());
        Ok(paths.filter(|path| path.extension().is_some_and(|it| it == "jsonl")).collect())
    }

    /// Only where it is missing, since it may be the very file that is being run.
    pub(super) fn write_scenario(&self) -> Result<(), FolderError> {
        if self.path.join(SCENARIO).exists() {
            return Ok(());
        }
        replace_file(&self.path.join(SCENARIO), |file| {
            file.write_all(
                toml::to_string(&self.manifest.scenario).map_err(io::Error::other)?.as_bytes(),
            )
        })
    }

    fn copy_series(&self, mut row: Row, from: &RunFolder) -> Result<(), FolderError> {
        for source in row.paths_mut() {
            let source = &base::folder::join(Path::new(""), source);
            let content = match fs::read(source) {
                // Series may be deleted to save space.
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                read => read.map_err(FolderError::at(source))?,
            };
            let place = self.path.join(source.strip_prefix(&from.path).unwrap_or(source));
            write_new(&place, &content)?;
        }
        Ok(())
    }

    /// Fails if the folder has been given to a changed study since it was opened.
    fn lock_unrevised(&self, shared: bool) -> Result<File, FolderError> {
        let running = self.lock_for_running(shared)?;
        self.manifest.check_same_study(&Manifest::read(&self.path)?, &self.path)?;
        Ok(running)
    }

    pub(super) fn lock_for_running(&self, shared: bool) -> Result<File, FolderError> {
        let file = open_for_append(&self.path.join(".running"))?;
        locked(if shared { file.try_lock_shared() } else { file.try_lock() }, &self.path)?;
        Ok(file)
    }

    /// Where a file about one cell goes, such as a flow's series.
    pub(crate) fn cell_file(&self, cell: usize, name: &str) -> PathBuf {
        let group = cell / CELLS_PER_SERIES_FOLDER;
        self.path.join(format!("{SERIES}/{group:03}/{cell:06}-{name}"))
    }
}

impl Recorder {
    /// Records a cell, whose series must already be written.
    pub fn append(&mut self, rows: &[Row]) -> Result<(), FolderError> {
        let lines: String = rows.iter().map(|row| row.json() + "\n").collect();
        self.journal.write_all(lines.as_bytes()).map_err(FolderError::at(&self.journal_path))
    }

    /// Puts the rows in order and writes them as CSV too.
    pub fn finish(self) -> Result<Rows, FolderError> {
        drop(self.journal);
        self.folder.tidy(&[])
    }
}

impl Shard {
    pub fn contains(self, cell: usize) -> bool {
        cell % self.count == self.index - 1
    }

    /// The shard of as many as this one that contains `cell`.
    pub fn holding(self, cell: usize) -> Shard {
        Shard { index: cell % self.count + 1, ..self }
    }
}

impl std::fmt::Display for Shard {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

impl FromStr for Shard {
    type Err = String;

    /// Shard 0 is shard N, so that schedulers may count from either 0 or 1.
    fn from_str(text: &str) -> Result<Shard, String> {
        let numbers = text.split_once('/').and_then(|(i, n)| i.parse().ok().zip(n.parse().ok()));
        match numbers {
            Some((0, count)) if count > 0 => Ok(Shard { index: count, count }),
            Some((index, count)) if index > 0 && index <= count => Ok(Shard { index, count }),
            _ => Err("write I/N with I from 1 to N, as in 2/8".to_owned()),
        }
    }
}

/// Writes a file, and its folder if that is missing.
pub fn write_new(path: &Path, content: &[u8]) -> Result<(), FolderError> {
    // What is there may be a link to a file of another folder.
    let _ = fs::remove_file(path);
    fs::write(path, content)
        .or_else(|_| {
            fs::create_dir_all(path.parent().unwrap_or(path))
                .and_then(|()| fs::write(path, content))
        })
        .map_err(FolderError::at(path))
}

fn open_for_append(path: &Path) -> Result<File, FolderError> {
    File::options().create(true).read(true).append(true).open(path).map_err(FolderError::at(path))
}

pub(super) fn lock_for_merging(folder: &Path) -> Result<File, FolderError> {
    let path = folder.join(".merging");
    let file = open_for_append(&path)?;
    file.lock().map_err(FolderError::at(&path))?;
    Ok(file)
}

fn locked(attempt: Result<(), TryLockError>, path: &Path) -> Result<(), FolderError> {
    attempt.map_err(|error| match error {
        TryLockError::WouldBlock => FolderError::Busy(path.to_owned()),
        TryLockError::Error(cause) => FolderError::at(path)(cause),
    })
}
