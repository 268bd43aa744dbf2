//! SCTP's chunks of user data: DATA (RFC 9260) and I-DATA (RFC 8260).

use super::{be16, field};

/// SCTP in UDP (RFC 6951).
pub(crate) const UDP_PORT: u16 = 9899;

const LENGTH: usize = 12;
const DATA: u8 = 0;
const I_DATA: u8 = 64;
const UNORDERED: u8 = 4;
const BEGINNING: u8 = 2;
const ENDING: u8 = 1;

/// An SCTP packet.
#[derive(Clone, Copy)]
pub(crate) struct Sctp<'a> {
    header: &'a [u8; LENGTH],
    chunks: &'a [u8],
}

/// A user message, or a piece of one.
#[derive(Clone, Copy)]
pub(crate) struct Chunk<'a> {
    /// The transmission sequence number, which a retransmission repeats.
    pub tsn: u32,
    /// What the pieces of one message have in common.
    pub message: u64,
    /// Counts up from one piece to the next.
    pub position: u32,
    pub is_first: bool,
    pub is_last: bool,
    /// False if the packet ends before the chunk does.
    pub is_whole: bool,
    pub data: &'a [u8],
}

impl<'a> Sctp<'a> {
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        bytes.split_first_chunk().map(|(header, chunks)| Self { header, chunks })
    }

    pub fn ports(&self) -> (u16, u16) {
        (u16::from_be_bytes(field(self.header, 0)), u16::from_be_bytes(field(self.header, 2)))
    }

    /// The ports and the verification tag, which name one direction of an association on all of its paths.
    pub fn association(&self) -> u64 {
        u64::from_be_bytes(field(self.header, 0))
    }

    pub fn user_data(&self) -> impl Iterator<Item = Chunk<'a>> + use<'a> {
        let mut rest = self.chunks;
        let chunks = std::iter::from_fn(move || {
            let length = usize::from(be16(rest, 2).filter(|&length| length >= 4)?);
            let chunk = (rest.get(..length).unwrap_or(rest), length <= rest.len());
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some(chunk)
        });
        chunks.filter_map(|(bytes, is_whole)| Chunk::new(bytes, is_whole))
    }
}

impl<'a> Chunk<'a> {
    fn new(bytes: &'a [u8], is_whole: bool) -> Option<Self> {
        let (header, rest): (&[u8; 16], _) = bytes.split_first_chunk()?;
        let (flags, tsn) = (header[1], u32::from_be_bytes(field(header, 4)));
        let (is_first, is_last) = (flags & BEGINNING != 0, flags & ENDING != 0);
        let (message, position, data) = match header[0] {
            // The pieces of a message have consecutive TSNs, so those say all.
            DATA => (0, tsn, rest),
            I_DATA => {
                let (position, data) = rest.split_first_chunk()?;
                let [stream, id] = [8, 12].map(|at| u64::from(u32::from_be_bytes(field(header, at))));
                let message = (stream & 0xffff_0000 | u64::from(flags & UNORDERED)) << 32 | id;
                // The first piece has the payload protocol in place of its position.
                (message, if is_first { 0 } else { u32::from_be_bytes(*position) }, data)
            }
            _ => return None,
        };
        Some(Self { tsn, message, position, is_first, is_last, is_whole, data })
    }
}
