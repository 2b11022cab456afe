//! What a flow's origin serves, over either protocol.

use std::fs::File;
use std::io;

use http::{Response, StatusCode};
use traces::DataSize;

use super::gauge::Gauge;
use super::payload::Payload;
use crate::video::{Media, Video};

/// Something to ask an origin for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Object {
    Chunk { level: usize, chunk: usize },
    Filler(DataSize),
}

/// An origin's objects: filler of any size, and perhaps the chunks of a video. A chunk is its
/// real media where the video has any, and otherwise zeros.
#[derive(Clone)]
pub struct Content {
    pub video: Option<Video>,
    pub gauge: Gauge,
}

impl Object {
    pub fn path(self) -> String {
        match self {
            Object::Chunk { level, chunk } => format!("/video/{level}/{chunk}"),
            Object::Filler(size) => format!("/bytes/{}", size.bytes()),
        }
    }

    fn at(path: &str) -> Option<Object> {
        if let Some(size) = path.strip_prefix("/bytes/") {
            return Some(Object::Filler(DataSize::from_bytes(size.parse().ok()?)));
        }
        let (level, chunk) = path.strip_prefix("/video/")?.split_once('/')?;
        Some(Object::Chunk { level: level.parse().ok()?, chunk: chunk.parse().ok()? })
    }
}

impl Content {
    pub fn respond(&self, path: &str) -> Response<Payload> {
        match Object::at(path).and_then(|object| self.open(object)) {
            Some(Ok(payload)) => payload.into_response(StatusCode::OK),
            Some(Err(reason)) => {
                self.gauge.origin_failed(reason);
                Payload::default().into_response(StatusCode::INTERNAL_SERVER_ERROR)
            }
            None => Payload::default().into_response(StatusCode::NOT_FOUND),
        }
    }

    fn open(&self, object: Object) -> Option<Result<Payload, String>> {
        let (size, media) = match object {
            Object::Chunk { level, chunk } => {
                let video = self.video.as_ref()?;
                (*video.sizes(chunk).get(level)?, video.media(chunk, level))
            }
            Object::Filler(size) => (size, None),
        };
        Some(media.map_or(Ok(Payload::zeros(size)), |media| {
            read(media, size)
                .map_err(|cause| format!("cannot read {}: {cause}", media.path.display()))
        }))
    }
}

fn read(media: &Media, size: DataSize) -> io::Result<Payload> {
    let file = File::open(&media.path)?;
    if file.metadata()?.len() < media.offset + size.bytes() {
        return Err(io::Error::other("it has become shorter since the video was opened"));
    }
    Ok(Payload::part_of(file, media.offset, size))
}
