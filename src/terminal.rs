//! Printing that loses nothing in silence and never lets users' text act on the terminal.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::OnceLock;

/// The first failure to write to standard output, after which nothing more is written there.
static OUTPUT_ERROR: OnceLock<io::Error> = OnceLock::new();

pub use base::text::printable;

pub use study::report::table;

/// Prints a line on standard output.
pub fn print(text: impl Display) {
    write((printable(&text.to_string()) + "\n").as_bytes());
}

/// Writes to standard output. A failure is no reason to lose a run, so it waits for [`output_error`].
pub fn write(bytes: &[u8]) {
    let mut output = RawOutput(io::stdout().lock());
    if OUTPUT_ERROR.get().is_none()
        && let Err(error) = output.write_all(bytes)
    {
        let _ = OUTPUT_ERROR.set(error);
    }
}

/// Why some output was lost, unless its reader had merely seen enough, as `head` has.
pub fn output_error() -> Option<&'static io::Error> {
    OUTPUT_ERROR.get().filter(|error| error.kind() != io::ErrorKind::BrokenPipe)
}

/// Standard output itself, since [`io::Stdout`] reports a write to a bad descriptor as done.
struct RawOutput(io::StdoutLock<'static>);

impl Write for RawOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(nix::unistd::write(&self.0, bytes)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Rust's runtime turns a closed standard output into `/dev/null`, so this runs before it.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = keep_closed_output_unwritable;

extern "C" fn keep_closed_output_unwritable() {
    // SAFETY: system calls that fill a descriptor which nothing owns, with a valid C string.
    unsafe {
        if libc::fcntl(libc::STDOUT_FILENO, libc::F_GETFD) == -1 {
            let read_only = libc::open(c"/dev/null".as_ptr(), libc::O_RDONLY);
            // If standard input is closed too, this has become it, and may stay so.
            libc::dup2(read_only, libc::STDOUT_FILENO);
        }
    }
}

/// Prints a line on standard error.
pub fn notify(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
}

pub fn warn(text: impl Display) {
    notify(format_args!("warning: {text}"));
}
