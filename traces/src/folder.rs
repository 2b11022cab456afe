//! Listing users' folders in an order that is the same everywhere.

use std::cmp::Ordering;
use std::path::Path;

/// What `folder` holds, hidden files aside, as people count: `bus_2` comes before `bus_10`.
pub fn names(folder: &Path) -> Vec<String> {
    let entries = Path::new(".").join(folder).read_dir().into_iter().flatten().flatten();
    let names = entries.map(|entry| entry.file_name().to_string_lossy().into_owned());
    let mut names: Vec<String> = names.filter(|name| !name.starts_with('.')).collect();
    names.sort_by(|a, b| natural_order(a, b));
    names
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
