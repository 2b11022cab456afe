//! The record of one link's changes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use base::Time;

use super::changes::line;
use super::link::Edit;

/// It is written only once a change has been made by hand, and from then on as changes are made,
/// so that a lab that is killed has kept them.
#[derive(Debug, Default)]
pub struct Log {
    pub lines: Vec<String>,
    pub by_hand: bool,
    last: Time,
    place: Option<PathBuf>,
    file: Option<(PathBuf, File)>,
    written: usize,
    /// Why the file is not whole.
    pub trouble: Option<String>,
}

impl Log {
    pub fn at(place: Option<PathBuf>) -> Log {
        Log { place, ..Log::default() }
    }

    pub fn add(&mut self, at: Time, edit: &Edit, by_hand: bool) {
        // A replayed change keeps its own time, though one by hand may have slipped in before it.
        self.last = self.last.max(at);
        self.lines.push(line(self.last, edit));
        self.by_hand |= by_hand;
        if let Some(place) = self.place.clone().filter(|_| self.by_hand && self.trouble.is_none()) {
            let unsaved = |cause| format!("cannot save changes in {}: {cause}", place.display());
            self.trouble = self.write(&place).err().map(unsaved);
        }
    }

    /// The file that has every change.
    pub fn saved(&self) -> Option<&Path> {
        self.file.as_ref().filter(|_| self.trouble.is_none()).map(|(path, _)| path.as_path())
    }

    fn write(&mut self, place: &Path) -> io::Result<()> {
        let (_, file) = match &mut self.file {
            Some(open) => open,
            absent => absent.insert(create_beside(place)?),
        };
        file.write_all((self.lines[self.written..].join("\n") + "\n").as_bytes())?;
        self.written = self.lines.len();
        Ok(())
    }
}

/// Makes `place`, or a file with a number where an earlier attempt has left one.
fn create_beside(place: &Path) -> io::Result<(PathBuf, File)> {
    fs::create_dir_all(place.parent().unwrap_or(place))?;
    let (mut path, mut copy) = (place.to_owned(), 1);
    loop {
        match File::create_new(&path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => copy += 1,
            made => return Ok((path, made?)),
        }
        path = place.with_extension(format!("{copy}.txt"));
    }
}
