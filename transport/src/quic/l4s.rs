//! L4S for an endpoint of quinn, which sends only ECT(0) and tells a controller only that some
//! packet was marked.
//!
//! On the wire all is as RFC 9000 has it: packets carry ECT(1), and the peer's ACK frames count them
//! so. Between decryption and quinn, the sender reads each frame's count of marks and exchanges its
//! two ECT counts, so quinn still validates the path.

use std::any::Any;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};

use bytes::BytesMut;
use emulator::host::{DatagramSocket, Received};
use quinn_proto::crypto::{
    CryptoError, ExportKeyingMaterialError, HeaderKey, KeyPair, Keys, PacketKey, ServerConfig,
    Session, UnsupportedVersion,
};
use quinn_proto::transport_parameters::TransportParameters;
use quinn_proto::{ConnectionId, EcnCodepoint, Side, TransportError};

use super::ack_frame::translate_ack;

/// The marks that ACKs have reported and no controller has taken. Clones share them.
#[derive(Clone, Default)]
pub struct Marks(Arc<AtomicU64>);

/// Sends ECT(1) wherever it is asked for ECT(0).
pub struct L4sSocket(pub Box<dyn DatagramSocket>);

/// TLS whose keys look at the ACK frames that they decrypt.
pub struct L4sTls {
    pub tls: Arc<dyn ServerConfig>,
    pub marks: Marks,
}

struct L4sSession {
    tls: Box<dyn Session>,
    /// Of the latest packet number space.
    counter: Counter,
}

#[derive(Clone)]
struct Counter {
    /// The highest count of marks that the peer has given in this space.
    reported: Arc<AtomicU64>,
    marks: Marks,
}

struct CountingKey {
    key: Box<dyn PacketKey>,
    counter: Counter,
}

impl Marks {
    pub fn take(&self) -> u64 {
        self.0.swap(0, Relaxed)
    }
}

impl Counter {
    fn new(marks: &Marks) -> Counter {
        Counter { reported: Arc::default(), marks: marks.clone() }
    }

    fn watch(&self, keys: KeyPair<Box<dyn PacketKey>>) -> KeyPair<Box<dyn PacketKey>> {
        KeyPair {
            remote: Box::new(CountingKey { key: keys.remote, counter: self.clone() }),
            ..keys
        }
    }
}

impl PacketKey for CountingKey {
    fn decrypt(
        &self,
        number: u64,
        header: &[u8],
        frames: &mut BytesMut,
    ) -> Result<(), CryptoError> {
        self.key.decrypt(number, header, frames)?;
        if let Some(total) = translate_ack(frames) {
            let before = self.counter.reported.fetch_max(total, Relaxed);
            self.counter.marks.0.fetch_add(total.saturating_sub(before), Relaxed);
        }
        Ok(())
    }

    fn encrypt(&self, number: u64, packet: &mut [u8], header_length: usize) {
        self.key.encrypt(number, packet, header_length);
    }

    fn tag_len(&self) -> usize {
        self.key.tag_len()
    }

    fn confidentiality_limit(&self) -> u64 {
        self.key.confidentiality_limit()
    }

    fn integrity_limit(&self) -> u64 {
        self.key.integrity_limit()
    }
}

impl Session for L4sSession {
    fn initial_keys(&self, id: &ConnectionId, side: Side) -> Keys {
        let keys = self.tls.initial_keys(id, side);
        Keys { packet: Counter::new(&self.counter.marks).watch(keys.packet), ..keys }
    }

    fn write_handshake(&mut self, out: &mut Vec<u8>) -> Option<Keys> {
        let keys = self.tls.write_handshake(out)?;
        self.counter = Counter::new(&self.counter.marks);
        Some(Keys { packet: self.counter.watch(keys.packet), ..keys })
    }

    fn next_1rtt_keys(&mut self) -> Option<KeyPair<Box<dyn PacketKey>>> {
        Some(self.counter.watch(self.tls.next_1rtt_keys()?))
    }

    fn handshake_data(&self) -> Option<Box<dyn Any>> {
        self.tls.handshake_data()
    }

    fn peer_identity(&self) -> Option<Box<dyn Any>> {
        self.tls.peer_identity()
    }

    fn early_crypto(&self) -> Option<(Box<dyn HeaderKey>, Box<dyn PacketKey>)> {
        self.tls.early_crypto()
    }

    fn early_data_accepted(&self) -> Option<bool> {
        self.tls.early_data_accepted()
    }

    fn is_handshaking(&self) -> bool {
        self.tls.is_handshaking()
    }

    fn read_handshake(&mut self, bytes: &[u8]) -> Result<bool, TransportError> {
        self.tls.read_handshake(bytes)
    }

    fn transport_parameters(&self) -> Result<Option<TransportParameters>, TransportError> {
        self.tls.transport_parameters()
    }

    fn is_valid_retry(&self, id: &ConnectionId, header: &[u8], payload: &[u8]) -> bool {
        self.tls.is_valid_retry(id, header, payload)
    }

    fn export_keying_material(
        &self,
        out: &mut [u8],
        label: &[u8],
        context: &[u8],
    ) -> Result<(), ExportKeyingMaterialError> {
        self.tls.export_keying_material(out, label, context)
    }
}

impl ServerConfig for L4sTls {
    fn start_session(self: Arc<Self>, version: u32, own: &TransportParameters) -> Box<dyn Session> {
        let tls = self.tls.clone().start_session(version, own);
        Box::new(L4sSession { tls, counter: Counter::new(&self.marks) })
    }

    fn initial_keys(&self, version: u32, id: &ConnectionId) -> Result<Keys, UnsupportedVersion> {
        self.tls.initial_keys(version, id)
    }

    fn retry_tag(&self, version: u32, id: &ConnectionId, packet: &[u8]) -> [u8; 16] {
        self.tls.retry_tag(version, id, packet)
    }
}

fn as_l4s(ecn: u8) -> u8 {
    if ecn == 0 { 0 } else { EcnCodepoint::Ect1 as u8 }
}

impl DatagramSocket for L4sSocket {
    fn send(&self, payload: &[u8], to: SocketAddr, ecn: u8) -> io::Result<()> {
        self.0.send(payload, to, as_l4s(ecn))
    }

    fn queue(&self, payload: &[u8], to: SocketAddr, ecn: u8) -> io::Result<()> {
        self.0.queue(payload, to, as_l4s(ecn))
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }

    fn local_address(&self) -> SocketAddr {
        self.0.local_address()
    }

    fn poll_receive(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<Received>> {
        self.0.poll_receive(cx, buffer)
    }
}
