//! Videos, from the files that users have.

mod fuzz;
mod manifests;
mod packagers;
mod real;
mod tables;

use std::path::Path;

use player::video::{self, Video, VideoError};
use tempfile::TempDir;

fn folder(files: &[(&str, impl AsRef<[u8]>)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    add(&folder, files);
    folder
}

fn add(folder: &TempDir, files: &[(&str, impl AsRef<[u8]>)]) {
    for (name, content) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }
}

fn open(folder: impl AsRef<Path>, source: &str) -> Result<Video, VideoError> {
    video::open(source, folder.as_ref(), None)
}

/// `[chunk][level]`.
fn bytes(video: &Video) -> Vec<Vec<u64>> {
    let row = |chunk| video.sizes(chunk).iter().map(|size| size.bytes()).collect();
    (0..video.chunks()).map(row).collect()
}

fn kbps(video: &Video) -> Vec<f64> {
    video.ladder().iter().map(|rate| rate.kbps()).collect()
}

fn seconds(video: &Video) -> Vec<f64> {
    (0..video.chunks()).map(|chunk| video.duration_of(chunk).as_secs_f64()).collect()
}

#[track_caller]
fn assert_refused(opened: Result<Video, VideoError>, words: &[&str]) {
    let message = opened.unwrap_err().to_string();
    for word in words {
        assert!(message.contains(word), "no {word:?} in: {message}");
    }
}
