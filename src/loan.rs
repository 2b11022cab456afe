//! Lends the terminal to an agent's debugger, one at a time, while nothing is drawn on it.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use study::TerminalLoan;

/// Held by the live view, or by a debugger.
static TERMINAL: Mutex<()> = Mutex::new(());
/// The debuggers that have it or wait for it.
static BORROWERS: AtomicUsize = AtomicUsize::new(0);

pub type Turn = MutexGuard<'static, ()>;

struct Borrower {
    _turn: Turn,
}

pub fn lend_terminal() -> Option<TerminalLoan> {
    let path = nix::unistd::ttyname(io::stdin()).ok()?;
    BORROWERS.fetch_add(1, Ordering::SeqCst);
    let guard = Box::new(Borrower { _turn: take_turn() });
    if io::stderr().is_terminal() {
        // Wipes the progress bar.
        let _ = io::stderr().write_all(b"\r\x1b[K");
    }
    Some(TerminalLoan { path, guard })
}

pub fn is_wanted() -> bool {
    BORROWERS.load(Ordering::SeqCst) > 0
}

pub fn take_turn() -> Turn {
    TERMINAL.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits until no debugger wants the terminal.
pub fn step_aside(turn: Turn) -> Turn {
    drop(turn);
    while is_wanted() {
        std::thread::sleep(Duration::from_millis(100));
    }
    take_turn()
}

impl Drop for Borrower {
    fn drop(&mut self) {
        BORROWERS.fetch_sub(1, Ordering::SeqCst);
    }
}
