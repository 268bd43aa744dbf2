//! Server transactions: they absorb a sender's retransmissions, and repeat a final response to an INVITE
//! until it is acknowledged.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;

use super::{LIFETIME, LINGERING, Outbox, T1, T2};
use crate::admission::{Admission, CallerKey, Ticket};
use crate::flow::Flow;
use crate::timers::Timers;
use crate::{Draft, Message, Name, Status};

/// A request costs one place, and one more for each of these that it holds.
const BYTES_PER_PLACE: usize = 8 * 1024;

/// The most bytes of finished transactions' responses. A sender chooses their size by its Via fields.
const LINGERING_BYTES: usize = LINGERING * 1024;

/// Names a server transaction by keyed hashes of its request.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct ServerId {
    /// The sender's address, Call-ID, From tag and CSeq: what an ACK or a CANCEL shares with its INVITE.
    request: u64,
    /// The top Via and its branch.
    via: u64,
}

impl ServerId {
    /// The tag for a response that the relay makes itself; the same for every retransmission of the request.
    pub fn tag(self) -> String {
        format!("bl{:012x}", self.request >> 16)
    }
}

/// A request, and what is known of its sender.
#[derive(Clone, Debug)]
pub struct Arrival {
    /// Its transaction.
    pub server: ServerId,
    /// The request.
    pub request: Arc<Message>,
    /// The way back to its sender.
    pub flow: Flow,
    /// Where its Via asks for responses, if that is not where the sender seems to be.
    pub copy_to: Option<SocketAddr>,
    /// Whether the operator trusts its sender.
    pub trusted: bool,
    /// Who it says is calling.
    pub caller: Option<CallerKey>,
}

impl Arrival {
    /// Responds without a transaction.
    pub fn respond(&self, response: Bytes, outbox: &mut Outbox) {
        send_back(&self.flow, self.copy_to, response, outbox);
    }
}

fn send_back(flow: &Flow, copy_to: Option<SocketAddr>, response: Bytes, outbox: &mut Outbox) {
    if let Some(peer) = copy_to {
        outbox.send(&Flow { peer, ..flow.clone() }, response.clone());
    }
    outbox.send(flow, response);
}

#[derive(Debug)]
struct Transaction<O> {
    flow: Flow,
    copy_to: Option<SocketAddr>,
    /// What a CANCEL of the request must stop.
    owner: Option<O>,
    /// Until the final response.
    open: Option<(Arc<Message>, Ticket)>,
    last: Option<(Status, Bytes)>,
    /// Until the next repeat of an unacknowledged response.
    interval: Duration,
}

/// The server transactions, each with an owner `O` that a CANCEL stops.
#[derive(Debug)]
pub struct Servers<O> {
    table: HashMap<ServerId, Box<Transaction<O>>>,
    /// The `via` of the latest INVITE with each `request`. One that was refused may come again with a new branch.
    latest_try: HashMap<u64, u64>,
    hasher: RandomState,
    admission: Admission,
    repeats: Timers<ServerId>,
    finished: VecDeque<(Instant, ServerId)>,
    finished_bytes: usize,
}

impl<O: Copy> Servers<O> {
    /// `capacity` is the most requests that may await a final response.
    pub fn new(capacity: usize) -> Self {
        Self {
            table: HashMap::default(),
            latest_try: HashMap::default(),
            hasher: RandomState::new(),
            admission: Admission::new(capacity),
            repeats: Timers::default(),
            finished: VecDeque::new(),
            finished_bytes: 0,
        }
    }

    /// How many requests await their final response.
    pub fn open_count(&self) -> usize {
        self.table.len() - self.finished.len()
    }

    /// The id of `request`'s transaction. An ACK or a CANCEL gets the id of its INVITE's.
    pub fn id_of(&self, request: &Message, flow: &Flow) -> ServerId {
        let of_invite = request.is("INVITE") || request.is("ACK") || request.is("CANCEL");
        let method = if of_invite { "" } else { request.method() };
        let sender =
            (flow.peer.ip(), request.call_id(), request.tag(Name::From), request.cseq().number, method);
        let via = request.vias().next().map(|via| (via.sent, via.branch()));
        ServerId { request: self.hasher.hash_one(sender), via: self.hasher.hash_one(via) }
    }

    /// The INVITE that an ACK or a CANCEL is for: the one with its branch, or else its sender's latest try.
    pub fn invite_of(&self, id: ServerId) -> Option<ServerId> {
        if self.table.contains_key(&id) {
            Some(id)
        } else {
            Some(ServerId { via: *self.latest_try.get(&id.request)?, ..id })
        }
    }

    /// Whether the request is a retransmission, which has now been answered as before.
    pub fn absorb(&mut self, arrival: &Arrival, outbox: &mut Outbox) -> bool {
        let Some(transaction) = self.table.get_mut(&arrival.server) else { return false };
        // The sender's NAT binding or connection may be a new one.
        transaction.flow.clone_from(&arrival.flow);
        self.repeat(arrival.server, outbox);
        true
    }

    /// Starts a transaction, unless the sender has had its share of the room.
    pub fn open(&mut self, Arrival { server, request, flow, copy_to, trusted, caller }: &Arrival) -> bool {
        let cost = 1 + request.footprint() / BYTES_PER_PLACE;
        let Some(ticket) = self.admission.admit_caller(flow.peer.ip(), *caller, *trusted, cost) else {
            return false;
        };
        let (flow, copy_to, open) = (flow.clone(), *copy_to, Some((Arc::clone(request), ticket)));
        self.table.insert(
            *server,
            Box::new(Transaction { flow, copy_to, owner: None, open, last: None, interval: T1 }),
        );
        if request.is("INVITE") {
            self.latest_try.insert(server.request, server.via);
        }
        true
    }

    /// The request and its flow, until the final response.
    pub fn request(&self, id: ServerId) -> Option<(Arc<Message>, Flow)> {
        let transaction = self.table.get(&id)?;
        Some((Arc::clone(&transaction.open.as_ref()?.0), transaction.flow.clone()))
    }

    /// Says what a CANCEL must stop.
    pub fn set_owner(&mut self, id: ServerId, owner: O) {
        if let Some(transaction) = self.table.get_mut(&id) {
            transaction.owner = Some(owner);
        }
    }

    /// What a CANCEL must stop, until the final response.
    pub fn owner(&self, id: ServerId) -> Option<O> {
        self.table.get(&id)?.owner
    }

    /// Sends "100 Trying" for an INVITE that has had no response.
    pub fn say_trying(&mut self, id: ServerId, outbox: &mut Outbox) {
        let unanswered = self.table.get(&id).filter(|transaction| transaction.last.is_none());
        if unanswered.and_then(|transaction| transaction.open.as_ref()).is_some_and(|(it, _)| it.is("INVITE"))
        {
            self.reply(id, Status::TRYING, outbox);
        }
    }

    /// Sends a response with no fields of its own.
    pub fn reply(&mut self, id: ServerId, status: Status, outbox: &mut Outbox) {
        if let Some((request, _)) = self.request(id) {
            let tag = if status == Status::TRYING { String::new() } else { id.tag() };
            self.respond(id, status, Draft::response(&request, status, &tag).finish(), outbox);
        }
    }

    /// Sends a response, unless the final one has gone. A final response to an INVITE is repeated until
    /// [`acknowledge`](Self::acknowledge): a 2xx too, since its author may be the relay, or behind a stream.
    pub fn respond(&mut self, id: ServerId, status: Status, bytes: Bytes, outbox: &mut Outbox) {
        let Some(transaction) = self.table.get_mut(&id).filter(|found| found.open.is_some()) else { return };
        let length = bytes.len();
        send_back(&transaction.flow, transaction.copy_to, bytes.clone(), outbox);
        transaction.last = Some((status, bytes));
        let Some((request, ticket)) = transaction.open.take_if(|_| status.is_final()) else { return };
        if request.is("INVITE") && !transaction.flow.is_reliable() {
            self.repeats.set(id, outbox.now + T1);
        }
        transaction.owner = None;
        self.admission.release(ticket);
        self.finished.push_back((outbox.now + LIFETIME, id));
        self.finished_bytes += length;
        while self.finished.len() > LINGERING || self.finished_bytes > LINGERING_BYTES {
            self.forget_oldest();
        }
    }

    /// Forgets a request that has no final response, because another server will give it. Returns its flow.
    pub fn disown(&mut self, id: ServerId) -> Option<Flow> {
        let (_, ticket) = self.table.get_mut(&id)?.open.take()?;
        self.admission.release(ticket);
        Some(self.remove(id)?.flow)
    }

    /// Sends the last response again.
    pub fn repeat(&self, id: ServerId, outbox: &mut Outbox) {
        if let Some(Transaction { flow, copy_to, last: Some((_, bytes)), .. }) =
            self.table.get(&id).map(Box::as_ref)
        {
            send_back(flow, *copy_to, bytes.clone(), outbox);
        }
    }

    /// Repeats the final response over a stream too, since a later hop may lose it.
    pub fn keep_repeating(&mut self, id: ServerId, outbox: &Outbox) {
        if self.table.get(&id).is_some_and(|transaction| transaction.flow.is_reliable()) {
            self.repeats.set(id, outbox.now + T1);
        }
    }

    /// Stops repeating. Says whether the ACK ends here, as one for a refusal does.
    pub fn acknowledge(&mut self, id: ServerId) -> bool {
        self.repeats.cancel(id);
        let last = self.table.get(&id).and_then(|transaction| transaction.last.as_ref());
        last.is_some_and(|(status, _)| !status.is_success())
    }

    /// When [`run_timers`](Self::run_timers) next has work.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.repeats.earliest().into_iter().chain(self.finished.front().map(|(at, _)| *at)).min()
    }

    /// Repeats responses, and forgets transactions, as is due.
    pub fn run_timers(&mut self, outbox: &mut Outbox) {
        while self.finished.front().is_some_and(|(at, _)| *at <= outbox.now) {
            self.forget_oldest();
        }
        while let Some(id) = self.repeats.pop_due(outbox.now) {
            self.repeat(id, outbox);
            if let Some(transaction) = self.table.get_mut(&id) {
                transaction.interval = T2.min(transaction.interval * 2);
                self.repeats.set(id, outbox.now + transaction.interval);
            }
        }
    }

    fn remove(&mut self, id: ServerId) -> Option<Box<Transaction<O>>> {
        if self.latest_try.get(&id.request) == Some(&id.via) {
            self.latest_try.remove(&id.request);
        }
        self.table.remove(&id)
    }

    fn forget_oldest(&mut self) {
        if let Some((_, id)) = self.finished.pop_front() {
            self.repeats.cancel(id);
            let last = self.remove(id).and_then(|transaction| transaction.last);
            self.finished_bytes -= last.map_or(0, |(_, bytes)| bytes.len());
        }
    }
}
