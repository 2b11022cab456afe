//! What holds for every command: no output is lost in silence, and no input is replaced.

use std::process::Command;

use crate::support::{LAB, Ran, Scratch};

/// Runs `script` in bash, with `lab` as a function.
fn script(scratch: &Scratch, script: &str) -> Ran {
    let mut bash = Command::new("bash");
    bash.args(["-c", &format!("lab() {{ \"$LAB\" \"$@\"; }}; {script}")]).env("LAB", LAB);
    bash.current_dir(scratch.path("")).env("XDG_CACHE_HOME", scratch.path("cache"));
    bash.output().unwrap().into()
}

const PRINTING: [&str; 8] = [
    "lab --help",
    "lab --version",
    "lab list",
    "lab completions bash",
    "lab trace gen 4g",
    "lab trace info 5Mbit --json",
    "lab video info builtin:hd",
    "lab run 3g --engine fluid --json --out run",
];

#[test]
fn a_failed_write_to_standard_output_is_an_error() {
    for redirection in [">/dev/full", ">&-", "<&- >&-", "1</dev/null"] {
        let scratch = Scratch::new();
        for command in PRINTING {
            let ran = script(&scratch, &format!("{command} {redirection}"));
            assert_eq!(ran.status, Some(1), "{command} {redirection}: {ran:?}");
            assert_eq!(ran.stderr.matches("cannot write to standard output").count(), 1, "{ran:?}");
        }
        assert!(scratch.read("run/results.jsonl").contains("qoe"), "the run itself is kept");
        script(&scratch, &format!("lab trace gen 4g file {redirection}")).success();
    }
}

#[test]
fn a_reader_that_has_left_is_no_error() {
    let scratch = Scratch::new();
    for command in PRINTING {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let words: Vec<&str> = command.split(' ').skip(1).collect();
        let ran = Ran::from(scratch.command(&words).stdout(writer).output().unwrap()).success();
        assert!(!ran.stderr.contains("error"), "{command}: {ran:?}");
    }
}
