//! The body of a response, produced a block at a time so that its size costs no memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::task::{Context, Poll};

use base::DataSize;
use bytes::Bytes;
use http::{Response, StatusCode, header};
use hyper::body::Frame;

use crate::zeros::{BLOCK, ZEROS};

/// Zeros, or a part of a file. The default is empty.
#[derive(Debug, Default)]
pub struct Body {
    file: Option<File>,
    offset: u64,
    remaining: u64,
}

impl Body {
    pub fn zeros(size: DataSize) -> Body {
        Body { file: None, offset: 0, remaining: size.bytes() }
    }

    pub fn part_of(file: File, offset: u64, size: DataSize) -> Body {
        Body { file: Some(file), offset, remaining: size.bytes() }
    }

    pub fn size(&self) -> DataSize {
        DataSize::from_bytes(self.remaining)
    }

    pub(crate) fn into_response(self, status: StatusCode) -> Response<Body> {
        let length = self.remaining.into();
        let mut response = Response::new(self);
        *response.status_mut() = status;
        response.headers_mut().insert(header::CONTENT_LENGTH, length);
        response
    }
}

impl Body {
    pub(super) fn next_block(&mut self) -> Option<io::Result<Bytes>> {
        let (offset, length) = (self.offset, self.remaining.min(BLOCK as u64));
        self.offset += length;
        self.remaining -= length;
        (length > 0).then(|| match &self.file {
            None => Ok(Bytes::from_static(&ZEROS[..length as usize])),
            Some(file) => {
                let mut block = vec![0; length as usize];
                file.read_exact_at(&mut block, offset).map(|()| block.into())
            }
        })
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready(self.next_block().map(|block| block.map(Frame::data)))
    }
}
