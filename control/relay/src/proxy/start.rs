//! The start of a call: its record, the wait for its route, and its end if nobody answers.

use std::sync::Arc;
use std::time::Duration;

use bluelight_records::{Happening, Kind, Milestone, Outcome, Record, RecordId};
use bluelight_sip::{Arrival, NextHop, Sdp, SipUri, Stamp, Status};
use bytes::Bytes;

use super::calls::Call;
use super::offer::presented_from;
use super::setup::Setup;
use super::{Proxy, Timer};
use crate::dialog::{CALL_LIMIT, Dialog, Session};
use crate::leg::Party;
use crate::line::Line;
use crate::mask::Mask;
use crate::new_call::Dialled;
use crate::output::Output;
use crate::route::{Route, RouteRequest};
use crate::stack::{Cancellable, Purpose};
use crate::token::Token;

/// Longer than the deadlines for location and LoST servers together. After it, the default route is taken.
const ROUTING_LIMIT: Duration = Duration::from_secs(6);

impl Proxy {
    /// Starts an emergency call whose transaction is open, and asks where it should go.
    pub fn begin(&mut self, arrival: &Arrival, dialled: Dialled, transferred_to: Option<SipUri>) {
        let (stack, Arrival { request, flow, .. }) = (&mut self.stack, arrival);
        let record =
            Record { centre: transferred_to, ..stack.new_record(request, flow, arrival.trusted, dialled) };
        let line = Line::of(request, flow, stack.profile.service_number(dialled.service));
        let mut dialog = Dialog::new(Party::Caller, line, stack.after(CALL_LIMIT), request.footprint());
        dialog.mask = dialled.withholds.then(|| Arc::new(Mask::new(request, &record.caller)));
        dialog.session = (stack.settings.keep_connection && record.kind == Kind::Call).then(Session::default);
        let is_renamed = presented_from(&*stack.profile, &record, request).is_some();
        dialog.anchored = dialog.session.is_some() || dialog.mask.is_some() || is_renamed || dialled.is_test;

        let question =
            RouteRequest { record: record.clone(), request: Arc::clone(request), source: flow.peer };
        stack.outputs.push_back(Output::Route(Box::new(question)));
        self.timers.set(Timer::Setup(record.id), stack.now() + ROUTING_LIMIT);
        self.follow(arrival, Call::new(record, dialog));
    }

    /// Starts a centre's call to a caller. It needs no route: `request` goes along the call's line.
    pub fn begin_call_back(&mut self, arrival: &Arrival, call: Call, request: Bytes) {
        let (id, next_hop) = (call.record.id, NextHop::Peer(call.dialog.line.flow.clone().into()));
        let token = Token { call: id, towards: Party::Centre, flows: Vec::new() };
        let stamps = vec![Stamp::RecordRoute(self.stack.key.seal(&token, arrival.request.call_id()))];
        let client = self.stack.send(request, next_hop, stamps, Purpose::Attempt(id, arrival.server));
        self.follow(arrival, call);
        if let Some(setup) = self.calls.setup(id) {
            setup.offered(client, None);
        }
    }

    fn follow(&mut self, arrival: &Arrival, mut call: Call) {
        for id in self.calls.surplus() {
            self.end(id, Some(Happening::Forgotten));
        }
        let (id, mut leg) = (call.record.id, self.stack.leg_to_sender(arrival));
        if call.dialog.session.is_some() {
            leg.sdp = Sdp::of(&arrival.request);
        }
        call.dialog.legs[call.dialog.initiator as usize] = Some(leg);
        call.setup = Some(Setup::new(arrival, self.stack.settings.ring_limit));
        self.stack.servers.set_owner(arrival.server, Cancellable::Setup(id));
        self.calls.insert(call);
        self.save(id, Milestone::Started);
    }

    pub fn routed(&mut self, id: RecordId, route: Route) {
        let Some(Call { record, dialog, setup, .. }) = self.calls.get_mut(id) else { return };
        record.location = route.location;
        dialog.line.service_number = dialog.line.service_number.take().or(route.service_number);
        // A route that comes too late finds the default one in its place.
        if let Some(setup) = setup.as_mut().filter(|setup| setup.targets.is_none()) {
            setup.targets = Some(route.targets);
            self.try_next(id, None);
        }
    }

    /// Ends the setting up of a call: it leaves its queue, and stops ringing wherever it still does.
    pub fn take_setup(&mut self, id: RecordId) -> Option<Box<Setup>> {
        let setup = self.calls.get_mut(id)?.setup.take()?;
        setup.offers.iter().for_each(|offer| self.stack.cancel(offer.client));
        self.queues.leave(id);
        self.timers.cancel(Timer::Setup(id));
        Some(setup)
    }

    /// Ends a call that wasn't answered, with a response of the relay's own.
    pub fn conclude(&mut self, id: RecordId, outcome: Outcome, status: Status) {
        let Some(call) = self.calls.get_mut(id) else { return };
        call.record.outcome = outcome;
        if let Some(attempt) = call.record.routes.last_mut() {
            attempt.result.get_or_insert_with(|| "cancelled".to_owned());
        }
        if let Some(setup) = self.take_setup(id) {
            self.stack.reply(setup.server, status);
        }
        self.end(id, None);
    }
}
