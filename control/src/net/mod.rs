//! The relay's connection to the world: sockets, the hand-off, DNS, and the thread that runs it.

mod dns;
mod errands;
mod handoff;
mod listeners;
mod proxy_protocol;
mod streams;
mod switchboard;
mod tls;
mod udp;

pub(crate) use dns::Resolver;
pub(crate) use errands::{RelayHandle, errand_queue};
pub(crate) use handoff::HandOff;
pub(crate) use listeners::Listeners;
pub(crate) use streams::Streams;
pub(crate) use switchboard::Switchboard;
pub use tls::TlsFiles;
