//! The far end of the calls: it answers whatever reaches it, and sends audio back to where it came from.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use bluelight_classifier::sip::{Message, Method};
use bluelight_sip::Status;
use bluelight_sip::Timers;
use bluelight_sip::flow::{Flow, Transport};
use bluelight_sip::transaction::{LIFETIME, T1, T2};
use bytes::Bytes;
use foldhash::HashMap;
use serde::Serialize;

use super::network::Heard;
use super::responses::{ALLOW, contact, response, to_tag};
use super::{Network, Sockets, audio};
use crate::traffic::session_description;

/// The requests that wait for a far end of limited capacity: about as many as Linux's default socket buffer holds.
const BACKLOG: usize = 100;
/// Past this many calls that ring or lack their ACK, new ones get 503.
const MOST_UNSETTLED: usize = 200_000;

/// What reached the far end.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FarEndCounts {
    /// Calls, without their retransmissions.
    pub calls: u64,
    /// Calls whose answer was acknowledged.
    pub acknowledged: u64,
    /// Calls that were cancelled while they rang.
    pub cancelled: u64,
    /// BYEs, with their retransmissions.
    pub byes: u64,
    /// Audio packets, which were all sent back.
    pub audio_packets: u64,
    /// Messages that it had no room for.
    pub dropped: u64,
}

/// A call until its ACK. After that the far end needs to know nothing of it, so its memory stays flat.
struct Unsettled {
    flow: Flow,
    sequence: Option<u32>,
    /// While it rings.
    invite: Option<Bytes>,
    /// The last that was sent.
    response: Vec<u8>,
    /// Whether its ACK completes a new call.
    is_answered: bool,
    /// Until that is repeated (RFC 3261 section 13.3.1.4).
    interval: Duration,
    expiry: Instant,
}

/// A far end that has its sockets, and doesn't answer yet.
pub struct FarEnd {
    sockets: Sockets,
    ringing: Duration,
    cost: Duration,
    /// Requests, and when each will have been dealt with.
    backlog: VecDeque<(Instant, Flow, Bytes)>,
    /// By a hash of the Call-ID.
    calls: HashMap<u64, Unsettled>,
    timers: Timers<u64>,
    /// For each of its own addresses and transports: the Contact, and the session description.
    introductions: HashMap<(SocketAddr, Transport), (String, String)>,
    counts: FarEndCounts,
}

impl FarEnd {
    /// One that answers at once. The sockets come from [`Sockets::listen`].
    pub fn new(sockets: Sockets) -> Self {
        let (ringing, cost, backlog, calls, timers, introductions, counts) = Default::default();
        Self { sockets, ringing, cost, backlog, calls, timers, introductions, counts }
    }

    /// Lets each call ring for this long first.
    #[must_use]
    pub fn ringing_for(self, ringing: Duration) -> Self {
        Self { ringing, ..self }
    }

    /// Lets each request keep it busy for this long, as a server of limited capacity.
    #[must_use]
    pub fn costing(self, cost: Duration) -> Self {
        Self { cost, ..self }
    }

    /// Answers on a thread of its own.
    pub fn start(mut self) -> Answering {
        let shared = Arc::<Shared>::default();
        let own = Arc::clone(&shared);
        Answering { shared, thread: Some(thread::spawn(move || self.serve(&own))) }
    }

    fn serve(&mut self, shared: &Shared) -> anyhow::Result<FarEndCounts> {
        let mut heard = Vec::new();
        while !shared.is_done.load(Ordering::Relaxed) {
            let deadlines =
                self.backlog.front().map(|request| request.0).into_iter().chain(self.timers.earliest());
            self.sockets.receive(deadlines.fold(Instant::now() + T1 / 10, Instant::min), &mut heard)?;
            let now = Instant::now();
            for each in heard.drain(..) {
                self.take_in(each, now)?;
            }
            while let Some((_, flow, request)) = self.backlog.pop_front_if(|request| request.0 <= now) {
                self.handle(flow, &request, now)?;
            }
            while let Some(key) = self.timers.pop_due(now) {
                self.wake(key, now)?;
            }
            self.sockets.flush()?;
            *shared.counts.lock().unwrap_or_else(PoisonError::into_inner) = self.counts;
        }
        Ok(FarEndCounts { dropped: self.sockets.drops()?, ..self.counts })
    }

    fn take_in(&mut self, heard: Heard, now: Instant) -> anyhow::Result<()> {
        match heard {
            Heard::Message(flow, request) if self.cost.is_zero() => self.handle(flow, &request, now)?,
            Heard::Message(flow, request) if self.backlog.len() < BACKLOG => {
                let free = self.backlog.back().map_or(now, |last| last.0);
                self.backlog.push_back((free + self.cost, flow, request));
            }
            Heard::Audio { from, to, packet } if audio::is_rtp(&packet) => {
                self.counts.audio_packets += 1;
                self.sockets.send_audio(to, from, &packet)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn handle(&mut self, flow: Flow, bytes: &Bytes, now: Instant) -> anyhow::Result<()> {
        let Some(request) = Message::parse(bytes) else { return Ok(()) };
        let Some(method) = request.method() else { return Ok(()) };
        let (key, sequence) = (self.calls.hasher().hash_one(request.call_id()), request.cseq_number());
        let call = self.calls.get(&key);
        let status = match (method, call.filter(|call| call.sequence == sequence)) {
            (Method::Invite, Some(call)) => return self.sockets.send(&flow, &call.response),
            (Method::Invite, None) if self.calls.len() >= MOST_UNSETTLED => Status::OVERLOADED,
            (Method::Invite, None) => {
                let is_new = to_tag(&request).is_empty();
                self.counts.calls += u64::from(is_new);
                let status = if is_new && !self.ringing.is_zero() { Status::RINGING } else { Status::OK };
                return self.respond_to_invite(key, flow, (bytes, &request), status, now);
            }
            (Method::Ack, call) => {
                if call.is_some_and(|call| call.invite.is_none()) {
                    self.settle(key);
                }
                return Ok(());
            }
            (Method::Cancel, None) => Status::DOES_NOT_EXIST,
            (Method::Bye, _) => {
                self.counts.byes += 1;
                // The caller has the answer, though its ACK may be late or lost.
                if let Some(call) = call.filter(|call| call.is_answered) {
                    self.timers.set(key, call.expiry);
                }
                Status::OK
            }
            _ => Status::OK,
        };
        let fields = if method == Method::Other { ALLOW } else { "" };
        self.sockets.send(&flow, &response(&request, status, fields, ""))?;
        if method == Method::Cancel
            && status.is_success()
            && self.stop_ringing(key, Status::TERMINATED, now)?
        {
            self.counts.cancelled += 1;
        }
        Ok(())
    }

    fn respond_to_invite(
        &mut self,
        key: u64,
        flow: Flow,
        (bytes, invite): (&Bytes, &Message<'_>),
        status: Status,
        now: Instant,
    ) -> anyhow::Result<()> {
        let (contact, description) =
            self.introductions.entry((flow.local, flow.transport)).or_insert_with(|| {
                let audio = self.sockets.audio_address(flow.local.ip());
                (contact("callee", &flow.local.to_string(), &flow), session_description(1, audio, "0"))
            });
        let response = response(invite, status, contact, if status.is_success() { description } else { "" });
        self.sockets.send(&flow, &response)?;
        self.timers.set(key, now + if status.is_final() { T1 } else { self.ringing });
        let call = Unsettled {
            flow,
            sequence: invite.cseq_number(),
            invite: (!status.is_final()).then(|| bytes.clone()),
            response,
            is_answered: status.is_success() && to_tag(invite).is_empty(),
            interval: T1,
            expiry: now + LIFETIME,
        };
        self.calls.insert(key, call);
        Ok(())
    }

    /// Sends the final response if the call rings, and says whether it did.
    fn stop_ringing(&mut self, key: u64, status: Status, now: Instant) -> anyhow::Result<bool> {
        let ringing =
            self.calls.get_mut(&key).and_then(|call| Some((call.invite.take()?, call.flow.clone())));
        let Some((bytes, flow)) = ringing else { return Ok(false) };
        let Some(invite) = Message::parse(&bytes) else { return Ok(false) };
        self.respond_to_invite(key, flow, (&bytes, &invite), status, now).map(|()| true)
    }

    fn wake(&mut self, key: u64, now: Instant) -> anyhow::Result<()> {
        match self.calls.get_mut(&key) {
            Some(call) if call.invite.is_some() => self.stop_ringing(key, Status::OK, now).map(drop),
            Some(call) if now < call.expiry => {
                call.interval = T2.min(2 * call.interval);
                self.timers.set(key, now + call.interval);
                self.sockets.send(&call.flow, &call.response)
            }
            _ => {
                self.calls.remove(&key);
                Ok(())
            }
        }
    }

    fn settle(&mut self, key: u64) {
        self.timers.cancel(key);
        self.counts.acknowledged += u64::from(self.calls.remove(&key).is_some_and(|call| call.is_answered));
    }
}

#[derive(Default)]
struct Shared {
    is_done: AtomicBool,
    counts: Mutex<FarEndCounts>,
}

/// A far end at work. Dropping it stops it.
pub struct Answering {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<anyhow::Result<FarEndCounts>>>,
}

impl Answering {
    /// What has reached it so far.
    pub fn counts(&self) -> FarEndCounts {
        *self.shared.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether it has stopped by itself, for a reason that [`finish`](Self::finish) gives.
    pub fn has_failed(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Stops it, and gives its counts.
    pub fn finish(mut self) -> anyhow::Result<FarEndCounts> {
        self.stop().ok_or_else(|| anyhow!("the far end failed"))?
    }

    fn stop(&mut self) -> Option<anyhow::Result<FarEndCounts>> {
        self.shared.is_done.store(true, Ordering::Relaxed);
        self.thread.take()?.join().ok()
    }
}

impl Drop for Answering {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.stop() {
            tracing::error!("the far end failed: {error:#}");
        }
    }
}
