//! From what a user writes for a video to the reader of its format.

use std::path::{Path, PathBuf};

use traces::{Bitrate, folder};

use super::description::{Description, check_rates, read_text};
use super::options::Options;
use super::{Video, VideoError, json, manifest, quality, size_folder, synthetic};

/// Links may lead in circles, so folders are followed only this deep.
const MAX_DEPTH: usize = 6;

/// Opens `builtin:NAME`, `dataset:NAME`, or a path relative to `base`: a folder of sizes, Sabre's
/// or Luu's JSON, or a DASH or HLS manifest. `ladder` gives the levels' rates where the video's
/// files do not, and picks among the levels where they do.
pub fn open(source: &str, base: &Path, ladder: Option<&[Bitrate]>) -> Result<Video, VideoError> {
    open_with(source, base, Options { ladder: ladder.map(<[_]>::to_vec), ..Options::default() })
}

/// As [`open`], for a look at a video: a manifest without its media opens too, with a warning.
pub fn inspect(source: &str, base: &Path) -> Result<Video, VideoError> {
    open_with(source, base, Options { nominal_sizes: true, ..Options::default() })
}

/// The video that `source` names, or else every video under that folder, each with its source.
pub fn open_all(
    source: &str,
    base: &Path,
    ladder: Option<&[Bitrate]>,
) -> Result<Vec<(String, Video)>, VideoError> {
    let (name, _) = traces::split_options(source, base);
    let options = &source[name.len()..];
    let root = traces::locate(name, base)?;
    let inner =
        if root.is_dir() && !is_video(&root) { videos_in(&root, MAX_DEPTH) } else { vec![] };
    let in_folder = |path: &PathBuf| format!("{}{options}", Path::new(name).join(path).display());
    let sources = if inner.is_empty() {
        vec![source.to_owned()]
    } else {
        inner.iter().map(in_folder).collect()
    };
    sources
        .into_iter()
        .map(|source| open(&source, base, ladder).map(|video| (source, video)))
        .collect()
}

fn open_with(source: &str, base: &Path, mut options: Options) -> Result<Video, VideoError> {
    if let Some((scheme, name)) = source.trim().split_once(':')
        && scheme.eq_ignore_ascii_case("builtin")
    {
        return open_builtin(source, name, options);
    }
    let (name, settings) = traces::split_options(source, base);
    let path = traces::locate(name, base)?;
    if name.is_empty() || matches!(path.try_exists(), Ok(false)) {
        let reason = "there is no such file or folder. A video is a folder of chunk sizes, a JSON \
                      table, a local DASH or HLS manifest, or \"builtin:hd\"";
        return Err(VideoError::file(&path, reason));
    }
    options.read(settings)?;
    let description = match manifest_in(&path) {
        _ if !path.is_dir() => read_file(&path, &options)?,
        Some(manifest) => read_file(&manifest, &options)?,
        None => size_folder::read(&path)?,
    };
    if description.provenance.format != "dash" {
        refuse_sets(&path, &options)?;
    }
    description.into_video(&path, &options)
}

/// `name` is what follows `builtin:` in `source`.
fn open_builtin(source: &str, name: &str, mut options: Options) -> Result<Video, VideoError> {
    let (name, settings) = name.split_once(':').unwrap_or((name, ""));
    options.read(settings)?;
    refuse_sets(Path::new(source), &options)?;
    let ladder = options.ladder.as_deref();
    check_rates(Path::new(source), ladder.unwrap_or_default())?;
    synthetic::builtin(name, ladder, options.chunk)
}

fn refuse_sets(path: &Path, options: &Options) -> Result<(), VideoError> {
    match options.sets[..] {
        [] => Ok(()),
        _ => Err(VideoError::file(path, "only a DASH manifest has adaptation sets; remove set=")),
    }
}

fn read_file(path: &Path, options: &Options) -> Result<Description, VideoError> {
    let unknown = "this is not a DASH or HLS manifest or a JSON table of sizes; for sizes in text \
                   files name their folder, and for a film run `lab video encode` on it";
    if folder::has_extension(path, &["mp4", "m4v", "mkv", "mov", "webm", "ts", "avi", "y4m"]) {
        return Err(VideoError::file(path, unknown));
    }
    let text = read_text(path)?;
    let mut description = match text.trim_start().chars().next() {
        Some('{') => return json::read(path, &text),
        Some('<') => manifest::read_dash(path, &text, options)?,
        Some('#') => manifest::read_hls(path, &text, options)?,
        _ => return Err(VideoError::file(path, unknown)),
    };
    quality::add(&mut description, path.parent().unwrap_or(path))?;
    Ok(description)
}

/// The manifest that a folder is played by: DASH before HLS, a master playlist before the others.
fn manifest_in(root: &Path) -> Option<PathBuf> {
    let with = |extension: &str| -> Vec<PathBuf> {
        let paths = folder::names(root).into_iter().map(|name| folder::join(root, &name));
        paths.filter(|path| folder::has_extension(path, &[extension]) && path.is_file()).collect()
    };
    let mut masters = with("m3u8");
    if masters.len() > 1 {
        masters
            .retain(|path| read_text(path).is_ok_and(|text| manifest::is_master_playlist(&text)));
    }
    [with("mpd"), masters]
        .into_iter()
        .find(|found| !found.is_empty())
        .filter(|found| found.len() == 1)?
        .pop()
}

fn is_video(root: &Path) -> bool {
    size_folder::holds_sizes(root) || manifest_in(root).is_some()
}

fn videos_in(root: &Path, depth: usize) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for name in folder::names(root) {
        let path = folder::join(root, &name);
        if folder::has_extension(&path, &["json", "mpd"]) || is_video(&path) {
            found.push(name.into());
        } else if depth > 0 {
            found.extend(
                videos_in(&path, depth - 1).iter().map(|inner| Path::new(&name).join(inner)),
            );
        }
    }
    found
}
