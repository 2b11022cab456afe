//! Filler that is never copied.

use std::sync::LazyLock;

use bytes::Bytes;

pub const BLOCK: usize = 256 << 10;
pub static ZEROS: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; BLOCK]);

/// Whether `data` is a part of a body's zeros.
#[inline]
pub fn are_filler(data: &[u8]) -> bool {
    ZEROS.as_ptr_range().contains(&data.as_ptr())
}

/// `data` to keep. It is copied unless it is a body's zeros, which last for ever.
pub fn owned(data: &[u8]) -> Bytes {
    if are_filler(data) {
        Bytes::from_static(&ZEROS[..data.len()])
    } else {
        Bytes::copy_from_slice(data)
    }
}
