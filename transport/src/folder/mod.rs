//! An HTTP/1.1 origin for a folder of DASH or HLS files.

mod files;
mod range;

use std::convert::Infallible;
use std::future::ready;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use base::DataSize;
use emulator::host::TcpError;
use emulator::socket::{cca_of, set_cca};
use http::Request;
use http::header::{HeaderName, HeaderValue};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use socket2::{Domain, SockRef, Socket, Type};

use crate::Cca;

/// Each of these set to `*` lets a page from anywhere read and time the responses.
const CROSS_ORIGIN_HEADERS: [&str; 4] = [
    "access-control-allow-origin",
    "access-control-allow-headers",
    "access-control-expose-headers",
    "timing-allow-origin",
];
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Clone)]
pub struct FolderSettings {
    pub address: SocketAddr,
    /// `None` leaves it to the route or the system.
    pub cca: Option<Cca>,
    /// Lets pages from other origins read the files.
    pub cors: bool,
}

/// An origin that is listening.
pub struct Origin {
    root: PathBuf,
    listener: std::net::TcpListener,
    address: SocketAddr,
    cca: String,
    cca_was_chosen: bool,
    cors: bool,
}

/// A request that is being answered.
#[derive(Debug, Clone, Copy)]
pub struct Served<'a> {
    pub method: &'a str,
    pub path: &'a str,
    pub status: u16,
    pub size: DataSize,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot serve {}: {cause}; name a folder that you can read", path.display())]
    Folder { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Cca(TcpError),
    #[error("cannot listen on {address}: {cause}; choose another address or port")]
    Listen { address: SocketAddr, cause: io::Error },
}

impl Origin {
    pub fn bind(folder: &Path, settings: &FolderSettings) -> Result<Origin, Error> {
        let root = folder.read_dir().and_then(|_| folder.canonicalize());
        let root = root.map_err(|cause| Error::Folder { path: folder.to_owned(), cause })?;
        let address = settings.address;
        let failed = |cause| Error::Listen { address, cause };
        let socket =
            Socket::new(Domain::for_address(address), Type::STREAM, None).map_err(failed)?;
        if let Some(cca) = &settings.cca {
            set_cca(&socket, cca.name()).map_err(Error::Cca)?;
        }
        let listen = || {
            socket.set_reuse_address(true)?;
            socket.set_tcp_nodelay(true)?;
            socket.set_nonblocking(true)?;
            socket.bind(&address.into())?;
            socket.listen(1024)?;
            let cca = cca_of(&socket)?;
            let listener = std::net::TcpListener::from(socket);
            let address = listener.local_addr()?;
            let cca_was_chosen = settings.cca.is_some();
            Ok(Origin { root, listener, address, cca, cca_was_chosen, cors: settings.cors })
        };
        listen().map_err(failed)
    }

    /// With the port that was chosen, if port 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The listening socket's congestion control, as the kernel reports it. Unless it was chosen,
    /// a connection may get another from its route.
    pub fn cca(&self) -> &str {
        &self.cca
    }

    /// Serves for ever on this thread, or until a connection cannot have the chosen congestion
    /// control. `accepted` is told the one that each connection sends with.
    pub fn run(
        self,
        mut accepted: impl FnMut(&str),
        log: impl Fn(Served) + Send + Sync + 'static,
    ) -> io::Result<Infallible> {
        let Origin { root, listener, cca, cca_was_chosen, cors, .. } = self;
        let respond = Arc::new(move |request: Request<_>| {
            let mut response = files::respond(&root, &request);
            for name in CROSS_ORIGIN_HEADERS.into_iter().filter(|_| cors) {
                let name = HeaderName::from_static(name);
                response.headers_mut().insert(name, HeaderValue::from_static("*"));
            }
            log(Served {
                method: request.method().as_str(),
                path: request.uri().path(),
                status: response.status().as_u16(),
                size: response.body().size(),
            });
            ready(Ok::<_, Infallible>(response))
        });
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let listener = tokio::net::TcpListener::from_std(listener)?;
            loop {
                // Running out of descriptors passes when other clients leave.
                let Ok((stream, _)) = listener.accept().await else {
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                // A route's congestion control takes the place of the listener's.
                if cca_was_chosen {
                    set_cca(&SockRef::from(&stream), &cca).map_err(io::Error::other)?;
                }
                accepted(&cca_of(&SockRef::from(&stream))?);
                let respond = respond.clone();
                let service = service_fn(move |request| respond(request));
                let mut server = hyper::server::conn::http1::Builder::new();
                tokio::spawn(
                    server.half_close(true).serve_connection(TokioIo::new(stream), service),
                );
            }
        })
    }
}
