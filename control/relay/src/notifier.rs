//! Telling subscribers of the relay's own state, and of what policy rules want known (RFC 6665).

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bluelight_classifier::NetworkSet;
use bluelight_policy::{Notice, Package, element_state_body, service_state_body};
use bluelight_records::RecordId;
use bluelight_sip::{Address, Arrival, Draft, Event, Name, NextHop, SipUri, Stamp, Status, Timers};

use crate::leg::Leg;
use crate::stack::{Declined, Purpose, Stack, Taken};

const MAX_SUBSCRIPTIONS: usize = 4096;
const MAX_PER_SOURCE: usize = 256;

/// The most notifications that one subscriber may leave unanswered before it misses notices.
const MAX_UNANSWERED: usize = 64;

/// The longest subscription, in seconds, and that of one which names no time.
const MAX_EXPIRES: u32 = 3600;

const OFFERED: [Package; 3] = [Package::ElementState, Package::ServiceState, Package::EsrpNotify];

/// The relay's own state, by the values that the element and service registries share.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum OwnState {
    /// All is well.
    #[default]
    Normal,
    /// The fast path is dropping ordinary traffic.
    Shedding,
    /// The relay has little room for more requests.
    Crowded,
}

impl OwnState {
    /// The registry's value, and the reason for it.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Normal => ("Normal", ""),
            Self::Shedding => ("Overloaded", "ordinary traffic is being shed"),
            Self::Crowded => ("Overloaded", "many requests await a response"),
        }
    }
}

struct Subscription {
    package: Package,
    /// The Event field as the subscriber wrote it, with any `id`.
    event: String,
    leg: Leg,
    expires: Instant,
    unanswered: usize,
}

#[derive(Default)]
pub(crate) struct Notifier {
    /// Where centres are. They may subscribe, as trusted sources may.
    pub centres: NetworkSet,
    state: OwnState,
    subscriptions: HashMap<RecordId, Subscription>,
    timers: Timers<RecordId>,
}

impl Notifier {
    pub fn assess(&mut self, stack: &mut Stack, is_shedding: bool, queued: usize) -> Option<OwnState> {
        // It is crowded from a quarter of its room, until it is below an eighth, so that the state doesn't flap.
        let share = if self.state == OwnState::Crowded { 8 } else { 4 };
        // One sender's queue is no reason for others to send their calls elsewhere.
        let pending = stack.servers.open_count().saturating_sub(queued);
        let state = match is_shedding {
            true => OwnState::Shedding,
            false if pending > stack.settings.max_pending / share => OwnState::Crowded,
            false => OwnState::Normal,
        };
        if std::mem::replace(&mut self.state, state) == state {
            return None;
        }
        for id in self.subscribers(|subscription| subscription.package != Package::EsrpNotify) {
            self.send_notify(stack, id, None);
        }
        Some(state)
    }

    pub fn notify(&mut self, stack: &mut Stack, notice: &Notice) {
        let is_for = |subscription: &Subscription| {
            let names = [Address::parse(&subscription.leg.remote).uri, &subscription.leg.target];
            let is_named = |wanted: &SipUri| {
                names.iter().any(|uri| uri.parse().is_ok_and(|uri: SipUri| uri.key() == wanted.key()))
            };
            subscription.package == Package::EsrpNotify
                && subscription.unanswered < MAX_UNANSWERED
                && notice.recipient.as_ref().is_none_or(is_named)
        };
        for id in self.subscribers(is_for) {
            self.send_notify(stack, id, Some(notice.body()));
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    pub fn run_timers(&mut self, stack: &mut Stack) {
        while let Some(id) = self.timers.pop_due(stack.now()) {
            self.send_notify(stack, id, None);
        }
    }

    fn subscribers(&self, wanted: impl Fn(&Subscription) -> bool) -> Vec<RecordId> {
        self.subscriptions.iter().filter(|(_, found)| wanted(found)).map(|(id, _)| *id).collect()
    }

    pub fn receive_subscribe(&mut self, stack: &mut Stack, arrival: &Arrival) -> Taken {
        let (request, source) = (&*arrival.request, arrival.flow.peer.ip());
        if arrival.flow.wire.is_some() || !(arrival.trusted || self.centres.contains(source)) {
            return stack.refuse(arrival, Status::FORBIDDEN);
        }
        let event = request.get(Name::Event).unwrap_or_default();
        let Some(package) = Package::named(event).filter(|package| OFFERED.contains(package)) else {
            let offered = OFFERED.map(Package::event).join(", ");
            stack.reply_statelessly(arrival, Status::BAD_EVENT, Some((Name::AllowEvents, &offered)));
            return Err(Declined);
        };
        let known = self.subscribers(|found| found.package == package && found.leg.sent(request)).pop();
        let of_source = self.subscribers(|found| found.leg.flows.iter().any(|flow| flow.peer.ip() == source));
        if known.is_none() && !request.tag(Name::To).is_empty() {
            return stack.refuse(arrival, Status::DOES_NOT_EXIST);
        } else if known.is_none()
            && (self.subscriptions.len() >= MAX_SUBSCRIPTIONS || of_source.len() >= MAX_PER_SOURCE)
        {
            return stack.refuse(arrival, Status::OVERLOADED);
        }
        stack.admit(arrival)?;
        let seconds = request.number(Name::Expires).map_or(MAX_EXPIRES, |asked| asked.min(MAX_EXPIRES));
        let (id, tag) = (known.unwrap_or_else(|| RecordId::new(stack.timestamp)), arrival.server.tag());
        let expires = stack.now() + Duration::from_secs(seconds.into());
        let subscription = self.subscriptions.entry(id).or_insert_with(|| {
            let mut leg = Leg::to_sender(request, &arrival.flow);
            leg.answer_as(request, &tag);
            Subscription { package, event: event.to_owned(), leg, expires, unanswered: 0 }
        });
        (subscription.expires, subscription.leg.flows) = (expires, vec![arrival.flow.clone()]);
        let mut response = Draft::response(request, Status::OK, &tag);
        response.copy(request, Name::RecordRoute).add(Name::Expires, seconds);
        response.add(Name::Contact, stack.contact("bluelight", &arrival.flow));
        stack.respond(arrival.server, Status::OK, response.finish());
        self.timers.set(id, expires);
        self.send_notify(stack, id, None);
        Ok(())
    }

    /// Sends `notice`, or else the present state. For a subscription that has run out, it is the last.
    fn send_notify(&mut self, stack: &mut Stack, id: RecordId, notice: Option<String>) {
        let ((state, reason), domain) = (self.state.describe(), &stack.settings.element);
        let Some(subscription) = self.subscriptions.get_mut(&id) else { return };
        let body = match subscription.package {
            Package::ElementState => element_state_body(domain, state, reason),
            Package::ServiceState => service_state_body(domain, state, reason),
            _ => notice.unwrap_or_default(),
        };
        let (mut request, path) = (subscription.leg.request("NOTIFY"), subscription.leg.path());
        request
            .add(Name::Event, &subscription.event)
            .set_body(subscription.package.media_type(), body.into_bytes());
        subscription.unanswered += 1;
        let left = subscription.expires.saturating_duration_since(stack.now());
        if left.is_zero() {
            request.add(Name::SubscriptionState, "terminated;reason=timeout");
            self.unsubscribe(id);
        } else {
            request.add(Name::SubscriptionState, format_args!("active;expires={}", left.as_secs().max(1)));
        }
        let stamps = vec![Stamp::Contact("bluelight".to_owned())];
        stack.send(request.finish(), NextHop::Peer(path), stamps, Purpose::Notify(id));
    }

    pub fn event(&mut self, id: RecordId, event: &Event) {
        let status = match event {
            Event::Response(response, _) => response.status().filter(|status| status.is_final()),
            Event::Failed(_) => Some(Status::TIMEOUT),
            _ => None,
        };
        match (status, self.subscriptions.get_mut(&id)) {
            (Some(Status::TIMEOUT | Status::DOES_NOT_EXIST | Status::BAD_EVENT), _) => self.unsubscribe(id),
            (Some(_), Some(subscription)) => subscription.unanswered -= 1,
            _ => {}
        }
    }

    fn unsubscribe(&mut self, id: RecordId) {
        self.subscriptions.remove(&id);
        self.timers.cancel(id);
    }
}
