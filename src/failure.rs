//! How a command ends when it can't do its job.

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use bluelight_ebpf::Error;

/// What every command returns.
pub type Outcome<T = ()> = Result<T, Failure>;

/// Why a command ended, which decides the exit status. `?` on any error gives `Failed`.
#[derive(Debug)]
pub enum Failure {
    /// The work could not be done: exit status 1.
    Failed(anyhow::Error),
    /// The command line or the configuration is wrong: exit status 2.
    Usage(anyhow::Error),
}

impl Failure {
    /// A fault in the command line or the configuration.
    pub fn usage(error: impl Into<anyhow::Error>) -> Self {
        Self::Usage(error.into())
    }

    /// Ports that can't be right are a fault in the configuration.
    pub fn of_ports(error: Error) -> Self {
        match error {
            Error::NoSuchPort { .. } | Error::SamePort(_) | Error::NotEthernet(_) => Self::usage(error),
            _ if error.is_refusal() => Self::usage(error),
            _ => error.into(),
        }
    }

    /// Prints the message and gives the exit status.
    pub fn report(self) -> ExitCode {
        let (error, status) = match self {
            Self::Failed(error) => (error, 1),
            Self::Usage(error) => (error, 2),
        };
        // The reader of our output has seen enough, as in `bluelight classify ... | head`.
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        let _ = writeln!(io::stderr(), "bluelight: {error:#}");
        ExitCode::from(status)
    }
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}
