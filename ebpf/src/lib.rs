//! The XDP program, its loader and its typed maps, and what the kernel knows about a port.
//!
//! Needs Linux 6.1 or later. A [`Program`] is attached through netlink, not through a BPF link, so it
//! belongs to the port: it outlives the process, is replaced atomically, and
//! vanishes with the port's namespace.

mod attach;
mod card;
mod changes;
mod counters;
mod error;
mod layout;
mod link_marks;
mod maps;
mod mode;
mod netlink;
mod packet_socket;
mod port;
mod ports;
mod program;
mod redirects;
mod samples;
mod settings;
mod shared;
mod shedding;
pub mod socket_option;
#[cfg(test)]
mod spread_tests;
mod tenancy;
mod watches;

pub use attach::{Attachment, detach};
pub use card::{Card, PortDrops};
pub use changes::{Change, VLAN_TAG};
pub use counters::{KernelCounters, Loss, Outcome};
pub use error::Error;
pub use layout::{MAX_QUEUES, Ring};
pub use link_marks::LinkMarks;
pub use maps::Pins;
pub use mode::XdpMode;
pub use netlink::{Link, Netlink};
pub use packet_socket::PacketSocket;
pub use port::{Port, XdpSupport};
pub use ports::Ports;
pub use program::{Program, TestRun};
pub use redirects::{RedirectFailure, RedirectFailures};
pub use samples::Samples;
pub use settings::{Marks, Peer, Policy};
pub use shared::{LinkCredit, Shared, now};
