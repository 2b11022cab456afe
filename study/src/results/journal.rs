//! Reading files of rows that may be torn, unordered and hold a cell more than once.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::{FolderError, MAX_CELLS, Manifest, Row};

/// In a row's warning, these words follow the name of a program that was edited under it. They are
/// part of the folder's format: such a cell runs again.
pub(crate) const CHANGED: &str = "has changed since this run began";

/// How far a recorded cell can be trusted, from worst to best.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It failed, was skipped or interrupted, or its program was edited, and runs again on resuming.
    Unfinished,
    /// The machine did not keep up on this attempt, with this many other cells running.
    Flagged {
        attempt: u8,
        beside: u16,
    },
    Done,
}

/// The best record of each cell among some journals, read on demand in cell order.
pub struct Rows {
    journals: Vec<(PathBuf, File)>,
    records: Vec<Option<Record>>,
    folder: PathBuf,
}

#[derive(Debug, Clone, Copy)]
struct Record {
    offset: u64,
    length: u32,
    journal: u32,
    standing: Standing,
}

/// The fields of a row that place it; skipping the rest makes a scan quick.
#[derive(Deserialize)]
struct Placement {
    cell_index: usize,
    flow: String,
    error: Option<IgnoredAny>,
    skipped: Option<IgnoredAny>,
    #[serde(default)]
    interrupted: bool,
    #[serde(default)]
    flagged: bool,
    #[serde(default)]
    attempt: u8,
    #[serde(default)]
    cells_beside: u16,
    #[serde(default)]
    warnings: Vec<String>,
}

impl Standing {
    fn rank(self) -> u8 {
        match self {
            Standing::Unfinished => 0,
            Standing::Flagged { .. } => 1,
            Standing::Done => 2,
        }
    }
}

impl Placement {
    fn standing(&self) -> Standing {
        let mut changed = self.warnings.iter().filter_map(|it| it.split_once(CHANGED));
        let is_outdated = changed.any(|(what, _)| what != "LinkLab ");
        if self.error.is_some() || self.skipped.is_some() || self.interrupted || is_outdated {
            Standing::Unfinished
        } else if self.flagged {
            Standing::Flagged { attempt: self.attempt, beside: self.cells_beside }
        } else {
            Standing::Done
        }
    }
}

impl Rows {
    /// Of two equally good records of a cell, the one in the later journal or line wins.
    pub(super) fn scan(
        folder: &Path,
        manifest: &Manifest,
        paths: &[PathBuf],
    ) -> Result<Rows, FolderError> {
        let cells = manifest.cells.min(MAX_CELLS);
        let mut rows =
            Rows { journals: Vec::new(), records: vec![None; cells], folder: folder.to_owned() };
        for path in paths {
            let file = match File::open(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                opened => opened.map_err(FolderError::at(path))?,
            };
            rows.index(&file, &manifest.flows).map_err(FolderError::at(path))?;
            rows.journals.push((path.clone(), file));
        }
        Ok(rows)
    }

    pub fn standing(&self, cell: usize) -> Option<Standing> {
        Some(self.records.get(cell).copied()??.standing)
    }

    /// The file that holds the cell's best record.
    pub(super) fn journal_of(&self, cell: usize) -> Option<&PathBuf> {
        Some(&self.journals[self.records.get(cell).copied()??.journal as usize].0)
    }

    /// The rows of one cell; none if it is not recorded.
    pub fn of_cell(&self, cell: usize) -> Result<Vec<Row>, FolderError> {
        let Some(Some(record)) = self.records.get(cell) else {
            return Ok(Vec::new());
        };
        let (path, file) = &self.journals[record.journal as usize];
        let mut text = vec![0; record.length as usize];
        file.read_exact_at(&mut text, record.offset).map_err(FolderError::at(path))?;
        let rows = serde_json::Deserializer::from_slice(&text).into_iter();
        rows.map(|row| Ok(self.with_current_paths(row?)))
            .collect::<Result<_, _>>()
            .map_err(|cause| FolderError::Damaged { path: path.clone(), cause })
    }

    /// Calls `visit` with every row, in cell order.
    pub fn for_each<E: From<FolderError>>(
        &self,
        mut visit: impl FnMut(Row) -> Result<(), E>,
    ) -> Result<(), E> {
        (0..self.records.len())
            .try_for_each(|cell| self.of_cell(cell)?.into_iter().try_for_each(&mut visit))
    }

    /// Every row at once, for a run that is known to be small.
    pub(crate) fn all(&self) -> Result<Vec<Row>, FolderError> {
        let mut rows = Vec::new();
        for cell in 0..self.records.len() {
            rows.extend(self.of_cell(cell)?);
        }
        Ok(rows)
    }

    /// A cell counts only when the rows of all its flows follow each other, each with its newline.
    fn index(&mut self, file: &File, flows: &[String]) -> io::Result<()> {
        let mut reader = BufReader::new(file);
        let (mut line, mut end) = (Vec::new(), 0);
        let mut group: Vec<Placement> = Vec::new();
        let mut offset = 0;
        while reader.read_until(b'\n', &mut line)? > 0 {
            let row =
                serde_json::from_slice::<Placement>(&line).ok().filter(|_| line.ends_with(b"\n"));
            let continues = row.as_ref().zip(group.first()).is_some_and(|(row, first)| {
                row.cell_index == first.cell_index && flows.get(group.len()) == Some(&row.flow)
            });
            if !continues {
                group.clear();
                offset = end;
            }
            group.extend(row.filter(|row| continues || flows.first() == Some(&row.flow)));
            end += line.len() as u64;
            line.clear();
            if group.len() == flows.len()
                && let Some(standing) =
                    group.iter().map(Placement::standing).min_by_key(|it| it.rank())
                && let Some(best) = self.records.get_mut(group[0].cell_index)
                && best.is_none_or(|best| best.standing.rank() <= standing.rank())
            {
                let (length, journal) = ((end - offset) as u32, self.journals.len() as u32);
                *best = Some(Record { offset, length, journal, standing });
            }
        }
        Ok(())
    }

    /// Rows name their series by absolute path, and the folder may have been moved since.
    fn with_current_paths(&self, mut row: Row) -> Row {
        for path in row.paths_mut() {
            let mut parts = path.rsplit('/');
            if let (Some(file), Some(group)) = (parts.next(), parts.next()) {
                *path = base::folder::spelt(self.folder.join("series").join(group).join(file));
            }
        }
        row
    }
}
