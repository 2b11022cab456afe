//! A TCP socket's congestion control: choosing it, and reading its state.

use std::io;
use std::mem::{size_of, zeroed};
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use traces::{Bitrate, DataSize};

use crate::net::NetError;
use crate::transport::{Cca, Protocol, TransportStats};

const AVAILABLE: &str = "/proc/sys/net/ipv4/tcp_available_congestion_control";

/// Fails if the kernel lacks `cca`.
pub fn check(cca: &Cca) -> Result<(), NetError> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None);
    let socket = socket.map_err(|cause| NetError::setup(Protocol::Tcp, cause))?;
    match set_cca(&socket, cca) {
        Err(missing @ NetError::MissingCca { .. }) => Err(missing),
        // One that is refused to this user here is allowed in a namespace of the user's own.
        _ => Ok(()),
    }
}

/// Sets `cca` and reads it back. A listener's connections inherit it.
pub fn set_cca(socket: &Socket, cca: &Cca) -> Result<(), NetError> {
    // The kernel reads a name only up to a zero byte, and takes none for no name.
    let is_name = !cca.name().is_empty() && !cca.name().contains('\0');
    match socket.set_tcp_congestion(cca.name().as_bytes()) {
        Ok(()) if is_name => confirm_cca(socket, cca),
        Err(error) if is_name && error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => {
            let listed = std::fs::read_to_string(AVAILABLE).unwrap_or_else(|_| "reno".to_owned());
            let available = listed.split_whitespace().map(str::to_owned).collect();
            return Err(NetError::MissingCca { name: cca.name().to_owned(), available });
        }
    }
    .map_err(|cause| NetError::CcaRefused { name: cca.name().to_owned(), cause })
}

/// Fails unless the socket runs `cca`.
pub fn confirm_cca(socket: &Socket, cca: &Cca) -> io::Result<()> {
    match cca_of(socket)? {
        name if name == cca.name() => Ok(()),
        other => Err(io::Error::other(format!("the socket runs {other} instead of {cca}"))),
    }
}

pub fn cca_of(socket: &Socket) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&socket.tcp_congestion()?).trim_end_matches('\0').to_owned())
}

/// The socket's `tcp_info`.
pub fn stats(socket: &Socket) -> Option<TransportStats> {
    // SAFETY: `tcp_info` is all integers, for which zero is valid.
    let mut info: libc::tcp_info = unsafe { zeroed() };
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: the descriptor is open, and the kernel writes at most `length` bytes to `info`.
    let result = unsafe {
        let (socket, info) = (socket.as_raw_fd(), (&raw mut info).cast());
        libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, info, &mut length)
    };
    let segments =
        |count: u32| DataSize::from_bytes(u64::from(count) * u64::from(info.tcpi_snd_mss));
    let left = info.tcpi_sacked + info.tcpi_lost;
    (result == 0).then(|| TransportStats {
        cwnd: segments(info.tcpi_snd_cwnd),
        in_flight: segments((info.tcpi_unacked + info.tcpi_retrans).saturating_sub(left)),
        // The minimum is all ones until there is a sample.
        min_rtt: Duration::from_micros(info.tcpi_min_rtt.min(info.tcpi_rtt).into()),
        smoothed_rtt: Duration::from_micros(info.tcpi_rtt.into()),
        delivery_rate: Bitrate::from_bps(info.tcpi_delivery_rate as f64 * 8.0),
        retransmissions: info.tcpi_total_retrans.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_algorithm_lists_the_kernels() {
        assert!(check(&Cca::Reno).is_ok());
        for name in ["no-such-cca", "", "reno\0x"] {
            let error = check(&Cca::named(name)).unwrap_err().to_string();
            assert!(error.contains("it has") && error.contains("reno"), "{error}");
        }
    }
}
