//! SIP over SCTP (RFC 4168) in a capture: a message in each user message, which may come in pieces, in any order
//! and more than once.

use std::hash::BuildHasher;
use std::time::Duration;

use super::FrameId;
use super::arrival::Arrival;
use crate::fair::{FairTable, Sender};
use crate::hash::HashKey;
use crate::wire::sctp::Chunk;
use crate::{Origin, limits};

/// The pieces that may wait for the rest of their messages, and for how long.
const PIECES: usize = 2048;
const PATIENCE: Duration = Duration::from_secs(30);
/// The chunks among which a retransmission is recognised.
const REMEMBERED: usize = 1 << 16;

/// A hash of the association and the message, and the position in that.
type Place = (u64, u32);

/// A user message, or a piece of one.
pub(super) struct Piece {
    pub origin: Origin,
    pub bytes: Vec<u8>,
    pub frames: [FrameId; 2],
    is_first: bool,
    pub is_last: bool,
    pub is_whole: bool,
    deadline: Duration,
}

pub(super) struct Associations {
    key: HashKey,
    pieces: FairTable<Place, Piece>,
    received: FairTable<u64, ()>,
}

impl Associations {
    pub fn new() -> Self {
        Self { key: HashKey::random(), pieces: FairTable::new(PIECES), received: FairTable::new(REMEMBERED) }
    }

    /// Takes out the oldest piece if it is `due`, and gives what there is of the message that it begins.
    pub fn expire(&mut self, due: Duration) -> Option<Piece> {
        loop {
            let oldest = self.pieces.take_oldest(|piece| piece.deadline <= due)?;
            if let message @ Some(_) = self.join(oldest) {
                return message;
            }
        }
    }

    /// Gives what there is of a message that had to go for room, and the message that `chunk` completes.
    pub fn add(
        &mut self,
        association: u64,
        chunk: Chunk,
        origin: Origin,
        sender: Sender,
        arrival: &Arrival,
    ) -> [Option<Piece>; 2] {
        let Chunk { tsn, message, position, is_first, is_last, is_whole, data } = chunk;
        let hash = self.key.hash_one((association, tsn, data));
        if self.received.insert(sender, hash, ()).is_some_and(|(displaced, ())| displaced == hash) {
            return [None, None];
        }
        let place = (self.key.hash_one((association, message)), position);
        let (bytes, frames, deadline) = (data.to_vec(), arrival.span(), arrival.now + PATIENCE);
        let piece = Piece { origin, bytes, frames, is_first, is_last, is_whole, deadline };
        if piece.is_first && piece.is_last {
            return [None, Some(piece)];
        }
        let given_up = self.pieces.insert(sender, place, piece).and_then(|old| self.join(old));
        let first = self.end(place, 1, |it| it.is_last).and_then(|_| self.end(place, -1, |it| it.is_first));
        let first = first.and_then(|place| Some((place, self.pieces.remove(&place)?)));
        [given_up, first.and_then(|first| self.join(first))]
    }

    /// The nearest piece in one direction that `is_end`, if none is missing on the way.
    fn end(&self, (message, from): Place, step: i32, is_end: impl Fn(&Piece) -> bool) -> Option<Place> {
        let places = (0..limits::FRAGMENTS as i32).map(|n| (message, from.wrapping_add_signed(n * step)));
        let mut pieces = places.map_while(|place| Some((place, self.pieces.get(&place)?)));
        pieces.find(|(_, piece)| is_end(piece)).map(|(place, _)| place)
    }

    /// A first piece, with all that follow it out of the table.
    fn join(&mut self, ((message, mut position), mut joined): (Place, Piece)) -> Option<Piece> {
        while joined.is_first && !joined.is_last {
            position = position.wrapping_add(1);
            let Some(next) = self.pieces.remove(&(message, position)) else { break };
            if joined.is_whole {
                joined.bytes.extend(next.bytes);
            }
            joined.frames = [joined.frames[0].min(next.frames[0]), joined.frames[1].max(next.frames[1])];
            (joined.is_last, joined.is_whole) = (next.is_last, joined.is_whole && next.is_whole);
        }
        joined.is_first.then_some(joined)
    }
}
