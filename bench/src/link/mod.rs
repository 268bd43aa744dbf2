//! Whole Ethernet frames into and out of an interface.

mod packet_socket;
mod tap;

pub use tap::Tap;
