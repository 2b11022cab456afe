//! Reading the few keys that the view knows. crossterm's reader spins for ever once its terminal has
//! hung up, which would keep a run from ending.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::termios::{
    LocalFlags, SetArg, SpecialCharacterIndices, Termios, tcgetattr, tcsetattr,
};
use nix::unistd::{getpgrp, tcgetpgrp};

/// How long a program that shares the keyboard has to take a key first.
const FIRST_REFUSAL: Duration = Duration::from_millis(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Key {
    Quit,
    NextCell,
    PreviousCell,
    Solo,
    NextView,
    NextLink,
    Steer(Steer),
    SteerAll,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Steer {
    Halve,
    Double,
    Outage,
}

pub struct Keyboard {
    terminal: File,
    /// If another program may read it too, its settings to go back to.
    shared: Option<Termios>,
}

impl Keyboard {
    pub fn open() -> io::Result<Keyboard> {
        let terminal =
            File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/tty")?;
        Ok(Keyboard { terminal, shared: None })
    }

    /// For the keys that no other program reads. Ctrl-C stays a signal.
    pub fn share() -> io::Result<Keyboard> {
        let mut keyboard = Keyboard::open()?;
        if !keyboard.is_in_foreground() {
            return Err(io::ErrorKind::ResourceBusy.into());
        }
        let mut settings = keyboard.shared.insert(tcgetattr(&keyboard.terminal)?).clone();
        settings.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO);
        settings.control_chars[SpecialCharacterIndices::VMIN as usize] = 1;
        tcsetattr(&keyboard.terminal, SetArg::TCSANOW, &settings)?;
        Ok(keyboard)
    }

    /// The keys pressed within `millis`. An error means that the terminal is gone.
    pub fn read(&mut self, millis: u16) -> io::Result<Vec<Key>> {
        match poll(&mut [PollFd::new(self.terminal.as_fd(), PollFlags::POLLIN)], millis) {
            Ok(0) | Err(Errno::EINTR) => return Ok(Vec::new()),
            ready => ready?,
        };
        if self.shared.is_some() {
            std::thread::sleep(FIRST_REFUSAL);
            if !self.is_in_foreground() {
                return Ok(Vec::new());
            }
        }
        let mut bytes = [0; 64];
        match self.terminal.read(&mut bytes) {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Vec::new()),
            read => Ok(decode(&bytes[..read?])),
        }
    }

    /// From the background, reading or setting the terminal would stop the process and its link.
    fn is_in_foreground(&self) -> bool {
        tcgetpgrp(&self.terminal) == Ok(getpgrp())
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        if let Some(settings) = self.shared.as_ref().filter(|_| self.is_in_foreground()) {
            let _ = tcsetattr(&self.terminal, SetArg::TCSANOW, settings);
        }
    }
}

fn decode(mut bytes: &[u8]) -> Vec<Key> {
    const CONTROL_C: u8 = 3;
    let mut keys = Vec::new();
    loop {
        let key;
        (key, bytes) = match bytes {
            [] => return keys,
            [0x1b, b'[' | b'O', b'A' | b'D', rest @ ..] | [b'k', rest @ ..] => {
                (Some(Key::PreviousCell), rest)
            }
            [0x1b, b'[' | b'O', b'B' | b'C', rest @ ..] | [b'j', rest @ ..] => {
                (Some(Key::NextCell), rest)
            }
            [0x1b, b'[' | b'O', _, rest @ ..] => (None, rest),
            [b'q' | b'Q' | CONTROL_C, rest @ ..] => (Some(Key::Quit), rest),
            [b' ' | b'\r', rest @ ..] => (Some(Key::Solo), rest),
            [b'\t', rest @ ..] => (Some(Key::NextView), rest),
            [b'l' | b'L', rest @ ..] => (Some(Key::NextLink), rest),
            [b'-' | b'_', rest @ ..] => (Some(Key::Steer(Steer::Halve)), rest),
            [b'+' | b'=', rest @ ..] => (Some(Key::Steer(Steer::Double)), rest),
            [b'o', rest @ ..] => (Some(Key::Steer(Steer::Outage)), rest),
            [b'a', rest @ ..] => (Some(Key::SteerAll), rest),
            [_, rest @ ..] => (None, rest),
        };
        keys.extend(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_letter_that_ends_a_function_key_does_not_quit() {
        assert_eq!(decode(b"\x1bOQ\x1b[Bx\tq"), [Key::NextCell, Key::NextView, Key::Quit]);
    }
}
