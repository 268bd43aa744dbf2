//! Whole calls to a real server, from phones that listen, retransmit and answer challenges.
//!
//! A [`Dialler`] makes a scenario's calls over a [`Network`], and tells a [`Watcher`] how each ended. A [`FarEnd`]
//! can answer them behind the server. The phones themselves, in `callers`, have no I/O and no clock.

mod accounts;
mod audio;
mod callers;
mod dialler;
mod dialog;
mod digest;
mod far_end;
mod network;
mod numbers;
mod record;
mod requests;
mod responses;
mod settings;
mod tally;

pub use accounts::Accounts;
pub use bluelight_sip::flow::Transport;
pub use dialler::{Dialler, Dialling, Watcher};
pub use far_end::{Answering, FarEnd, FarEndCounts};
pub use network::{Frames, Network, Sockets, Target, TlsClient};
pub use numbers::Numbers;
pub use record::{CallClass, Outcome, Record};
pub use settings::Settings;
pub use tally::{AudioCounts, CallCounts, CallInterval, CallRun, CallTally, CallsByClass, Failures};
