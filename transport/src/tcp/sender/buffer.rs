//! What the application has written and the peer has not acknowledged.

use std::collections::VecDeque;

use base::DataSize;

use crate::congestion::INITIAL_PACKETS;
use crate::tcp::byte_queue::ByteQueue;

/// The memory that Linux reckons for each segment of the window.
const SEGMENT_COST: u64 = 2304;
/// What each block, and each burst that has been sent, costs beside its payload.
const BURST_COST: u64 = 832;

pub struct SendBuffer {
    /// By sequence number.
    pub bytes: ByteQueue,
    /// Writes are gathered in blocks. These are where those begin that are not yet being sent.
    blocks: VecDeque<u64>,
    capacity: u64,
    limit: u64,
}

impl SendBuffer {
    pub fn new(first: u64, limit: DataSize) -> SendBuffer {
        SendBuffer {
            bytes: ByteQueue::new(first),
            blocks: VecDeque::new(),
            capacity: 2 * INITIAL_PACKETS * SEGMENT_COST,
            limit: limit.bytes(),
        }
    }

    /// The sequence number after all that has been written.
    pub fn end(&self) -> u64 {
        self.bytes.held().end
    }

    /// What may be written before a block of `size` is full. A new one is begun while any memory
    /// is left. All before `sent` has left in `bursts`.
    pub fn room_in_block(&mut self, size: u64, sent: u64, bursts: u64) -> u64 {
        let filled = self.end().saturating_sub(*self.blocks.back().unwrap_or(&sent));
        if filled > 0 && filled < size {
            size - filled
        } else if self.memory(bursts) < self.capacity {
            self.blocks.extend(Some(self.end()).filter(|end| *end > sent));
            size
        } else {
            0
        }
    }

    /// Where the block ends that is being sent, if another follows it.
    pub fn next_block(&self) -> Option<u64> {
        self.blocks.front().copied()
    }

    pub fn on_sent(&mut self, up_to: u64) {
        while self.blocks.pop_front_if(|start| *start <= up_to).is_some() {}
    }

    /// A writer that found it full is woken when a third is free.
    pub fn is_writable(&self, bursts: u64) -> bool {
        3 * self.memory(bursts) <= 2 * self.capacity
    }

    fn memory(&self, bursts: u64) -> u64 {
        self.bytes.len() + (bursts + 1 + self.blocks.len() as u64) * BURST_COST
    }

    pub fn grow_for(&mut self, segments: u64) {
        self.capacity = self.capacity.max((segments * SEGMENT_COST).min(self.limit));
    }
}
