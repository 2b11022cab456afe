//! Why the kernel engine could not start or go on.

use std::io;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The machine does not let this process make network namespaces.
    #[error("cannot create network namespaces: {cause}. {fix}")]
    Forbidden { cause: String, fix: &'static str },
    #[error("the kernel has no congestion control {name:?}; it has {}", .available.join(", "))]
    UnknownCca { name: String, available: Vec<String> },
    #[error("cannot set {key} to {value:?} in the link's namespaces: {cause}")]
    Sysctl { key: String, value: String, cause: io::Error },
    #[error(
        "cannot create a network device, neither TUN ({tun}) nor veth ({veth}). Load either driver \
         with `sudo modprobe tun` or `sudo modprobe veth`, or give the container /dev/net/tun"
    )]
    NoDevice { tun: Box<Error>, veth: Box<Error> },
    #[error("cannot {action}: {cause}{}", advice(.cause))]
    System { action: &'static str, cause: io::Error },
    #[error(
        "cannot set up MPTCP for a flow with several routes: {cause}. It needs a kernel built with \
         CONFIG_MPTCP, and on older kernels root"
    )]
    NoMptcp { cause: io::Error },
}

/// Names the step that a system call belonged to.
pub(super) trait Context<T> {
    fn doing(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn doing(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|cause| Error::System { action, cause: cause.into() })
    }
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.raw_os_error() {
        Some(libc::EMFILE) => ". Run fewer cells at once, or raise the limit with `ulimit -n`",
        Some(libc::EAGAIN) => ". Run fewer cells at once, or raise the limit with `ulimit -u`",
        Some(libc::ENOSPC) => {
            ". Run fewer cells at once, or raise the sysctl user.max_net_namespaces"
        }
        _ => "",
    }
}
