//! What tells a frame from all others, and survives the device.

use std::hash::{BuildHasher, Hash, Hasher};

use bluelight_classifier::wire::{Content, Dscp, LinkType, Packet};
use foldhash::quality::FixedState;

use crate::traffic::{lap_stamp, sip_text};

/// How arrivals are recognised.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Matching {
    /// Every frame, by its IP addresses, identification and payload. A bridge or a router keeps those.
    #[default]
    Frames,
    /// The first frame of each SIP message, by Call-ID, CSeq and status. A proxy or a NAT keeps those.
    Sip,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Fingerprint {
    pub key: u64,
    pub dscp: u8,
}

impl Matching {
    /// `None` for a frame that isn't measured.
    pub(super) fn print(self, frame: &[u8]) -> Option<Fingerprint> {
        let mut hasher = FixedState::default().build_hasher();
        let Some(packet) = Packet::parse(LinkType::Ethernet, frame) else {
            hasher.write(without_tags_and_padding(frame));
            return (self == Self::Frames).then(|| Fingerprint { key: hasher.finish(), dscp: 0 });
        };
        let (outer, inner) = (packet.layers().first()?, packet.layers().last()?);
        let header = &frame[outer.header as usize..];
        match self {
            Self::Frames => {
                (packet.source, packet.destination, lap_stamp(header)).hash(&mut hasher);
                if let Content::Fragment(fragment) = packet.content {
                    (fragment.id, fragment.offset).hash(&mut hasher);
                }
                // The first fragment of a tunnel's datagram holds inner headers, which the device may mark.
                let payload = match innermost(&packet).filter(|within| within.layers().len() > 1) {
                    Some(within) => payload(&within),
                    None => &frame[inner.payload as usize..inner.end as usize],
                };
                hasher.write(payload);
            }
            Self::Sip => {
                let message = payload(&innermost(&packet).unwrap_or(packet));
                let status =
                    sip_text::start_line(message)?.strip_prefix(b"SIP/2.0 ").and_then(|it| it.get(..3));
                (status, sip_text::header(message, "Call-ID")?, sip_text::header(message, "CSeq"))
                    .hash(&mut hasher);
            }
        }
        Some(Fingerprint { key: hasher.finish(), dscp: Dscp::of(header)?.value() })
    }
}

/// What a first fragment shows of its datagram.
fn innermost<'a>(packet: &Packet<'a>) -> Option<Packet<'a>> {
    match packet.content {
        Content::Fragment(first) if first.offset == 0 => {
            Some(Packet::reassembled(packet.source, packet.destination, first.protocol, first.data))
        }
        _ => None,
    }
}

fn payload<'a>(packet: &Packet<'a>) -> &'a [u8] {
    match packet.content {
        Content::Udp(datagram) => datagram.payload(),
        Content::Tcp(segment) => segment.payload(),
        _ => &[],
    }
}

fn without_tags_and_padding(frame: &[u8]) -> &[u8] {
    let mut rest = frame.get(12..).unwrap_or_default();
    while let [0x81, 0x00, _, _, inside @ ..] | [0x88, 0xa8, _, _, inside @ ..] = rest {
        rest = inside;
    }
    &rest[..rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)]
}

#[cfg(test)]
mod tests {
    use bluelight_classifier::wire::Marker;

    use super::*;
    use crate::traffic::{Framing, Generator, Scenario, Source};

    fn frames() -> Vec<Vec<u8>> {
        let text = "duration = 1\n[[traffic]]\nkind = 'emergency'\nrate = 200\nipv6 = 0.5\nfragmented = 0.5";
        let lap = Generator::new(Scenario::parse(text).unwrap(), Framing::default()).lap();
        lap.into_iter().map(|frame| frame.bytes).collect()
    }

    #[test]
    fn frames_differ_from_each_other_but_not_from_themselves_marked_tagged_and_padded() {
        let mut keys = std::collections::BTreeSet::new();
        for sent in frames() {
            let mut arrived = [&[7; 12][..], &[0x81, 0, 0, 9], &sent[12..], &[0; 9]].concat();
            Marker(Dscp::CS5).mark(LinkType::Ethernet, &mut arrived);
            let [sent, arrived] = [sent, arrived].map(|frame| Matching::Frames.print(&frame).unwrap());
            assert_eq!((sent.key, sent.dscp, arrived.dscp), (arrived.key, 0, 40));
            assert!(keys.insert(sent.key));
        }
    }

    #[test]
    fn a_message_is_known_after_a_proxy_and_counted_once_however_many_fragments() {
        let frames = frames();
        let firsts: Vec<_> = frames.iter().filter(|frame| Matching::Sip.print(frame).is_some()).collect();
        let invites = frames.iter().filter(|frame| frame.windows(7).any(|text| text == b"INVITE "));
        assert!(firsts.len() == invites.count() && firsts.len() < frames.len());

        let mut relayed = firsts[0].clone();
        let at = memchr::memmem::find(&relayed, b"Max-Forwards: 70").unwrap();
        relayed[at + 14..at + 16].copy_from_slice(b"69");
        let key = |matching: Matching, frame: &[u8]| matching.print(frame).unwrap().key;
        assert_eq!(key(Matching::Sip, &relayed), key(Matching::Sip, firsts[0]));
        assert_ne!(key(Matching::Frames, &relayed), key(Matching::Frames, firsts[0]));
    }
}
