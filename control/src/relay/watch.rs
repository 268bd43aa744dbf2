//! Learning how centres are: OPTIONS probes, and subscriptions to their state (RFC 6665).

use std::collections::HashMap;
use std::time::Duration;

use bluelight_classifier::NetworkSet;
use bluelight_mapping::SipUri;
use bluelight_policy::{Package, Report};

use super::intake::{Arrival, Reception};
use super::leg::Leg;
use super::{Output, Purpose, Relay, Timer};
use crate::flow::{Destination, Flow};
use crate::records::RecordId;
use crate::sip::{Draft, Message, Name, Status, parameter};
use crate::transaction::{ClientId, Event, LoopMark, NextHop, Order, Stamp};

/// How long a subscription is asked for, in seconds. A centre that restarts is found out within half of it.
const EXPIRES: u32 = 120;

/// The first and the longest pause before subscribing again.
const RETRY: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(60));

/// Between the first requests of one watch and the next, so that thousands of centres make no burst.
const STAGGER: Duration = Duration::from_millis(2);

/// One way of watching one centre.
#[derive(Clone, Debug, PartialEq)]
pub enum Watch {
    /// Send OPTIONS this often.
    Probe(SipUri, Duration),
    /// Keep a subscription.
    Subscription(SipUri, Package),
}

/// What has been learnt of a centre.
#[derive(Debug)]
pub enum Finding {
    /// It answered a probe.
    Reachable,
    /// It didn't, or answered that it is unavailable.
    Unreachable(Status),
    /// It sent its state.
    Reported(Report),
    /// The subscription has ended, so what it reported no longer counts.
    Lapsed(Package),
}

/// Nobody can guess it, and it is the Call-ID of a subscription, so only the centre can send its NOTIFY.
pub(super) type WatchId = RecordId;

struct Watcher {
    watch: Watch,
    /// The request that awaits its response.
    client: Option<ClientId>,
    leg: Option<Leg>,
    /// The sequence number of the latest NOTIFY.
    notified: Option<u32>,
    retry: Duration,
}

#[derive(Default)]
pub(super) struct Watchers {
    by_id: HashMap<WatchId, Watcher>,
    /// Where centres are, and so who may subscribe to the relay's own state.
    pub centres: NetworkSet,
}

impl Watch {
    fn centre(&self) -> &SipUri {
        let (Self::Probe(centre, _) | Self::Subscription(centre, _)) = self;
        centre
    }

    fn key(&self) -> (String, Option<&'static str>) {
        let event = if let Self::Subscription(_, package) = self { Some(package.event()) } else { None };
        (self.centre().to_string(), event)
    }
}

impl Relay {
    /// Replaces what is watched. A watch that stays the same goes on undisturbed.
    pub fn watch(&mut self, watches: Vec<Watch>, centres: NetworkSet) {
        self.watchers.centres = centres;
        let mut wanted: HashMap<_, _> = watches.into_iter().map(|watch| (watch.key(), watch)).collect();
        for (id, Watcher { watch, .. }) in
            self.watchers.by_id.extract_if(|_, old| wanted.remove(&old.watch.key()).is_none())
        {
            self.timers.cancel(Timer::Watch(id));
            self.outputs.push_back(match watch {
                Watch::Probe(centre, _) => Output::Found(centre, Finding::Reachable),
                Watch::Subscription(centre, package) => Output::Found(centre, Finding::Lapsed(package)),
            });
        }
        for (watch, place) in wanted.into_values().zip(0..) {
            self.add_watcher(watch, STAGGER * place, RETRY.0);
        }
    }

    fn add_watcher(&mut self, watch: Watch, delay: Duration, retry: Duration) {
        let id = RecordId::new(self.timestamp);
        self.watchers.by_id.insert(id, Watcher { watch, client: None, leg: None, notified: None, retry });
        self.timers.set(Timer::Watch(id), self.outbox.now + delay);
    }

    pub(super) fn watch_due(&mut self, id: WatchId) {
        let Some(watcher) = self.watchers.by_id.get_mut(&id) else { return };
        let centre = watcher.watch.centre().as_str();
        let Some(destination) = Destination::of(centre) else { return };
        let fresh = |method, call_id: RecordId| {
            let mut request = Draft::request(method, centre);
            request.add(Name::MaxForwards, 70).add(Name::To, format_args!("<{centre}>"));
            request.add(
                Name::From,
                format_args!("<sip:bluelight@{}>;tag={:x}", self.settings.element, id.0 as u32),
            );
            request.add(Name::CallId, call_id).add(Name::CSeq, format_args!("1 {method}"));
            request
        };
        let (mut request, next_hop) = match (&watcher.watch, &mut watcher.leg) {
            (Watch::Probe(_, interval), _) => {
                self.timers.set(Timer::Watch(id), self.outbox.now + *interval);
                (fresh("OPTIONS", RecordId::new(self.timestamp)), NextHop::Destination(destination))
            }
            (_, Some(leg)) => (leg.request("SUBSCRIBE"), NextHop::Peer(leg.path())),
            (_, None) => (fresh("SUBSCRIBE", id), NextHop::Destination(destination)),
        };
        if let Watch::Subscription(_, package) = watcher.watch {
            request
                .add(Name::Event, package.event())
                .add(Name::Accept, package.media_type())
                .add(Name::Expires, EXPIRES);
        } else if watcher.client.is_some() {
            return;
        }
        let (request, stamps) = (request.finish(), vec![Stamp::Contact("bluelight".to_owned())]);
        let (mark, patience, purpose) = (LoopMark::default(), self.settings.silence, Purpose::Watch(id));
        watcher.client = Some(
            self.clients
                .start(Order { request, next_hop, stamps, mark, patience, purpose }, &mut self.outbox),
        );
    }

    pub(super) fn watch_event(&mut self, id: WatchId, client: ClientId, event: Event) {
        let (status, response) = match event {
            Event::Response(response, flow) => {
                (response.status().filter(|s| s.is_final()), Some((response, flow)))
            }
            Event::Silent => (Some(Status::TIMEOUT), None),
            Event::Failed(status) => (Some(status), None),
            Event::Repeated(..) | Event::Closed | Event::Forked(..) => return,
        };
        let watcher = self.watchers.by_id.get_mut(&id).filter(|watcher| watcher.client == Some(client));
        let (Some(status), Some(watcher)) = (status, watcher) else { return };
        watcher.client = None;
        self.clients.cancel(client, &mut self.outbox);
        match (&watcher.watch, response) {
            (Watch::Probe(centre, _), _) => {
                // Any other refusal comes from a server that is up, and may only dislike OPTIONS.
                let is_down = matches!(status, Status::TIMEOUT | Status::OVERLOADED);
                let finding = if is_down { Finding::Unreachable(status) } else { Finding::Reachable };
                self.outputs.push_back(Output::Found(centre.clone(), finding));
            }
            (_, Some((response, flow))) if status.is_success() => self.subscribed(id, &response, &flow),
            _ => self.lapse(id),
        }
    }

    fn subscribed(&mut self, id: WatchId, response: &Message, flow: &Flow) {
        let beyond = self.routes_beyond(response, None);
        let Some(watcher) = self.watchers.by_id.get_mut(&id) else { return };
        watcher.leg.get_or_insert_with(|| Leg::to_responder(response, &beyond, flow));
        watcher.retry = RETRY.0;
        let granted = response.number(Name::Expires).unwrap_or(EXPIRES).clamp(2, EXPIRES);
        self.timers.set(Timer::Watch(id), self.outbox.now + Duration::from_secs(granted.into()) / 2);
    }

    /// A subscription has failed or ended. The next one is a new dialog.
    fn lapse(&mut self, id: WatchId) {
        self.timers.cancel(Timer::Watch(id));
        let Some(Watcher { watch, retry, .. }) = self.watchers.by_id.remove(&id) else { return };
        if let Watch::Subscription(centre, package) = &watch {
            self.outputs.push_back(Output::Found(centre.clone(), Finding::Lapsed(*package)));
        }
        self.add_watcher(watch, retry, RETRY.1.min(retry * 2));
    }

    /// Takes a NOTIFY. `None` if it isn't of an event package about state.
    pub(super) fn receive_notify(&mut self, arrival: &Arrival) -> Option<Reception> {
        let request = &*arrival.request;
        let id: Option<WatchId> = request.call_id().parse().ok();
        let watcher = id.and_then(|id| self.watchers.by_id.get_mut(&id));
        let Some(Watcher { watch: Watch::Subscription(centre, package), notified, .. }) = watcher else {
            let is_stale = request.get(Name::Event).and_then(Package::named).is_some() && id.is_some();
            return is_stale.then(|| self.refuse(arrival, Status::DOES_NOT_EXIST));
        };
        let (cseq, mut status) = (request.cseq().number, Status::OK);
        // A retransmission, or a NOTIFY that a later one overtook, changes nothing.
        if notified.is_none_or(|latest| cseq > latest) && !request.body().is_empty() {
            match package.read(request.body()) {
                Ok(report) => {
                    *notified = Some(cseq);
                    self.outputs.push_back(Output::Found(centre.clone(), Finding::Reported(report)));
                }
                Err(_) => status = Status::BAD_REQUEST,
            }
        }
        self.reply_statelessly(arrival, status, None);
        let state = request.get(Name::SubscriptionState).unwrap_or_default();
        if let Some(id) = id.filter(|_| parameter(state, "terminated").is_some()) {
            self.lapse(id);
        }
        Some(Reception::Taken)
    }
}
