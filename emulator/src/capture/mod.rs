//! Files that record what crossed a link, on either packet engine.
//!
//! Each file has a thread of its own that formats and writes, so packets do not wait for the disk.

mod drop_log;
mod mahimahi_log;
mod pcap;
mod spool;

use std::io;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};

pub use mahimahi_log::LogHeading;
use traces::Capacity;

use self::spool::{Format, Out, Spool, Writer};
use crate::link::{Direction, Taps};

/// The files of one link. Add files, give [`taps`](Self::taps) to the engine, and call
/// [`finish`](Self::finish) when it has returned.
#[derive(Default)]
pub struct Capture {
    taps: Taps,
    writers: Vec<Writer>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot write {}: {cause}", path.display())]
pub struct CaptureError {
    path: PathBuf,
    cause: io::Error,
}

impl Capture {
    /// Both directions as the client's device sees them: what it sends, and what reaches it.
    /// Timestamps count from the link's time zero.
    pub fn pcap(&mut self, path: &Path) -> Result<(), CaptureError> {
        self.pcap_at(path, Direction::Up, None)
    }

    /// As [`pcap`](Self::pcap), at the end of the link that `sends` in that direction, and with at
    /// most `snap_length` bytes of each packet.
    pub fn pcap_at(
        &mut self,
        path: &Path,
        sends: Direction,
        snap_length: Option<NonZeroU16>,
    ) -> Result<(), CaptureError> {
        let snap_length = snap_length.unwrap_or(NonZeroU16::MAX).get().into();
        let spool = self.open(path, |out| pcap::Pcap::new(out, snap_length))?;
        for direction in Direction::BOTH {
            let (is_outgoing, spool) = (direction == sends, spool.clone());
            self.taps.observe(direction, pcap::Tap { is_outgoing, snap_length, spool });
        }
        Ok(())
    }

    /// A CSV row for each drop in either direction, with its cause.
    pub fn drop_log(&mut self, path: &Path) -> Result<(), CaptureError> {
        let spool = self.open(path, drop_log::DropLog::new)?;
        for direction in Direction::BOTH {
            self.taps.observe(direction, drop_log::Tap { direction, spool: spool.clone() });
        }
        Ok(())
    }

    /// One direction in the format of `mm-link`. `capacity` is that direction's.
    pub fn mahimahi_log(
        &mut self,
        path: &Path,
        direction: Direction,
        capacity: Option<&Capacity>,
        heading: &LogHeading,
    ) -> Result<(), CaptureError> {
        let log = |out| Ok(mahimahi_log::MahimahiLog::new(out, path, direction, capacity, heading));
        let spool = self.open(path, log)?;
        self.taps.observe(direction, mahimahi_log::Tap::new(spool));
        Ok(())
    }

    /// What feeds the files added so far.
    pub fn taps(&mut self) -> Taps {
        std::mem::take(&mut self.taps)
    }

    /// Waits until everything is written.
    pub fn finish(self) -> Result<(), CaptureError> {
        self.writers.into_iter().try_for_each(Writer::finish)
    }

    fn open<F: Format>(
        &mut self,
        path: &Path,
        begin: impl FnOnce(Out) -> io::Result<F>,
    ) -> Result<Spool<F::Record>, CaptureError> {
        let (spool, writer) = spool::open(path, begin)?;
        self.writers.push(writer);
        Ok(spool)
    }
}
