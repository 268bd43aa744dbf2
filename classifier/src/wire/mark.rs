//! Sets the DSCP (RFC 2474). The ECN bits stay, and no other byte changes but checksums.

use std::fmt;

use serde::Deserialize;

use super::{IpLayer, LinkType, Packet, be16, checksum, ipv4, protocol, tunnel, udp};
use crate::limits;

/// A differentiated services code point, 0 to 63.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(try_from = "i64")]
pub struct Dscp(u8);

impl Dscp {
    /// Class selector 5, for signalling (RFC 4594).
    pub const CS5: Self = Self(40);
    /// Expedited forwarding, for media.
    pub const EF: Self = Self(46);

    /// The code point.
    pub fn value(self) -> u8 {
        self.0
    }

    /// The code point of the IP header at the start of `ip`.
    pub fn of(ip: &[u8]) -> Option<Self> {
        let word = be16(ip, 0)?;
        Some(Self((word >> shift(word)) as u8 & 0x3f))
    }
}

impl TryFrom<i64> for Dscp {
    type Error = String;

    fn try_from(value: i64) -> Result<Self, String> {
        let dscp = u8::try_from(value).ok().filter(|&value| value < 64).map(Self);
        dscp.ok_or_else(|| format!("{value} is not a DSCP: write 0 to 63, such as 40 for CS5 or 46 for EF"))
    }
}

impl fmt::Display for Dscp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where the code point lies in the first word of an IP header.
fn shift(first_word: u16) -> u32 {
    if first_word >> 12 == 4 { 2 } else { 6 }
}

/// Writes one code point into frames.
#[derive(Clone, Copy, Debug)]
pub struct Marker(pub Dscp);

impl Marker {
    /// Marks every IP header of a frame: the network reads the outer one, and the far end of a tunnel the
    /// inner. A frame without IP stays as it is.
    pub fn mark(self, link: LinkType, frame: &mut [u8]) {
        let mut layers = [None; limits::TUNNEL_DEPTH + 1];
        if let Some(packet) = Packet::parse(link, frame) {
            layers.iter_mut().zip(packet.layers()).for_each(|(place, layer)| *place = Some(*layer));
        }
        // The nearest checksum over the header being marked. Mending it keeps any outer one right too.
        let mut covering = None;
        for layer in layers.into_iter().flatten() {
            self.mark_header(frame, layer.header as usize, covering);
            if layer.authenticated {
                break;
            }
            covering = tunnel_checksum(frame, layer).or(covering);
        }
    }

    pub(super) fn mark_header(self, frame: &mut [u8], at: usize, covering: Option<usize>) -> Option<()> {
        let old = be16(frame, at)?;
        let new = old & !(0x3f << shift(old)) | u16::from(self.0.0) << shift(old);
        put(frame, at, new)?;
        if old >> 12 == 4 {
            // The header's own checksum makes up for the change, also in any sum over it.
            let at = at + ipv4::CHECKSUM;
            put(frame, at, checksum::updated(be16(frame, at)?, old, new))
        } else {
            let at = covering?;
            put(frame, at, udp::never_zero(checksum::updated(be16(frame, at)?, old, new)))
        }
    }
}

fn tunnel_checksum(frame: &[u8], layer: IpLayer) -> Option<usize> {
    let at = layer.payload as usize;
    match layer.protocol {
        protocol::UDP => (be16(frame, at + udp::CHECKSUM)? != 0).then_some(at + udp::CHECKSUM),
        protocol::GRE => Some(at + tunnel::gre_checksum(frame.get(at..)?)?),
        _ => None,
    }
}

fn put(frame: &mut [u8], at: usize, word: u16) -> Option<()> {
    *frame.get_mut(at..)?.first_chunk_mut()? = word.to_be_bytes();
    Some(())
}
