//! Learning how centres are: OPTIONS probes, and subscriptions to their state (RFC 6665).

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bluelight_policy::Package;
use bluelight_records::RecordId;
use bluelight_sip::{
    Arrival, ClientId, Destination, Event, Flow, Message, Name, NextHop, SipUri, Stamp, Status, Timers,
    parameter,
};

use crate::leg::Leg;
use crate::output::{Finding, Output};
use crate::stack::{Purpose, Stack, Taken};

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

/// Names a watch, and is the Call-ID of its subscription. Nobody can guess it, so nobody can forge a NOTIFY.
type WatchId = RecordId;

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
pub(crate) struct Monitor {
    by_id: HashMap<WatchId, Watcher>,
    timers: Timers<WatchId>,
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

impl Monitor {
    pub fn watch(&mut self, stack: &mut Stack, watches: Vec<Watch>) {
        let mut wanted: HashMap<_, _> = watches.into_iter().map(|watch| (watch.key(), watch)).collect();
        for (id, Watcher { watch, .. }) in
            self.by_id.extract_if(|_, old| wanted.remove(&old.watch.key()).is_none())
        {
            self.timers.cancel(id);
            stack.outputs.push_back(match watch {
                Watch::Probe(centre, _) => Output::Found(centre, Finding::Reachable),
                Watch::Subscription(centre, package) => Output::Found(centre, Finding::Lapsed(package)),
            });
        }
        for (watch, place) in wanted.into_values().zip(0..) {
            self.add_watcher(stack, watch, STAGGER * place, RETRY.0);
        }
    }

    fn add_watcher(&mut self, stack: &mut Stack, watch: Watch, delay: Duration, retry: Duration) {
        let id = RecordId::new(stack.timestamp);
        self.by_id.insert(id, Watcher { watch, client: None, leg: None, notified: None, retry });
        self.timers.set(id, stack.now() + delay);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    pub fn run_timers(&mut self, stack: &mut Stack) {
        while let Some(id) = self.timers.pop_due(stack.now()) {
            self.send(stack, id);
        }
    }

    fn send(&mut self, stack: &mut Stack, id: WatchId) {
        let Some(watcher) = self.by_id.get_mut(&id) else { return };
        let centre = watcher.watch.centre().as_str();
        let Some(destination) = Destination::of(centre) else { return };
        let fresh = |method, call_id| stack.first_request(method, centre, call_id);
        let (mut request, next_hop) = match (&watcher.watch, &mut watcher.leg) {
            (Watch::Probe(_, interval), _) => {
                self.timers.set(id, stack.now() + *interval);
                (fresh("OPTIONS", RecordId::new(stack.timestamp)), NextHop::Destination(destination))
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
        let stamps = vec![Stamp::Contact("bluelight".to_owned())];
        watcher.client = Some(stack.send(request.finish(), next_hop, stamps, Purpose::Watch(id)));
    }

    pub fn event(&mut self, stack: &mut Stack, id: WatchId, client: ClientId, event: Event) {
        let (status, response) = match event {
            Event::Response(response, flow) => {
                (response.status().filter(|s| s.is_final()), Some((response, flow)))
            }
            Event::Silent => (Some(Status::TIMEOUT), None),
            Event::Failed(status) => (Some(status), None),
            Event::Repeated(..) | Event::Closed | Event::Forked(..) => return,
        };
        let watcher = self.by_id.get_mut(&id).filter(|watcher| watcher.client == Some(client));
        let (Some(status), Some(watcher)) = (status, watcher) else { return };
        watcher.client = None;
        stack.cancel(client);
        match (&watcher.watch, response) {
            (Watch::Probe(centre, _), _) => {
                // Any other refusal comes from a server that is up, and may only dislike OPTIONS.
                let is_down = matches!(status, Status::TIMEOUT | Status::OVERLOADED);
                let finding = if is_down { Finding::Unreachable(status) } else { Finding::Reachable };
                stack.outputs.push_back(Output::Found(centre.clone(), finding));
            }
            (_, Some((response, flow))) if status.is_success() => {
                self.subscribed(stack, id, &response, &flow)
            }
            _ => self.lapse(stack, id),
        }
    }

    fn subscribed(&mut self, stack: &mut Stack, id: WatchId, response: &Message, flow: &Flow) {
        let beyond = stack.routes_beyond(response, None);
        let Some(watcher) = self.by_id.get_mut(&id) else { return };
        watcher.leg.get_or_insert_with(|| Leg::to_responder(response, &beyond, flow));
        watcher.retry = RETRY.0;
        let granted = response.number(Name::Expires).unwrap_or(EXPIRES).clamp(2, EXPIRES);
        self.timers.set(id, stack.now() + Duration::from_secs(granted.into()) / 2);
    }

    /// A subscription has failed or ended. The next one is a new dialog.
    fn lapse(&mut self, stack: &mut Stack, id: WatchId) {
        self.timers.cancel(id);
        let Some(Watcher { watch, retry, .. }) = self.by_id.remove(&id) else { return };
        if let Watch::Subscription(centre, package) = &watch {
            stack.outputs.push_back(Output::Found(centre.clone(), Finding::Lapsed(*package)));
        }
        self.add_watcher(stack, watch, retry, RETRY.1.min(retry * 2));
    }

    /// Takes a NOTIFY. `None` if it isn't of an event package about state.
    pub fn receive_notify(&mut self, stack: &mut Stack, arrival: &Arrival) -> Option<Taken> {
        let request = &*arrival.request;
        let id: Option<WatchId> = request.call_id().parse().ok();
        let watcher = id.and_then(|id| self.by_id.get_mut(&id));
        let Some(Watcher { watch: Watch::Subscription(centre, package), notified, .. }) = watcher else {
            let is_stale = request.get(Name::Event).and_then(Package::named).is_some() && id.is_some();
            return is_stale.then(|| stack.refuse(arrival, Status::DOES_NOT_EXIST));
        };
        let (cseq, mut status) = (request.cseq().number, Status::OK);
        // A retransmission, or a NOTIFY that a later one overtook, changes nothing.
        if notified.is_none_or(|latest| cseq > latest) && !request.body().is_empty() {
            match package.read(request.body()) {
                Ok(report) => {
                    *notified = Some(cseq);
                    stack.outputs.push_back(Output::Found(centre.clone(), Finding::Reported(report)));
                }
                Err(_) => status = Status::BAD_REQUEST,
            }
        }
        stack.reply_statelessly(arrival, status, None);
        let state = request.get(Name::SubscriptionState).unwrap_or_default();
        if let Some(id) = id.filter(|_| parameter(state, "terminated").is_some()) {
            self.lapse(stack, id);
        }
        Some(Ok(()))
    }
}
