//! Downloads a set with git, which takes only the folders asked for and checks every file against
//! the pinned commit. The set appears in the cache whole or not at all.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::Dataset;
use crate::folder;

/// Inside a fetched set: the commit it came from.
const COMMIT_FILE: &str = ".commit";
/// Whatever the user's own git settings are, files arrive as they are stored and nothing runs.
const SETTINGS: [&str; 6] = [
    "core.autocrlf=false",
    "core.symlinks=false",
    "core.hooksPath=/dev/null",
    "gc.auto=0",
    "http.lowSpeedLimit=100",
    "http.lowSpeedTime=60",
];

/// Where to fetch from.
#[derive(Debug, Clone)]
pub struct Origin {
    /// A git URL, or the path of a repository.
    pub repository: String,
    pub commit: String,
}

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error("fetching needs git, which cannot be started ({0}); install it")]
    NoGit(io::Error),
    #[error(
        "the download from {repository} failed, and nothing of it was kept; run the command again, \
         or name a mirror with --from. git said: {said}"
    )]
    Git { repository: String, said: String },
    #[error("the repository has no folder {0} at that commit; check --from and --commit")]
    NoFolder(&'static str),
    #[error("cannot write to the cache {}: {cause}", path.display())]
    Cache { path: PathBuf, cause: io::Error },
}

impl Dataset {
    pub fn origin(&self) -> Origin {
        let repository = format!("https://github.com/{}.git", self.repository);
        Origin { repository, commit: self.commit.to_owned() }
    }

    /// Puts the set at `place`, and returns false if it was there already, from the same commit.
    pub fn fetch(&self, origin: &Origin, place: &Path) -> Result<bool, FetchError> {
        let cache = place.parent().unwrap_or(place);
        let in_cache = |cause| FetchError::Cache { path: cache.to_owned(), cause };
        fs::create_dir_all(cache).map_err(in_cache)?;
        let lock = File::create(cache.join(format!(".{}.lock", self.name))).map_err(in_cache)?;
        lock.lock().map_err(in_cache)?;
        if fs::read_to_string(place.join(COMMIT_FILE)).is_ok_and(|commit| commit == origin.commit) {
            return Ok(false);
        }
        // Each attempt has a folder of its own, since the git of a killed one may still be writing.
        let attempts = cache.join(format!(".{}.partial", self.name));
        fs::remove_dir_all(&attempts).ok();
        fs::create_dir_all(&attempts).map_err(in_cache)?;
        let attempt = tempfile::tempdir_in(&attempts).map_err(in_cache)?;
        let (checkout, staged) = (attempt.path().join("checkout"), attempt.path().join("set"));
        let outcome = self
            .check_out(origin, &checkout)
            .and_then(|()| self.install(origin, &checkout, &staged, place).map_err(in_cache));
        fs::remove_dir_all(&attempts).ok();
        outcome.map(|()| true)
    }

    fn check_out(&self, origin: &Origin, checkout: &Path) -> Result<(), FetchError> {
        fs::create_dir(checkout)
            .map_err(|cause| FetchError::Cache { path: checkout.into(), cause })?;
        let local = Path::new(&origin.repository).canonicalize();
        let url = local.map_or(origin.repository.clone(), |path| path.display().to_string());
        let git = |arguments: &[&str]| git(checkout, origin, arguments);
        let folders: Vec<&str> = self.folders.iter().map(|(folder, _)| *folder).collect();
        git(&["init", "--quiet", "--template="])?;
        git(&["remote", "add", "--", "origin", &url])?;
        git(&["sparse-checkout", "init", "--cone"])?;
        git(&[&["sparse-checkout", "set"], &folders[..]].concat())?;
        git(&[
            "fetch",
            "--quiet",
            "--depth=1",
            "--filter=blob:none",
            "--",
            "origin",
            &origin.commit,
        ])?;
        git(&["checkout", "--quiet", "FETCH_HEAD"])?;
        // A checkout can end well with files that it failed to get.
        git(&["diff", "--quiet", "HEAD"])?;
        match folders.iter().find(|name| folder::names(&checkout.join(name)).is_empty()) {
            Some(missing) => Err(FetchError::NoFolder(missing)),
            None => Ok(()),
        }
    }

    fn install(
        &self,
        origin: &Origin,
        checkout: &Path,
        staged: &Path,
        place: &Path,
    ) -> io::Result<()> {
        fs::create_dir(staged)?;
        for (from, to) in self.folders {
            fs::rename(checkout.join(from), staged.join(to))?;
        }
        fs::write(staged.join(COMMIT_FILE), &origin.commit)?;
        if place.exists() {
            fs::rename(place, staged.with_file_name("replaced"))?;
        }
        fs::rename(staged, place)
    }
}

fn git(checkout: &Path, origin: &Origin, arguments: &[&str]) -> Result<(), FetchError> {
    let mut command = Command::new("git");
    command.args(SETTINGS.iter().flat_map(|setting| ["-c", setting])).args(arguments);
    // Inside a hook these point at the user's own repository.
    for variable in
        ["GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_OBJECT_DIRECTORY", "GIT_COMMON_DIR"]
    {
        command.env_remove(variable);
    }
    command.current_dir(checkout).env("GIT_TERMINAL_PROMPT", "0").stdin(Stdio::null());
    let output = command.output().map_err(FetchError::NoGit)?;
    if output.status.success() {
        return Ok(());
    }
    let said = format!("{} ({})", String::from_utf8_lossy(&output.stderr).trim(), output.status);
    Err(FetchError::Git { repository: origin.repository.clone(), said })
}
