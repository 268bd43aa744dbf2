//! Telling subscribers of the relay's own state, and of what policy rules want known (RFC 6665).

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, Instant};

use bluelight_classifier::NetworkSet;
use bluelight_policy::{Notice, Package, element_state_body, queue_state_body, service_state_body};
use bluelight_records::RecordId;
use bluelight_sip::{
    Address, Arrival, Draft, Event, Name, NextHop, SipUri, Stamp, Status, Timers, parameter,
};

use crate::leg::Leg;
use crate::stack::{Declined, Purpose, Stack, Taken};
use crate::standing::Standing;

const MAX_SUBSCRIPTIONS: usize = 4096;
const MAX_PER_SOURCE: usize = 256;

/// The most notifications that one subscriber may leave unanswered before it misses notices.
const MAX_UNANSWERED: usize = 64;

/// The same for notifications that only repeat a state.
const MAX_REPEATS: usize = 4;

/// The longest subscription, in seconds, and that of one which names no time.
const MAX_EXPIRES: u32 = 3600;

/// The least time between notifications that only repeat a state or give a queue's new length.
const MIN_INTERVAL: Duration = Duration::from_secs(1);

const OFFERED: [Package; 4] =
    [Package::ElementState, Package::ServiceState, Package::QueueState, Package::EsrpNotify];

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

    /// The value of the queue registry. Shedding spares emergency calls, so their queue goes on.
    fn of_queue(self) -> &'static str {
        if self == Self::Crowded { "ResourceExhausted" } else { "Active" }
    }
}

/// The notifications a second that a subscriber wants even when nothing changes (RFC 6446 section 6).
#[derive(Clone, Copy, PartialEq)]
struct MinRate(f64);

impl MinRate {
    /// The one that an Event field asks for, as far as the relay grants it.
    fn of(event: &str) -> Option<Self> {
        let asked: f64 = parameter(event, "min-rate")?.parse().ok().filter(|rate| *rate > 0.0)?;
        Some(Self(asked.clamp(1.0 / f64::from(MAX_EXPIRES), 1.0 / MIN_INTERVAL.as_secs_f64())))
    }

    fn interval(self) -> Duration {
        Duration::from_secs_f64(1.0 / self.0)
    }
}

impl fmt::Display for MinRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The grammar allows ten decimals.
        f.write_str(format!("{:.10}", self.0).trim_end_matches('0').trim_end_matches('.'))
    }
}

struct Subscription {
    package: Package,
    /// The Event field as the subscriber wrote it, with any `id`.
    event: String,
    leg: Leg,
    expires: Instant,
    min_rate: Option<MinRate>,
    unanswered: usize,
}

impl Subscription {
    /// When its next notification is due if nothing changes.
    fn due(&self, now: Instant) -> Instant {
        self.min_rate.map_or(self.expires, |rate| self.expires.min(now + rate.interval()))
    }
}

#[derive(Default)]
pub(crate) struct Notifier {
    /// Where centres are. They may subscribe, as trusted sources may.
    pub centres: NetworkSet,
    state: OwnState,
    /// How many calls wait their turn, as subscribers were last told, and when that was.
    queued: usize,
    queued_since: Option<Instant>,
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
        let (queue_state, has_changed) = (self.state.of_queue(), self.state != state);
        self.state = state;
        let is_new_length = queued != self.queued
            && self.queued_since.is_none_or(|since| since + MIN_INTERVAL <= stack.now());
        if is_new_length {
            (self.queued, self.queued_since) = (queued, Some(stack.now()));
        } else if !has_changed {
            return None;
        }
        let has_news = |subscription: &Subscription| match subscription.package {
            Package::ElementState | Package::ServiceState => has_changed,
            Package::QueueState => {
                state.of_queue() != queue_state || (is_new_length && subscription.unanswered < MAX_UNANSWERED)
            }
            Package::EsrpNotify => false,
        };
        for id in self.subscribers(has_news) {
            self.send_notify(stack, id, None);
        }
        has_changed.then_some(state)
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
            match self.subscriptions.get(&id) {
                // Several are still being retransmitted, and say the same.
                Some(found) if found.unanswered >= MAX_REPEATS && found.expires > stack.now() => {
                    self.timers.set(id, found.due(stack.now()));
                }
                _ => self.send_notify(stack, id, None),
            }
        }
    }

    fn subscribers(&self, wanted: impl Fn(&Subscription) -> bool) -> Vec<RecordId> {
        self.subscriptions.iter().filter(|(_, found)| wanted(found)).map(|(id, _)| *id).collect()
    }

    pub fn receive_subscribe(&mut self, stack: &mut Stack, arrival: &Arrival, sender: &Standing) -> Taken {
        let (request, source) = (&*arrival.request, arrival.flow.peer.ip());
        let is_centre = self.centres.contains(source) || !sender.centres.is_empty();
        if arrival.flow.wire.is_some() || !(arrival.trusted || is_centre) {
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
            Subscription { package, event: event.to_owned(), leg, expires, min_rate: None, unanswered: 0 }
        });
        (subscription.expires, subscription.leg.flows) = (expires, vec![arrival.flow.clone()]);
        subscription.min_rate = MinRate::of(event);
        let mut response = Draft::response(request, Status::OK, &tag);
        response.copy(request, Name::RecordRoute).add(Name::Expires, seconds);
        response.add(Name::Contact, stack.contact("bluelight", &arrival.flow));
        stack.respond(arrival.server, Status::OK, response.finish());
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
            Package::QueueState => {
                let queue = Address::parse(&subscription.leg.local).uri;
                queue_state_body(queue, self.state.of_queue(), self.queued, stack.settings.max_pending)
            }
            Package::EsrpNotify => notice.unwrap_or_default(),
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
            let rate = subscription.min_rate.map(|rate| format!(";min-rate={rate}")).unwrap_or_default();
            request
                .add(Name::SubscriptionState, format_args!("active;expires={}{rate}", left.as_secs().max(1)));
            self.timers.set(id, subscription.due(stack.now()));
        }
        let stamps = vec![Stamp::Contact("bluelight".to_owned())];
        stack.send(request.finish(), NextHop::Peer(path), stamps, Purpose::Notify(id));
    }

    pub fn event(&mut self, stack: &Stack, id: RecordId, event: &Event) {
        let status = match event {
            Event::Response(response, _) => response.status().filter(|status| status.is_final()),
            Event::Failed(_) => Some(Status::TIMEOUT),
            _ => None,
        };
        match (status, self.subscriptions.get_mut(&id)) {
            (Some(Status::TIMEOUT | Status::DOES_NOT_EXIST | Status::BAD_EVENT), _) => self.unsubscribe(id),
            (Some(status), Some(subscription)) => {
                subscription.unanswered -= 1;
                // A subscriber may change or withdraw its rate in a 2xx.
                if let Event::Response(response, _) = event
                    && let Some(field) = response.get(Name::Event).filter(|_| status.is_success())
                    && MinRate::of(field) != subscription.min_rate
                {
                    subscription.min_rate = MinRate::of(field);
                    self.timers.set(id, subscription.due(stack.now()));
                }
            }
            _ => {}
        }
    }

    fn unsubscribe(&mut self, id: RecordId) {
        self.subscriptions.remove(&id);
        self.timers.cancel(id);
    }
}
