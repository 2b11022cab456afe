//! A queue of a stream's bytes, in which any length of filler is one entry.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use crate::zeros::{self, BLOCK, ZEROS};

pub struct ByteQueue {
    /// The position after each part, and its bytes unless they are filler.
    parts: VecDeque<(u64, Option<Bytes>)>,
    held: Range<u64>,
}

impl ByteQueue {
    /// Its bytes are numbered from `first`.
    pub fn new(first: u64) -> ByteQueue {
        ByteQueue { parts: VecDeque::new(), held: first..first }
    }

    pub fn held(&self) -> Range<u64> {
        self.held.clone()
    }

    pub fn len(&self) -> u64 {
        self.held.end - self.held.start
    }

    pub fn push(&mut self, data: Bytes) {
        self.held.end += data.len() as u64;
        let data = Some(data).filter(|data| !zeros::are_filler(data));
        match self.parts.back_mut() {
            Some((end, None)) if data.is_none() => *end = self.held.end,
            _ => self.parts.push_back((self.held.end, data)),
        }
    }

    /// Forgets all before `position`.
    pub fn release(&mut self, position: u64) {
        self.held.start = position.min(self.held.end);
        while self.parts.pop_front_if(|(end, _)| *end <= position).is_some() {}
    }

    /// The bytes of `range`, which must be held. They are copied only if they span parts.
    pub fn get(&self, range: Range<u64>) -> Bytes {
        let first = self.start_of(range.clone());
        let mut next = range.start + first.len() as u64;
        if next >= range.end {
            return first;
        }
        let mut joined = first.to_vec();
        while next < range.end {
            let piece = self.start_of(next..range.end);
            next += piece.len() as u64;
            joined.extend_from_slice(&piece);
        }
        joined.into()
    }

    /// Takes up to `most` bytes from the front, as many as need no copy.
    pub fn pop(&mut self, most: usize) -> Option<Bytes> {
        let length = self.len().min(most as u64);
        let piece =
            (length > 0).then(|| self.start_of(self.held.start..self.held.start + length))?;
        self.release(self.held.start + piece.len() as u64);
        Some(piece)
    }

    /// As much of `range` as lies in one part.
    fn start_of(&self, range: Range<u64>) -> Bytes {
        let part = match self.parts.front() {
            Some(part) if range.start < part.0 => Some(part),
            _ => self.parts.get(self.parts.partition_point(|(end, _)| *end <= range.start)),
        };
        let Some((end, data)) = part else { return Bytes::new() };
        let length = (range.end.min(*end) - range.start).min(BLOCK as u64) as usize;
        match data {
            None => Bytes::from_static(&ZEROS[..length]),
            Some(data) => {
                let offset = data.len() - (end - range.start) as usize;
                data.slice(offset..offset + length)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filler_takes_one_entry_and_data_between_it_is_kept() {
        let (mut queue, filler) = (ByteQueue::new(100), Bytes::from_static(&ZEROS));
        let (text, length) = (Bytes::from_static(b"abc"), 3 * BLOCK as u64);
        [&text, &filler, &filler, &filler, &text].into_iter().for_each(|it| queue.push(it.clone()));
        assert_eq!((queue.parts.len(), queue.len()), (3, length + 6));
        assert_eq!(queue.get(101..105), b"bc\0\0"[..]);
        assert_eq!(queue.get(length + 102..length + 105), b"\0ab"[..]);
        let all: Vec<_> = std::iter::from_fn(|| queue.pop(100_000)).collect();
        assert!(all.concat() == [&text[..], &vec![0; 3 * BLOCK], &text].concat());
    }
}
