//! SIP over SCTP (RFC 4168) in a capture: a message in each user message, which may come in pieces, in any order
//! and more than once.

use std::hash::BuildHasher;
use std::time::Duration;

use super::{Arrival, Carrier, Engine, FrameId, Observer, Origin, Rank, Ruling};
use crate::fair::{FairTable, Sender};
use crate::hash::HashKey;
use crate::sip::Message;
use crate::wire::Packet;
use crate::wire::sctp::{Chunk, Sctp};
use crate::{Class, limits};

/// The pieces that may wait for the rest of their messages, and for how long.
const PIECES: usize = 2048;
const PATIENCE: Duration = Duration::from_secs(30);
/// The chunks among which a retransmission is recognised.
const REMEMBERED: usize = 1 << 16;

/// A hash of the association and the message, and the position in that.
type Place = (u64, u32);

/// A user message, or a piece of one.
struct Piece {
    origin: Origin,
    bytes: Vec<u8>,
    frames: [FrameId; 2],
    is_first: bool,
    is_last: bool,
    is_whole: bool,
    deadline: Duration,
}

pub(super) struct Associations {
    key: HashKey,
    pieces: FairTable<Place, Piece>,
    received: FairTable<u64, ()>,
}

impl Associations {
    fn new() -> Self {
        Self { key: HashKey::random(), pieces: FairTable::new(PIECES), received: FairTable::new(REMEMBERED) }
    }

    fn is_new(&mut self, association: u64, chunk: &Chunk, sender: Sender) -> bool {
        let hash = self.key.hash_one((association, chunk.tsn, chunk.data));
        self.received.insert(sender, hash, ()).is_none_or(|(displaced, ())| displaced != hash)
    }

    /// Gives the message that `piece` completes, and what there is of one that had to go for room.
    fn add(&mut self, place: Place, piece: Piece, sender: Sender) -> [Option<Piece>; 2] {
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

impl Engine {
    /// Reads the SCTP packet in `bytes`. It gets a ruling if it holds SIP, or a piece of what may be.
    #[inline(never)]
    pub(super) fn sctp(
        &mut self,
        packet: &Packet,
        bytes: &[u8],
        arrival: &Arrival,
        observer: &mut impl Observer,
    ) -> Option<Ruling> {
        let (sctp, Arrival { side, now, .. }) = (Sctp::new(bytes)?, *arrival);
        let (source, destination) =
            ((packet.source, sctp.ports().0).into(), (packet.destination, sctp.ports().1).into());
        let origin = Origin { source, destination, carrier: Carrier::Sctp, time: None };
        let payer = self.payer(packet);
        let (sender, mut class, mut cost) = (self.rules.fairness().sender(payer), None, 0);
        for chunk in sctp.user_data() {
            let Chunk { is_first, is_last, is_whole, data, .. } = chunk;
            if is_first && is_last && Message::parse(data).is_none() {
                continue;
            }
            let class = class.get_or_insert(Class::Normal);
            let associations = self.associations.get_or_insert_with(|| Box::new(Associations::new()));
            if !associations.is_new(sctp.association(), &chunk, sender) {
                continue;
            }
            let place = (associations.key.hash_one((sctp.association(), chunk.message)), chunk.position);
            let (bytes, frames, deadline) = (data.to_vec(), arrival.span(), now + PATIENCE);
            let piece = Piece { origin, bytes, frames, is_first, is_last, is_whole, deadline };
            let [given_up, completed] = associations.add(place, piece, sender);
            self.user_message(given_up, now, observer);
            if let Some(found) = self.user_message(completed, now, observer) {
                (*class, cost) = (found.min(*class), cost + 1);
            }
        }
        class.map(|class| Ruling {
            class,
            rank: Rank::of(class),
            cost,
            payer,
            side,
            stream: Some(origin.flow()),
        })
    }

    /// Judges what there is of the messages whose pieces were `due`.
    pub(super) fn release_sctp(&mut self, due: Duration, now: Duration, observer: &mut impl Observer) {
        while let Some(associations) = &mut self.associations
            && let Some(oldest) = associations.pieces.take_oldest(|piece| piece.deadline <= due)
        {
            let message = associations.join(oldest);
            self.user_message(message, now, observer);
        }
    }

    fn user_message(
        &mut self,
        message: Option<Piece>,
        now: Duration,
        observer: &mut impl Observer,
    ) -> Option<Class> {
        let Piece { origin, bytes, frames, is_last, is_whole, .. } = message?;
        self.judge().copy(&origin, &bytes, frames, is_last && is_whole, now, observer)
    }
}
