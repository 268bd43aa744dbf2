//! Wire formats, from the link layer to UDP and TCP.
//!
//! Each header has a borrowed view that is checked once, when it is made; its accessors can't panic.
//! [`Packet`] walks them through tags and tunnels. No offset arithmetic happens outside this module.

mod build;
pub mod checksum;
mod esp;
pub(crate) mod hep;
mod ipv4;
mod ipv6;
mod link;
mod link_mark;
mod mark;
mod packet;
pub(crate) mod return_path;
pub(crate) mod sctp;
mod tcp;
mod tunnel;
pub(crate) mod tzsp;
mod udp;
pub(crate) mod websocket;

pub use build::{Datagram, ethernet_header};
pub use esp::Esp;
pub use hep::Hep;
pub use link::LinkType;
pub use link_mark::{LinkMark, LinkPriority};
pub use mark::{Dscp, Marker};
pub use packet::{Content, Fragment, IpLayer, Packet};
pub use return_path::return_path;
pub use tcp::Tcp;
pub use udp::Udp;

/// IP protocol numbers.
#[allow(missing_docs, reason = "IANA's names")]
pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const IPV4: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const IPV6: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const ESP: u8 = 50;
    pub const AH: u8 = 51;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const SCTP: u8 = 132;
}

/// The `N` bytes at `at` in a header whose length is known.
#[inline(always)]
fn field<const N: usize, const LENGTH: usize>(header: &[u8; LENGTH], at: usize) -> [u8; N] {
    std::array::from_fn(|index| header[at + index])
}

#[inline(always)]
fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().copied().map(u16::from_be_bytes)
}
