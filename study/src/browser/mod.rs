//! Headless Chromium inside a cell, for flows that are real players and real calls.
//!
//! `chromium` starts and ends the process, and `page` talks to it over a pipe, so that nothing but
//! the flow's own traffic crosses the link. For players, `players` has their scripts, `media` makes
//! segments of any size, `site` lays a video out as DASH and HLS, and `origin` serves that.

mod chromium;
pub(crate) mod media;
pub(crate) mod origin;
pub(crate) mod page;
pub(crate) mod players;
pub(crate) mod site;

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::exec::quoted_end;

/// Why a browser could not do its part.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BrowserError {
    #[error(
        "there is no Chromium on PATH; install one, as with `sudo apt install \
         chromium-headless-shell`, or name its program in LAB_CHROMIUM"
    )]
    NoChromium,
    #[error("LAB_CHROMIUM names {0:?}, which is no program; correct it, or unset it")]
    WrongChromium(PathBuf),
    #[error("{purpose} takes {program}; install it, as with `sudo apt install {program}`")]
    NoProgram { program: &'static str, purpose: String },
    #[error("{program} failed at {purpose}:{output}")]
    Program { program: &'static str, purpose: String, output: String },
    #[error("{0}; or name a copy that you have, as in player = \"{1}:path=FILE\"")]
    Fetch(Box<BrowserError>, &'static str),
    #[error("there is no folder to keep players and media in; set XDG_CACHE_HOME or HOME")]
    NoCache,
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
    #[error("the browser {0}")]
    Browser(String),
    #[error("the browser's page failed: {0}")]
    Page(String),
    #[error("the browser had not started when the run was stopped")]
    Stopped,
}

/// Something that flows in a browser need.
#[derive(Debug)]
#[non_exhaustive]
pub struct Requirement {
    pub name: &'static str,
    /// What there is, or what is missing and how to get it.
    pub state: Result<String, String>,
}

/// What this machine has of them. It fetches nothing.
pub fn requirements() -> Vec<Requirement> {
    let states = [("browser", chromium::describe()), ("media for players", media::describe())];
    let players = players::ALL.iter().map(|it| (it.name, it.describe()));
    let requirement = |(name, state): (_, Result<_, BrowserError>)| Requirement {
        name,
        state: state.map_err(|error| error.to_string()),
    };
    states.into_iter().chain(players).map(requirement).collect()
}

fn find_program(name: impl AsRef<OsStr>) -> Option<PathBuf> {
    let (name, path) = (Path::new(&name), std::env::var_os("PATH").unwrap_or_default());
    let places = match name.components().count() {
        1 => std::env::split_paths(&path).map(|folder| folder.join(name)).collect(),
        _ => vec![name.to_owned()],
    };
    let runs = |path: &PathBuf| {
        path.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
    };
    std::path::absolute(places.into_iter().find(runs)?).ok()
}

fn need(program: &'static str, purpose: &str) -> Result<PathBuf, BrowserError> {
    find_program(program)
        .ok_or_else(|| BrowserError::NoProgram { program, purpose: purpose.to_owned() })
}

/// What `program` prints when it is run in `folder`.
fn output_of<'a>(
    program: &'static str,
    arguments: impl IntoIterator<Item = &'a str>,
    folder: &Path,
    purpose: &str,
) -> Result<Vec<u8>, BrowserError> {
    let path = need(program, purpose)?;
    let mut command = Command::new(&path);
    command.args(arguments).current_dir(folder).stdin(Stdio::null());
    let output = command.output().map_err(at(&path))?;
    if !output.status.success() {
        let (purpose, output) = (purpose.to_owned(), quoted_end(&output.stderr));
        return Err(BrowserError::Program { program, purpose, output });
    }
    Ok(output.stdout)
}

fn cache() -> Result<PathBuf, BrowserError> {
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let cache = named.filter(|path| path.is_absolute());
    let cache = cache.or_else(|| Some(std::env::home_dir()?.join(".cache")));
    Ok(cache.ok_or(BrowserError::NoCache)?.join("linklab/browser"))
}

/// The cache's file `name` if it `is_whole`, or else what `make` gives in an empty folder, which is
/// then kept. Runs that share the cache never see half a file.
fn cached(
    name: &str,
    is_whole: impl Fn(&[u8]) -> bool,
    make: impl FnOnce(&Path) -> Result<Vec<u8>, BrowserError>,
) -> Result<Vec<u8>, BrowserError> {
    let folder = cache()?;
    let path = folder.join(name);
    if let Some(content) = std::fs::read(&path).ok().filter(|it| is_whole(it)) {
        return Ok(content);
    }
    std::fs::create_dir_all(&folder).map_err(at(&folder))?;
    let scratch = tempfile::tempdir_in(&folder).map_err(at(&folder))?;
    let content = make(scratch.path())?;
    let mut file = tempfile::NamedTempFile::new_in(&scratch).map_err(at(&folder))?;
    file.write_all(&content).and_then(|()| Ok(file.persist(&path)?)).map_err(at(&path))?;
    Ok(content)
}

fn at(path: &Path) -> impl Fn(io::Error) -> BrowserError {
    move |cause| BrowserError::File { path: path.to_owned(), cause }
}
