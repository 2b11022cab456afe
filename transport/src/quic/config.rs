//! The two QUIC endpoints of a flow, set up so that only the link limits it.

use std::sync::Arc;
use std::time::Duration;

use base::Seed;
use emulator::host::Host;
use quinn_proto::{
    AckFrequencyConfig, ClientConfig, Endpoint, EndpointConfig, ServerConfig, TransportConfig,
    VarInt,
};
use rand::RngExt;

use super::congestion::{Factory, SenderHandle};
use super::endpoint::Parts;
use super::l4s::{L4sSocket, L4sTls, Marks};
use super::tls::Tls;
use crate::Cca;
use crate::error::Cause;
use crate::flow::Route;

/// QUIC's datagrams must have room for this much.
const LEAST_DATAGRAM: u16 = 1200;
/// About as long as Linux keeps a TCP connection that hears nothing.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(15 * 60);
/// Keeps a connection through a longer pause of the player's own making.
const KEEP_ALIVE: Duration = Duration::from_secs(5 * 60);
/// The client acknowledges after this many packets or this long, and at once when it sees a gap.
const PACKETS_PER_ACK: u32 = 10;
/// Prague's window would let ten packets go at once, which is a queue by its standards.
const PACKETS_PER_L4S_ACK: u32 = 2;
const LONGEST_ACK_DELAY: Duration = Duration::from_millis(4);
const RECEIVE_WINDOW: VarInt = VarInt::from_u32(1 << 30);

pub fn origin(route: &Route, cca: &Cca, seed: Seed) -> Result<Parts, Cause> {
    let (sender, marks) = (SenderHandle::default(), Marks::default());
    let mut transport = transport(&*route.origin)?;
    let mut acks = AckFrequencyConfig::default();
    let packets_per_ack = if cca.is_prague() { PACKETS_PER_L4S_ACK } else { PACKETS_PER_ACK };
    acks.ack_eliciting_threshold(VarInt::from_u32(packets_per_ack - 1));
    acks.max_ack_delay(Some(LONGEST_ACK_DELAY));
    transport.ack_frequency_config(Some(acks));
    // A controller hears of a batch only after all of it has left, too late to pace it.
    transport.enable_segmentation_offload(*cca != Cca::Bbr && !cca.is_prague());
    transport.congestion_controller_factory(Arc::new(Factory {
        cca: cca.clone(),
        seed: seed.derive("congestion"),
        epoch: route.origin.epoch(),
        handle: sender.clone(),
        marks: marks.clone(),
    }));
    let tls = Tls::shared()?.origin.clone();
    let mut config = ServerConfig::with_crypto(if cca.is_prague() {
        Arc::new(L4sTls { tls, marks })
    } else {
        tls
    });
    config.transport_config(Arc::new(transport)).migration(false);
    config.validation_token.sent(0);
    let mut parts = parts(&route.origin, route.port, seed.derive("origin"), Some(config))?;
    if cca.is_prague() {
        parts.socket = Box::new(L4sSocket(parts.socket));
    }
    Ok(Parts { sender, ..parts })
}

pub fn client(route: &Route, seed: Seed) -> Result<Parts, Cause> {
    parts(&route.client, route.client_port, seed.derive("client"), None)
}

/// The client's side of a connection.
pub fn connection(route: &Route) -> Result<ClientConfig, Cause> {
    let mut transport = transport(&*route.client)?;
    transport.keep_alive_interval(Some(KEEP_ALIVE));
    let mut config = ClientConfig::new(Tls::shared()?.client.clone());
    config.transport_config(Arc::new(transport));
    Ok(config)
}

fn parts(
    host: &Arc<dyn Host>,
    port: u16,
    seed: Seed,
    server: Option<ServerConfig>,
) -> Result<Parts, Cause> {
    let mut config = EndpointConfig::default();
    config.rng_seed(Some(seed.rng().random()));
    let protocol = Endpoint::new(Arc::new(config), server.map(Arc::new), false, None);
    Ok(Parts { protocol, socket: host.udp(port)?, sender: SenderHandle::default() })
}

fn transport(host: &dyn Host) -> Result<TransportConfig, Cause> {
    let ip_and_udp_headers = if host.address().is_ipv4() { 28 } else { 48 };
    let needed = LEAST_DATAGRAM + ip_and_udp_headers;
    if host.mtu() < needed {
        return Err(format!("it needs an MTU of {needed} bytes; raise the link's mtu").into());
    }
    let mtu = host.mtu() - ip_and_udp_headers;
    let mut config = TransportConfig::default();
    config
        .initial_mtu(mtu)
        .min_mtu(mtu)
        .mtu_discovery_config(None)
        .max_idle_timeout(Some(SILENCE_LIMIT.try_into()?))
        .stream_receive_window(RECEIVE_WINDOW);
    Ok(config)
}
