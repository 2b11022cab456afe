//! What has changed since a run folder was begun, and which of its cells that leaves standing.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::{CellError, Options, Run};
use crate::Failure;
use crate::results::{
    CHANGED, FolderError, Layout, MAX_CELLS, Manifest, Revision, Row, RunFolder, SetAside,
    Successor, shown_path,
};
use crate::scenario::{Cell, FileRole, Scenario};

/// How many changed files are named.
const NAMED_FILES: usize = 5;

#[derive(Default)]
pub struct Changes {
    is_other_version: bool,
    /// What was done to the folder, in words.
    pub notes: Vec<String>,
}

/// The study as it is now.
struct Current<'a> {
    scenario: &'a Scenario,
    manifest: Manifest,
    layout: Layout,
    /// Files that its programs name but write themselves.
    outputs: BTreeSet<String>,
    versions: &'a BTreeMap<String, String>,
}

/// Opens or makes the folder at `path`, and leaves in it only the cells that hold for `scenario`.
pub fn open_folder(
    path: &Path,
    scenario: &Scenario,
    mut manifest: Manifest,
    options: &Options,
) -> Result<(RunFolder, Changes), Failure> {
    let versions = &options.versions;
    manifest.programs.extend(versions.clone());
    RunFolder::make(path, &manifest)?;
    let mut revision = Revision::begin(path)?;
    let (stored, outputs) = (revision.folder.manifest().clone(), revision.folder.program_outputs());
    manifest.programs.retain(|name, _| !outputs.contains(name));
    let mut changes = Changes::default();
    if !options.fresh {
        changes.is_other_version = stored.version != manifest.version;
        let Manifest { name, version, kernel, created, .. } = stored.clone();
        manifest = Manifest { name, version, kernel, created, ..manifest };
    }
    let current = Current { scenario, layout: Layout::of(&manifest), manifest, outputs, versions };
    if options.is_fixed {
        current.manifest.check_same_study(&stored, path)?;
    }
    if let Some(difference) = current.conflict(&stored).filter(|_| !options.fresh) {
        let refusal = FolderError::Different { path: path.to_owned(), difference };
        return Err(Failure::bad_input(format!(
            "{refusal}, or add --fresh to set its results aside and run every cell"
        )));
    }

    let changed = current.changed_files(&stored);
    let has_same_cells = current.manifest.difference(&stored).is_none();
    // A file that appears while another shard runs is being written by that shard's program.
    let has_only_new_files = changed.iter().all(|name| hash(&stored, name).is_none());
    let has_same_files =
        changed.is_empty() || has_only_new_files && revision.exclude_runs().is_err();
    if options.fresh || !has_same_cells || !has_same_files || revision.is_pending() {
        let aside = revision.hand_over(&current, options.fresh)?;
        let is_edited =
            |name: &&str| [&stored, &current.manifest].iter().all(|it| hash(it, name).is_some());
        let edited: Vec<&str> = changed.into_iter().filter(is_edited).collect();
        changes.notes.extend((!options.fresh).then(|| about_edits(&edited)).flatten());
        changes.notes.extend(aside.map(|SetAside { cells, path }| {
            let (plural, path) = (if cells == 1 { "" } else { "s" }, shown_path(&path).display());
            format!("Set aside {cells} cell{plural}; the run as it was is kept whole in {path}")
        }));
    } else if current.manifest.scenario != stored.scenario {
        let keeps_scenario = current.reads(&revision.folder.scenario_file());
        let scenario = current.manifest.scenario.clone();
        revision.restate(&Manifest { scenario, ..stored }, keeps_scenario)?;
    }
    Ok((revision.folder.clone(), changes))
}

fn about_edits(names: &[&str]) -> Option<String> {
    let shown = names[..names.len().min(NAMED_FILES)].join(", ");
    match names.len() {
        0 => None,
        1 => Some(format!("{shown} has changed, so its cells are out of date")),
        2..=NAMED_FILES => Some(format!("{shown} have changed, so their cells are out of date")),
        _ => Some(format!("{shown} and others have changed, so their cells are out of date")),
    }
}

fn hash<'a>(manifest: &'a Manifest, name: &str) -> Option<&'a String> {
    manifest.programs.get(name).or(manifest.inputs.get(name))
}

impl Current<'_> {
    /// What makes `stored` another study, rather than an earlier state of this one.
    fn conflict(&self, stored: &Manifest) -> Option<String> {
        self.other_settings(stored).or_else(|| {
            let mut edited = self.changed_files(stored);
            edited.retain(|name| stored.inputs.contains_key(*name));
            let cells = self.scenario.covering_cells().take_while(|_| !edited.is_empty());
            let cells = cells.filter_map(|cell| self.scenario.cell(cell).ok());
            let mut files = cells.flat_map(|cell| cell.files().collect::<Vec<_>>());
            let shared = files.find(|it| it.role == FileRole::Shared && edited.contains(&*it.name));
            shared.map(|it| format!("{} has changed", it.name))
        })
    }

    fn other_settings(&self, stored: &Manifest) -> Option<String> {
        let layout = Layout::of(stored);
        let key = self.layout.conflicts(&layout).next().map(|key| format!("{key} differs"));
        key.or_else(|| {
            (stored.flows != self.manifest.flows)
                .then(|| "the order of its flows differs".to_owned())
        })
    }

    /// The names of the files that were edited, or that only one of the two has.
    fn changed_files<'a>(&'a self, stored: &'a Manifest) -> BTreeSet<&'a str> {
        let names = [&self.manifest, stored].map(|it| it.inputs.keys().chain(it.programs.keys()));
        let names = names.into_iter().flatten().filter(|name| !self.outputs.contains(*name));
        names
            .filter(|it| hash(&self.manifest, it) != hash(stored, it))
            .map(String::as_str)
            .collect()
    }
}

impl Successor for Current<'_> {
    fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    fn places(&self, earlier: &Manifest) -> Vec<Option<usize>> {
        if self.other_settings(earlier).is_some() {
            return Vec::new();
        }
        let changed = self.changed_files(earlier);
        // A command no longer lists a file that has been deleted, but it still has the word.
        let is_deleted = |word: &str| {
            changed.contains(word)
                && earlier.programs.contains_key(word)
                && hash(&self.manifest, word).is_none()
        };
        let parts_words = |c: char| c.is_whitespace() || ";|&<>()'\"=".contains(c);
        let is_revised = |text: &&str| self.versions.contains_key(*text) && changed.contains(text);
        let holds = |cell: &usize| {
            let settings = self.layout.settings(*cell);
            !settings.values().flat_map(|text| text.split(parts_words)).any(is_deleted)
                && !settings.values().any(is_revised)
                && self
                    .scenario
                    .cell(*cell)
                    .is_ok_and(|it| it.files().all(|it| !changed.contains(&*it.name)))
        };
        let places = Layout::of(earlier).places_in(&self.layout, earlier.cells.min(MAX_CELLS));
        places.into_iter().map(|it| it.filter(|cell| changed.is_empty() || holds(cell))).collect()
    }

    fn placement(&self, cell: usize) -> Row {
        self.scenario.placement(cell)
    }

    fn reads(&self, path: &Path) -> bool {
        let is_there = |file: &PathBuf| file.canonicalize().is_ok_and(|it| it.starts_with(path));
        self.scenario.files().iter().any(is_there)
    }
}

impl Changes {
    /// What every row should say.
    pub fn warning(&self) -> Option<String> {
        self.is_other_version.then(|| {
            format!("LinkLab {CHANGED}, and the cells already done are kept; --fresh redoes them")
        })
    }
}

/// Runs `play`, and returns with its result a warning for each of the cell's programs that has been
/// edited during this very run. A file that it names and that appears meanwhile is its output.
pub fn watching<T>(
    Run { scenario, folder, .. }: &Run,
    cell: &Cell,
    play: impl FnOnce() -> Result<T, CellError>,
) -> Result<(T, Vec<String>), CellError> {
    let known = &folder.manifest().programs;
    let unknown = || -> BTreeSet<String> {
        let named = cell.files().filter(|it| it.role == FileRole::Program);
        let present = named.filter(|it| it.paths.iter().any(|path| path.is_file()));
        present.map(|it| it.name).filter(|name| !known.contains_key(name)).collect()
    };
    let (before, mut edited) = (unknown(), scenario.changed_programs(cell)?);
    let played = play();
    unknown().difference(&before).try_for_each(|name| folder.note_program_output(name))?;
    let played = played?;
    edited.extend(scenario.changed_programs(cell)?);
    edited.retain(|name| known.contains_key(name));
    let warning = |name| format!("{name} {CHANGED}, so resuming runs its cells again");
    Ok((played, edited.iter().map(warning).collect()))
}
