//! What the fast path is told: once at the start, and again at each reload.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bluelight_classifier::Rules;
use bluelight_classifier::admission::{LimitRange, Suspicion};
use bluelight_ebpf::{Policy, XdpMode};
use rustix::net::SocketAddrUnix;

use crate::Error;

/// What can change while the fast path runs.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// What counts as an emergency.
    pub rules: Arc<Rules>,
    /// Limits, marks and peers.
    pub policy: Policy,
    /// What becomes of an ordinary request that there is no room for.
    pub shedding: Shedding,
    /// What the control process gets.
    pub handoff: HandoffMode,
}

/// How the limit is found and shared. Like the [`Settings`], it can change while the fast path runs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Overload {
    /// With this, the policy's limit says only that there is one.
    pub auto_limit: Option<LimitRange>,
    /// Which emergency calls are doubtful.
    pub suspicion: Suspicion,
}

/// What becomes of an ordinary request that there is no room for.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Shedding {
    /// Nothing is said, and the caller retransmits.
    #[default]
    Drop,
    /// The caller gets a 503.
    Reject {
        /// The least Retry-After, in seconds.
        retry_after: u32,
    },
}

/// What the control process gets.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum HandoffMode {
    /// Emergency calls, to route.
    #[default]
    Divert,
    /// Copies only.
    Observe,
}

/// What is fixed when the fast path starts. `None` means that it chooses.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Options {
    /// The port towards the callers.
    pub access: String,
    /// The port towards the servers; `None` for one-port mode.
    pub core: Option<String>,
    /// Where the XDP program runs.
    pub xdp: Option<XdpMode>,
    /// How frames get into our memory. `None` is copy mode, which keeps every guarantee.
    pub copy: Option<CopyMode>,
    /// How workers wait for frames.
    pub polling: Polling,
    /// The processors to pin workers to, in order; empty to choose.
    pub cpus: Vec<usize>,
    /// The control process's socket, if there is one.
    pub control: Option<PathBuf>,
    /// Where to keep the calls in progress over a restart, if anywhere.
    pub state: Option<PathBuf>,
    /// Where to serve `/metrics` and `/healthz`, if anywhere.
    pub metrics: Option<SocketAddr>,
}

impl Options {
    /// The control process's socket, if there is one and its path is short enough.
    pub fn control_address(&self) -> Result<Option<SocketAddrUnix>, Error> {
        let address = |path: &PathBuf| SocketAddrUnix::new(path).map_err(|_| Error::SocketPath(path.clone()));
        self.control.as_ref().map(address).transpose()
    }
}

/// How frames get into our memory.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum CopyMode {
    /// The NIC writes them there.
    ZeroCopy,
    /// The kernel copies them.
    Copy,
}

impl CopyMode {
    /// The name used in logs and configuration.
    pub const fn name(self) -> &'static str {
        match self {
            Self::ZeroCopy => "zero-copy",
            Self::Copy => "copy",
        }
    }
}

/// How workers wait for frames.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Polling {
    /// Busy while frames come thick and fast, else asleep.
    #[default]
    Adaptive,
    /// Never asleep: the least delay, at the price of a whole processor for each worker.
    Busy,
    /// Asleep whenever the rings are empty.
    Sleep,
}

impl Polling {
    /// The name used in logs and configuration.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::Busy => "busy",
            Self::Sleep => "sleep",
        }
    }
}
