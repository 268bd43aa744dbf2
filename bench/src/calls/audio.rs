//! Audio that shows whether it has been to the far end and back: each packet ends with its call's name.

use std::net::SocketAddr;

use super::requests::CallId;
use crate::traffic::silence;

/// The audio of one call.
#[derive(Clone, Copy, Debug)]
pub struct Audio {
    /// Where the far end wants it; nowhere if it has declined the stream.
    pub to: Option<SocketAddr>,
    pub sent: u32,
    pub returned: u32,
}

impl Audio {
    pub fn next_packet(&mut self, call: CallId) -> Vec<u8> {
        let (mut packet, name) = (silence(call.run ^ call.serial, self.sent), call.to_bits().to_be_bytes());
        let start = packet.len() - name.len();
        packet[start..].copy_from_slice(&name);
        self.sent += 1;
        packet
    }
}

/// Whether a datagram is RTP, and not RTCP (RFC 5761 section 4) or something else.
pub fn is_rtp(datagram: &[u8]) -> bool {
    matches!(datagram, [0x80..0xc0, 0..192 | 224.., ..]) && datagram.len() > 12
}

/// The call that sent a packet. A relay may rewrite the header, but only a transcoder changes the samples.
pub fn sender_of(packet: &[u8]) -> Option<CallId> {
    packet.last_chunk().filter(|_| is_rtp(packet)).map(|name| CallId::from_bits(u128::from_be_bytes(*name)))
}
