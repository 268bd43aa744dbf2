//! Streams in which each message has a wrapper that gives its length: WebSocket (RFC 7118) and HEP. Only a
//! capture is searched for them.

use memchr::memmem;

use super::part::{Found, Part};
use super::starts::header_length;
use crate::limits::MESSAGE_BYTES;
use crate::sip::{begins_message, starts_with};
use crate::wire::websocket::{Kind, WebSocketFrame};
use crate::wire::{Hep, hep};

/// How much of a frame is unmasked to see whether it holds SIP.
const START_LINE: usize = 512;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Wrapping {
    WebSocket,
    Hep,
}

impl Wrapping {
    /// The wrapping that a segment shows, and where the first wrapper begins. A stream that has had plain SIP is
    /// not searched beyond the segment's start.
    #[inline]
    pub(super) fn shown_by(segment: &[u8], has_seen_sip: bool) -> Option<(Self, usize)> {
        if has_seen_sip && !matches!(segment.first(), Some(b'H' | 0x01 | 0x02 | 0x81 | 0x82)) {
            return None;
        }
        let websocket = Self::WebSocket.start_in(segment).or_else(|| handshake_length(segment));
        let hep = || Self::Hep.start_in(segment).filter(|&at| at == 0 || !has_seen_sip);
        let bare_header = || Self::of_bare_header(segment).filter(|_| !has_seen_sip).map(|it| (it, 0));
        websocket.map(|at| (Self::WebSocket, at)).or_else(|| Some((Self::Hep, hep()?))).or_else(bare_header)
    }

    /// Some senders write a wrapper's header and its message apart. A SIP message needs the longer form of length.
    fn of_bare_header(segment: &[u8]) -> Option<Self> {
        match segment {
            [0x81 | 0x82, 0x7e, _, _] | [0x81 | 0x82, 0xfe, _, _, _, _, _, _] => Some(Self::WebSocket),
            b"HEP" => Some(Self::Hep),
            _ => (segment.starts_with(hep::MAGIC) && segment.len() < 2 * hep::HEADER).then_some(Self::Hep),
        }
    }

    /// Where a message can be seen to begin in `bytes`.
    fn start_in(self, bytes: &[u8]) -> Option<usize> {
        match self {
            Self::WebSocket => {
                let frame = WebSocketFrame::new(bytes).filter(|frame| frame.kind == Kind::Beginning)?;
                begins_message(&frame.payload().take(START_LINE).collect::<Vec<_>>()).then_some(0)
            }
            // The first chunk's vendor and type each begin with a zero, which no text has.
            Self::Hep => memmem::find_iter(bytes, hep::MAGIC)
                .find(|&at| matches!(bytes[at..], [_, _, _, _, _, _, 0, _, 0, 1..=64, ..])),
        }
    }
}

/// The length of the HTTP request or response that opens a WebSocket for SIP.
fn handshake_length(segment: &[u8]) -> Option<usize> {
    if !segment.starts_with(b"GET ") && !segment.starts_with(b"HTTP/1.1 101") {
        return None;
    }
    let length = header_length(segment, 0)?;
    let offers_sip = |line: &[u8]| {
        starts_with(line, "Sec-WebSocket-Protocol:")
            && line
                .split(|byte| b":,".contains(byte))
                .any(|name| name.trim_ascii().eq_ignore_ascii_case(b"sip"))
    };
    segment[..length].split(|&byte| byte == b'\n').any(offers_sip).then_some(length)
}

/// Cuts the bytes of a stream, given in order, into WebSocket's messages or HEP's records.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unwrapper {
    pub wrapping: Wrapping,
    /// How much of the pending message is whole frames, or `None` after a gap or nonsense.
    framed: Option<usize>,
}

enum Next {
    Message(usize),
    Skip(usize),
    Wait,
    Nonsense,
}

impl Unwrapper {
    pub fn new(wrapping: Wrapping) -> Self {
        Self { wrapping, framed: Some(0) }
    }

    pub fn push(&mut self, pending: &mut Vec<u8>, data: &[u8], found: &mut Found) {
        let Some(start) = self.framed.map(|_| 0).or_else(|| self.wrapping.start_in(data)) else { return };
        pending.extend_from_slice(&data[start..]);
        let (mut rest, mut framed) = (&pending[..], self.framed.unwrap_or(0));
        self.framed = loop {
            let length = match self.next(rest, &mut framed) {
                Next::Message(length) => {
                    self.report(Part::Whole, &rest[..length], rest.len(), found);
                    length
                }
                Next::Skip(length) => length,
                Next::Wait if rest.len() <= MESSAGE_BYTES => break Some(framed),
                Next::Wait => {
                    self.report(Part::Oversized, rest, rest.len(), found);
                    break None;
                }
                Next::Nonsense => break None,
            };
            (rest, framed) = (&rest[length..], 0);
        };
        let kept = self.framed.map_or(0, |_| rest.len());
        pending.drain(..pending.len() - kept);
    }

    /// The next bytes will not follow the last ones.
    pub fn gap(&mut self, pending: &mut Vec<u8>, found: &mut Found) {
        if !pending.is_empty() {
            self.report(Part::Truncated, pending, pending.len(), found);
        }
        pending.clear();
        self.framed = None;
    }

    fn next(&self, bytes: &[u8], framed: &mut usize) -> Next {
        if self.wrapping == Wrapping::Hep {
            return match Hep::length(bytes) {
                Some(length) if length <= bytes.len() => Next::Message(length),
                None if bytes.len() >= hep::HEADER => {
                    self.wrapping.start_in(&bytes[1..]).map_or(Next::Nonsense, |at| Next::Skip(1 + at))
                }
                _ => Next::Wait,
            };
        }
        while let Some(frame) = WebSocketFrame::new(&bytes[*framed..]) {
            let end = framed.saturating_add(frame.length);
            match frame.kind {
                Kind::Invalid => return Next::Nonsense,
                _ if end > bytes.len() => break,
                Kind::Control | Kind::Continuation if *framed == 0 => return Next::Skip(end),
                Kind::Beginning | Kind::Continuation if frame.is_final => return Next::Message(end),
                _ => *framed = end,
            }
        }
        Next::Wait
    }

    /// Passes on a HEP record as it is, and a WebSocket message without its frames.
    fn report(&self, part: Part, bytes: &[u8], back: usize, found: &mut Found) {
        if self.wrapping == Wrapping::Hep {
            return found(part, bytes, back);
        }
        let (mut message, mut rest, mut part) = (Vec::new(), bytes, part);
        while let Some(frame) = WebSocketFrame::new(rest) {
            if frame.kind != Kind::Control {
                message.extend(frame.payload());
            }
            if frame.is_compressed {
                part = Part::Compressed;
            }
            rest = rest.get(frame.length..).unwrap_or_default();
        }
        found(part, &message, back);
    }
}
