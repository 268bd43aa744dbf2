//! The link header for answering a frame.

use super::LinkMark;
use super::link::{IPV4, IPV6, PPPOE, after_tags};

/// How to reach a caller from the fast path: the link-layer header of a frame to it.
///
/// The control process treats it as opaque. It stays valid across restarts of either process.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct ReturnPath {
    bytes: [u8; Self::CAPACITY],
    length: u8,
}

impl ReturnPath {
    /// Room for Ethernet, three VLAN tags and PPPoE.
    pub const CAPACITY: usize = 34;

    /// The path of a message that was only observed.
    pub const NONE: Self = Self { bytes: [0; Self::CAPACITY], length: 0 };

    /// A path from its bytes, or `None` if there are too many.
    pub fn new(header: &[u8]) -> Option<Self> {
        let mut path = Self::NONE;
        path.bytes.get_mut(..header.len())?.copy_from_slice(header);
        path.length = header.len() as u8;
        Some(path)
    }

    /// The same path, with the priority of its VLAN tags set.
    #[must_use]
    pub fn marked(mut self, mark: LinkMark) -> Self {
        mark.mark(&mut self.bytes[..usize::from(self.length)]);
        self
    }

    /// The bytes, to be stored and given back.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.length)]
    }
}

/// The header for answering the Ethernet frame that began with `header`, which is all that came before IP.
///
/// MPLS has none, because labels differ in each direction.
pub fn return_path(header: &[u8]) -> Option<ReturnPath> {
    let (ether_type, _) = after_tags(header)?;
    let mut reply = [0; ReturnPath::CAPACITY];
    let reply = reply.get_mut(..header.len()).filter(|_| matches!(ether_type, IPV4 | IPV6 | PPPOE))?;
    reply.copy_from_slice(header);
    reply[..12].rotate_left(6);
    ReturnPath::new(reply)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_swaps_addresses_and_keeps_tags() {
        let header = [&[1; 6][..], &[2; 6], &[0x81, 0x00, 0x00, 0x07, 0x08, 0x00]].concat();
        let reply = [&[2; 6][..], &[1; 6], &header[12..]].concat();
        assert_eq!(return_path(&header).unwrap().as_bytes(), reply);
        assert_eq!(return_path(&[&header[..12], &[0x88, 0x47, 0, 0, 1, 64]].concat()), None);
        assert_eq!(return_path(&[]), None);
    }
}
