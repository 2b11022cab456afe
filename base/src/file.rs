//! Writing files without losing any: whole or not at all, and never over an input.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

/// As many links as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// Refuses an output that is an input or another output, through any link or spelling of its path.
/// Devices and pipes may be shared.
///
/// ```
/// let mut files = base::file::Guard::default();
/// files.reads("the trace", "Cargo.toml");
/// assert!(files.writes("--pcap", "new.pcap").is_ok());
/// assert!(files.writes("--stats", "src/../Cargo.toml").is_err());
/// ```
#[derive(Debug, Default)]
pub struct Guard(HashMap<Identity, String>);

#[derive(Debug, thiserror::Error)]
#[error("{output} and {other} are both {}; give each a file of its own", path.display())]
pub struct SameFile {
    output: String,
    other: String,
    path: PathBuf,
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Identity {
    Existing { device: u64, inode: u64 },
    Future(PathBuf),
}

impl Guard {
    /// Notes an input. `role` is what an error calls it. Inputs come before outputs.
    pub fn reads(&mut self, role: &str, path: impl AsRef<Path>) {
        if let Some(file @ Identity::Existing { .. }) = Identity::of(path.as_ref()) {
            self.0.entry(file).or_insert_with(|| role.to_owned());
        }
    }

    /// Notes an output, such as that of the option `role`, unless it is taken.
    pub fn writes(&mut self, role: &str, path: impl AsRef<Path>) -> Result<(), SameFile> {
        let path = path.as_ref();
        match Identity::of(path).map(|file| self.0.entry(file)) {
            Some(Entry::Occupied(taken)) => Err(SameFile {
                output: role.to_owned(),
                other: taken.get().clone(),
                path: path.to_owned(),
            }),
            Some(Entry::Vacant(free)) => {
                free.insert(role.to_owned());
                Ok(())
            }
            None => Ok(()),
        }
    }
}

impl Identity {
    /// Nothing for what is not a plain file and will not become one.
    fn of(path: &Path) -> Option<Identity> {
        let existing = |about: fs::Metadata| {
            about.is_file().then(|| Identity::Existing { device: about.dev(), inode: about.ino() })
        };
        if let Ok(about) = path.metadata() {
            return existing(about);
        }
        let place = resolve(&std::path::absolute(path).ok()?, &mut (0..MAX_LINKS))?;
        place.metadata().map_or(Some(Identity::Future(place)), existing)
    }
}

/// Where an absolute path will lead once its folders are made. Links to nothing are followed too.
fn resolve(path: &Path, links: &mut std::ops::Range<usize>) -> Option<PathBuf> {
    let mut place = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            place.pop();
            continue;
        }
        place.push(part);
        if let Ok(target) = place.read_link() {
            links.next()?;
            place = resolve(&place.parent()?.join(target), links)?;
        }
    }
    Some(place)
}

/// Writes a file whole or not at all. Callers see to it that there is one writer at a time.
pub fn replace(
    path: &Path,
    write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
) -> io::Result<()> {
    // No user's file has such a name, and what a crash left under it is not written through.
    let mut name = OsString::from(".");
    name.extend([path.file_name().unwrap_or_default(), ".lab-new".as_ref()]);
    let partial = path.with_file_name(name);
    let attempt = || {
        fs::remove_file(&partial).ok();
        let mut file = BufWriter::new(File::create_new(&partial)?);
        write(&mut file)?;
        file.into_inner()?.sync_data()?;
        fs::rename(&partial, path)
    };
    attempt().inspect_err(|_| drop(fs::remove_file(&partial)))
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn an_input_is_known_by_any_link_or_spelling() {
        let folder = tempfile::tempdir().unwrap();
        let at = |name: &str| folder.path().join(name);
        fs::write(at("input"), "").unwrap();
        fs::hard_link(at("input"), at("hard")).unwrap();
        symlink("input", at("soft")).unwrap();
        symlink(".", at("here")).unwrap();
        let mut files = Guard::default();
        files.reads("the trace", at("soft"));
        for name in ["input", "./input", "hard", "soft", "here/here/hard", "unmade/../input"] {
            let refusal = files.writes("--pcap", at(name)).unwrap_err().to_string();
            assert!(refusal.starts_with("--pcap and the trace are both"), "{refusal}");
        }
        files.writes("--pcap", at("other")).unwrap();
    }

    #[test]
    fn two_outputs_may_share_a_device_but_not_a_file_that_is_yet_to_be() {
        let folder = tempfile::tempdir().unwrap();
        let at = |name: &str| folder.path().join(name);
        symlink("run/new", at("dangling")).unwrap();
        symlink("circle", at("circle")).unwrap();
        let mut files = Guard::default();
        files.writes("first", at("run/new")).unwrap();
        for name in ["run/new", "dangling", "run/../run/./new"] {
            assert!(files.writes("second", at(name)).is_err(), "{name}");
        }
        for path in ["/dev/null".into(), "/dev/null".into(), at("circle")] {
            files.writes("any", path).unwrap();
        }
    }

    #[test]
    fn a_failed_write_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("rows");
        replace(&path, |file| file.write_all(b"old")).unwrap();
        let fail = |file: &mut BufWriter<File>| {
            file.write_all(b"new").and(Err(io::ErrorKind::StorageFull.into()))
        };
        assert!(replace(&path, fail).is_err());
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }
}
