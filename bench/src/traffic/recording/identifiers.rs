//! Finds the Call-IDs, tags and branches of a recording, also where they straddle fragments or TCP segments.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::Range;

use bluelight_classifier::wire::{Content, LinkType, Packet};
use foldhash::HashMap;

use super::lap::{Patch, Token};
use super::layers::layers;
use crate::traffic::{Frame, sip_text};

/// RFC 3261 section 8.1.1.7.
const BRANCH_COOKIE: &[u8] = b"z9hG4bK";

/// Some bytes of a datagram's payload, and the frame that holds them.
#[derive(Clone, Debug)]
struct Piece {
    frame: usize,
    in_frame: usize,
    in_payload: Range<usize>,
}

/// The payload of a UDP datagram or of a TCP segment.
struct Segment<'a> {
    text: Cow<'a, [u8]>,
    /// Where `text` starts in the IP payload that `pieces` count in.
    start: usize,
    pieces: Vec<Piece>,
}

type Flow = (IpAddr, IpAddr, (u16, u16));

/// The patches of each frame.
pub fn find(frames: &[Frame]) -> Vec<Vec<Patch>> {
    let mut finder = Finder { patches: vec![Vec::new(); frames.len()], streams: HashMap::default() };
    let mut fragments = HashMap::<_, Vec<Piece>>::default();
    for (index, frame) in frames.iter().enumerate() {
        let Some(packet) = Packet::parse(LinkType::Ethernet, &frame.bytes) else { continue };
        let Some(layer) = packet.layers().last() else { continue };
        let (in_frame, end) = (layer.payload as usize, layer.end as usize);
        if let Content::Fragment(fragment) = packet.content {
            // An identification comes round again, but not within seconds.
            let key = (packet.source, packet.destination, fragment.protocol, fragment.id);
            let pieces = fragments.entry(key).or_default();
            if pieces.first().is_some_and(|first| (frame.at - frames[first.frame].at).as_secs() >= 2) {
                finder.take_fragments(frames, key, std::mem::take(pieces));
            }
            let in_payload = fragment.offset..fragment.offset + fragment.data.len();
            pieces.push(Piece { frame: index, in_frame, in_payload });
        } else {
            let piece = Piece { frame: index, in_frame, in_payload: 0..end - in_frame };
            finder.take(&packet, &frame.bytes[in_frame..end], Cow::Borrowed, vec![piece]);
        }
    }
    fragments.into_iter().for_each(|(key, pieces)| finder.take_fragments(frames, key, pieces));
    for (_, segments) in std::mem::take(&mut finder.streams) {
        finder.take_stream(segments);
    }
    for (frame, patches) in frames.iter().zip(&mut finder.patches) {
        // With no checksum in this frame, only its own bytes matter.
        if !layers(&frame.bytes).iter().any(|layer| layer.checksum_field(&frame.bytes).is_some()) {
            patches.retain(|patch| matches!(patch, Patch::Write { .. }));
        }
    }
    finder.patches
}

struct Finder<'a> {
    patches: Vec<Vec<Patch>>,
    streams: HashMap<Flow, Vec<(u32, Segment<'a>)>>,
}

impl<'a> Finder<'a> {
    fn take_fragments(&mut self, frames: &[Frame], key: (IpAddr, IpAddr, u8, u32), pieces: Vec<Piece>) {
        let length = pieces.iter().map(|piece| piece.in_payload.end).max().unwrap_or(0);
        if length > pieces.iter().map(|piece| piece.in_payload.len()).sum() {
            return;
        }
        let mut payload = vec![0; length];
        for Piece { frame, in_frame, in_payload } in &pieces {
            payload[in_payload.clone()]
                .copy_from_slice(&frames[*frame].bytes[*in_frame..][..in_payload.len()]);
        }
        let packet = Packet::reassembled(key.0, key.1, key.2, &payload);
        self.take(&packet, &payload, |text| Cow::Owned(text.to_vec()), pieces);
    }

    /// `packet`'s content lies within `payload`.
    fn take<'p>(
        &mut self,
        packet: &Packet<'p>,
        payload: &[u8],
        keep: fn(&'p [u8]) -> Cow<'a, [u8]>,
        pieces: Vec<Piece>,
    ) {
        let (text, stream) = match packet.content {
            Content::Udp(datagram) => (datagram.payload(), None),
            Content::Tcp(segment) => (segment.payload(), Some((segment.ports(), segment.sequence()))),
            _ => return,
        };
        let Some(start) = text.first().and_then(|first| payload.element_offset(first)) else { return };
        let segment = Segment { text: keep(text), start, pieces };
        match stream {
            Some((ports, sequence)) => {
                self.streams
                    .entry((packet.source, packet.destination, ports))
                    .or_default()
                    .push((sequence, segment));
            }
            None => self.patch(&segment, 0, &tokens(&segment.text)),
        }
    }

    /// Lays one direction of a connection end to end. Retransmissions overlap, and gaps close up.
    fn take_stream(&mut self, mut segments: Vec<(u32, Segment<'_>)>) {
        let first = segments.first().map_or(0, |(sequence, _)| *sequence);
        let position = |sequence: u32| i64::from(sequence.wrapping_sub(first).cast_signed());
        segments.sort_by_key(|(sequence, _)| position(*sequence));
        let (mut stream, mut end, mut places) = (Vec::new(), i64::MIN / 2, Vec::new());
        for (sequence, segment) in &segments {
            let overlap = (end - position(*sequence)).max(0) as usize;
            places.push(stream.len() - overlap);
            stream.extend(segment.text.iter().skip(overlap));
            end = end.max(position(*sequence) + segment.text.len() as i64);
        }
        let tokens = tokens(&stream);
        segments.iter().zip(places).for_each(|((_, segment), place)| self.patch(segment, place, &tokens));
    }

    /// `segment` stands at `place` in the text that `tokens` were found in.
    fn patch(&mut self, segment: &Segment<'_>, place: usize, tokens: &[(Range<usize>, Token)]) {
        let nearby = tokens[tokens.partition_point(|(found, _)| found.end <= place)..].iter();
        for (found, token) in nearby.take_while(|(found, _)| found.start < place + segment.text.len()) {
            let (from, to) = (found.start.max(place), found.end.min(place + segment.text.len()));
            let (token, old) = (token.skip(from - found.start), &segment.text[from - place..to - place]);
            let start = segment.start + from - place;
            for Piece { frame, in_frame, in_payload } in &segment.pieces {
                let patches = &mut self.patches[*frame];
                if in_payload.start == 0 {
                    patches.push(Patch::sum(token, old, start));
                }
                let (from, to) = (start.max(in_payload.start), (start + old.len()).min(in_payload.end));
                if from < to {
                    let at = in_frame + from - in_payload.start;
                    patches.push(Patch::write(token.skip(from - start), at..at + to - from));
                }
            }
        }
    }
}

/// The bytes of each identifier that laps change, in order.
fn tokens(text: &[u8]) -> Vec<(Range<usize>, Token)> {
    let starts: Vec<usize> = sip_text::messages(text).chain([text.len()]).collect();
    let mut tokens = Vec::new();
    for pair in starts.windows(2) {
        let (base, message) = (pair[0], &text[pair[0]..pair[1]]);
        let parameters = |header, name| {
            sip_text::values(message, header)
                .flat_map(move |value| sip_text::parameters(message, value, name))
        };
        let identifiers = sip_text::values(message, "Call-ID")
            .chain(parameters("From", "tag"))
            .chain(parameters("To", "tag"))
            .chain(parameters("Via", "branch"));
        for place in identifiers {
            let whole = &message[place.clone()];
            let cookie = if whole.starts_with(BRANCH_COOKIE) { BRANCH_COOKIE.len() } else { 0 };
            let length =
                whole[cookie..].iter().take(Token::LONGEST).take_while(|&&byte| byte != b'@').count();
            let start = base + place.start + cookie;
            tokens.extend((length > 0).then(|| (start..start + length, Token::of(whole))));
        }
    }
    tokens.sort_by_key(|(place, _)| place.start);
    tokens
}
