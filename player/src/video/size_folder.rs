//! Pensieve's layout: a file `video_size_N` for each level, with one chunk's bytes a line.

use std::path::Path;
use std::time::Duration;

use traces::{Bitrate, DataSize};

use super::{Video, VideoError};

const CHUNK_DURATION: Duration = Duration::from_secs(4);

/// Without a `ladder`, each level's rate is its mean.
pub(super) fn read(folder: &Path, ladder: Option<&[Bitrate]>) -> Result<Video, VideoError> {
    folder.read_dir().map_err(|cause| VideoError::Read { path: folder.to_owned(), cause })?;
    let paths = (0..).map(|level| folder.join(format!("video_size_{level}")));
    let levels: Vec<_> = paths
        .take_while(|path| path.exists())
        .map(|path| read_level(&path))
        .collect::<Result<_, _>>()?;
    let chunks = levels.iter().map(Vec::len).max().ok_or(VideoError::NoSizes(folder.to_owned()))?;
    let ladder = match ladder {
        Some(given) if given.len() == levels.len() => given.to_vec(),
        Some(given) => {
            return Err(VideoError::LadderLength { given: given.len(), levels: levels.len() });
        }
        None => levels
            .iter()
            .map(|sizes| Bitrate::of(sizes.iter().copied().sum(), CHUNK_DURATION * chunks as u32))
            .collect(),
    };
    let row = |chunk| levels.iter().filter_map(|sizes| sizes.get(chunk).copied()).collect();
    Video::new(CHUNK_DURATION, ladder, &(0..chunks).map(row).collect::<Vec<_>>())
}

fn read_level(path: &Path) -> Result<Vec<DataSize>, VideoError> {
    let text = std::fs::read_to_string(path)
        .map_err(|cause| VideoError::Read { path: path.to_owned(), cause })?;
    let lines = text.lines().map(str::trim).zip(1..).filter(|(text, _)| !text.is_empty());
    lines
        .map(|(text, line)| {
            let invalid =
                |_| VideoError::Size { path: path.to_owned(), line, text: text.to_owned() };
            text.parse().map(DataSize::from_bytes).map_err(invalid)
        })
        .collect()
}
