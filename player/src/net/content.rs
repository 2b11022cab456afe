//! What a flow's origin serves, over either protocol.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Response, StatusCode, header};
use hyper::body::{Body, Frame};
use traces::DataSize;

use crate::video::Video;

const BLOCK: usize = 256 << 10;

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

/// The body of a response, read a block at a time.
#[derive(Debug, Default)]
pub struct Payload {
    remaining: u64,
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
        let payload = Object::at(path).and_then(|object| self.open(object));
        let status = if payload.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND };
        let mut response = Response::new(payload.unwrap_or_default());
        *response.status_mut() = status;
        let length = response.body().remaining.into();
        response.headers_mut().insert(header::CONTENT_LENGTH, length);
        response
    }

    fn open(&self, object: Object) -> Option<Payload> {
        let size = match object {
            Object::Chunk { level, chunk } => *self.video.as_ref()?.sizes(chunk).get(level)?,
            Object::Filler(size) => size,
        };
        Some(Payload { remaining: size.bytes() })
    }
}

impl Iterator for Payload {
    type Item = Result<Bytes, Infallible>;

    fn next(&mut self) -> Option<Self::Item> {
        static ZEROS: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; BLOCK]);
        let length = self.remaining.min(BLOCK as u64);
        self.remaining -= length;
        (length > 0).then(|| Ok(Bytes::from_static(&ZEROS[..length as usize])))
    }
}

impl Body for Payload {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(self.next().map(|block| block.map(Frame::data)))
    }
}
