//! Linux's socket options: the congestion control, the sender's state and MPTCP's subflows.

use std::io;
use std::mem::zeroed;
use std::os::fd::AsRawFd;
use std::time::Duration;

use base::{Bitrate, DataSize};
use libc::{c_int, tcp_info};
use socket2::Socket;

use crate::host::{TcpError, TransportStats};

const AVAILABLE: &str = "/proc/sys/net/ipv4/tcp_available_congestion_control";
const SOL_MPTCP: c_int = 284;
const MPTCP_TCPINFO: c_int = 2;
/// The path manager allows eight besides the first.
const MOST_SUBFLOWS: usize = 9;

/// `struct mptcp_subflow_data`, and the array that follows it.
#[repr(C)]
struct Subflows {
    header_size: u32,
    count: u32,
    kernel_entry_size: u32,
    entry_size: u32,
    entries: [tcp_info; MOST_SUBFLOWS],
}

/// Makes the socket send with the congestion control `name`, and reads that back.
pub fn set_cca(socket: &Socket, name: &str) -> Result<(), TcpError> {
    // The kernel reads a name only up to a zero byte, and takes none for no name.
    let is_name = !name.is_empty() && !name.contains('\0');
    let refused = |cause| TcpError::CcaRefused { name: name.to_owned(), cause };
    match socket.set_tcp_congestion(name.as_bytes()) {
        Ok(()) if is_name => match cca_of(socket).map_err(refused)? {
            running if running == name => Ok(()),
            other => Err(refused(io::Error::other(format!("the socket runs {other}")))),
        },
        Err(error) if is_name && error.kind() != io::ErrorKind::NotFound => Err(refused(error)),
        _ => {
            let listed = std::fs::read_to_string(AVAILABLE).unwrap_or_else(|_| "reno".to_owned());
            let available = listed.split_whitespace().map(str::to_owned).collect();
            Err(TcpError::MissingCca { name: name.to_owned(), available })
        }
    }
}

/// The name of the congestion control that the socket sends with.
pub fn cca_of(socket: &Socket) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&socket.tcp_congestion()?).trim_end_matches('\0').to_owned())
}

/// Linux falls back to plain TCP without a word; the socket then knows no MPTCP option.
pub fn confirm_multipath(socket: &Socket) -> io::Result<()> {
    let fell_back = "the connection fell back from MPTCP to plain TCP, as Linux does when the \
                     peer lacks MPTCP or the first SYNs are lost";
    subflows(socket).map(drop).map_err(|_| io::Error::other(fell_back))
}

pub fn stats(socket: &Socket, multipath: bool) -> Option<TransportStats> {
    if multipath {
        return over_subflows(&subflows(socket).ok()?);
    }
    // SAFETY: `tcp_info` is all integers, for which any bytes are valid.
    let info = unsafe { read_option(socket, libc::IPPROTO_TCP, libc::TCP_INFO, zeroed()) };
    info.ok().as_ref().map(of_one_path)
}

pub fn set_read_low_water(socket: &Socket, bytes: usize) -> io::Result<()> {
    let bytes = c_int::try_from(bytes).unwrap_or(c_int::MAX);
    let (value, length) = ((&raw const bytes).cast(), size_of::<c_int>() as libc::socklen_t);
    // SAFETY: the descriptor is open, and `value` points to `length` bytes.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_RCVLOWAT, value, length)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn subflows(socket: &Socket) -> io::Result<Vec<tcp_info>> {
    let header_size = std::mem::offset_of!(Subflows, entries) as u32;
    let entry_size = size_of::<tcp_info>() as u32;
    // SAFETY: `Subflows` is all integers, for which any bytes are valid.
    let reply = unsafe {
        let request = Subflows { header_size, entry_size, ..zeroed() };
        read_option(socket, SOL_MPTCP, MPTCP_TCPINFO, request)?
    };
    // An older kernel packs its shorter entries closer, and says how long they are.
    let stride = reply.entry_size.min(entry_size) as usize;
    let entry = |index: usize| {
        // SAFETY: as above; and `stride` bytes at `index * stride` lie within `entries`.
        unsafe {
            let mut info: tcp_info = zeroed();
            let from = reply.entries.as_ptr().cast::<u8>().add(index * stride);
            from.copy_to_nonoverlapping((&raw mut info).cast(), stride);
            info
        }
    };
    Ok((0..MOST_SUBFLOWS.min(reply.count as usize)).map(entry).collect())
}

/// `value`, as the kernel has filled it in.
///
/// # Safety
/// Any bytes must make a valid `T`.
unsafe fn read_option<T>(
    socket: &Socket,
    level: c_int,
    name: c_int,
    mut value: T,
) -> io::Result<T> {
    let mut length = size_of::<T>() as libc::socklen_t;
    // SAFETY: the descriptor is open, and the kernel writes at most `length` bytes to `value`.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut value).cast(), &mut length)
    };
    if result == 0 { Ok(value) } else { Err(io::Error::last_os_error()) }
}

fn of_one_path(info: &tcp_info) -> TransportStats {
    let segments =
        |count: u32| DataSize::from_bytes(u64::from(count) * u64::from(info.tcpi_snd_mss));
    let left = info.tcpi_sacked + info.tcpi_lost;
    TransportStats {
        cwnd: segments(info.tcpi_snd_cwnd),
        in_flight: segments((info.tcpi_unacked + info.tcpi_retrans).saturating_sub(left)),
        // The minimum is all ones until there is a sample.
        min_rtt: Duration::from_micros(info.tcpi_min_rtt.min(info.tcpi_rtt).into()),
        smoothed_rtt: Duration::from_micros(info.tcpi_rtt.into()),
        delivery_rate: Bitrate::from_bps(info.tcpi_delivery_rate as f64 * 8.0),
        retransmissions: info.tcpi_total_retrans.into(),
    }
}

/// Sums, with the least of the minimum RTTs and the smoothed RTTs weighted by window.
fn over_subflows(subflows: &[tcp_info]) -> Option<TransportStats> {
    // One that has timed out keeps the rate it had while its path worked.
    let is_working = |info: &&tcp_info| info.tcpi_retransmits == 0 && info.tcpi_rtt > 0;
    let mut paths: Vec<_> = subflows.iter().filter(is_working).map(of_one_path).collect();
    if paths.is_empty() {
        paths.push(of_one_path(subflows.first()?));
    }
    let cwnd: DataSize = paths.iter().map(|path| path.cwnd).sum();
    let weighted =
        |path: &TransportStats| path.smoothed_rtt.mul_f64(path.cwnd.bits() / cwnd.bits().max(1.0));
    Some(TransportStats {
        cwnd,
        in_flight: paths.iter().map(|path| path.in_flight).sum(),
        min_rtt: paths.iter().map(|path| path.min_rtt).min()?,
        smoothed_rtt: paths.iter().map(weighted).sum(),
        delivery_rate: paths.iter().fold(Bitrate::ZERO, |sum, path| sum + path.delivery_rate),
        retransmissions: subflows.iter().map(|info| u64::from(info.tcpi_total_retrans)).sum(),
    })
}

#[cfg(test)]
mod tests {
    use socket2::{Domain, Type};

    use super::*;

    #[test]
    fn a_missing_algorithm_lists_the_kernels() {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        set_cca(&socket, "reno").unwrap();
        for name in ["no-such-cca", "", "reno\0x"] {
            let error = set_cca(&socket, name).unwrap_err().to_string();
            assert!(error.contains("it has") && error.contains("reno"), "{error}");
        }
    }

    #[test]
    fn subflows_add_up_but_for_one_that_has_timed_out() {
        let subflow = |packets, rtt_ms: u32, timeouts| {
            // SAFETY: `tcp_info` is all integers, for which zero is valid.
            let mut info: tcp_info = unsafe { zeroed() };
            (info.tcpi_snd_cwnd, info.tcpi_snd_mss) = (packets, 1000);
            (info.tcpi_rtt, info.tcpi_min_rtt) = (rtt_ms * 1000, rtt_ms * 500);
            (info.tcpi_delivery_rate, info.tcpi_total_retrans) = (125_000, 2);
            info.tcpi_retransmits = timeouts;
            info
        };
        let stats = over_subflows(&[subflow(1, 4, 3), subflow(30, 20, 0), subflow(10, 60, 0)]);
        let expected = TransportStats {
            cwnd: DataSize::from_bytes(40_000),
            in_flight: DataSize::ZERO,
            min_rtt: Duration::from_millis(10),
            smoothed_rtt: Duration::from_millis(30),
            delivery_rate: Bitrate::from_mbps(2.0),
            retransmissions: 6,
        };
        assert_eq!(stats, Some(expected));
    }
}
