//! The relay's connection to the world: sockets, the hand-off and DNS.

mod dns;
mod handoff;
mod listeners;
mod proxy_protocol;
mod socket;
mod streams;
mod udp;

pub(crate) use dns::Resolver;
pub(crate) use handoff::HandOff;
pub(crate) use listeners::Listeners;
pub(crate) use streams::Streams;
pub(crate) use udp::Datagrams;
