//! Holding (`--keep-connection`): when the caller hangs up, the centre's leg stays up and is told. The centre can
//! then have the caller rung, or the caller can dial again.

mod reconnect;

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

use bluelight_records::{Caller, Happening, Milestone, Record, RecordId};
use bluelight_sip::{Arrival, ClientId, Draft, Event, Message, Name, NextHop, Sdp, ServerId, Stamp, Status};

use crate::dialog::Dialog;
use crate::leg::Party;
use crate::new_call::Dialled;
use crate::proxy::{Call, InDialog, Proxy};
use crate::stack::Purpose;

/// The call is not held, so there is nobody to ring.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[error("the call is not held: it has ended, or its caller is still on the line")]
pub struct NotHeld;

/// What a centre is told.
#[derive(Clone, Debug)]
enum News {
    Held,
    /// The caller is back, with the session description in their leg.
    Resumed,
    /// The caller has dialled again, and their INVITE awaits the centre's answer.
    Redialled(Box<Arrival>, Option<Dialled>),
}

#[derive(Default)]
pub(crate) struct Holding {
    /// The held calls, by their callers' numbers.
    by_number: BTreeSet<(String, RecordId)>,
    /// The news that a centre is being told, and any that waits: only one INVITE may be open in a dialog (RFC 3261
    /// section 14.1).
    telling: HashMap<RecordId, (News, Option<News>)>,
    /// The INVITE that rings a caller, and the centre's request for it.
    ringing: HashMap<RecordId, (ClientId, Option<ServerId>)>,
}

fn number_key(record: &Record) -> (String, RecordId) {
    (record.caller.number.clone().unwrap_or_default(), record.id)
}

/// Whether a new call from a held call's number is its caller's return. It isn't if they now want another emergency
/// service. A number that nobody vouches for counts only from the address that made the call.
pub(crate) fn is_return(
    (record, dialog): (&Record, &Dialog),
    caller: &Caller,
    source: IpAddr,
    dialled: Option<Dialled>,
) -> bool {
    let is_same_caller = (caller.verified && record.caller.verified) || dialog.line.flow.peer.ip() == source;
    // Rejoining would show the centre a caller who now withholds their identity.
    let fits = |new: Dialled| new.service == record.service && (!new.withholds || dialog.mask.is_some());
    is_same_caller && dialled.is_none_or(fits)
}

impl Holding {
    pub fn len(&self) -> usize {
        self.by_number.len()
    }

    pub fn restore(&mut self, record: &Record) {
        self.by_number.insert(number_key(record));
    }

    /// Answers a request in a call if the other end has hung up, or must not learn that this one has. False if it
    /// should be forwarded.
    pub fn intercept(&mut self, proxy: &mut Proxy, arrival: &Arrival, found: &InDialog) -> bool {
        let Some(Call { record, dialog, setup, .. }) =
            proxy.calls.get(found.call).filter(|_| found.is_member)
        else {
            return false;
        };
        let may_hold = dialog.session.is_some() && setup.is_none();
        match (found.sender, arrival.request.is("BYE")) {
            (Party::Centre, true) if record.held => {
                proxy.stack.reply(arrival.server, Status::OK);
                proxy.hung_up(found.call, Party::Centre);
            }
            _ if record.held => self.stand_in(proxy, found.call, arrival),
            (Party::Caller, true) if may_hold => {
                self.hold(proxy, found.call);
                let response = Draft::response(&arrival.request, Status::OK, "").finish();
                proxy.stack.respond_once_stored(arrival.server, Status::OK, response);
            }
            _ => return false,
        }
        true
    }

    /// The caller has hung up.
    fn hold(&mut self, proxy: &mut Proxy, id: RecordId) {
        let leg = proxy.calls.set_leg(id, Party::Caller, None);
        let (Some(Call { record, dialog, .. }), Some(leg)) = (proxy.calls.get_mut(id), leg) else { return };
        if let Some(sdp) = &leg.sdp {
            dialog.show(sdp);
        }
        dialog.line.follow(&leg);
        if let Some(centre) = dialog.leg_mut(Party::Centre) {
            centre.invite = None;
        }
        record.held = true;
        record.note(proxy.stack.timestamp, Happening::Held);
        self.by_number.insert(number_key(record));
        proxy.set_expiry(id, proxy.stack.after(proxy.stack.settings.hold_limit));
        self.tell(proxy, id, News::Held);
        proxy.save(id, Milestone::Held);
    }

    /// Answers the centre in place of a caller who has hung up.
    fn stand_in(&mut self, proxy: &mut Proxy, id: RecordId, Arrival { server, request, .. }: &Arrival) {
        let (offer, is_invite) = (Sdp::of(request), request.is("INVITE"));
        if is_invite && self.ringing.contains_key(&id) {
            return proxy.stack.reply(*server, Status::PENDING);
        }
        let Some(centre) = proxy.calls.leg_mut(id, Party::Centre) else { return };
        // A session refresh repeats the last offer, and mustn't ring anybody.
        let resumes =
            is_invite && offer != centre.sdp && offer.as_ref().is_some_and(|offer| !offer.is_inactive());
        let rings =
            resumes || request.list(Name::OperatorServices).any(|tag| tag.eq_ignore_ascii_case("RING"));
        if rings && offer.is_some() {
            centre.sdp.clone_from(&offer);
        }
        if rings && is_invite {
            return self.ring(proxy, id, Some(*server));
        }
        let dialog = proxy.calls.dialog_mut(id).filter(|_| is_invite || offer.is_some());
        let sdp = dialog.and_then(|dialog| dialog.show_silence());
        let status = if request.is("MESSAGE") { Status::UNAVAILABLE } else { Status::OK };
        answer_centre(proxy, id, *server, status, sdp);
        if rings {
            self.ring(proxy, id, None);
        }
    }

    /// Tells the centre by a re-INVITE, which also stops or restarts its media; by INFO if there is no media.
    fn tell(&mut self, proxy: &mut Proxy, id: RecordId, news: News) {
        let Some(dialog) = proxy.calls.dialog_mut(id) else { return };
        if let Some((_, waiting)) = self.telling.get_mut(&id) {
            if let Some(News::Redialled(overtaken, _)) = waiting.replace(news) {
                proxy.stack.reply(overtaken.server, Status::PENDING);
            }
            return;
        }
        let (sdp, state) = match &news {
            News::Held => (dialog.shown().map(Sdp::inactive), "held"),
            News::Resumed => (dialog.leg(Party::Caller).and_then(|leg| leg.sdp.clone()), "resumed"),
            News::Redialled(arrival, _) => {
                (Sdp::of(&arrival.request).or(dialog.shown().map(Sdp::active)), "resumed")
            }
        };
        let sdp = sdp.map(|sdp| dialog.show(&sdp));
        self.telling.insert(id, (news, None));
        let Some(leg) = dialog.leg_mut(Party::Centre) else { return };
        let mut request = leg.request(if sdp.is_some() { "INVITE" } else { "INFO" });
        request.add(Name::OwnCall, id).add(Name::OwnConnection, state).set_sdp(sdp);
        let stamps = vec![Stamp::Contact(id.to_string())];
        proxy.stack.send(request.finish(), NextHop::Peer(leg.path()), stamps, Purpose::Tell(id));
    }

    pub fn tell_event(&mut self, proxy: &mut Proxy, id: RecordId, event: Event) {
        let (response, is_repeat) = match event {
            Event::Response(response, _) if response.status().is_some_and(Status::is_final) => {
                (Some(response), false)
            }
            Event::Repeated(response, _) => (Some(response), true),
            Event::Failed(_) => (None, false),
            _ => return,
        };
        let status = response.as_ref().and_then(Message::status);
        let accepted = response.filter(|_| status.is_some_and(Status::is_success));
        if let Some(response) = accepted.as_ref().filter(|response| response.is("INVITE"))
            && let Some(leg) = proxy.calls.leg_mut(id, Party::Centre)
        {
            proxy.stack.acknowledge(leg, response);
        }
        if is_repeat {
            return;
        }
        let Some((told, waiting)) = self.telling.remove(&id) else { return };
        match (told, accepted) {
            (News::Redialled(arrival, _), Some(response)) => self.rejoin(proxy, id, &arrival, &response),
            (told, _) => route_afresh(proxy, told),
        }
        if let Some(news) = waiting {
            self.tell(proxy, id, news);
        }
        if status == Some(Status::DOES_NOT_EXIST) {
            proxy.expire(id, true);
        }
    }

    /// A call has ended or gone to another node, and so ends whatever was under way to bring its caller back.
    pub fn ended(&mut self, proxy: &mut Proxy, record: &Record) {
        self.by_number.remove(&number_key(record));
        self.stop_ringing(proxy, record.id, Status::TERMINATED);
        if let Some((told, waiting)) = self.telling.remove(&record.id) {
            [told].into_iter().chain(waiting).for_each(|news| route_afresh(proxy, news));
        }
    }
}

/// Responds to the centre on the caller's behalf.
fn answer_centre(proxy: &mut Proxy, id: RecordId, server: ServerId, status: Status, sdp: Option<Sdp>) {
    let Some((request, back)) = proxy.stack.servers.request(server) else { return };
    let mut response = Draft::response(&request, status, "");
    let is_held = proxy.calls.get(id).is_some_and(|call| call.record.held);
    response.add(Name::OwnConnection, if is_held { "held" } else { "resumed" });
    response.add(Name::Contact, proxy.stack.contact(id, &back)).set_sdp(sdp);
    proxy.stack.respond(server, status, response.finish());
}

/// If a caller who dialled again can't rejoin, their INVITE is handled as if no call were held.
fn route_afresh(proxy: &mut Proxy, news: News) {
    match news {
        News::Redialled(arrival, Some(dialled)) => proxy.begin(&arrival, dialled, None),
        News::Redialled(arrival, None) => proxy.stack.reply(arrival.server, Status::FORBIDDEN),
        News::Held | News::Resumed => {}
    }
}
