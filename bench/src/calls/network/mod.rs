//! What carries whole calls: the kernel's sockets, or frames that we make ourselves.

mod connection;
mod frames;
mod neighbours;
mod port;
mod sockets;
mod target;
mod tls;

use std::net::SocketAddr;
use std::time::Instant;

use bluelight_sip::flow::Flow;
use bytes::Bytes;
pub use frames::Frames;
pub use sockets::Sockets;
pub use target::{Target, is_domain};
pub use tls::TlsClient;

use crate::traffic::Call;

/// What is read from one source before the others, and the timers, get their turn.
const READS_AT_ONCE: usize = 256;

/// Something that came in.
#[derive(Debug)]
pub enum Heard {
    /// What may be a SIP message, and the way back to its sender.
    Message(Flow, Bytes),
    /// A datagram at an audio port.
    Audio { from: SocketAddr, to: SocketAddr, packet: Vec<u8> },
    /// A datagram was not delivered, for this reason.
    Unreachable(String),
    /// A connection has ended, for this reason.
    Disconnected(String),
}

/// A way to the target. A message that can't be delivered is lost, as on any network: an error means that the
/// tester itself can't go on.
pub trait Network: Send {
    /// The target, for messages.
    fn target(&self) -> String;

    /// Whether all callers have the same address.
    fn is_one_host(&self) -> bool;

    /// The flow for a new call's requests, and where its caller listens for audio.
    fn ends(&mut self, call: &Call) -> (Flow, SocketAddr);

    /// Sends a SIP message, by the next [`flush`](Self::flush) at the latest.
    fn send(&mut self, flow: &Flow, message: &[u8]) -> anyhow::Result<()>;

    /// Sends an audio packet likewise.
    fn send_audio(&mut self, from: SocketAddr, to: SocketAddr, packet: &[u8]) -> anyhow::Result<()>;

    /// Sends all that waits.
    fn flush(&mut self) -> anyhow::Result<()>;

    /// Adds what has come in to `heard`. If nothing has, it waits for something, but not past `until`.
    fn receive(&mut self, until: Instant, heard: &mut Vec<Heard>) -> anyhow::Result<()>;

    /// What the tester itself has had no room for so far, coming or going.
    fn drops(&mut self) -> anyhow::Result<u64>;
}
