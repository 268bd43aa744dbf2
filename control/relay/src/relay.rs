//! The relay's interface. Each input goes to the part that it concerns.

use std::time::{Duration, Instant};

use bluelight_classifier::NetworkSet;
use bluelight_classifier::handoff::OutcomeReport;
use bluelight_policy::{Direction, Notice};
use bluelight_records::{Milestone, Record, RecordId, Whereabouts};
use bluelight_sip::{Branch, ClientId, Event, Flow, Message, Name, Server, SipUri, Transmit, Transport};
use bytes::Bytes;

use crate::callbacks::Callbacks;
use crate::dereferencer::{Dereferencer, NoLocation};
use crate::dialog::Dialog;
use crate::holding::{Holding, NotHeld};
use crate::identifiers;
use crate::journal::{Resumable, Snapshot};
use crate::monitor::{Monitor, Watch};
use crate::notifier::{Notifier, OwnState};
use crate::observer::Observer;
use crate::output::{Announcement, Output};
use crate::proxy::{Proxy, UnansweredLimits};
use crate::route::{Failure, Route};
use crate::settings::Interworking;
use crate::stack::{Now, Parts, Purpose, Stack};
use crate::standby::{Replica, Standby};
use crate::tester::{TestCall, Tester};
use crate::tracer::{Traced, Tracer, Tracing};

/// Whether the relay has dealt with a message.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Reception {
    /// It has.
    Taken,
    /// It hasn't. A message from the fast path should go on to where it was addressed.
    Declined,
}

/// How many of each thing the relay holds.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Census {
    /// Calls in progress, held ones among them.
    pub calls: usize,
    /// Calls whose caller has hung up, and whose centre is still connected.
    pub held: usize,
    /// Requests that await their final response.
    pub pending: usize,
    /// Open call-back windows.
    pub windows: usize,
}

/// The proxy and the services beside it. After each input, [`poll`](Self::poll) until it gives `None`.
pub struct Relay {
    pub(crate) proxy: Proxy,
    pub(crate) holding: Holding,
    pub(crate) callbacks: Callbacks,
    observer: Observer,
    pub(crate) monitor: Monitor,
    pub(crate) notifier: Notifier,
    pub(crate) dereferencer: Dereferencer,
    pub(crate) tracer: Tracer,
    tester: Tester,
    /// Only a node of a cluster has one.
    pub(crate) standby: Option<Standby>,
}

impl Relay {
    /// A relay with no calls.
    pub fn new(parts: Parts, now: Now) -> Self {
        let default_route = parts.default_route.clone();
        let proxy = Proxy::new(Stack::new(parts, now), default_route);
        let (holding, callbacks, observer, monitor, notifier, dereferencer, tracer, tester) =
            Default::default();
        Self {
            proxy,
            holding,
            callbacks,
            observer,
            monitor,
            notifier,
            dereferencer,
            tracer,
            tester,
            standby: None,
        }
    }

    /// Has calls over these limits wait their turn. A new relay has no limits.
    pub fn limit_unanswered(&mut self, limits: UnansweredLimits) {
        self.proxy.queues.limits = limits;
    }

    /// Does what the other elements of its network expect.
    pub fn interwork(&mut self, interworking: Interworking) {
        self.proxy.stack.interworking = interworking;
    }

    /// Keeps the messages of calls from now on, for [`traced`](Self::traced).
    pub fn trace(&mut self, wanted: Tracing) {
        self.tracer.wanted = Some(wanted);
    }

    /// The calls' messages since this was last called. Call it once [`poll`](Self::poll) has given `None`.
    pub fn traced(&mut self) -> Vec<Traced> {
        self.tracer.take(&self.proxy)
    }

    /// Asks for the location behind a `sip:` reference. `report` is given the NOTIFY that holds it, or why there is
    /// none, within `patience`. It must not block.
    pub fn dereference(
        &mut self,
        reference: &SipUri,
        patience: Duration,
        report: impl FnOnce(Result<Message, NoLocation>) + Send + 'static,
    ) {
        self.dereferencer.subscribe(&mut self.proxy.stack, reference, patience, Box::new(report));
    }

    /// Replaces the centres that one of them may transfer a call to.
    pub fn know_centres(&mut self, centres: &[SipUri]) {
        self.proxy.transfers.centres = centres.iter().map(|uri| uri.key().to_owned()).collect();
    }

    /// Replaces what is watched, and the networks that centres are in. A watch that stays goes on undisturbed.
    pub fn watch(&mut self, watches: Vec<Watch>, centres: NetworkSet) {
        self.monitor.watch(&mut self.proxy.stack, watches);
        self.notifier.centres = centres;
    }

    /// Makes a test call now, and again after each of its intervals.
    pub fn schedule_test(&mut self, call: TestCall) {
        self.tester.schedule(call, self.proxy.stack.now());
    }

    /// How each test call went, since this was last called.
    pub fn test_results(&mut self) -> Vec<(TestCall, Result<(), Failure>)> {
        std::mem::take(&mut self.tester.results)
    }

    /// Carries on with what an earlier process stored.
    pub fn restore(&mut self, record: Record, resumable: Option<Resumable>) {
        let Resumable { dialog, window, revised } = resumable.unwrap_or_default();
        if let Some(window) = window {
            self.callbacks.restore(&self.proxy.stack, record.id, window);
        }
        match (&mut self.standby, dialog.map(|dialog| *dialog)) {
            (Some(standby), Some(dialog)) => {
                standby.insert(Replica { record, dialog, revised, is_own: true }, self.proxy.stack.now());
            }
            (_, dialog) => self.carry_on(record, dialog),
        }
    }

    pub(crate) fn carry_on(&mut self, record: Record, dialog: Option<Dialog>) {
        if record.held && dialog.is_some() {
            self.holding.restore(&record);
        }
        if dialog.is_some() {
            self.tracer.follow(&record);
        }
        self.proxy.restore(record, dialog);
    }

    /// Moves the time on, and runs the timers that are due. Call it before other inputs.
    pub fn advance(&mut self, now: Now) {
        let stack = &mut self.proxy.stack;
        (stack.outbox.now, stack.timestamp) = (now.instant, now.timestamp);
        stack.servers.run_timers(&mut stack.outbox);
        stack.clients.run_timers(&mut stack.outbox);
        if stack.journal.deadline().is_some_and(|deadline| deadline <= now.instant) {
            stack.journal.distrust(now.instant);
        }
        self.callbacks.run_timers(now.instant);
        self.observer.run_timers(stack);
        self.monitor.run_timers(stack);
        self.notifier.run_timers(stack);
        self.dereferencer.run_timers(stack);
        self.tracer.run_timers(now.instant);
        self.tester.run_timers(stack);
        self.proxy.run_timers();
        self.standby.iter_mut().for_each(|standby| standby.run_timers(now.instant));
        while let Some((arrival, sender)) =
            self.standby.as_mut().and_then(|standby| standby.next_overdue(now.instant))
        {
            let _ = self.sort_request(arrival, &sender);
        }
    }

    /// When [`advance`](Self::advance) next has work.
    pub fn next_deadline(&self) -> Option<Instant> {
        let Stack { servers, clients, journal, .. } = &self.proxy.stack;
        let calls = [
            servers.next_deadline(),
            clients.next_deadline(),
            journal.deadline(),
            self.proxy.next_deadline(),
        ];
        let beside = [
            self.callbacks.next_deadline(),
            self.observer.next_deadline(),
            self.dereferencer.next_deadline(),
            self.standby.as_ref().and_then(Standby::next_deadline),
        ];
        let states =
            [self.monitor.next_deadline(), self.notifier.next_deadline(), self.tester.next_deadline()];
        calls.into_iter().chain(beside).chain(states).flatten().min()
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Output> {
        loop {
            let stack = &mut self.proxy.stack;
            // Outputs come first, so that the services learn of a call's end before any later event of it.
            if let Some(mut output) = stack.outputs.pop_front() {
                if let Output::Save(snapshot) = &mut output {
                    self.complete(snapshot);
                }
                return Some(output);
            } else if let Some((server, status, response)) = stack.journal.next_released() {
                stack.respond(server, status, response);
            } else if let Some((client, purpose, event)) = stack.clients.next_event() {
                self.dispatch(client, purpose, event);
            } else if let Some(id) = self.proxy.queues.next_ready() {
                self.proxy.offer_waiting(id);
            } else {
                let transmit = self.proxy.stack.outbox.queue.pop_front()?;
                return Some(Output::Transmit(self.leaving(transmit)));
            }
        }
    }

    /// Every message leaves through here. Only now is its transport certain, since TLS may have failed.
    fn leaving(&mut self, mut transmit: Transmit) -> Transmit {
        if let Transmit::Send { flow, bytes } = &mut transmit {
            if self.proxy.stack.interworking.identifiers_need_tls
                && flow.transport != Transport::Tls
                && let Some(without) = identifiers::removed_from(bytes)
            {
                *bytes = without;
            }
            self.tracer.note(Direction::Outgoing, bytes, flow.peer);
        }
        transmit
    }

    /// Tells the services of a change to a call, and adds what they need stored with it.
    fn complete(&mut self, Snapshot { milestone, record, resumable, .. }: &mut Snapshot) {
        self.tracer.changed(record, *milestone, self.proxy.stack.now());
        let Resumable { mut dialog, mut revised, .. } = resumable.take().unwrap_or_default();
        if let Some(dialog) =
            dialog.as_ref().filter(|_| matches!(milestone, Milestone::Held | Milestone::Ended))
        {
            self.callbacks.open(&mut self.proxy.stack, record, dialog);
        }
        if dialog.take_if(|_| *milestone == Milestone::Ended).is_some_and(|dialog| dialog.session.is_some()) {
            self.holding.ended(&mut self.proxy, record);
        }
        match &mut self.standby {
            Some(standby) if dialog.is_some() => {
                let next = standby.next_revision(record.id, self.proxy.stack.timestamp);
                standby.revisions.insert(record.id, *revised.get_or_insert(next));
            }
            Some(standby) => _ = standby.revisions.remove(&record.id),
            None => {}
        }
        let window = self.callbacks.window(record.id).cloned().map(Box::new);
        *resumable = (dialog.is_some() || window.is_some()).then_some(Resumable { dialog, window, revised });
    }

    fn dispatch(&mut self, client: ClientId, purpose: Purpose, event: Event) {
        let proxy = &mut self.proxy;
        match (purpose, event) {
            (Purpose::Attempt(id, server), event) => proxy.attempt_event(id, server, client, event),
            (_, Event::Forked(response, flow)) => proxy.dismiss(&response, &flow),
            (Purpose::Forward(forwarded), event) => proxy.forward_event(&forwarded, event),
            (Purpose::Tell(id), event) => self.holding.tell_event(proxy, id, event),
            (Purpose::RingBack(id), event) => self.holding.ring_back_event(proxy, id, client, event),
            (Purpose::Watch(id), event) => self.monitor.event(&mut proxy.stack, id, client, event),
            (Purpose::Test(index), event) => self.tester.event(&mut proxy.stack, index, client, event),
            (Purpose::Dereference(id), event) => self.dereferencer.event(&mut proxy.stack, id, &event),
            (Purpose::Notify(id), event) => self.notifier.event(&proxy.stack, id, &event),
            (Purpose::None, _) => {}
        }
    }

    /// Takes the fast path's copy of a message, which went along `flow` from its peer.
    pub fn observe(&mut self, bytes: Bytes, flow: &Flow) {
        let Ok(message) = Message::parse(bytes) else { return };
        self.proxy.hand_backs.observe(&message);
        let is_carried = |name| self.proxy.calls.with_leg(message.call_id(), message.tag(name)).is_some();
        if !is_carried(Name::From) && !is_carried(Name::To) {
            self.observer.observe(&mut self.proxy.stack, message, flow);
        }
    }

    /// Takes the fast path's report on a call that stayed on the wire.
    pub fn observe_outcome(&mut self, report: &OutcomeReport) {
        self.observer.reported(&mut self.proxy.stack, report);
    }

    /// The answer to an [`Output::Route`].
    pub fn routed(&mut self, id: RecordId, observed: bool, route: impl Into<Route>) {
        match observed {
            true => self.observer.routed(&mut self.proxy.stack, id, route.into()),
            false => self.proxy.routed(id, route.into()),
        }
    }

    /// The answer to an [`Output::Locate`].
    pub fn relocated(&mut self, id: RecordId, location: Option<Whereabouts>) {
        self.proxy.relocated(id, location);
    }

    /// Every snapshot up to `serial` is stored, but perhaps those of calls that are still being set up.
    pub fn stored(&mut self, serial: u64) {
        self.proxy.stack.journal.stored = serial;
    }

    /// Storage is failing or slow, so no answer should wait for it.
    pub fn distrust_storage(&mut self) {
        self.proxy.stack.journal.distrust(self.proxy.stack.outbox.now);
    }

    /// The answer to a request to resolve a name; no servers if the look-up failed.
    pub fn resolved(&mut self, client: ClientId, servers: &[Server]) {
        self.proxy.stack.clients.resolved(client, servers, &mut self.proxy.stack.outbox);
    }

    /// The network could not deliver a message that starts with these bytes.
    pub fn undeliverable(&mut self, start: Bytes) {
        let request = Message::parse(start).ok().filter(|message| message.status().is_none());
        if let Some(branch) = request.as_ref().and_then(Branch::of) {
            self.proxy.stack.clients.undeliverable(branch, &mut self.proxy.stack.outbox);
        }
    }

    /// The connection of `flow` has ended: in good order, or by an error if it `was_reset`.
    pub fn disconnected(&mut self, flow: &Flow, was_reset: bool) {
        self.proxy.stack.clients.disconnected(flow, was_reset, &mut self.proxy.stack.outbox);
    }

    /// Rings the caller of a held call. When they answer, the centre gets a re-INVITE.
    pub fn ring_back(&mut self, id: RecordId) -> Result<(), NotHeld> {
        if self.open_call(id).is_some_and(|record| record.held) {
            self.take_over(id);
        }
        self.holding.ring_back(&mut self.proxy, id)
    }

    /// Every open call-back window, for a fast path that has just connected.
    pub fn announcements(&self) -> Vec<Announcement> {
        self.callbacks.announcements(&self.proxy.stack)
    }

    /// Says whether the fast path is shedding. Returns the relay's state if that has changed.
    pub fn assess(&mut self, is_shedding: bool) -> Option<OwnState> {
        self.notifier.assess(&mut self.proxy.stack, is_shedding, self.proxy.queues.len())
    }

    /// Sends a rule's notice to the subscribers that it is for.
    pub fn notify(&mut self, notice: &Notice) {
        self.notifier.notify(&mut self.proxy.stack, notice);
    }

    /// How many calls wait their turn for a centre.
    pub fn queued(&self) -> usize {
        self.proxy.queues.len()
    }

    /// How many of each thing it holds.
    pub fn census(&self) -> Census {
        let (calls, pending) =
            (self.proxy.calls.len() + self.observer.len(), self.proxy.stack.servers.open_count());
        Census { calls, held: self.holding.len(), pending, windows: self.callbacks.len() }
    }
}
