//! What the proxy and the services beside it share: the settings, the transactions, the time and the outputs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bluelight_classifier::Rules;
use bluelight_records::{Milestone, Record, RecordId};
use bluelight_sip::{
    Arrival, ClientId, Clients, Draft, Flow, Interfaces, LoopMark, Message, Name, NextHop, Order, Outbox,
    Policy, ServerId, Servers, SipUri, Stamp, Status,
};
use bytes::Bytes;
use jiff::Timestamp;

use crate::dialog::Dialog;
use crate::identifiers;
use crate::journal::{Journal, Resumable, Snapshot};
use crate::leg::Party;
use crate::mask::Mask;
use crate::new_call::{Dialled, new_record};
use crate::output::Output;
use crate::profile::Profile;
use crate::settings::{Interworking, Settings};
use crate::token::RouteKey;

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

/// What a relay is made from.
pub struct Parts {
    /// The operator's choices.
    pub settings: Settings,
    /// What counts as an emergency, and who is trusted.
    pub rules: Arc<Rules>,
    /// The country's rules.
    pub profile: Arc<dyn Profile>,
    /// Where a call goes if no route comes in time.
    pub default_route: SipUri,
    /// Signs Record-Route.
    pub key: RouteKey,
    /// The listeners' addresses.
    pub interfaces: Box<dyn Interfaces>,
}

/// Why the relay sent a request, and so which part gets its responses.
#[derive(Clone, Debug)]
pub(crate) enum Purpose {
    /// It is a call's first request, on its way to one target.
    Attempt(RecordId, ServerId),
    /// It came from one end of a call and goes to the other.
    Forward(Forwarded),
    /// It tells a centre what has become of a held call's caller.
    Tell(RecordId),
    /// It rings a held call's caller.
    RingBack(RecordId),
    /// It probes a centre, or subscribes to its state.
    Watch(RecordId),
    /// It is the scheduled test call with this index.
    Test(usize),
    /// It asks a location server where a caller is.
    Dereference(RecordId),
    /// It notifies a subscriber.
    Notify(RecordId),
    /// Its response changes nothing.
    None,
}

/// What the response to a forwarded request needs, even once the call has ended.
#[derive(Clone, Debug)]
pub(crate) struct Forwarded {
    pub server: ServerId,
    pub call: RecordId,
    pub towards: Party,
    pub anchored: bool,
    pub mask: Option<Arc<Mask>>,
    /// The sender's Contact before the request changed it.
    pub former_target: Option<String>,
}

/// What a CANCEL stops.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Cancellable {
    Setup(RecordId),
    Request(ClientId),
}

/// The relay has not taken a request. If it came from the wire, it goes on to where it was addressed.
pub(crate) struct Declined;

pub(crate) type Taken = Result<(), Declined>;

pub(crate) struct Stack {
    pub settings: Settings,
    pub interworking: Interworking,
    pub rules: Arc<Rules>,
    /// For a sender that is trusted, which its address may not show.
    trusting_rules: Rules,
    pub profile: Arc<dyn Profile>,
    pub key: RouteKey,
    pub servers: Servers<Cancellable>,
    pub clients: Clients<Purpose>,
    pub journal: Journal,
    pub timestamp: Timestamp,
    pub outbox: Outbox,
    pub outputs: VecDeque<Output>,
}

impl Stack {
    pub fn new(Parts { settings, rules, profile, key, interfaces, .. }: Parts, now: Now) -> Self {
        let policy = Policy { advertised: settings.advertised.clone(), tls_fallback: settings.tls_fallback };
        let (servers, clients) = (Servers::new(settings.max_pending), Clients::new(interfaces, policy));
        let (outbox, timestamp) = (Outbox { now: now.instant, queue: VecDeque::new() }, now.timestamp);
        let ((interworking, journal, outputs), trusting_rules) = (Default::default(), rules.trusting_all());
        Self {
            settings,
            interworking,
            rules,
            trusting_rules,
            profile,
            key,
            servers,
            clients,
            journal,
            timestamp,
            outbox,
            outputs,
        }
    }

    pub fn now(&self) -> Instant {
        self.outbox.now
    }

    /// The time `duration` from now.
    pub fn after(&self, duration: Duration) -> Timestamp {
        self.timestamp.saturating_add(duration).unwrap_or(Timestamp::MAX)
    }

    /// The instant of a time, or now if it has passed.
    pub fn instant_of(&self, time: Timestamp) -> Instant {
        self.now() + time.duration_since(self.timestamp).try_into().unwrap_or_default()
    }

    /// The rules to judge a request by.
    pub fn rules_for(&self, arrival: &Arrival) -> &Rules {
        if arrival.trusted { &self.trusting_rules } else { &self.rules }
    }

    pub fn new_record(&self, request: &Message, flow: &Flow, trusted: bool, dialled: Dialled) -> Record {
        let mut record = new_record(request, flow, trusted, dialled, &*self.profile, self.timestamp);
        identifiers::assign(&mut record, request, &self.settings.element);
        record
    }

    /// Has a call stored. This is also how the services learn that it is held, or has ended.
    pub fn save(&mut self, record: Record, dialog: Option<Dialog>, milestone: Milestone) {
        let resumable = Some(Resumable { dialog: dialog.map(Box::new), ..Resumable::default() });
        self.journal.issued += 1;
        let snapshot = Snapshot { serial: self.journal.issued, milestone, record, resumable };
        self.outputs.push_back(Output::Save(Box::new(snapshot)));
    }

    /// Starts a client transaction.
    pub fn send(
        &mut self,
        request: Bytes,
        next_hop: NextHop,
        stamps: Vec<Stamp>,
        purpose: Purpose,
    ) -> ClientId {
        let (mark, patience) = (LoopMark::default(), self.settings.silence);
        self.clients.start(Order { request, next_hop, stamps, mark, patience, purpose }, &mut self.outbox)
    }

    pub fn cancel(&mut self, client: ClientId) {
        self.clients.cancel(client, &mut self.outbox);
    }

    /// Starts a server transaction and says "100 Trying", or refuses the request.
    pub fn admit(&mut self, arrival: &Arrival) -> Taken {
        self.admit_silently(arrival)?;
        self.servers.say_trying(arrival.server, &mut self.outbox);
        Ok(())
    }

    pub fn admit_silently(&mut self, arrival: &Arrival) -> Taken {
        if arrival.request.number(Name::MaxForwards) == Some(0) {
            return self.refuse(arrival, Status::TOO_MANY_HOPS);
        }
        if self.servers.open(arrival) { Ok(()) } else { self.refuse(arrival, Status::OVERLOADED) }
    }

    /// Refuses a request and keeps nothing of it. One from the wire isn't answered: its own server will do that.
    pub fn refuse(&mut self, arrival: &Arrival, status: Status) -> Taken {
        self.outputs.push_back(Output::Refused(status));
        if arrival.flow.wire.is_none() {
            self.reply_statelessly(arrival, status, None);
        }
        Err(Declined)
    }

    pub fn reply_statelessly(&mut self, arrival: &Arrival, status: Status, field: Option<(Name, &str)>) {
        let mut response = Draft::response(&arrival.request, status, &arrival.server.tag());
        if let Some((name, value)) = field {
            response.add(name, value);
        }
        arrival.respond(response.finish(), &mut self.outbox);
    }

    pub fn reply(&mut self, server: ServerId, status: Status) {
        self.servers.reply(server, status, &mut self.outbox);
    }

    pub fn respond(&mut self, server: ServerId, status: Status, response: Bytes) {
        self.servers.respond(server, status, response, &mut self.outbox);
    }

    /// Sends a response once everything saved so far is stored.
    pub fn respond_once_stored(&mut self, server: ServerId, status: Status, response: Bytes) {
        if let Some((server, status, response)) =
            self.journal.delay((server, status, response), self.outbox.now)
        {
            self.respond(server, status, response);
        }
    }
}
