//! Why the fast path can't start.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

/// Each message names the cause and the cure.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error(transparent)]
    Kernel(#[from] bluelight_ebpf::Error),

    #[error("cannot lock {megabytes} MB for frames ({reason}): grant CAP_IPC_LOCK or raise `ulimit -l`")]
    Memory { megabytes: usize, reason: io::Error },

    #[error(
        "queue {queue} of {port} is held by another AF_XDP socket: if that is a frozen `bluelight run`, \
         kill it and start again. The wire is forwarding meanwhile, without priority"
    )]
    QueueBusy { port: String, queue: u32 },

    #[error("cannot bind queue {queue} of {port} in {mode} mode: {reason}; `bluelight doctor` may say why")]
    Bind { port: String, queue: u32, mode: &'static str, reason: io::Error },

    #[error("cannot serve metrics on {address}: {reason}")]
    Metrics { address: SocketAddr, reason: io::Error },

    #[error("cannot use {} for state: {reason}", .folder.display())]
    State { folder: PathBuf, reason: io::Error },

    #[error("{} is too long for the path of a Unix socket: use at most 107 bytes", .0.display())]
    SocketPath(PathBuf),

    #[error("this process may not run on CPU {0}: choose from those that `taskset -pc $$` lists")]
    Cpu(usize),

    #[error("a worker has ended unexpectedly; the wire is forwarding without priority")]
    WorkerEnded,
}

/// The system's error behind one of xsk-rs's.
pub(crate) fn os_error(error: &(dyn std::error::Error + 'static)) -> io::Error {
    let number = error.source().and_then(|source| source.downcast_ref()).and_then(io::Error::raw_os_error);
    number.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}
