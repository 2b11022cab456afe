//! Where a capture is taken, and how much of each packet it keeps.

use std::num::NonZeroU16;

use emulator::link::Direction;
use study::run::PcapOptions;

#[derive(clap::Args)]
pub struct PcapArgs {
    /// The end of the link at which to capture [default: client]
    #[arg(long, value_name = "END", requires = "pcap")]
    pcap_at: Option<End>,
    /// Keep only this much of each captured packet
    #[arg(long, value_name = "BYTES", requires = "pcap", alias = "snaplen")]
    snap_length: Option<NonZeroU16>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum End {
    Client,
    Server,
}

impl PcapArgs {
    pub fn options(&self) -> PcapOptions {
        let mut options = PcapOptions::default();
        options.snap_length = self.snap_length;
        if self.pcap_at == Some(End::Server) {
            options.sends = Direction::Down;
        }
        options
    }

    /// As options again, for another process.
    pub fn words(&self) -> impl Iterator<Item = String> {
        let end = (self.pcap_at == Some(End::Server)).then(|| "--pcap-at=server".to_owned());
        end.into_iter().chain(self.snap_length.map(|bytes| format!("--snap-length={bytes}")))
    }
}
