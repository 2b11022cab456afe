//! Servers on the host's loopback, for shells to forward to. They last as long as the tests.

use std::io::Write;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::thread;

/// Bytes in which any loss, repeat or swap of packets shows.
pub fn pattern(length: usize) -> Vec<u8> {
    (0u32..).flat_map(u32::to_le_bytes).take(length).collect()
}

/// The port of a service that hands each connection to `serve`.
pub fn tcp_service(mut serve: impl FnMut(TcpStream) + Send + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || listener.incoming().flatten().for_each(&mut serve));
    port
}

pub fn download_service(content: Vec<u8>) -> u16 {
    tcp_service(move |mut stream| drop(stream.write_all(&content)))
}

/// The port of a service that answers each datagram with those that `answer` gives.
pub fn udp_service(mut answer: impl FnMut(&[u8]) -> Vec<Vec<u8>> + Send + 'static) -> u16 {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = socket.local_addr().unwrap().port();
    thread::spawn(move || {
        let mut buffer = [0; 65_536];
        while let Ok((length, from)) = socket.recv_from(&mut buffer) {
            for datagram in answer(&buffer[..length]) {
                socket.send_to(&datagram, from).unwrap();
            }
        }
    });
    port
}
