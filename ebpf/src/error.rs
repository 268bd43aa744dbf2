//! What can go wrong between us and the kernel, and what to do about it.

use std::io;

use crate::MAX_QUEUES;

/// Each message names the cause and the cure.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("there is no interface {name:?} in this network namespace; there are: {}", .present.join(", "))]
    NoSuchPort { name: String, present: Vec<String> },

    #[error("--access and --core are both {0}: name two ports, or use --one-port")]
    SamePort(String),

    #[error("{0} is not an Ethernet interface: name one that is")]
    NotEthernet(String),

    #[error("{0} has more than {MAX_QUEUES} queues: run `ethtool -L {0} combined {MAX_QUEUES}`")]
    TooManyQueues(String),

    #[error(
        "permission denied to {0}: run as root (sudo), or with the capabilities CAP_BPF, CAP_PERFMON, \
         CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK"
    )]
    Privilege(&'static str),

    #[error("the kernel refused the XDP program, which needs Linux 6.1 or later with XDP sockets: {0}")]
    Load(String),

    #[error(
        "{port} already has the XDP program {program:?}, which is not ours: remove it with `ip link set dev {port} xdp off`"
    )]
    ForeignProgram { port: String, program: String },

    #[error("cannot attach {mode} XDP to {port}: {reason}; `bluelight doctor` may say why")]
    Attach { port: String, mode: &'static str, reason: io::Error },

    #[error("cannot update the BPF map `{map}`: {reason}")]
    Map { map: &'static str, reason: String },

    #[error("cannot {action}: {reason}")]
    System { action: &'static str, reason: io::Error },
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Refusal(String);

impl Error {
    /// The error of a call made in order to `action`.
    pub fn system(action: &'static str) -> impl Fn(io::Error) -> Self {
        move |reason| match reason.kind() {
            io::ErrorKind::PermissionDenied => Self::Privilege(action),
            _ => Self::System { action, reason },
        }
    }

    /// A set-up that would harm traffic. `why` gives the cause and the cure.
    pub fn refusal(action: &'static str, why: String) -> Self {
        Self::System { action, reason: io::Error::new(io::ErrorKind::InvalidInput, Refusal(why)) }
    }

    /// Whether this is a [`refusal`](Self::refusal), which trying again won't change.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::System { reason, .. } if reason.get_ref().is_some_and(|why| why.is::<Refusal>()))
    }

    pub(crate) fn tracing<E: std::error::Error>(error: E) -> Self {
        let reason = chain(&error).lines().next().unwrap_or_default().to_owned();
        Self::System { action: "count failed redirects", reason: io::Error::other(reason) }
    }

    pub(crate) fn map<E: std::error::Error>(map: &'static str) -> impl Fn(E) -> Self {
        move |error| Self::Map { map, reason: chain(&error) }
    }

    pub(crate) fn load(error: &(dyn std::error::Error + 'static)) -> Self {
        let mut causes = std::iter::successors(Some(error), |error| error.source());
        // The verifier refuses with EACCES; a lack of privilege is EPERM.
        if causes.any(|cause| cause.downcast_ref().and_then(io::Error::raw_os_error) == Some(libc::EPERM)) {
            return Self::Privilege("load the XDP program");
        }
        let text = chain(error);
        let lines: Vec<&str> = text.lines().collect();
        Self::Load(lines[lines.len().saturating_sub(12)..].join("\n"))
    }
}

fn chain(error: &dyn std::error::Error) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
