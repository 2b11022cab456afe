//! A stream's data, put back in order.
//!
//! quinn can do this itself, but it closes a connection whose stream has more than 1024 holes,
//! and one overshoot of slow start on a 5G link makes several thousand.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use quinn_proto::{ReadError, RecvStream, VarInt};

#[derive(Default)]
pub struct Reassembler {
    ready: VecDeque<Bytes>,
    /// Where the data in `ready` ends.
    joined: u64,
    early: BTreeMap<u64, Bytes>,
    /// Set once nothing more will come, to the peer's code if it reset the stream.
    pub end: Option<Result<(), VarInt>>,
}

impl Reassembler {
    /// Takes whatever has arrived on `stream`. Returns whether that calls for a flow-control
    /// update to be sent.
    pub fn fill(&mut self, mut stream: RecvStream) -> bool {
        // An error means that the stream was read to its end before.
        let Ok(mut chunks) = stream.read(false) else { return false };
        while self.end.is_none() {
            match chunks.next(usize::MAX) {
                Ok(Some(chunk)) => self.add(chunk.offset, chunk.bytes),
                Ok(None) => self.end = Some(Ok(())),
                Err(ReadError::Reset(code)) => self.end = Some(Err(code)),
                Err(ReadError::Blocked) => break,
            }
        }
        chunks.finalize().should_transmit()
    }

    pub fn take(&mut self) -> Option<Bytes> {
        self.ready.pop_front()
    }

    /// Pieces never overlap, since quinn leaves out what it has handed over before.
    fn add(&mut self, offset: u64, piece: Bytes) {
        if offset != self.joined {
            self.early.insert(offset, piece);
            return;
        }
        let mut next = Some(piece);
        while let Some(piece) = next {
            self.joined += piece.len() as u64;
            self.ready.push_back(piece);
            next = self.early.remove(&self.joined);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_wait_for_the_hole_before_them() {
        let mut reassembler = Reassembler::default();
        reassembler.add(5, "f".into());
        reassembler.add(2, "cde".into());
        assert_eq!(reassembler.take(), None);
        reassembler.add(0, "ab".into());
        assert_eq!(
            std::iter::from_fn(|| reassembler.take()).flatten().collect::<Vec<_>>(),
            b"abcdef"
        );
    }
}
