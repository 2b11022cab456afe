//! Listing users' folders in an order that is the same everywhere.

use std::cmp::Ordering;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// What `folder` holds, hidden files aside, as people count: `bus_2` comes before `bus_10`.
/// Each name is [`spelt`], so [`join`] finds it again.
pub fn names(folder: &Path) -> Vec<String> {
    let entries = Path::new(".").join(folder).read_dir().into_iter().flatten().flatten();
    let names = entries.map(|entry| spelt(entry.file_name()));
    let mut names: Vec<String> = names.filter(|name| !name.starts_with('.')).collect();
    names.sort_by(|a, b| natural_order(a, b));
    names
}

/// A file's name as text, with `\xNN` for each byte that is not UTF-8.
pub fn spelt(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_bytes().utf8_chunks() {
        text += chunk.valid();
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02X}")));
    }
    text
}

/// The path of `name` in `folder`, where `name` may be [`spelt`].
pub fn join(folder: &Path, name: &str) -> PathBuf {
    let literal = folder.join(name);
    if !name.contains("\\x") || literal.exists() {
        return literal;
    }
    let mut parts = name.split("\\x");
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let byte = part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok());
        match byte.filter(|byte| !byte.is_ascii()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(part[2..].bytes())),
            None => bytes.extend("\\x".bytes().chain(part.bytes())),
        }
    }
    Some(folder.join(OsStr::from_bytes(&bytes))).filter(|path| path.exists()).unwrap_or(literal)
}

/// Whether a file is of the sort that lies beside data without being data.
pub fn is_paperwork(name: &str) -> bool {
    let lower = name.to_lowercase();
    let starts =
        ["readme", "license", "licence", "copying", "makefile", "thumbs.db", "desktop.ini"];
    starts.iter().any(|start| lower.starts_with(start))
        || name.ends_with('~')
        || has_extension(Path::new(name), &["md", "py", "sh", "pdf", "png", "toml"])
}

pub fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|own| extensions.iter().any(|one| own.eq_ignore_ascii_case(one)))
}

fn natural_order(a: &str, b: &str) -> Ordering {
    fn runs(name: &str) -> impl Iterator<Item = (usize, &[u8])> {
        let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { usize::MAX }, run))
    }
    runs(a).cmp(runs(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_listed_name_leads_back_to_its_file() {
        let folder = tempfile::tempdir().unwrap();
        let files: [&[u8]; 4] = [b"a\\x41", b"caf\xe9", b"caf\xea\\xyz", "café".as_bytes()];
        for file in files {
            std::fs::write(folder.path().join(OsStr::from_bytes(file)), file).unwrap();
        }
        let names = names(folder.path());
        assert_eq!(names, ["a\\x41", "caf\\xE9", "caf\\xEA\\xyz", "café"]);
        for (name, file) in names.iter().zip(files) {
            assert_eq!(std::fs::read(join(folder.path(), name)).unwrap(), file);
        }
    }
}
