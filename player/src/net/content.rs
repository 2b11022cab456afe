//! What a flow's origin serves, over either protocol.

use http::{Response, StatusCode};
use traces::DataSize;

use super::payload::Payload;
use crate::video::Video;

/// Something to ask an origin for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Object {
    Chunk { level: usize, chunk: usize },
    Filler(DataSize),
}

/// An origin's objects: filler of any size, and perhaps the chunks of a video.
#[derive(Clone, Default)]
pub struct Content {
    pub video: Option<Video>,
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
            Some(payload) => payload.into_response(StatusCode::OK),
            None => Payload::default().into_response(StatusCode::NOT_FOUND),
        }
    }

    fn open(&self, object: Object) -> Option<Payload> {
        let size = match object {
            Object::Chunk { level, chunk } => *self.video.as_ref()?.sizes(chunk).get(level)?,
            Object::Filler(size) => size,
        };
        Some(Payload::zeros(size))
    }
}
