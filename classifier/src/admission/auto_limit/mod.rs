//! A limit that finds itself, from what the servers do with a sample of the requests that they are sent.
//!
//! Only an answer from the core side to a request that we sent on can move it, or the lack of such an answer from
//! a server that has given one before.

mod estimate;
mod feedback;
mod range;
mod samples;

use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Mutex;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::engine::{Cells, lock};
use crate::hash::HashKey;
use crate::sip::{Message, Method, StartLine};
use crate::wire::{Content, Esp, LinkType, Packet};
use crate::{Seen, Side};
use estimate::Estimate;
use feedback::Feedback;
pub use range::LimitRange;
use samples::{Request, Samples};

/// About this many requests a second are sampled, so that the lock is seldom taken.
const SAMPLES_A_SECOND: u32 = 2000;

/// Longer than a transaction lasts, in seconds.
const DISBELIEF: u32 = 60;

struct State {
    samples: Samples,
    estimate: Estimate,
    feedback: Feedback,
}

/// The search for the limit, shared by all workers. It allocates nothing after it is made.
pub struct AutoLimit {
    key: HashKey,
    /// A tag for each transaction that is sampled, which spares most responses the lock.
    awaited: Cells<AtomicU32>,
    /// A tag for each server that has answered.
    servers: Cells<AtomicU32>,
    /// By client: the second until which its feedback is not believed, because it wrote some itself.
    disbelieved: Cells<AtomicU32>,
    state: Mutex<State>,
}

/// One worker's count of what it has sent on since its last sample.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sampler(u32);

impl Default for AutoLimit {
    fn default() -> Self {
        let state =
            State { samples: Samples::new(), estimate: Estimate::default(), feedback: Feedback::default() };
        Self {
            key: HashKey::random(),
            awaited: Cells::new(1 << 16),
            servers: Cells::new(1 << 12),
            disbelieved: Cells::new(1 << 16),
            state: Mutex::new(state),
        }
    }
}

fn tag(hash: u64) -> u32 {
    (hash >> 32) as u32 | 1
}

impl AutoLimit {
    /// Notes a frame that goes to the servers now, and counts for `cost` messages of `limit`.
    #[inline]
    pub fn sent(&self, sampler: &mut Sampler, frame: &[u8], cost: u32, limit: NonZeroU32, now: Duration) {
        sampler.0 = sampler.0.saturating_add(cost);
        if cost > 0
            && sampler.0 > limit.get() / SAMPLES_A_SECOND
            && self.sample(frame, sampler.0, now).is_some()
        {
            sampler.0 = 0;
        }
    }

    /// Samples the request that a frame begins with, if it has one that is owed an answer.
    fn sample(&self, frame: &[u8], weight: u32, now: Duration) -> Option<()> {
        let outer = Packet::parse(LinkType::Ethernet, frame)?;
        let packet = Esp::of(&outer, frame).and_then(|esp| esp.open()).unwrap_or(outer);
        let (payload, (_, port)) = match packet.content {
            Content::Udp(udp) => (udp.payload(), udp.ports()),
            Content::Tcp(tcp) => (tcp.payload(), tcp.ports()),
            _ => return None,
        };
        let server = self.key.hash_one(SocketAddr::new(packet.destination, port));
        let message =
            Message::parse(payload).filter(|_| self.servers.of(server).load(Relaxed) == tag(server))?;
        message.method().filter(|&method| method != Method::Ack)?;
        // Without these, a server has no way to answer.
        message.list("Via").next().and(message.from()).and(message.to())?;
        let transaction = self.transaction(&message, packet.source)?;
        let client = self.key.hash_one(packet.source);
        lock(&self.state).samples.sent(transaction, Request { weight, client }, now);
        self.awaited.of(transaction).store(tag(transaction), Relaxed);
        Some(())
    }

    /// Notes a message in either direction.
    #[inline]
    pub fn heard(&self, seen: &Seen, now: Duration) {
        let second = now.as_secs() as u32;
        // A server copies Via, and so would seem to say whatever a caller wrote there.
        if seen.side == Side::Access && !Feedback::is_absent_from(seen.message) {
            self.disbelieved.of(self.key.hash_one(seen.flow.source.ip())).store(second + DISBELIEF, Relaxed);
        }
        let (Side::Core, StartLine::Response(status)) = (seen.side, seen.message.start()) else { return };
        let server = self.key.hash_one(seen.flow.source);
        if self.servers.of(server).load(Relaxed) != tag(server) {
            self.servers.of(server).store(tag(server), Relaxed);
        }
        let Some(transaction) = self.transaction(seen.message, seen.flow.destination.ip()) else { return };
        if self.awaited.of(transaction).load(Relaxed) != tag(transaction) {
            return;
        }
        let State { samples, feedback, .. } = &mut *lock(&self.state);
        if let Some(request) = samples.answered(transaction, status, now)
            && self.disbelieved.of(request.client).load(Relaxed) <= second
        {
            feedback.read(
                seen.message,
                server,
                || samples.share_of(request.client),
                samples.sent_rate(now),
                now,
            );
        }
    }

    /// The limit that should be in force. Call it many times a second.
    pub fn update(&self, range: &LimitRange, now: Duration) -> NonZeroU32 {
        let State { samples, estimate, feedback } = &mut *lock(&self.state);
        range.bound(estimate.update(samples, range, now).min(feedback.ceiling(now)))
    }

    /// Whether any sampled request has been answered.
    pub fn has_heard(&self) -> bool {
        lock(&self.state).samples.answers() > 0
    }

    fn transaction(&self, message: &Message, client: IpAddr) -> Option<u64> {
        let sequence = u64::from(message.cseq_number()?) << 8 | message.cseq_method()? as u64;
        Some(self.key.hash_one((client, self.key.bytes(message.call_id()?), sequence)))
    }
}
