//! Running `lab` as a user would, in a scratch folder.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;

pub const LAB: &str = env!("CARGO_BIN_EXE_lab");

/// A working folder that is removed when dropped.
pub struct Scratch(tempfile::TempDir);

/// How a command ended.
#[derive(Debug)]
pub struct Ran {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Scratch {
    pub fn new() -> Scratch {
        Scratch(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    pub fn read(&self, name: impl AsRef<Path>) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// `lab ARGS` in this folder, with a cache of its own.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(LAB);
        command.args(args).current_dir(self.0.path()).env("XDG_CACHE_HOME", self.path("cache"));
        command
    }

    pub fn lab(&self, args: &[&str]) -> Ran {
        self.command(args).output().unwrap().into()
    }

    /// The result rows of a scenario that must succeed.
    pub fn run(&self, scenario: &str, options: &[&str]) -> Vec<Value> {
        self.write("scenario.toml", scenario);
        self.lab(&[&["run", "scenario.toml", "--json"], options].concat()).rows()
    }
}

impl Ran {
    #[track_caller]
    pub fn success(self) -> Ran {
        assert_eq!(self.status, Some(0), "{}{}", self.stdout, self.stderr);
        self
    }

    /// Standard output as JSON Lines, from a command that must have succeeded.
    #[track_caller]
    pub fn rows(self) -> Vec<Value> {
        self.success().stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Asserts that the input was refused with a message that has all of `words`.
    #[track_caller]
    pub fn refused(&self, words: &[&str]) {
        assert_eq!(self.status, Some(2), "{}", self.stderr);
        for word in words {
            assert!(self.stderr.contains(word), "no {word:?} in: {}", self.stderr);
        }
    }
}

impl From<Output> for Ran {
    fn from(output: Output) -> Ran {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            status: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

#[track_caller]
pub fn number(row: &Value, field: &str) -> f64 {
    row[field].as_f64().unwrap_or_else(|| panic!("no number {field:?} in {row}"))
}

/// A file of the real data, for `#[ignore]`d tests. A relative `LAB_DATA` starts at the workspace.
pub fn data(relative: &str) -> String {
    let root = std::env::var("LAB_DATA").expect("set LAB_DATA to the folder of real data");
    Path::new(env!("CARGO_MANIFEST_DIR")).join(root).join(relative).display().to_string()
}

/// Polls `done`. The limit only ends a hang; it is no measure of speed.
#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let started = std::time::Instant::now();
    while !done() {
        assert!(started.elapsed().as_secs() < 180, "gave up waiting for {what}");
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
}
