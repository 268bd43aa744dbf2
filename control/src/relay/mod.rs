//! The emergency routing proxy, without I/O or a clock: messages, answers and the time go in, and what to do
//! is polled.
//!
//! A call is normally proxied: each end sees the other's dialog, and the token in Record-Route is enough to
//! forward it. A call is *anchored* when the two ends must see different things: when its connection is kept,
//! or an identity is hidden or replaced. The relay then has a dialog with each end and translates between them.

mod ack;
mod answer;
mod callback;
mod calls;
mod dialog;
mod failover;
mod hand_back;
mod intake;
mod journal;
mod keep;
mod leg;
mod mask;
mod observe;
mod offer;
mod plan;
mod publish;
mod queues;
mod recent;
mod reconnect;
mod settings;
mod setup;
mod test_call;
mod token;
mod transfer;
mod waiting;
mod watch;
mod windows;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use bluelight_classifier::Rules;
use bluelight_mapping::SipUri;
use bytes::Bytes;
use jiff::Timestamp;

pub use intake::Reception;
pub use journal::{Milestone, Resumable, Snapshot};
pub use plan::{Diversion, Enquiry, Failure, Itinerary, Plan, Step, Target};
pub use publish::OwnState;
pub use queues::UnansweredLimits;
pub use reconnect::NotHeld;
pub use settings::{CentreSettings, Settings};
pub use token::RouteKey;
pub use watch::{Finding, Watch};
pub use windows::Announcement;

use crate::flow::{Flow, Interfaces, Server};
use crate::profile::Profile;
use crate::records::RecordId;
use crate::sip::{Message, Status};
use crate::transaction::{
    Branch, ClientId, Clients, Event, LoopMark, NextHop, Order, Outbox, Path, Policy, ServerId, Servers,
    Stamp, Transmit,
};
use bluelight_sip::timers::Timers;

/// The time: one clock for intervals, and one for records.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Never steps.
    pub instant: Instant,
    /// The date and time.
    pub timestamp: Timestamp,
}

impl Now {
    /// By the system's clocks.
    pub fn real() -> Self {
        Self { instant: Instant::now(), timestamp: Timestamp::now() }
    }
}

/// What the relay asks for.
#[derive(Debug)]
pub enum Output {
    /// Use the network.
    Transmit(Transmit),
    /// Find a call's location and route, for [`Relay::routed`].
    Route(Box<Enquiry>),
    /// Find the new location in a request within a call, for [`Relay::relocated`].
    Locate(Box<Enquiry>),
    /// Store a record, and say so with [`Relay::stored`].
    Save(Box<Snapshot>),
    /// Have the fast path send this diverted request on to where it was addressed, and leave it the call.
    HandBack(Flow, Bytes),
    /// Tell the fast path of a call-back window.
    Announce(Announcement),
    /// Something has been learnt of a centre.
    Found(SipUri, Finding),
    /// A request was refused, or declined to the fast path, without a transaction.
    Refused(Status),
    /// These bytes were not SIP.
    Malformed(Bytes, Flow),
}

/// How many of each thing the relay holds.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Census {
    /// Calls in progress, held ones among them.
    pub calls: usize,
    /// Calls whose connection is kept.
    pub held: usize,
    /// Requests that await their final response.
    pub pending: usize,
    /// Open call-back windows.
    pub windows: usize,
}

/// Why the relay sent a request.
#[derive(Clone, Debug)]
enum Purpose {
    /// It is a call's first request, on its way to one target.
    Attempt(RecordId, ServerId),
    /// It came from one end of a call and goes to the other.
    Forward(dialog::Forwarded),
    /// It tells a centre what has become of a kept call's caller.
    Tell(RecordId),
    /// It rings a kept call's caller.
    RingBack(RecordId),
    /// It probes a centre, or subscribes to its state.
    Watch(watch::WatchId),
    /// It notifies a subscriber.
    Notify(RecordId),
    /// The response changes nothing.
    Parting,
}

/// What a CANCEL stops.
#[derive(Clone, Copy, Debug)]
enum Cancellable {
    Setup(RecordId),
    Request(ClientId),
}

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
enum Timer {
    /// The present step of setting a call up has taken too long.
    Setup(RecordId),
    /// A call has lasted, or been held, for too long.
    Expiry(RecordId),
    /// A 2xx has had no ACK from the caller.
    Ack(RecordId),
    Window(RecordId),
    HandBack(hand_back::HandBackId),
    Watch(watch::WatchId),
    Subscription(RecordId),
    /// A record has taken too long to store.
    Journal,
}

/// What a relay is made from.
pub struct Parts {
    /// The operator's choices.
    pub settings: Settings,
    /// What counts as an emergency, and who is trusted.
    pub rules: Arc<Rules>,
    /// The country's rules.
    pub profile: Arc<dyn Profile>,
    /// Where a call goes if no plan comes in time.
    pub default_route: SipUri,
    /// Signs Record-Route.
    pub key: RouteKey,
    /// The listeners' addresses.
    pub interfaces: Box<dyn Interfaces>,
}

/// The proxy. After each input, [`poll`](Self::poll) until it gives `None`.
pub struct Relay {
    settings: Settings,
    rules: Arc<Rules>,
    profile: Arc<dyn Profile>,
    default_route: SipUri,
    key: RouteKey,
    servers: Servers<Cancellable>,
    clients: Clients<Purpose>,
    calls: calls::Calls,
    queues: queues::Queues,
    transfers: transfer::Transfers,
    /// The calls that have had their one 422, by Call-ID and From tag.
    told_to_retry: recent::Recent<()>,
    windows: windows::Windows,
    hand_backs: hand_back::HandBacks,
    journal: journal::Journal,
    watchers: watch::Watchers,
    publisher: publish::Publisher,
    /// Enquiries about observed calls and later locations, which no transaction bounds.
    side_enquiries: usize,
    timers: Timers<Timer>,
    timestamp: Timestamp,
    outbox: Outbox,
    outputs: VecDeque<Output>,
}

impl Relay {
    /// A relay with no calls.
    pub fn new(parts: Parts, now: Now) -> Self {
        let Parts { settings, rules, profile, default_route, key, interfaces } = parts;
        let policy = Policy { advertised: settings.advertised.clone(), tls_fallback: settings.tls_fallback };
        Self {
            servers: Servers::new(settings.max_pending),
            clients: Clients::new(interfaces, policy),
            calls: calls::Calls::default(),
            queues: queues::Queues::default(),
            transfers: transfer::Transfers::default(),
            told_to_retry: recent::Recent::default(),
            windows: windows::Windows::default(),
            hand_backs: hand_back::HandBacks::default(),
            journal: journal::Journal::default(),
            watchers: watch::Watchers::default(),
            publisher: publish::Publisher::default(),
            side_enquiries: 0,
            timers: Timers::default(),
            timestamp: now.timestamp,
            outbox: Outbox { now: now.instant, queue: VecDeque::new() },
            outputs: VecDeque::new(),
            settings,
            rules,
            profile,
            default_route,
            key,
        }
    }

    /// Has calls over these limits wait their turn. A new relay has no limits.
    pub fn limit_unanswered(&mut self, limits: UnansweredLimits) {
        self.queues.limits = limits;
    }

    /// Replaces the centres that one of them may transfer a call to.
    pub fn know_centres(&mut self, centres: &[SipUri]) {
        self.transfers.centres = centres.iter().map(|uri| uri.key().to_owned()).collect();
    }

    /// Moves the time on, and runs the timers that are due. Call it before other inputs.
    pub fn advance(&mut self, now: Now) {
        (self.outbox.now, self.timestamp) = (now.instant, now.timestamp);
        self.servers.run_timers(&mut self.outbox);
        self.clients.run_timers(&mut self.outbox);
        self.queues.run_timers(now.instant);
        while let Some(timer) = self.timers.pop_due(now.instant) {
            match timer {
                Timer::Setup(id) => self.setup_overdue(id),
                Timer::Expiry(id) => self.expire(id),
                Timer::Ack(id) => self.ack_overdue(id),
                Timer::Window(id) => self.windows.close(id),
                Timer::HandBack(id) => self.repeat_hand_back(id),
                Timer::Watch(id) => self.watch_due(id),
                Timer::Subscription(id) => self.send_notify(id, None),
                Timer::Journal => self.distrust_storage(),
            }
        }
    }

    /// When [`advance`](Self::advance) next has work.
    pub fn next_deadline(&self) -> Option<Instant> {
        [
            self.timers.earliest(),
            self.servers.next_deadline(),
            self.clients.next_deadline(),
            self.queues.next_deadline(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Output> {
        loop {
            if let Some((client, purpose, event)) = self.clients.next_event() {
                self.dispatch(client, purpose, event);
            } else if let Some(id) = self.queues.next_ready() {
                self.offer_waiting(id);
            } else {
                break;
            }
        }
        self.outputs.pop_front().or_else(|| self.outbox.queue.pop_front().map(Output::Transmit))
    }

    /// The answer to a [`Transmit::Resolve`]; no servers if the look-up failed.
    pub fn resolved(&mut self, client: ClientId, servers: &[Server]) {
        self.clients.resolved(client, servers, &mut self.outbox);
    }

    /// The network could not deliver a message that starts with these bytes.
    pub fn undeliverable(&mut self, start: Bytes) {
        let request = Message::parse(start).ok().filter(|message| message.status().is_none());
        if let Some(branch) = request.as_ref().and_then(Branch::of) {
            self.clients.undeliverable(branch, &mut self.outbox);
        }
    }

    /// The connection of `flow` has ended: in good order, or by an error if it `was_reset`.
    pub fn disconnected(&mut self, flow: &Flow, was_reset: bool) {
        self.clients.disconnected(flow, was_reset, &mut self.outbox);
    }

    /// How many calls wait their turn for a centre.
    pub fn queued(&self) -> usize {
        self.queues.len()
    }

    /// How many of each thing it holds.
    pub fn census(&self) -> Census {
        let (calls, held) = (self.calls.len(), self.calls.held.len());
        Census { calls, held, pending: self.servers.open_count(), windows: self.windows.len() }
    }

    fn dispatch(&mut self, client: ClientId, purpose: Purpose, event: Event) {
        match (purpose, event) {
            (Purpose::Attempt(id, server), event) => self.attempt_event(id, server, client, event),
            (_, Event::Forked(response, flow)) => self.dismiss(&response, &flow),
            (Purpose::Forward(forwarded), event) => self.forward_event(&forwarded, event),
            (Purpose::Tell(id), event) => self.tell_event(id, event),
            (Purpose::RingBack(id), event) => self.ring_back_event(id, client, event),
            (Purpose::Watch(id), event) => self.watch_event(id, client, event),
            (Purpose::Notify(id), event) => self.notify_event(id, &event),
            (Purpose::Parting, _) => {}
        }
    }

    /// Starts a client transaction within a dialog.
    fn send(&mut self, request: Bytes, path: Path, stamps: Vec<Stamp>, purpose: Purpose) -> ClientId {
        let (next_hop, patience) = (NextHop::Peer(path), self.settings.silence);
        let order = Order { request, next_hop, stamps, mark: LoopMark::default(), patience, purpose };
        self.clients.start(order, &mut self.outbox)
    }

    fn reply(&mut self, server: ServerId, status: Status) {
        self.servers.reply(server, status, &mut self.outbox);
    }

    /// The time `duration` from now.
    fn after(&self, duration: std::time::Duration) -> Timestamp {
        self.timestamp.saturating_add(duration).unwrap_or(Timestamp::MAX)
    }

    /// The instant of a time, or now if it has passed.
    fn instant_of(&self, time: Timestamp) -> Instant {
        self.outbox.now + time.duration_since(self.timestamp).try_into().unwrap_or_default()
    }
}
