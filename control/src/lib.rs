//! The control process: SIP relay, records and HTTP.
//!
//! [`relay`] is the proxy, without I/O or a clock, built on [`sip`] and [`transaction`]. One thread runs it and
//! never blocks (`net`). Locating and routing, streams, HTTP and storage each run elsewhere, so none can delay
//! the others. [`Process`] starts them all.

mod centres;
pub mod http;
pub mod japan;
mod ledger;
mod metrics;
mod net;
mod planner;
mod process;
pub mod profile;
pub mod records;
pub mod relay;
mod throttle;
mod turns;

pub use bluelight_sip::{self as sip, flow, transaction};
pub use centres::Watching;
pub use net::TlsFiles;
pub use process::{Centre, Options, PeerOptions, Process, StartError};
