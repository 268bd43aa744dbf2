//! Recorded frames as an Ethernet can carry them.

use bluelight_classifier::wire::{Content, LinkType, Packet, protocol};

use super::layers::{IPV4_HEADER, IPV6_HEADER, Layer, edit, layers, put_word, word};
use crate::traffic::Framing;

const ETHERNET_HEADER: usize = 14;
const FRAGMENT_HEADER: usize = 8;
const MORE_FRAGMENTS: u16 = 0x2000;

/// The frame with an Ethernet header in place of its own link header.
pub fn to_ethernet(link: LinkType, frame: &[u8], framing: Framing) -> Option<Vec<u8>> {
    let by_version = |ip: &[u8]| Some(if ip.first()? >> 4 == 6 { [0x86, 0xdd] } else { [0x08, 0x00] });
    let (ether_type, payload) = match link {
        LinkType::Ethernet => return Some(frame.to_vec()),
        LinkType::LinuxCooked => (*frame.get(14..)?.first_chunk()?, &frame[16..]),
        LinkType::LinuxCooked2 => (*frame.first_chunk()?, frame.get(20..)?),
        LinkType::RawIp => (by_version(frame)?, frame),
        LinkType::Loopback => (by_version(frame.get(4..)?)?, &frame[4..]),
    };
    Some([&framing.destination.0[..], &framing.source.0, &ether_type, payload].concat())
}

/// The frames that carry one which is too long for `mtu`, as captures from loopback or from before
/// segmentation offload have. TCP is cut into segments and all else into fragments, with `id` if IPv6 needs
/// one. `None` if it fits, or can't be cut.
pub fn split(frame: &mut [u8], mtu: usize, id: u32) -> Option<Vec<Vec<u8>>> {
    // Linux allows one 802.1Q tag beyond the MTU.
    let longest = mtu + ETHERNET_HEADER + if frame.get(12..14)? == [0x81, 0] { 4 } else { 0 };
    if frame.len() <= longest {
        return None;
    }
    let layers = layers(frame);
    let outer = layers.first()?;
    if outer.payload.end <= longest {
        // Only a trailer, such as the check sequence, is too much.
        return Some(vec![frame[..outer.payload.end].to_vec()]);
    }
    // PPPoE has a length of its own.
    if frame[12..outer.header].as_chunks::<2>().0.contains(&[0x88, 0x64]) {
        return None;
    }
    edit(frame, |_, _| ());
    if outer.protocol == protocol::TCP && outer.is_whole {
        segments(frame, outer, longest)
    } else {
        fragments(frame, outer, longest, id)
    }
}

fn segments(frame: &[u8], ip: &Layer, longest: usize) -> Option<Vec<Vec<u8>>> {
    const FIN_AND_PUSH: u8 = 0x09;
    let Content::Tcp(segment) = Packet::parse(LinkType::Ethernet, frame)?.content else { return None };
    let (tcp, headers) = (ip.payload.start, ip.payload.end - segment.payload().len());
    let room = longest.checked_sub(headers).filter(|&room| room > 0)?;
    let count = segment.payload().len().div_ceil(room);
    let cut = |(index, data): (usize, &[u8])| {
        let mut piece = [&frame[..headers], data].concat();
        let sequence =
            segment.sequence().wrapping_sub(segment.opens().into()).wrapping_add((index * room) as u32);
        piece[tcp + 4..tcp + 8].copy_from_slice(&sequence.to_be_bytes());
        if index + 1 < count {
            piece[tcp + 13] &= !FIN_AND_PUSH;
        }
        finish(piece, ip)
    };
    Some(segment.payload().chunks(room).enumerate().map(cut).collect())
}

fn fragments(frame: &[u8], ip: &Layer, longest: usize, id: u32) -> Option<Vec<Vec<u8>>> {
    let mut headers = frame[..ip.payload.start].to_vec();
    // Where the field with the offset is, and what it says now.
    let (field, start, more) = if ip.is_ipv4 {
        let old = word(frame, ip.header + 6);
        (ip.header + 6, usize::from(old & 0x1fff) * 8, old & MORE_FRAGMENTS != 0)
    } else if headers.len() == ip.header + IPV6_HEADER {
        headers[ip.header + 6] = protocol::FRAGMENT;
        headers.extend([ip.protocol, 0, 0, 0].into_iter().chain(id.to_be_bytes()));
        (ip.payload.start + 2, 0, false)
    } else if frame[ip.header + 6] == protocol::FRAGMENT
        && headers.len() == ip.header + IPV6_HEADER + FRAGMENT_HEADER
    {
        let old = word(frame, ip.payload.start - 6);
        (ip.payload.start - 6, usize::from(old & !7), old & 1 != 0)
    } else {
        return None;
    };
    let payload = &frame[ip.payload.clone()];
    let room = Some(longest.checked_sub(headers.len())? & !7).filter(|&room| room > 0)?;
    let cut = |(index, data): (usize, &[u8])| {
        let (offset, more) = ((start + index * room) as u16, more || (index + 1) * room < payload.len());
        let mut piece = [&headers, data].concat();
        let flags = if ip.is_ipv4 {
            (offset / 8) | (MORE_FRAGMENTS * u16::from(more))
        } else {
            offset | u16::from(more)
        };
        put_word(&mut piece, field, flags);
        finish(piece, ip)
    };
    (start + payload.len() <= usize::from(u16::MAX) - IPV4_HEADER)
        .then(|| payload.chunks(room).enumerate().map(cut).collect())
}

/// Fills in the IP length and the checksums.
fn finish(mut piece: Vec<u8>, ip: &Layer) -> Vec<u8> {
    let length = piece.len() - ip.header;
    let (field, length) = if ip.is_ipv4 { (2, length) } else { (4, length - IPV6_HEADER) };
    put_word(&mut piece, ip.header + field, length as u16);
    edit(&mut piece, |_, _| ());
    piece
}
