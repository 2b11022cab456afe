//! HTTP/1.1 and HTTPS over the machine's own network.

use std::error::Error;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use player::video::{Address, Origin};
use ureq::http::{Response, StatusCode, header};
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig, parse_pem};
use ureq::{Agent, Body, ResponseExt};

use crate::Failure;

pub type Cause = Box<dyn Error + Send + Sync>;

/// An origin that is silent for this long is given up.
const SILENCE: Duration = Duration::from_secs(30);
const LARGEST_MANIFEST: u64 = 50_000_000;

/// Whose certificates are believed.
#[derive(Debug, Clone, Copy)]
pub enum Trust<'a> {
    System,
    /// Those signed by one in this PEM file.
    File(&'a Path),
    Anyone,
}

/// Clones share their connections.
#[derive(Clone)]
pub struct Client(Agent);

impl Client {
    pub fn new(trust: Trust) -> Result<Client, Failure> {
        let roots: Vec<Certificate> = match trust {
            Trust::System => {
                let found = rustls_native_certs::load_native_certs().certs;
                found.iter().map(|it| Certificate::from_der(it).to_owned()).collect()
            }
            Trust::File(path) => certificates_in(path)?,
            Trust::Anyone => Vec::new(),
        };
        #[expect(deprecated, reason = "it is the provider that QUIC has built already")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(RootCerts::new_with_certs(&roots))
            .disable_verification(matches!(trust, Trust::Anyone));
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .user_agent(concat!("LinkLab/", env!("CARGO_PKG_VERSION")))
            .timeout_resolve(Some(SILENCE))
            .timeout_connect(Some(SILENCE))
            .timeout_per_read(Some(SILENCE))
            .max_idle_age(Duration::from_secs(300));
        Ok(Client(config.build().into()))
    }

    /// A response whose body is what `address` names.
    pub fn request(&self, address: &Address) -> Result<Response<Body>, Cause> {
        let send = || match address.range {
            None => self.0.get(&address.url).call(),
            Some((offset, length)) => {
                let last = offset.saturating_add(length).saturating_sub(1);
                self.0
                    .get(&address.url)
                    .header(header::RANGE, format!("bytes={offset}-{last}"))
                    .call()
            }
        };
        // The origin may have closed a kept connection just as it was used again.
        let response = send().or_else(|error| match error {
            ureq::Error::Io(_) => send(),
            other => Err(other),
        });
        let response = response.map_err(|error| match error {
            ureq::Error::StatusCode(status) => format!("the origin answered {status}"),
            _ if error.to_string().contains("certificate") => {
                format!(
                    "{error}; name its authority's certificate with --ca FILE, or add --insecure"
                )
            }
            _ => error.to_string(),
        })?;
        if address.range.is_some() && response.status() != StatusCode::PARTIAL_CONTENT {
            return Err("the origin ignores requests for a range, which this manifest needs".into());
        }
        Ok(response)
    }
}

impl Origin for Client {
    fn get(&self, address: &Address) -> Result<(String, Vec<u8>), Cause> {
        let (response, mut body) = (self.request(address)?, Vec::new());
        let url = response.get_uri().to_string();
        response.into_body().into_reader().take(LARGEST_MANIFEST + 1).read_to_end(&mut body)?;
        if body.len() as u64 > LARGEST_MANIFEST {
            return Err("it is too large for a manifest; name the .mpd or the .m3u8".into());
        }
        Ok((url, body))
    }
}

fn certificates_in(path: &Path) -> Result<Vec<Certificate<'static>>, Failure> {
    let wrong = |why: String| Failure::bad_input(format!("--ca {}: {why}", path.display()));
    let pem = base::text::read_up_to(path, base::DataSize::from_bytes(LARGEST_MANIFEST));
    let pem = pem.map_err(|error| Failure::bad_input(format!("--ca: {error}")))?;
    let certificates = parse_pem(pem.as_bytes()).filter_map(|item| match item {
        Ok(PemItem::Certificate(certificate)) => Some(certificate),
        _ => None,
    });
    Some(certificates.collect::<Vec<_>>()).filter(|found| !found.is_empty()).ok_or_else(|| {
        wrong("it has no certificate; it must be PEM, with BEGIN CERTIFICATE".into())
    })
}
