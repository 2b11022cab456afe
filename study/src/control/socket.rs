//! Where control sockets are, who may use them, and what is said on them: a line of JSON each way.
//!
//! They are Unix sockets in a folder that only their user may enter. Such a socket is reached from
//! inside a shell's network as well as from outside it, and from no other machine.

use std::fs::{self, DirBuilder};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use nix::sys::signal::kill;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Pid, geteuid};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Failure;

pub const EXTENSION: &str = ".sock";
const FOLDER_VARIABLE: &str = "LAB_CONTROL_DIR";
/// What every other user looks like from inside a user namespace.
const OVERFLOW_USER: u32 = 65534;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    List,
    /// `folder` is the caller's, [`spelt`](base::folder::spelt).
    Set {
        link: Option<String>,
        pairs: Vec<(String, String)>,
        folder: String,
    },
    Start,
    Stats {
        link: Option<String>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    /// Empty for a shell.
    pub cell: String,
    pub action: Action,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Answer {
    pub value: Value,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Done(Answer),
    BadInput(String),
    Failed(String),
}

/// A shell or a cell in the answer to [`Action::List`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Entry {
    pub cell: String,
    pub about: String,
    pub links: Vec<String>,
    pub held: bool,
}

impl From<Result<Answer, Failure>> for Reply {
    fn from(outcome: Result<Answer, Failure>) -> Reply {
        match outcome {
            Ok(answer) => Reply::Done(answer),
            Err(Failure::BadInput(why)) => Reply::BadInput(why.to_string()),
            Err(other) => Reply::Failed(other.to_string()),
        }
    }
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

pub fn receive<T: DeserializeOwned>(stream: &UnixStream, most_bytes: u64) -> io::Result<T> {
    let mut line = Vec::new();
    BufReader::new(stream.take(most_bytes)).read_until(b'\n', &mut line)?;
    Ok(serde_json::from_slice(&line)?)
}

pub fn is_same_user(stream: &UnixStream) -> bool {
    getsockopt(stream, PeerCredentials).is_ok_and(|peer| {
        // Where the number cannot tell, the right to signal the peer does. No signal is sent.
        let may_signal = || peer.pid() > 0 && kill(Pid::from_raw(peer.pid()), None).is_ok();
        peer.uid() == geteuid().as_raw() && (peer.uid() != OVERFLOW_USER || may_signal())
    })
}

/// This user's folder of sockets, made if need be. It depends on no variable that differs between
/// a terminal, `ssh` and `cron`.
pub fn folder() -> io::Result<PathBuf> {
    let chosen = std::env::var_os(FOLDER_VARIABLE).filter(|it| !it.is_empty());
    let folder = chosen.unwrap_or_else(|| format!("/tmp/linklab-{}", geteuid()).into());
    let folder = std::path::absolute(folder)?;
    let made = DirBuilder::new().mode(0o700).create(&folder);
    let about = fs::symlink_metadata(&folder).map_err(|cause| made.err().unwrap_or(cause));
    let about = about.map_err(|cause| unusable(&folder, cause))?;
    if !about.is_dir() || about.uid() != geteuid().as_raw() || about.mode() & 0o077 != 0 {
        return Err(unusable(&folder, "it must be a folder of yours with mode 700"));
    }
    Ok(folder)
}

pub fn unusable(folder: &Path, cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!(
        "cannot keep control sockets in {}: {cause}; set {FOLDER_VARIABLE} to another folder",
        folder.display()
    ))
}

/// The sockets in `folder`, each with its name, after removing those of processes that were killed.
pub fn sweep(folder: &Path) -> Vec<(String, PathBuf)> {
    let is_running = |name: &str| Path::new("/proc").join(name).exists();
    let sockets = base::folder::names(folder).into_iter().filter_map(|file| {
        let (name, path) = (file.strip_suffix(EXTENSION)?, folder.join(&file));
        // Asking a socket wakes its process, which hundreds of shells should be spared.
        (is_running(name) || !remove_if_stale(&path)).then(|| (name.to_owned(), path))
    });
    sockets.collect()
}

pub fn remove_if_stale(path: &Path) -> bool {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    is_socket && UnixStream::connect(path).is_err_and(is_refused) && fs::remove_file(path).is_ok()
}
