//! Globs over file names that need not be UTF-8, which the glob crate's own walk cannot take.

use std::path::Path;

use base::folder;
use glob::{MatchOptions, Pattern, PatternError};

/// Links may lead in circles, so `**` goes only this deep.
const MAX_DEPTH: usize = 16;

/// The paths from `root` that match, sorted, written as the pattern is and [`folder::spelt`].
pub fn matches(root: &Path, pattern: &str) -> Result<Vec<String>, PatternError> {
    // Each is empty or ends in a slash.
    let mut found = vec![String::from(if pattern.starts_with('/') { "/" } else { "" })];
    for part in pattern.split('/').filter(|part| !["", "."].contains(part)) {
        let wanted = Pattern::new(part)?;
        let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
        let step = |start: &String| match part {
            "**" => folders_from(root, start, MAX_DEPTH),
            _ if !part.contains(['*', '?', '[']) => vec![format!("{start}{part}/")],
            _ => {
                let names = names_in(root, start).into_iter();
                let names = names.filter(|name| wanted.matches_with(name, options));
                names.map(|name| format!("{start}{name}/")).collect()
            }
        };
        found = found.iter().flat_map(step).collect();
    }
    found.sort_by(|a, b| Path::new(a).cmp(Path::new(b)));
    found.dedup();
    let paths = found.iter().map(|path| path.trim_end_matches('/').to_owned());
    let is_there = |path: &String| {
        let place = folder::join(root, path);
        !path.is_empty() && if pattern.ends_with('/') { place.is_dir() } else { place.exists() }
    };
    Ok(paths.filter(is_there).collect())
}

fn names_in(root: &Path, start: &str) -> Vec<String> {
    let entries = Path::new(".").join(folder::join(root, start)).read_dir();
    entries.into_iter().flatten().flatten().map(|entry| folder::spelt(entry.file_name())).collect()
}

fn folders_from(root: &Path, start: &str, depth: usize) -> Vec<String> {
    let visible = names_in(root, start).into_iter().filter(|name| !name.starts_with('.'));
    let inner = visible
        .map(|name| format!("{start}{name}/"))
        .filter(|path| depth > 0 && folder::join(root, path).is_dir())
        .flat_map(|path| folders_from(root, &path, depth - 1));
    std::iter::once(start.to_owned()).chain(inner).collect()
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn every_visible_match_is_found_in_order() {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(root.path().join("a/b")).unwrap();
        let names: [&[u8]; 5] = [b"a/z.log", b"a/\xe9.log", b"a/.hidden.log", b"a/b/c.log", b"a/x"];
        for name in names {
            std::fs::write(root.path().join(OsStr::from_bytes(name)), "").unwrap();
        }
        let found = |pattern| matches(root.path(), pattern).unwrap();
        assert_eq!(found("./a/*.log"), ["a/\\xE9.log", "a/z.log"]);
        assert_eq!(found("**/[c-z].log"), ["a/b/c.log", "a/z.log"]);
        assert_eq!(found("*/*/"), ["a/b"]);
        assert!(matches(root.path(), "a/[").is_err());
    }
}
