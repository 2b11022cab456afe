//! The paths and forms of version 0.1, over [`crate::http`] and the `transport` crate.

pub use crate::chunk_sim::ChunkSession as Session;

/// How a flow is carried. These now live in the `transport` crate.
pub mod transport {
    pub use ::transport::{Cca, Protocol, TransportSettings, TransportStats};
}

/// Flows over HTTP. See [`crate::http`] and the `transport` crate for today's forms.
pub mod net {
    use std::convert::Infallible;
    use std::io;
    use std::net::SocketAddr;
    use std::path::{Path, PathBuf};
    use std::time::Duration;

    use base::Seed;
    use base::spec::UnknownName;
    use emulator::host::{Ends, FlowId, Stop, TcpError};
    pub use transport::folder::{FolderSettings, Served};
    pub use transport::{BulkLog, BulkSecond, BulkSettings};
    use transport::{Protocol, TransportSettings, folder};

    use crate::agent::{Agent, AgentError};
    use crate::http::{self, StreamError};
    pub use crate::http::{Live, LiveVideo};
    use crate::playback::{ChunkRecord, Playback};

    type Cause = Box<dyn std::error::Error + Send + Sync>;

    /// A [`transport::Flow`] with one path.
    #[derive(Clone, Copy)]
    pub struct Flow<'a> {
        pub ends: &'a Ends,
        pub id: FlowId,
        pub transport: &'a TransportSettings,
        pub seed: Seed,
        pub stop: &'a Stop,
    }

    /// A [`StreamError`], flattened.
    #[derive(Debug, thiserror::Error)]
    #[non_exhaustive]
    pub enum NetError {
        #[error("{}", TcpError::MissingCca { name: name.clone(), available: available.clone() })]
        MissingCca { name: String, available: Vec<String> },
        #[error("the kernel refused the congestion control {name:?}: {cause}")]
        CcaRefused { name: String, cause: io::Error },
        #[error("QUIC: {0}")]
        QuicCca(UnknownName),
        #[error("{}", TcpError::Unsupported)]
        NoTcp,
        #[error("cannot set up {protocol}: {cause}")]
        Setup { protocol: Protocol, cause: Cause },
        #[error("the download of {path} over {protocol} failed: {cause}")]
        Download { path: String, protocol: Protocol, cause: Cause },
        #[error(transparent)]
        Agent(#[from] AgentError),
    }

    /// See [`folder::Origin`].
    pub struct FolderOrigin(folder::Origin);

    /// See [`folder::Error`].
    #[derive(Debug, thiserror::Error)]
    pub enum ServeError {
        #[error("cannot serve {}: {cause}; name a folder that you can read", path.display())]
        Folder { path: PathBuf, cause: io::Error },
        #[error(transparent)]
        Cca(NetError),
        #[error("cannot listen on {address}: {cause}; choose another address or port")]
        Listen { address: SocketAddr, cause: io::Error },
    }

    /// See [`transport::check`].
    pub fn check(transport: &TransportSettings) -> Result<(), NetError> {
        transport::check(transport).map_err(flatten)
    }

    /// See [`transport::bulk`].
    pub async fn bulk(
        flow: Flow<'_>,
        settings: &BulkSettings,
        mut observer: impl FnMut(&Live),
    ) -> Result<BulkLog, NetError> {
        transport::bulk(flow.into(), settings, |it| observer(&it.into())).await.map_err(flatten)
    }

    /// See [`transport::replay`].
    pub async fn replay(
        flow: Flow<'_>,
        records: &[ChunkRecord],
    ) -> Result<Vec<Duration>, NetError> {
        let requests: Vec<_> = records.iter().map(|record| (record.start, record.size)).collect();
        transport::replay(flow.into(), requests).await.map_err(flatten)
    }

    /// See [`http::stream`].
    pub async fn stream(
        flow: Flow<'_>,
        playback: &mut Playback,
        agent: &mut (impl Agent + ?Sized),
        observer: impl FnMut(&Live),
    ) -> Result<Vec<ChunkRecord>, NetError> {
        http::stream(flow.into(), playback, agent, observer).await.map_err(|error| match error {
            StreamError::Transport(error) => flatten(error),
            StreamError::Agent(error) => error.into(),
        })
    }

    impl<'a> From<Flow<'a>> for transport::Flow<'a> {
        fn from(flow: Flow<'a>) -> Self {
            transport::Flow::new(flow.ends, flow.id, flow.seed, flow.stop).over(flow.transport)
        }
    }

    impl FolderOrigin {
        pub fn bind(folder: &Path, settings: &FolderSettings) -> Result<FolderOrigin, ServeError> {
            folder::Origin::bind(folder, settings).map(FolderOrigin).map_err(|error| match error {
                folder::Error::Folder { path, cause } => ServeError::Folder { path, cause },
                folder::Error::Cca(error) => ServeError::Cca(flatten(error.into())),
                folder::Error::Listen { address, cause } => ServeError::Listen { address, cause },
                other => {
                    ServeError::Listen { address: settings.address, cause: io::Error::other(other) }
                }
            })
        }

        pub fn address(&self) -> SocketAddr {
            self.0.address()
        }

        pub fn cca(&self) -> &str {
            self.0.cca()
        }

        pub fn run(self, log: impl Fn(Served) + Send + Sync + 'static) -> io::Result<Infallible> {
            self.0.run(|_| {}, log)
        }
    }

    fn flatten(error: transport::Error) -> NetError {
        use transport::Error::{Download, Quic, QuicCca, Tcp};
        match error {
            Tcp(TcpError::Unsupported) => NetError::NoTcp,
            Tcp(TcpError::MissingCca { name, available }) => {
                NetError::MissingCca { name, available }
            }
            Tcp(TcpError::CcaRefused { name, cause }) => NetError::CcaRefused { name, cause },
            Tcp(TcpError::Io(io)) => NetError::Setup { protocol: Protocol::Tcp, cause: io.into() },
            QuicCca(unknown) => NetError::QuicCca(unknown),
            Quic(cause) => NetError::Setup { protocol: Protocol::Quic, cause },
            Download { path, protocol, cause } => NetError::Download { path, protocol, cause },
            other => NetError::Setup { protocol: Protocol::Tcp, cause: other.into() },
        }
    }
}
