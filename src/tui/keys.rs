//! Reading the few keys that the view knows. crossterm's reader spins for ever once its terminal has
//! hung up, which would keep a run from ending.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Key {
    Quit,
    NextCell,
    PreviousCell,
    Solo,
    NextView,
    NextLink,
}

pub struct Keyboard(File);

impl Keyboard {
    pub fn open() -> io::Result<Keyboard> {
        File::open("/dev/tty").map(Keyboard)
    }

    /// The keys pressed within `millis`. An error means that the terminal is gone.
    pub fn read(&mut self, millis: u16) -> io::Result<Vec<Key>> {
        match poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], millis) {
            Ok(0) | Err(Errno::EINTR) => return Ok(Vec::new()),
            ready => ready?,
        };
        let mut bytes = [0; 64];
        match self.0.read(&mut bytes)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            length => Ok(decode(&bytes[..length])),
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
