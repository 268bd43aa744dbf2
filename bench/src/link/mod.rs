//! Whole Ethernet frames into and out of an interface.
//!
//! Everything here works on the network namespace of the thread that opens it.

mod interface;
mod mac;
mod packet_socket;
mod ring;
mod sender;
mod tap;
mod xsk;

pub use interface::{Counters, Interface};
pub use mac::Mac;
pub use ring::Ring;
pub use sender::{Driver, Sender};
pub use tap::Tap;
pub(crate) use xsk::{XskPort, umem};
