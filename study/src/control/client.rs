//! Finding this user's running shells and cells, and asking them.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use super::socket::{self, Action, Answer, EXTENSION, Entry, Reply, Request};
use crate::Failure;

const LIST_TIMEOUT: Duration = Duration::from_secs(2);
/// A change may wait for its network to start, and for a large trace to be read.
const TIMEOUT: Duration = Duration::from_secs(60);
const MOST_REPLY_BYTES: u64 = 64 << 20;

/// A running shell or cell.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Target {
    socket: PathBuf,
    /// The cell's number; empty for a shell.
    pub cell: String,
    /// These three are known only of what [`Target::running`] finds.
    pub about: String,
    pub links: Vec<String>,
    pub held: bool,
}

impl Target {
    /// From a value of [`VARIABLE`](super::VARIABLE).
    pub fn at(address: &OsStr) -> Target {
        let bytes = address.as_bytes();
        let colon = bytes.iter().rposition(|byte| *byte == b':');
        let (path, cell) = match colon.filter(|at| bytes[..*at].ends_with(EXTENSION.as_bytes())) {
            Some(at) => (&bytes[..at], String::from_utf8_lossy(&bytes[at + 1..]).into_owned()),
            None => (bytes, String::new()),
        };
        let socket = OsStr::from_bytes(path).into();
        Target { socket, cell, about: String::new(), links: Vec::new(), held: false }
    }

    /// Every shell and cell of this user, or only those of the `process` with that id.
    pub fn running(process: Option<&str>) -> Result<Vec<Target>, Failure> {
        let mut targets = Vec::new();
        for (name, path) in socket::sweep(&socket::folder().map_err(Failure::failed)?) {
            if process.is_some_and(|wanted| wanted != name) {
                continue;
            }
            let whole = Target::at(path.as_os_str());
            match whole.exchange(Action::List, LIST_TIMEOUT) {
                Ok(Reply::Done(answer)) => {
                    let entries: Vec<Entry> =
                        serde_json::from_value(answer.value).unwrap_or_default();
                    targets.extend(entries.into_iter().map(
                        |Entry { cell, about, links, held }| Target {
                            socket: path.clone(),
                            cell,
                            about,
                            links,
                            held,
                        },
                    ));
                }
                // Left out, it would let a change go to another as the only one.
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    targets.push(Target { about: "not answering; is it stopped?".into(), ..whole });
                }
                _ => drop(socket::remove_if_stale(&path)),
            }
        }
        Ok(targets)
    }

    /// Its process's id, and after a colon any cell's number.
    pub fn id(&self) -> String {
        let process = self.socket.file_stem().unwrap_or_default().display();
        if self.cell.is_empty() { process.to_string() } else { format!("{process}:{}", self.cell) }
    }

    pub fn ask(&self, action: Action) -> Result<Answer, Failure> {
        let failed = |why: &dyn std::fmt::Display| {
            let what = if self.cell.is_empty() { "shell" } else { "cell" };
            Failure::failed(format!("cannot control the {what} {}: {why}", self.id()))
        };
        match self.exchange(action, TIMEOUT) {
            Ok(Reply::Done(answer)) => Ok(answer),
            Ok(Reply::BadInput(why)) => Err(Failure::bad_input(why)),
            Ok(Reply::Failed(why)) => Err(failed(&why)),
            Err(error) => Err(match error.kind() {
                ErrorKind::PermissionDenied => failed(&"only the user who started it may"),
                ErrorKind::WouldBlock => failed(&"it does not answer; is it stopped?"),
                ErrorKind::NotFound | ErrorKind::ConnectionRefused | ErrorKind::UnexpectedEof => {
                    failed(&"it has ended; `lab ctl list` shows what is running")
                }
                _ => failed(&error),
            }),
        }
    }

    fn exchange(&self, action: Action, timeout: Duration) -> io::Result<Reply> {
        let stream = UnixStream::connect(&self.socket)?;
        if !socket::is_same_user(&stream) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        socket::send(&stream, &Request { cell: self.cell.clone(), action })?;
        socket::receive(&stream, MOST_REPLY_BYTES)
    }
}
