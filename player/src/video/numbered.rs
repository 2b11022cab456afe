//! Files with one number for each chunk, a file for each level.

use std::path::{Path, PathBuf};

use traces::{Bitrate, folder};

use super::description::{check_limits, read_text};
use super::{Picture, VideoError};

/// The files of one measure, such as `vmaf`: all in a folder of that name, or else those in `root`
/// that are named for it, as `video_size_0` and `ssim_2` are.
pub(super) fn files(root: &Path, measure: &str) -> Vec<PathBuf> {
    let inner = root.join(measure);
    let (place, any_name) = if inner.is_dir() { (inner, true) } else { (root.to_owned(), false) };
    let is_wanted = |name: &String| {
        let stem = without_extensions(name);
        let label = stem.trim_end_matches(|c: char| c.is_ascii_digit());
        let is_named =
            label.len() < stem.len() && label.trim_end_matches(['_', '-']).ends_with(measure);
        (any_name || is_named) && !folder::is_paperwork(name)
    };
    let paths =
        folder::names(&place).into_iter().filter(is_wanted).map(|name| folder::join(&place, &name));
    paths.filter(|path| path.is_file()).collect()
}

/// Reads a value from each line with `convert`. `wanted` names a value in errors.
pub(super) fn read<T>(
    path: &Path,
    wanted: &str,
    convert: impl Fn(f64) -> Result<T, String>,
) -> Result<Vec<T>, VideoError> {
    let text = read_text(path)?;
    let mut values = Vec::new();
    for (line, written) in (1..).zip(text.lines()) {
        let cell = written.split('#').next().unwrap_or_default();
        let cell = cell.trim_matches(|c: char| c.is_whitespace() || "\",;".contains(c));
        // Three digits after a comma may as well be thousands.
        let decimal_comma = cell.split_once(',').filter(|(_, decimals)| decimals.len() != 3);
        let number = match decimal_comma {
            Some((whole, decimals)) => format!("{whole}.{decimals}").parse(),
            None => cell.parse(),
        };
        let value = match number {
            Ok(number) => convert(number),
            Err(_) if cell.is_empty() => continue,
            Err(_) if values.is_empty() && cell.starts_with(char::is_alphabetic) => continue,
            Err(_) => {
                let cell: String = cell.chars().take(40).collect();
                Err(format!("{cell:?} is not {wanted}; write one plain number a line"))
            }
        };
        let value = check_limits(1, values.len() + 1).and(value);
        values.push(value.map_err(|reason| VideoError::line(path, line, reason))?);
    }
    Ok(values)
}

pub(super) fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// What a name such as `1280x720_fps30_420_2350k` says.
pub(super) fn level_in_name(name: &str) -> (Option<Bitrate>, Picture) {
    let name = name.to_lowercase();
    let name = without_extensions(&name);
    let words = || name.rsplit(['_', '-']);
    let positive = |text: &str| text.parse().ok().filter(|value: &f64| (1.0..1e9).contains(value));
    // The 4k of "zwei-4k" is a resolution.
    let kbps = |word: &str| {
        positive(word.strip_suffix("kbps").or(word.strip_suffix('k'))?).filter(|kbps| *kbps > 8.0)
    };
    let resolution = |word: &str| {
        let (width, height) = word.split_once('x')?;
        width.parse().ok().zip(height.parse().ok())
    };
    let picture = Picture {
        resolution: words().find_map(resolution),
        frame_rate: words()
            .find_map(|word| positive(word.strip_prefix("fps").or(word.strip_suffix("fps"))?)),
        codec: None,
    };
    (words().find_map(kbps).map(Bitrate::from_kbps), picture)
}

fn without_extensions(name: &str) -> &str {
    name.trim_end_matches(".gz").trim_end_matches(".txt").trim_end_matches(".csv")
}
