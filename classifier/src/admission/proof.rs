//! What a forger can't do: repeat something that the servers sent to the address that it has forged.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::engine::Cells;
use crate::hash::HashKey;
use crate::sip::{Message, Method, StartLine};
use crate::wire::Tcp;
use crate::{Flow, Seen, Side};

/// A secret need last only for a round trip.
const SECRETS: usize = 1 << 17;

/// Hashes, each of which stays until another takes its cell.
struct Secrets(Cells<AtomicU32>);

impl Secrets {
    fn note(&self, hash: u64) {
        self.0.of(hash).store((hash >> 32) as u32 | 1, Relaxed);
    }

    fn has(&self, hash: u64) -> bool {
        self.0.of(hash).load(Relaxed) == (hash >> 32) as u32 | 1
    }
}

pub(super) struct Proofs {
    key: HashKey,
    /// The To tags of the servers' answers.
    tags: Secrets,
    /// Those that callers have sent in an INVITE. An answer that repeats one is no secret.
    offered_tags: Secrets,
    /// The first sequence numbers of the servers' connections. A flood of SYNs must not push out the tags.
    sequences: Secrets,
}

impl Proofs {
    pub fn new() -> Self {
        let [tags, offered_tags, sequences] = [(); 3].map(|()| Secrets(Cells::new(SECRETS)));
        Self { key: HashKey::random(), tags, offered_tags, sequences }
    }

    /// The address that a message shows to be real: the servers have registered it, or it has completed a call.
    #[inline]
    pub fn by_message(&self, seen: &Seen) -> Option<IpAddr> {
        let (message, source, destination) =
            (seen.message, seen.flow.source.ip(), seen.flow.destination.ip());
        match (seen.side, message.start()) {
            (Side::Core, StartLine::Response(200..300)) => match message.cseq_method()? {
                Method::Register => return Some(destination),
                Method::Invite => {
                    self.tags.note(self.tag(message, destination).filter(|&tag| !self.offered_tags.has(tag))?)
                }
                _ => {}
            },
            (Side::Access, StartLine::Request { method: Method::Invite, .. }) if !message.opens_call() => {
                self.offered_tags.note(self.tag(message, source)?)
            }
            (Side::Access, StartLine::Request { method: Method::Ack, .. }) => {
                return self.tags.has(self.tag(message, source)?).then_some(source);
            }
            _ => {}
        }
        None
    }

    /// The address that a segment shows to be real, by completing a handshake.
    #[inline]
    pub fn by_segment(&self, flow: &Flow, tcp: &Tcp, side: Side) -> Option<IpAddr> {
        match side {
            Side::Core if tcp.opens() => {
                self.sequences.note(self.key.hash_one((flow.reversed(), tcp.sequence())))
            }
            Side::Access if tcp.payload().is_empty() => {
                let echo = self.key.hash_one((*flow, tcp.acknowledgment()?));
                return self.sequences.has(echo).then(|| flow.source.ip());
            }
            _ => {}
        }
        None
    }

    fn tag(&self, message: &Message, caller: IpAddr) -> Option<u64> {
        let tag = message.to()?.parameter("tag").filter(|tag| !tag.is_empty())?;
        Some(self.key.hash_one((caller, self.key.bytes(message.call_id()?), self.key.bytes(tag))))
    }
}
