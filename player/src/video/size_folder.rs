//! A folder with a file for each level and one chunk's bytes a line: Pensieve's `video_size_N`, or
//! Comyco's `size/1280x720_fps30_420_2350k`.

use std::path::{Path, PathBuf};

use super::description::{Description, Level, check_limits, chunk_size};
use super::{VideoError, numbered, quality};

const SIZE: &str = "size";

pub(super) fn holds_sizes(folder: &Path) -> bool {
    !numbered::files(&root_of(folder), SIZE).is_empty()
}

pub(super) fn read(folder: &Path) -> Result<Description, VideoError> {
    folder
        .read_dir()
        .map_err(|cause| VideoError::file(folder, format!("cannot read it: {cause}")))?;
    let root = root_of(folder);
    let files = numbered::files(&root, SIZE);
    if files.is_empty() {
        let reason = "this folder is not one video: it has no video_size_0, no folder called size \
                      and not exactly one manifest; name a file or a folder inside it";
        return Err(VideoError::file(folder, reason));
    }
    check_limits(files.len(), 0).map_err(|reason| VideoError::file(folder, reason))?;
    let levels = files.iter().map(|path| read_level(path)).collect::<Result<_, _>>()?;
    let mut description = Description::new("size-folder", files, levels);
    quality::add(&mut description, &root)?;
    Ok(description)
}

/// Naming the `size` folder itself means the video around it, quality included.
fn root_of(folder: &Path) -> PathBuf {
    folder.parent().filter(|_| folder.ends_with(SIZE)).unwrap_or(folder).to_owned()
}

fn read_level(path: &Path) -> Result<Level, VideoError> {
    let name = numbered::name_of(path);
    let (rate, picture) = numbered::level_in_name(&name);
    let whole = |bytes: f64| match bytes.fract() {
        0.0 => chunk_size(bytes),
        _ => Err(format!("{bytes} is not a whole number of bytes; write sizes in bytes")),
    };
    let sizes = numbered::read(path, "a chunk's size in bytes", whole)?;
    Ok(Level { name, rate, picture, sizes, ..Level::default() })
}
