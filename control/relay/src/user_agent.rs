//! The relay as one end of a dialog: its Contact and Record-Route, its legs, and its own ACK and BYE.

use bluelight_classifier::handoff::ROUTE_PARAMETER;
use bluelight_records::RecordId;
use bluelight_sip::{Address, Arrival, Draft, Flow, Message, Name, NextHop, Path, Stamp, Status, Uri};
use bytes::Bytes;

use crate::leg::{Leg, Party};
use crate::stack::{Purpose, Stack};
use crate::token::{Token, token_in};

impl Stack {
    /// The Contact by which the peer on `flow` reaches the relay.
    pub fn contact(&self, user: impl ToString, flow: &Flow) -> String {
        Stamp::Contact(user.to_string()).value(&self.clients.here(flow))
    }

    /// A request of the relay's own that is in no dialog yet.
    pub fn first_request(&self, method: &str, uri: &str, call_id: RecordId) -> Draft<'static> {
        let (mut request, element) = (Draft::request(method, uri), &self.settings.element);
        request.add(Name::MaxForwards, 70).add(Name::To, format_args!("<{uri}>"));
        request.add(Name::From, format_args!("<sip:bluelight@{element}>;tag={:x}", call_id.0 as u32));
        request.add(Name::CallId, call_id).add(Name::CSeq, format_args!("1 {method}"));
        request
    }

    /// The relay's own Record-Route value, for the peer on `flow`.
    pub fn own_route(&self, token: &Token, call_id: &str, flow: &Flow) -> String {
        Stamp::RecordRoute(self.key.seal(token, call_id)).value(&self.clients.here(flow))
    }

    /// Writes the Record-Route that the sender of `request` must use, in which the relay has the address that
    /// the sender knows it by (RFC 3261 section 16.7, step 8).
    pub fn record_route(
        &self,
        draft: &mut Draft,
        beyond: &[&str],
        token: &Token,
        request: &Message,
        back: &Flow,
    ) {
        let own = self.own_route(token, request.call_id(), back);
        let routes = beyond.iter().copied().chain([own.as_str()]).chain(request.list(Name::RecordRoute));
        draft.set_all(Name::RecordRoute, routes);
    }

    /// The Record-Route values that proxies beyond the relay added: those above its own.
    pub fn routes_beyond<'a>(&self, response: &'a Message, id: Option<RecordId>) -> Vec<&'a str> {
        let is_own = |route: &str| {
            let token = token_in(route).and_then(|text| self.key.open(text, response.call_id()));
            token.is_some_and(|token| id.is_none_or(|id| id == token.call))
        };
        let mut routes: Vec<_> = response.list(Name::RecordRoute).collect();
        // If a peer has damaged the token, the relay's own value is known by what is left of it, or by its host.
        let here = || response.vias().next().filter(|_| response.is("INVITE")).map(|via| via.sent_by().0);
        let names_here = |route: &&str| {
            route.contains(ROUTE_PARAMETER)
                || Uri::parse(Address::parse(route).uri).is_some_and(|it| Some(it.host) == here())
        };
        let own =
            routes.iter().position(|route| is_own(route)).or_else(|| routes.iter().position(names_here));
        routes.truncate(own.unwrap_or(routes.len()));
        routes
    }

    /// A 200 with which the relay itself starts a dialog with a caller.
    pub fn own_answer<'a>(&self, id: RecordId, request: &'a Message, back: &Flow, tag: &str) -> Draft<'a> {
        let mut response = Draft::response(request, Status::OK, tag);
        let token = Token { call: id, towards: Party::Centre, flows: Vec::new() };
        self.record_route(&mut response, &[], &token, request, back);
        response.add(Name::Contact, self.contact(id, back));
        response
    }

    pub fn leg_to_sender(&mut self, Arrival { request, flow, .. }: &Arrival) -> Leg {
        let mut leg = Leg::to_sender(request, flow);
        leg.heard_by(request, flow, &mut self.clients);
        leg
    }

    pub fn leg_to_responder(&mut self, response: &Message, id: Option<RecordId>, flow: &Flow) -> Leg {
        let mut leg = Leg::to_responder(response, &self.routes_beyond(response, id), flow);
        leg.reroute(&mut self.clients);
        leg
    }

    /// Only a network error shows that a way has failed, so an ACK that `may_be_lost` in silence also goes the way
    /// that is known to work.
    pub fn send_ack(&mut self, ack: Bytes, mut path: Path, may_be_lost: bool) {
        let has_one_way = path.flows.len() == 1 && path.name.is_none();
        if let Some(known) = path.flows.last().filter(|_| has_one_way || may_be_lost) {
            self.clients.send_once(&ack, known, &mut self.outbox);
            // A name's servers are judged by the known flow, so that stays.
            path.flows.pop_if(|_| path.name.is_none());
        }
        if !has_one_way {
            self.send(ack, NextHop::Peer(path), Vec::new(), Purpose::None);
        }
    }

    /// Sends an ACK of the relay's own.
    pub fn acknowledge(&mut self, leg: &Leg, response: &Message) {
        self.send_ack(leg.numbered("ACK", response.cseq().number).finish(), leg.path(), true);
    }

    pub fn hang_up_on(&mut self, leg: &mut Leg) {
        self.send(leg.request("BYE").finish(), NextHop::Peer(leg.path()), Vec::new(), Purpose::None);
    }
}
