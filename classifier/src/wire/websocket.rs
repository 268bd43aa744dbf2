//! WebSocket's frames (RFC 6455 section 5.2).

const FINAL: u8 = 0x80;
/// RFC 7692.
const COMPRESSED: u8 = 0x40;
const MASKED: u8 = 0x80;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Kind {
    /// The first frame of a message, text or binary.
    Beginning,
    Continuation,
    /// A ping, a pong or a close, which may come between the frames of a message.
    Control,
    /// No frame starts like this.
    Invalid,
}

/// A frame whose header has come.
#[derive(Clone, Copy)]
pub(crate) struct WebSocketFrame<'a> {
    pub kind: Kind,
    pub is_final: bool,
    pub is_compressed: bool,
    /// With the header, and with any payload that is still to come.
    pub length: usize,
    mask: [u8; 4],
    masked: &'a [u8],
}

impl<'a> WebSocketFrame<'a> {
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let (&[first, second], rest) = bytes.split_first_chunk()?;
        let (stated, rest) = match second & !MASKED {
            126 => rest.split_first_chunk().map(|(it, rest)| (u16::from_be_bytes(*it).into(), rest))?,
            127 => rest.split_first_chunk().map(|(it, rest)| (u64::from_be_bytes(*it), rest))?,
            short => (short.into(), rest),
        };
        let (&mask, rest) = if second & MASKED == 0 { (&[0; 4], rest) } else { rest.split_first_chunk()? };
        let stated = usize::try_from(stated).unwrap_or(usize::MAX);
        Some(Self {
            kind: match first & !(FINAL | COMPRESSED) {
                0 => Kind::Continuation,
                1 | 2 => Kind::Beginning,
                8..=10 => Kind::Control,
                _ => Kind::Invalid,
            },
            is_final: first & FINAL != 0,
            is_compressed: first & COMPRESSED != 0,
            length: stated.saturating_add(bytes.len() - rest.len()),
            mask,
            masked: rest.get(..stated).unwrap_or(rest),
        })
    }

    /// As much of the payload as there is, unmasked.
    pub fn payload(&self) -> impl Iterator<Item = u8> + use<'a> {
        self.masked.iter().zip(self.mask.into_iter().cycle()).map(|(byte, mask)| byte ^ mask)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_masked_example_of_the_rfc() {
        let bytes = [0x81, 0x85, 0x37, 0xfa, 0x21, 0x3d, 0x7f, 0x9f, 0x4d, 0x51, 0x58, 0x89];
        let frame = WebSocketFrame::new(&bytes).unwrap();
        assert_eq!((frame.kind, frame.is_final, frame.length), (Kind::Beginning, true, 11));
        assert!(frame.payload().eq(*b"Hello"));
        assert!(WebSocketFrame::new(&bytes[..5]).is_none());
    }
}
