//! The body of a response, produced a block at a time so that its size costs no memory.

use std::collections::VecDeque;
use std::fmt;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use base::{DataSize, Time};
use bytes::Bytes;
use emulator::host::Timer;
use http::{Response, StatusCode, header};
use hyper::body::Frame;

use crate::zeros::{BLOCK, ZEROS};

/// Zeros, or a part of a file. The default is empty.
#[derive(Debug, Default)]
pub struct Body {
    file: Option<File>,
    offset: u64,
    remaining: u64,
    /// Set if it is still being made.
    making: Option<Making>,
}

struct Making {
    timer: Box<dyn Timer>,
    /// When each part is made, and how many bytes come after it.
    parts: VecDeque<(Time, u64)>,
    unmade: u64,
}

impl Body {
    pub fn zeros(size: DataSize) -> Body {
        Body { remaining: size.bytes(), ..Body::default() }
    }

    pub fn part_of(file: File, offset: u64, size: DataSize) -> Body {
        Body { file: Some(file), offset, remaining: size.bytes(), making: None }
    }

    /// Holds bytes back until they are made. `parts` says by when how many are, the last all.
    pub fn made_in(self, parts: &[(Time, DataSize)], timer: Box<dyn Timer>) -> Body {
        let after = |size: &DataSize| self.remaining.saturating_sub(size.bytes());
        let parts = parts.iter().map(|(time, size)| (*time, after(size))).collect();
        Body { making: Some(Making { timer, parts, unmade: self.remaining }), ..self }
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
    pub(super) fn poll_block(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        let unmade = match &mut self.making {
            Some(making) => ready!(making.poll_unmade(cx, self.remaining)),
            None => 0,
        };
        let (offset, length) = (self.offset, (self.remaining - unmade).min(BLOCK as u64));
        self.offset += length;
        self.remaining -= length;
        Poll::Ready((length > 0).then(|| match &self.file {
            None => Ok(Bytes::from_static(&ZEROS[..length as usize])),
            Some(file) => {
                let mut block = vec![0; length as usize];
                file.read_exact_at(&mut block, offset).map(|()| block.into())
            }
        }))
    }
}

impl Making {
    /// How many bytes are still to be made, once that is less than `remaining`.
    fn poll_unmade(&mut self, cx: &mut Context<'_>, remaining: u64) -> Poll<u64> {
        while let Some((time, after)) = self.parts.front() {
            if self.timer.poll_until(cx, *time).is_pending() {
                return if self.unmade < remaining {
                    Poll::Ready(self.unmade)
                } else {
                    Poll::Pending
                };
            }
            self.unmade = *after;
            self.parts.pop_front();
        }
        Poll::Ready(0)
    }
}

impl fmt::Debug for Making {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.parts).finish()
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.poll_block(cx).map_ok(Frame::data)
    }
}
