//! Printing that survives a closed pipe and never lets users' text act on the terminal.

use std::fmt::Display;
use std::io::Write;

pub use base::text::printable;

pub use crate::report::table;

/// Prints a line on standard output.
pub fn print(text: impl Display) {
    // A reader that has left, as `head` does, is no reason to lose a run.
    let _ = writeln!(std::io::stdout(), "{}", printable(&text.to_string()));
}

/// Prints a line on standard error.
pub fn notify(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{}", printable(&text.to_string()));
}

pub fn warn(text: impl Display) {
    notify(format_args!("warning: {text}"));
}
