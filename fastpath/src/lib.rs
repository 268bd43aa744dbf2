//! AF_XDP sockets, the workers that serve them, and the sending end of the hand-off.
//!
//! [`FastPath`] attaches the XDP program and starts the workers. A worker moves frames between its sockets
//! and its `gate`, which holds all the logic and touches no socket. A frame never leaves the worker that
//! received it: when another worker decides its fate, only the decision travels. [`Tap`] puts the same gate on a
//! mirror port.

mod appliance;
mod calls;
mod console;
mod doctor;
mod error;
mod exporter;
mod frames;
mod gate;
mod handoff;
mod hardware;
mod heaviest;
mod hep;
mod holders;
mod limit_log;
mod link_marks;
mod metrics;
mod page;
mod queue;
mod ration;
mod saved_calls;
mod saved_senders;
mod settings;
mod side_ring;
mod sizing;
mod state;
mod tally;
mod tap;
mod worker;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use appliance::{FastPath, Health};
pub use console::{Console, HttpRequest, HttpResponse, Summary};
pub use doctor::{Finding, Severity, examine_host, examine_ports, examine_tap};
pub use error::Error;
pub use hardware::Hardware;
pub use hep::Collector;
pub use settings::{CopyMode, HandoffMode, Options, Overload, Polling, Settings, Shedding};
pub use tap::Tap;

/// No holder of our locks can panic, and if one did, forwarding on is still the right thing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
