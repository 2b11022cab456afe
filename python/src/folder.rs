//! A run folder.

use std::path::{Path, PathBuf};

use pyo3::prelude::*;
use study::report::Report;
use study::results::{FolderError, RunFolder};

use crate::errors::{failed, raise};

#[pyclass(frozen, module = "linklab._native")]
pub struct Folder(RunFolder);

#[pymethods]
impl Folder {
    #[new]
    fn open(path: PathBuf) -> PyResult<Folder> {
        RunFolder::open(&path).map(Folder).map_err(raise)
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    /// `run.json`.
    fn manifest(&self) -> PyResult<String> {
        serde_json::to_string(self.0.manifest()).map_err(failed)
    }

    /// The rows that stand, each as JSON, with the paths that their files have now.
    fn rows(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        let mut rows = Vec::new();
        let keep = |row: study::results::Row| {
            rows.push(row.json());
            Ok::<_, FolderError>(())
        };
        py.detach(|| self.0.rows()?.for_each(keep)).map_err(raise)?;
        Ok(rows)
    }

    fn summary(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        let paragraphs = |report: Report| [report.tables(), report.cautions()].concat();
        py.detach(|| Report::of(&self.0).map(paragraphs)).map_err(raise)
    }

    fn write_report(&self, py: Python<'_>) -> PyResult<PathBuf> {
        py.detach(|| Report::of(&self.0)?.write()).map_err(raise)
    }
}

/// The path that a row spells as `text`, where bytes that are not UTF-8 are escaped.
#[pyfunction]
pub fn path_of(text: &str) -> PathBuf {
    base::folder::join(Path::new(""), text)
}
