//! Why the control process may refuse to start.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

/// Why the process did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// A setting or a file is wrong.
    #[error("{0}")]
    Configuration(String),
    /// The system refused something.
    #[error("{0}")]
    System(String),
}

impl StartError {
    pub(crate) fn listen(what: &str, address: SocketAddr, error: &io::Error) -> Self {
        let cure = match error.kind() {
            ErrorKind::AddrInUse => "stop the program that has this port, or choose another",
            ErrorKind::AddrNotAvailable => "give an address of this machine",
            ErrorKind::PermissionDenied => "choose a port above 1023, or grant CAP_NET_BIND_SERVICE",
            _ => "check the address",
        };
        Self::System(format!("cannot listen for {what} on {address}: {error}; {cure}"))
    }

    pub(crate) fn configuration(error: impl ToString) -> Self {
        Self::Configuration(error.to_string())
    }

    pub(crate) fn system(error: impl ToString) -> Self {
        Self::System(error.to_string())
    }
}
