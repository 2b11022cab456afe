//! What MP4 files say of themselves (ISO/IEC 14496-12): the segment index and the stated rate.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use base::Bitrate;
use bytes::Buf;

use crate::video::description::MAX_CHUNKS;

/// The fixed fields and 65,535 references.
const MAX_INDEX_BYTES: u64 = 32 + 12 * 65_535;
/// Bounds the work on a file whose boxes lead on and on.
const MAX_BOXES: usize = 2 * MAX_CHUNKS;

/// A segment's own index comes before its media, after a `styp` and perhaps a few events.
const BOXES_BEFORE_MEDIA: usize = 8;
const MAX_HEADER_BYTES: u64 = 1 << 16;

pub(super) struct Part {
    pub offset: u64,
    pub length: u64,
    pub duration: Duration,
}

/// An entry of an index.
enum Reference {
    Segment(Part),
    /// The offset of a further index.
    Index(u64),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum IndexError {
    #[error("cannot read it: {0}")]
    Io(io::Error),
    #[error("it has no MP4 segment index (sidx); package it again with a SegmentList or template")]
    Missing,
    #[error("its segment index is damaged or cut short; copy it again")]
    Damaged,
    #[error("its segment index leads to further indexes, which only a local file's may")]
    Nested,
}

/// The segments listed by the first index at or after `start`.
pub(super) fn index(path: &Path, start: u64) -> Result<Vec<Part>, IndexError> {
    let file = File::open(path).map_err(IndexError::Io)?;
    let mut parts = Vec::new();
    // What is still to do, last first.
    let mut pending = vec![Reference::Index(start)];
    let mut boxes = 0..MAX_BOXES;
    while let Some(next) = pending.pop() {
        match next {
            Reference::Segment(part) => parts.push(part),
            Reference::Index(offset) => {
                let (body, end) = next_index(&file, offset, &mut boxes)?;
                pending
                    .extend(references(&body, end).ok_or(IndexError::Damaged)?.into_iter().rev());
            }
        }
        if parts.len() + pending.len() > MAX_BOXES {
            return Err(IndexError::Damaged);
        }
    }
    Ok(parts)
}

/// As [`index`], from the `bytes` at `offset` of a file that is elsewhere. It must be flat.
pub(super) fn index_in(bytes: &[u8], offset: u64) -> Result<Vec<Part>, IndexError> {
    let body = boxes(bytes, b"sidx").next().ok_or(IndexError::Missing)?;
    let end =
        offset.saturating_add((body.as_ptr_range().end.addr() - bytes.as_ptr().addr()) as u64);
    let part = |reference| match reference {
        Reference::Segment(part) => Ok(part),
        Reference::Index(_) => Err(IndexError::Nested),
    };
    references(body, end).ok_or(IndexError::Damaged)?.into_iter().map(part).collect()
}

/// How long the `length` bytes at `offset` play, if they carry an index of exactly themselves.
pub(super) fn duration(path: &Path, offset: u64, length: u64) -> Option<Duration> {
    let file = File::open(path).ok()?;
    let (body, box_end) = next_index(&file, offset, &mut (0..BOXES_BEFORE_MEDIA)).ok()?;
    let (mut total, mut end) = (Duration::ZERO, 0);
    for reference in references(&body, box_end)? {
        let Reference::Segment(part) = reference else { return None };
        (total, end) = (total + part.duration, part.offset + part.length);
    }
    (Some(end) == offset.checked_add(length) && !total.is_zero()).then_some(total)
}

/// The rate that the encoder noted in an initialisation segment (`btrt`), if its one track is video.
pub(super) fn stated_rate(path: &Path) -> Option<Bitrate> {
    let mut header = Vec::new();
    File::open(path).ok()?.take(MAX_HEADER_BYTES).read_to_end(&mut header).ok()?;
    let mut tracks = boxes(boxes(&header, b"moov").next()?, b"trak");
    let track = tracks.next().filter(|_| tracks.next().is_none())?;
    let names = [b"mdia", b"minf", b"stbl", b"stsd"];
    let descriptions = names.into_iter().try_fold(track, |body, name| boxes(body, name).next())?;
    // The list's version and count, then a box's header and the fixed fields of a picture's entry.
    let extensions = descriptions.get(8 + 8 + 78..)?;
    let mean = boxes(extensions, b"btrt").next()?.get(8..)?.try_get_u32().ok()?;
    (mean > 0).then(|| Bitrate::from_bps(mean.into()))
}

/// The bodies of the boxes called `name` among those that fill `bytes`.
fn boxes<'a>(mut bytes: &'a [u8], name: &'a [u8; 4]) -> impl Iterator<Item = &'a [u8]> {
    let all = std::iter::from_fn(move || {
        let size = u32::from_be_bytes(*bytes.first_chunk()?) as usize;
        let whole = bytes.split_off(..size)?;
        whole.get(4..)?.split_at_checked(4)
    });
    all.filter(move |(own, _)| own == name).map(|(_, body)| body)
}

/// The body of the first `sidx` box from `offset` on, and where the box ends.
fn next_index(
    file: &File,
    mut offset: u64,
    boxes: &mut std::ops::Range<usize>,
) -> Result<(Vec<u8>, u64), IndexError> {
    for _ in boxes {
        let mut header = [0; 16];
        file.read_exact_at(&mut header, offset).map_err(|_| IndexError::Missing)?;
        let (size, header_length) = match (&header[..]).get_u32() {
            1 => ((&header[8..]).get_u64(), 16),
            size => (u64::from(size), 8),
        };
        let body_length = size.checked_sub(header_length).ok_or(IndexError::Missing)?;
        let end = offset.checked_add(size).ok_or(IndexError::Damaged)?;
        if &header[4..8] == b"sidx" {
            let mut body = vec![0; body_length.min(MAX_INDEX_BYTES) as usize];
            file.read_exact_at(&mut body, offset + header_length)
                .map_err(|_| IndexError::Damaged)?;
            return Ok((body, end));
        }
        offset = end;
    }
    Err(IndexError::Missing)
}

fn references(mut body: &[u8], box_end: u64) -> Option<Vec<Reference>> {
    let version = body.try_get_u32().ok()? >> 24;
    let _track = body.try_get_u32().ok()?;
    let timescale = body.try_get_u32().ok()?;
    let width = if version == 0 { 4 } else { 8 };
    let _earliest_time = body.try_get_uint(width).ok()?;
    let mut offset = box_end.checked_add(body.try_get_uint(width).ok()?)?;
    let count = body.try_get_u32().ok()? & 0xffff;
    let reference = |_| {
        let kind_and_length = body.try_get_u32().ok()?;
        let duration =
            Duration::from_secs(body.try_get_u32().ok()?.into()).checked_div(timescale)?;
        let _access_point = body.try_get_u32().ok()?;
        let part = Part { offset, length: u64::from(kind_and_length & 0x7fff_ffff), duration };
        offset = offset.checked_add(part.length)?;
        let is_index = kind_and_length >> 31 == 1;
        Some(if is_index { Reference::Index(part.offset) } else { Reference::Segment(part) })
    };
    (0..count).map(reference).collect()
}
