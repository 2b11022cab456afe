//! A packet socket's receive ring (`PACKET_RX_RING`), which the kernel fills and we empty.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use base::DataSize;

use super::veth::set_option;
use crate::kernel::segment::VIRTIO_HEADER_LENGTH;

const SLOT: usize = 16 << 10;
const BLOCK: usize = 64 << 10;
/// The memory is the kernel's from the start, so it is bounded more tightly than a socket's.
const SMALLEST: usize = 4 << 20;
const LARGEST: usize = 32 << 20;

pub(super) struct Ring {
    memory: *mut u8,
    length: usize,
    /// The offset of the slot that is filled next.
    next: usize,
}

// SAFETY: the mapping belongs to the ring alone, and to no particular thread.
unsafe impl Send for Ring {}

impl Ring {
    /// The longest frame that fits a slot along with the headers.
    pub const LARGEST_FRAME: u32 = 16_000;

    /// Gives `socket` a ring with room for a `burst`, in slots that are half full on average.
    pub fn attach(socket: BorrowedFd, burst: DataSize) -> io::Result<Ring> {
        let length = (burst.bytes().saturating_mul(2) as usize)
            .clamp(SMALLEST, LARGEST)
            .next_multiple_of(BLOCK);
        let layout = libc::tpacket_req {
            tp_block_size: BLOCK as u32,
            tp_block_nr: (length / BLOCK) as u32,
            tp_frame_size: SLOT as u32,
            tp_frame_nr: (length / SLOT) as u32,
        };
        set_option(
            socket,
            libc::PACKET_VERSION,
            &(libc::tpacket_versions::TPACKET_V2 as libc::c_int),
        )?;
        set_option(socket, libc::PACKET_RX_RING, &layout)?;
        let (access, anywhere) = (libc::PROT_READ | libc::PROT_WRITE, std::ptr::null_mut());
        // SAFETY: a new mapping at an address of the kernel's choice disturbs no other memory.
        let memory = unsafe {
            libc::mmap(anywhere, length, access, libc::MAP_SHARED, socket.as_raw_fd(), 0)
        };
        if memory == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Ring { memory: memory.cast(), length, next: 0 })
    }

    /// Copies the next frame, led by its virtio header, and gives its length.
    pub fn receive(&mut self, buffer: &mut [u8]) -> Option<usize> {
        let slot = self.memory.wrapping_add(self.next);
        // SAFETY: every slot is inside the mapping, and starts with an aligned status word.
        let status = unsafe { AtomicU32::from_ptr(slot.cast()) };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the status says that the kernel has filled the slot and leaves it to us.
        let (header, bytes) = unsafe {
            (slot.cast::<libc::tpacket2_hdr>().read(), std::slice::from_raw_parts(slot, SLOT))
        };
        let start = usize::from(header.tp_mac);
        let frame = &bytes[start - VIRTIO_HEADER_LENGTH..start + header.tp_snaplen as usize];
        let length = frame.len();
        buffer[..length].copy_from_slice(frame);
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + SLOT) % self.length;
        Some(length)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `attach`, and nothing refers to it any more.
        unsafe { libc::munmap(self.memory.cast(), self.length) };
    }
}
