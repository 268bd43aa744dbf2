//! The control process: start-up, reload, sockets, DNS and HTTP around the relay.
//!
//! [`load`] reads all that the [`Options`] name, and [`Router::route`] decides every route. The `check` and `route`
//! commands call those two, and [`Process`] serves with them. One thread runs the relay and never blocks. Routing,
//! streams, HTTP and storage each run elsewhere, so none can delay the others.

mod centres;
mod country;
mod credentials;
mod error;
mod fair_share;
pub mod http;
mod load;
mod location_servers;
mod metrics;
mod net;
mod options;
mod process;
mod relay_handle;
mod reload;
mod reporter;
mod review;
mod router;
mod routing_service;
mod sample;
pub mod status;
mod throttle;
mod tls;

// Version 0.1.0 had these crates as modules.
pub use bluelight_relay::{self as relay, profile};
pub use bluelight_sip::{self as sip, flow, transaction};
pub use {bluelight_japan as japan, bluelight_records as records};

pub use centres::{Centre, Watching};
pub use country::is_subscriber_table;
pub use error::StartError;
pub use load::{load, load_router};
pub use options::{Options, PeerOptions};
pub use process::Process;
pub use review::Review;
pub use router::{Explanation, Router, Routing};
pub use sample::Sample;
pub use tls::{ClientCertificate, ClientTrust, TlsFiles};
