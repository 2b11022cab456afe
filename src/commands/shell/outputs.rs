//! The files that a shell writes, none of which may replace a trace or another of them.

use std::path::{Path, PathBuf};

use crate::failure::Failure;

/// Each output comes with the option that names it.
pub fn check(outputs: &[(&str, Option<&Path>)], traces: &[PathBuf]) -> Result<(), Failure> {
    let mut taken: Vec<(&str, PathBuf)> =
        traces.iter().filter_map(|trace| Some(("a trace", place(trace)?))).collect();
    for &(option, path) in outputs {
        let Some((path, place)) = path.zip(path.and_then(place)) else { continue };
        if let Some((other, _)) = taken.iter().find(|(_, taken)| *taken == place) {
            let path = path.display();
            return Err(Failure::bad_input(format!(
                "{option} and {other} are both {path}; give each a file of its own"
            )));
        }
        taken.push((option, place));
    }
    Ok(())
}

/// Where a plain file is or will be. Devices and pipes can be shared.
fn place(path: &Path) -> Option<PathBuf> {
    if path.exists() {
        return path.canonicalize().ok().filter(|path| path.is_file());
    }
    let folder = Path::new(".").join(path.parent()?).canonicalize().ok()?;
    Some(folder.join(path.file_name()?))
}
