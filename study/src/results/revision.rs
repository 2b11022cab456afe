//! Giving a run folder to a changed study without losing a row.
//!
//! The folder is first copied whole to `earlier/N`, with hard links for its files. Then it is
//! emptied, gets the new manifest, and takes back from the copies every cell that still holds.
//! Rows never stand beside another study's manifest, and a mark makes the next run finish a
//! revision that was killed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::folder::{ROWS, SCENARIO, SERIES, TABLE, lock_for_merging};
use super::{FolderError, Manifest, Row, Rows, RunFolder, Standing, replace_file, table};

pub(super) const EARLIER: &str = "earlier";
/// A copy that is being made or removed.
const PARTIAL: &str = ".partial";
const UNDER_REVISION: &str = ".revising";
/// In a copy: nothing is taken back from it, or from those before it.
const SUPERSEDED: &str = ".superseded";
/// What is made from the rows or belongs to them, and holds no path.
const ATTACHED: [&str; 5] = [SERIES, "plots", "report.html", "fidelity.csv", "fidelity.jsonl"];

/// A folder that nobody else merges or revises.
pub(crate) struct Revision {
    /// Released first, so that whoever waits for the other finds it free.
    running: Option<File>,
    _merging: File,
    pub folder: RunFolder,
}

/// The study that a folder is given to.
pub(crate) trait Successor {
    fn manifest(&self) -> &Manifest;

    /// For each cell of an earlier run, its number now, if its results still hold.
    fn places(&self, earlier: &Manifest) -> Vec<Option<usize>>;

    /// The fields that say which cell a row is of.
    fn placement(&self, cell: usize) -> Row;

    /// Whether the study reads this file, or any in this folder.
    fn reads(&self, path: &Path) -> bool;
}

/// Finished cells that left the folder, and the run folder that has them.
pub(crate) struct SetAside {
    pub cells: usize,
    pub path: PathBuf,
}

impl Revision {
    pub fn begin(path: &Path) -> Result<Revision, FolderError> {
        let _merging = lock_for_merging(path)?;
        Ok(Revision { running: None, _merging, folder: RunFolder::open(path)? })
    }

    /// Whether an earlier revision was cut short.
    pub fn is_pending(&self) -> bool {
        self.at(UNDER_REVISION).exists()
    }

    /// Fails while a run is writing to the folder.
    pub fn exclude_runs(&mut self) -> Result<(), FolderError> {
        if self.running.is_none() {
            self.running = Some(self.folder.lock_for_running(false)?);
        }
        Ok(())
    }

    /// Replaces the manifest with one that has the same cells. With `keeps_scenario`,
    /// `resolved.toml` is the user's input.
    pub fn restate(
        &mut self,
        manifest: &Manifest,
        keeps_scenario: bool,
    ) -> Result<(), FolderError> {
        self.exclude_runs()?;
        if !keeps_scenario {
            remove(&self.at(SCENARIO))?;
        }
        manifest.write(self.folder.path())?;
        self.folder = RunFolder::open(self.folder.path())?;
        self.folder.write_scenario()
    }

    /// With `fresh`, no cell is kept.
    pub fn hand_over(
        &mut self,
        to: &impl Successor,
        fresh: bool,
    ) -> Result<Option<SetAside>, FolderError> {
        self.exclude_runs()?;
        if let Some(input) = ATTACHED.iter().map(|name| self.at(name)).find(|it| to.reads(it)) {
            return Err(FolderError::Different {
                path: self.folder.path().to_owned(),
                difference: format!("and {} has an input of this one", input.display()),
            });
        }
        let rows = self.folder.merge_journals(&[], None)?;
        let cells = 0..self.folder.manifest().cells.min(super::MAX_CELLS);
        let recorded: Vec<usize> = cells.filter(|cell| rows.standing(*cell).is_some()).collect();
        let places = if fresh { Vec::new() } else { to.places(self.folder.manifest()) };
        let leaves = |cell: &&usize| places.get(**cell).is_none_or(Option::is_none);
        let leaving = recorded.iter().filter(leaves).count();
        let copy = (!recorded.is_empty()).then(|| self.copy()).transpose()?;
        if let Some((_, last)) = self.copies().first().filter(|_| fresh) {
            mark(&last.join(SUPERSEDED))?;
        }

        mark(&self.at(UNDER_REVISION))?;
        remove(&self.at(TABLE))?;
        replace_file(&self.at(ROWS), |_| Ok(()))?;
        ATTACHED.iter().try_for_each(|name| remove(&self.at(name)))?;
        self.restate(to.manifest(), to.reads(&self.at(SCENARIO)))?;
        self.take_back(to)?;
        remove(&self.at(UNDER_REVISION))?;

        let Some(path) = copy else { return Ok(None) };
        if leaving > 0 {
            return Ok(Some(SetAside { cells: leaving, path }));
        }
        let partial = self.at(EARLIER).join(PARTIAL);
        fs::rename(&path, &partial).map_err(FolderError::at(&path))?;
        remove(&partial)?;
        // It stays if it has other copies.
        let _ = fs::remove_dir(self.at(EARLIER));
        Ok(None)
    }

    /// Makes the next of the copies, whole or not at all.
    fn copy(&self) -> Result<PathBuf, FolderError> {
        let number = self.copies().first().map_or(1, |(last, _)| last.saturating_add(1));
        let [partial, path] = [PARTIAL, &number.to_string()].map(|it| self.at(EARLIER).join(it));
        remove(&partial)?;
        fs::create_dir_all(&partial).map_err(FolderError::at(&partial))?;
        for name in ATTACHED.iter().filter(|name| self.at(name).exists()) {
            link_all(&self.at(name), &partial.join(name))
                .map_err(FolderError::at(&self.at(name)))?;
        }
        let rows = Rows::scan(&path, self.folder.manifest(), &[self.at(ROWS)])?;
        replace_file(&partial.join(ROWS), |file| {
            rows.for_each(|row| writeln!(file, "{}", row.json()))
        })?;
        let columns = table::columns(&rows)?;
        replace_file(&partial.join(TABLE), |file| table::write(&rows, &columns, file))?;
        self.folder.manifest().write(&partial)?;
        RunFolder::open(&partial)?.write_scenario()?;
        fs::rename(&partial, &path).map_err(FolderError::at(&path))?;
        Ok(path)
    }

    /// With their numbers, the latest first.
    fn copies(&self) -> Vec<(u64, PathBuf)> {
        let earlier = self.at(EARLIER);
        let numbered = |name: String| Some((name.parse().ok()?, earlier.join(name)));
        let mut copies: Vec<_> =
            base::folder::names(&earlier).into_iter().filter_map(numbered).collect();
        copies.sort_by(|a, b| b.cmp(a));
        copies
    }

    /// Fills the empty folder with the latest record of each cell, and the cell's files.
    fn take_back(&self, to: &impl Successor) -> Result<(), FolderError> {
        let mut found: Vec<Option<(usize, usize)>> = vec![None; to.manifest().cells];
        let mut sources = Vec::new();
        for (_, path) in self.copies() {
            if path.join(SUPERSEDED).exists() || found.iter().all(Option::is_some) {
                break;
            }
            // The user may have deleted part of an old copy.
            let Ok(copy) = RunFolder::open(&path) else { continue };
            let (rows, mut places) = (copy.rows()?, to.places(copy.manifest()));
            for (cell, place) in places.iter_mut().enumerate() {
                let is_finished = rows.standing(cell).is_some_and(|it| it != Standing::Unfinished);
                *place = place.filter(|place| is_finished && found.get(*place) == Some(&None));
                place.iter().for_each(|place| found[*place] = Some((sources.len(), cell)));
            }
            if places.iter().any(Option::is_some) {
                self.link_series(&copy, &places)?;
                sources.push(rows);
            }
        }
        replace_file(&self.at(ROWS), |file| {
            for (place, found) in found.iter().enumerate() {
                let Some((source, cell)) = *found else { continue };
                for row in sources[source].of_cell(cell)? {
                    writeln!(file, "{}", self.renumbered(row, place, to).json())?;
                }
            }
            Ok(())
        })
    }

    fn link_series(&self, from: &RunFolder, places: &[Option<usize>]) -> Result<(), FolderError> {
        let series = from.path().join(SERIES);
        for group in base::folder::names(&series).iter().map(|group| series.join(group)) {
            for name in base::folder::names(&group) {
                let place = name.split_once('-').and_then(|(cell, rest)| {
                    Some(self.folder.cell_file((*places.get(cell.parse::<usize>().ok()?)?)?, rest))
                });
                let Some(place) = place else { continue };
                fs::create_dir_all(place.parent().unwrap_or(&place))
                    .and_then(|()| link_all(&base::folder::join(&group, &name), &place))
                    .map_err(FolderError::at(&place))?;
            }
        }
        Ok(())
    }

    fn renumbered(&self, old: Row, cell: usize, to: &impl Successor) -> Row {
        let mut row = to.placement(cell);
        for (field, value) in old.0.into_iter().filter(|(field, _)| field != "repeat") {
            row.0.entry(field).or_insert(value);
        }
        for path in row.paths_mut() {
            if let Some((_, name)) = path.rsplit('/').next().and_then(|file| file.split_once('-')) {
                *path = base::folder::spelt(self.folder.cell_file(cell, name));
            }
        }
        row
    }

    fn at(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

fn mark(path: &Path) -> Result<(), FolderError> {
    replace_file(path, |_| Ok(()))
}

/// A file or a folder, if it is there.
fn remove(path: &Path) -> Result<(), FolderError> {
    match path.symlink_metadata() {
        Ok(about) if about.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    }
    .map_err(FolderError::at(path))
}

/// Copies a file or a folder, by hard links where the file system has them.
fn link_all(from: &Path, to: &Path) -> io::Result<()> {
    if !from.is_dir() {
        return fs::hard_link(from, to).or_else(|_| fs::copy(from, to).map(drop));
    }
    fs::create_dir(to)?;
    fs::read_dir(from)?.try_for_each(|entry| {
        let name = entry?.file_name();
        link_all(&from.join(&name), &to.join(&name))
    })
}
