//! Requests for a caller whose call-back window is open.

use super::calls::{Call, Dialog};
use super::intake::{Arrival, Reception};
use super::leg::Side;
use super::offer::police;
use super::setup::{CALL_LIMIT, Demand, Setup};
use super::token::Token;
use super::windows::Window;
use super::{Purpose, Relay};
use crate::profile::user_in;
use crate::records::{Caller, Kind, RecordId};
use crate::sip::{Draft, Name, Status};
use crate::transaction::Stamp;

impl Relay {
    /// Puts a centre's call through, or keeps a third party off a guarded line. `None` if the request is neither.
    pub(super) fn receive_for_line(&mut self, arrival: &Arrival, is_emergency: bool) -> Option<Reception> {
        let (request, source) = (&*arrival.request, arrival.flow.peer.ip());
        let users = [request.uri(), request.address(Name::To).uri].into_iter().filter_map(user_in);
        let mut windows = Vec::new();
        for user in users {
            // A centre that wasn't given the number calls the Contact that it was given.
            windows.extend(user.parse().ok().and_then(|id| self.windows.get(id)));
            windows.extend(self.windows.of_number(&self.profile.canonical(user)).map(|(_, window)| window));
        }
        let vouched =
            arrival.trusted && request.list(Name::Priority).any(|p| p.eq_ignore_ascii_case("psap-callback"));
        let is_its_centre =
            |window: &&&Window| vouched || self.networks_of(window).any(|net| net.contains(source));
        if let Some(window) = windows.iter().find(is_its_centre).map(|window| (*window).clone()) {
            return Some(self.admit(arrival).unwrap_or_else(|| self.call_back(arrival, window)));
        }
        let is_guarded = windows.iter().any(|window| window.guarded_until > self.timestamp);
        (is_guarded && !is_emergency && request.is("INVITE")).then(|| self.refuse(arrival, Status::BUSY_HERE))
    }

    fn call_back(&mut self, arrival: &Arrival, window: Window) -> Reception {
        let (request, Window { line, number, verified, mask, service, centre, .. }) =
            (&*arrival.request, window);
        let demand = Demand { service, is_test: false, withholds: false };
        let mut record = self.new_call(request, &arrival.flow, demand).record;
        let (id, uri): (RecordId, _) = (record.id, line.address.clone());
        record.caller = Caller { number, uri, verified, withheld: mask.is_some(), ..Caller::default() };
        (record.kind, record.centre) = (Kind::Callback, centre);

        let mut draft = Draft::of(request);
        police(&mut draft, request, arrival.trusted);
        line.aim(&mut draft, request.method());
        draft.set(Name::To, format_args!("<{}>", line.address)).remove(Name::RecordRoute);
        if line.service_number.is_some() {
            let shown = line.shown_as(&self.settings.element);
            draft.set(Name::From, format_args!("{shown};tag={}", request.tag(Name::From)));
            draft.set(Name::AssertedIdentity, shown).remove(Name::Privacy).remove(Name::RemotePartyId);
        }
        let token =
            self.key.seal(&Token { call: id, towards: Side::Centre, flows: Vec::new() }, request.call_id());
        let (stamps, path) = (vec![Stamp::RecordRoute(token)], line.flow.clone().into());
        let mut setup = Setup::new(arrival, self.settings.ring_limit);
        setup.offered(self.send(draft.finish(), path, stamps, Purpose::Attempt(id, arrival.server)), None);

        let mut dialog = Dialog::new(Side::Centre, line, self.after(CALL_LIMIT), request.bytes().len());
        (dialog.anchored, dialog.mask) = (true, mask);
        let leg = self.leg_to_sender(arrival);
        self.follow(Call { record, dialog, setup: Some(setup) }, leg);
        Reception::Taken
    }
}
