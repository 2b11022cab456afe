//! How `lab` was started, for the commands that start it again.
//!
//! In the Python package `lab` is a script, and the process's own file and arguments are the
//! interpreter's.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;

static SCRIPT: OnceLock<(PathBuf, Vec<OsString>)> = OnceLock::new();

/// Says that this process runs the executable script `file`. The first of `arguments` is the name
/// that it was called by. Only the first call counts.
pub fn set_script(file: PathBuf, arguments: Vec<OsString>) {
    SCRIPT.get_or_init(|| (file, arguments));
}

pub fn file() -> io::Result<PathBuf> {
    SCRIPT.get().map_or_else(std::env::current_exe, |(file, _)| file.canonicalize())
}

pub fn arguments() -> Vec<OsString> {
    SCRIPT.get().map_or_else(|| std::env::args_os().collect(), |(_, given)| given.clone())
}

/// Starts this program again as `name`, which is `lab` or one of Mahimahi's commands.
pub fn command(name: &OsStr) -> Command {
    let Some((script, _)) = SCRIPT.get() else {
        // The link leads to the program even if a rebuild has replaced its file.
        let file = file().ok().filter(|file| file.exists());
        let mut command = Command::new(file.unwrap_or_else(|| "/proc/self/exe".into()));
        command.arg0(name);
        return command;
    };
    // A script is never told the name that its caller chose.
    let mut command = Command::new(script);
    command.args((name != "lab").then_some(name));
    command
}
