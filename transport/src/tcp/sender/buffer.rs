//! What the application has written and the peer has not acknowledged.

use std::collections::VecDeque;
use std::ops::Range;

use base::DataSize;
use bytes::Bytes;

use crate::congestion::INITIAL_PACKETS;

/// The memory that Linux reckons for each segment of the window.
const SEGMENT_COST: u64 = 4352;

pub struct SendBuffer {
    /// Each write, with its sequence number.
    writes: VecDeque<(u64, Bytes)>,
    pub held: Range<u64>,
    capacity: u64,
    limit: u64,
}

impl SendBuffer {
    pub fn new(first: u64, limit: DataSize) -> SendBuffer {
        let capacity = 2 * INITIAL_PACKETS * SEGMENT_COST;
        SendBuffer { writes: VecDeque::new(), held: first..first, capacity, limit: limit.bytes() }
    }

    pub fn room(&self) -> u64 {
        self.capacity.saturating_sub(self.held.end - self.held.start)
    }

    /// A writer that found it full is woken when a third is free.
    pub fn is_writable(&self) -> bool {
        self.room() >= self.capacity / 3
    }

    pub fn grow_for(&mut self, segments: u64) {
        self.capacity = self.capacity.max((segments * SEGMENT_COST).min(self.limit));
    }

    pub fn push(&mut self, data: Bytes) {
        let start = self.held.end;
        self.held.end += data.len() as u64;
        self.writes.push_back((start, data));
    }

    pub fn release(&mut self, up_to: u64) {
        self.held.start = up_to.min(self.held.end);
        while self
            .writes
            .pop_front_if(|(start, data)| *start + data.len() as u64 <= up_to)
            .is_some()
        {}
    }

    /// The bytes of `range`, which are copied only if they span writes.
    pub fn get(&self, range: Range<u64>) -> Bytes {
        let first = self.writes.partition_point(|(start, _)| *start <= range.start);
        let writes = self.writes.range(first.saturating_sub(1)..);
        let mut parts = writes.take_while(|(start, _)| *start < range.end).map(|(start, data)| {
            let offset = |at: u64| (at.saturating_sub(*start) as usize).min(data.len());
            data.slice(offset(range.start)..offset(range.end))
        });
        match (parts.next().unwrap_or_default(), parts.next()) {
            (only, None) => only,
            (first, Some(second)) => {
                [first, second].into_iter().chain(parts).collect::<Vec<_>>().concat().into()
            }
        }
    }
}
