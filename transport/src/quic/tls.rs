//! TLS for an origin that lives as long as the process.
//!
//! Every handshake must take the same bytes, or virtual runs would not repeat: Ed25519
//! signatures have one length, the serial number is fixed, and no session is resumed.

use std::sync::{Arc, LazyLock};

use quinn_proto::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::pki_types::PrivatePkcs8KeyDer;

use crate::ORIGIN_NAME;
use crate::error::Cause;

const PROTOCOL: &[u8] = b"h3";

/// The origin's side, and a client that trusts that origin alone.
pub struct Tls {
    pub origin: Arc<QuicServerConfig>,
    pub client: Arc<QuicClientConfig>,
}

impl Tls {
    pub fn shared() -> Result<&'static Tls, Cause> {
        static TLS: LazyLock<Result<Tls, Cause>> = LazyLock::new(Tls::new);
        TLS.as_ref().map_err(|error| format!("TLS: {error}").into())
    }

    fn new() -> Result<Tls, Cause> {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let mut subject = rcgen::CertificateParams::new([ORIGIN_NAME.to_owned()])?;
        subject.serial_number = Some(1.into());
        let certificate = subject.self_signed(&key)?.der().clone();
        let key = PrivatePkcs8KeyDer::from(key.serialize_der());
        #[expect(
            deprecated,
            reason = "ring has no post-quantum keys, but this link has no secrets"
        )]
        let mut provider = rustls::crypto::ring::default_provider();
        provider.cipher_suites = vec![rustls::crypto::ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
        let provider = Arc::new(provider);

        let mut origin = rustls::ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(vec![certificate.clone()], key.into())?;
        origin.alpn_protocols = vec![PROTOCOL.to_vec()];
        origin.send_tls13_tickets = 0;

        let mut trusted = rustls::RootCertStore::empty();
        trusted.add(certificate)?;
        let mut client = rustls::ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(trusted)
            .with_no_client_auth();
        client.alpn_protocols = vec![PROTOCOL.to_vec()];
        client.resumption = rustls::client::Resumption::disabled();

        Ok(Tls { origin: Arc::new(origin.try_into()?), client: Arc::new(client.try_into()?) })
    }
}
