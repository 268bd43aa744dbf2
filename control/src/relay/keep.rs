//! Keeping the connection: when the caller hangs up, the centre's leg stays up and is told.

use serde::{Deserialize, Serialize};

use super::calls::Dialog;
use super::intake::Arrival;
use super::leg::Side;
use super::setup::Demand;
use super::{Milestone, Purpose, Relay, Timer};
use crate::records::{Happening, Kind, RecordId};
use crate::sip::{Draft, Message, Name, Sdp, Status};
use crate::transaction::{ClientId, Event, ServerId, Stamp};

/// The state of a call whose connection is kept if the caller hangs up.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Kept {
    /// The last session description that the centre was given, once the relay has written one. Every later
    /// one must continue it.
    pub shown: Option<Sdp>,
    /// Only one INVITE may be open in a dialog (RFC 3261 section 14.1), so news waits its turn.
    #[serde(skip)]
    telling: Option<News>,
    #[serde(skip)]
    waiting: Option<News>,
    /// The INVITE that rings the caller, and the centre's request for it.
    #[serde(skip)]
    pub ringing: Option<(ClientId, Option<ServerId>)>,
}

/// What a centre is told.
#[derive(Clone, Debug)]
pub(super) enum News {
    Held,
    /// The caller is back, with the session description in their leg.
    Resumed,
    /// The caller has dialled again, and their INVITE awaits the centre's answer.
    Redialled(Box<Arrival>, Option<Demand>),
}

impl Dialog {
    /// Notes the session description in a message that is going `towards` one end.
    pub fn carry_session(&mut self, draft: &mut Draft, message: &Message, towards: Side) {
        let Some(sdp) = self.kept.as_ref().and_then(|_| Sdp::of(message)) else { return };
        if towards == Side::Centre && self.kept.as_ref().is_some_and(|kept| kept.shown.is_some()) {
            draft.set_body(Sdp::TYPE, self.show(&sdp).into_bytes());
        }
        self.leg_mut(towards.other()).into_iter().for_each(|leg| leg.sdp = Some(sdp.clone()));
    }

    /// A caller's session description as the centre must see it.
    pub fn show(&mut self, sdp: &Sdp) -> Sdp {
        let sdp = self.mask.as_ref().map_or_else(|| sdp.clone(), |mask| mask.hide(sdp));
        let Some(kept) = &mut self.kept else { return sdp };
        let next = kept.shown.as_ref().map(|shown| sdp.following(shown)).unwrap_or(sdp);
        kept.shown.insert(next).clone()
    }

    /// The description of a session in which nothing flows.
    fn show_silence(&mut self) -> Option<Sdp> {
        let silence = self.kept.as_ref()?.shown.as_ref()?.inactive();
        Some(self.show(&silence))
    }
}

impl Relay {
    /// Answers a request in an anchored call if the other end can't or mustn't. False if it should be forwarded.
    pub(super) fn intercept(&mut self, id: RecordId, arrival: &Arrival, sender: Side) -> bool {
        let Some(call) = self.calls.get(id) else { return false };
        let is_bye = arrival.request.is("BYE");
        if call.record.kind == Kind::Test || (call.record.held && is_bye && sender == Side::Centre) {
            self.reply(arrival.server, if is_bye { Status::OK } else { Status::FORBIDDEN });
            if is_bye {
                self.hung_up(id, sender);
            }
        } else if call.record.held {
            self.stand_in(id, arrival);
        } else if is_bye && sender == Side::Caller && call.dialog.kept.is_some() && call.setup.is_none() {
            self.hold(id);
            let response = Draft::response(&arrival.request, Status::OK, "").finish();
            self.respond_once_stored(arrival.server, Status::OK, response);
        } else {
            return false;
        }
        true
    }

    /// The caller has hung up.
    fn hold(&mut self, id: RecordId) {
        let (leg, expires) =
            (self.calls.set_leg(id, Side::Caller, None), self.after(self.settings.hold_limit));
        let (Some(call), Some(leg)) = (self.calls.get_mut(id), leg) else { return };
        if let Some(sdp) = &leg.sdp {
            call.dialog.show(sdp);
        }
        call.dialog.line.follow(&leg);
        call.dialog.leg_mut(Side::Centre).into_iter().for_each(|centre| centre.invite = None);
        (call.record.held, call.dialog.expires) = (true, expires);
        call.record.note(self.timestamp, Happening::Held);
        let number = call.record.caller.number.clone().unwrap_or_default();
        self.calls.held.insert((number, id));
        self.timers.set(Timer::Expiry(id), self.instant_of(expires));
        self.tell(id, News::Held);
        self.open_window(id);
        self.save(id, Milestone::Held);
    }

    /// Answers the centre in place of a caller who has hung up.
    fn stand_in(&mut self, id: RecordId, Arrival { server, request, .. }: &Arrival) {
        let Some(dialog) = self.calls.get_mut(id).map(|call| &mut call.dialog) else { return };
        let offer = Sdp::of(request);
        // A session refresh repeats the last offer, and mustn't ring anybody.
        let is_new = |offer: &Sdp| dialog.leg(Side::Centre).and_then(|leg| leg.sdp.as_ref()) != Some(offer);
        let resumes =
            request.is("INVITE") && offer.as_ref().is_some_and(|offer| !offer.is_inactive() && is_new(offer));
        let rings =
            resumes || request.list(Name::OperatorServices).any(|tag| tag.eq_ignore_ascii_case("RING"));
        if request.is("INVITE") && dialog.kept.as_ref().is_some_and(|kept| kept.ringing.is_some()) {
            return self.reply(*server, Status::PENDING);
        }
        if let (Some(leg), Some(offer)) = (dialog.leg_mut(Side::Centre), offer.clone().filter(|_| rings)) {
            leg.sdp = Some(offer);
        }
        if rings && request.is("INVITE") {
            return self.ring(id, Some(*server));
        }
        let sdp = (request.is("INVITE") || offer.is_some()).then(|| dialog.show_silence()).flatten();
        let status = if request.is("MESSAGE") { Status::UNAVAILABLE } else { Status::OK };
        self.answer_centre(id, *server, status, sdp);
        if rings {
            self.ring(id, None);
        }
    }

    /// Responds to the centre on the caller's behalf.
    pub(super) fn answer_centre(&mut self, id: RecordId, server: ServerId, status: Status, sdp: Option<Sdp>) {
        let Some((request, back)) = self.servers.request(server) else { return };
        let mut response = Draft::response(&request, status, "");
        let is_held = self.calls.get(id).is_some_and(|call| call.record.held);
        response.add(Name::OwnConnection, if is_held { "held" } else { "resumed" });
        response.add(Name::Contact, Stamp::Contact(id.to_string()).value(&self.clients.here(&back)));
        response.set_body(Sdp::TYPE, sdp.map(Sdp::into_bytes).unwrap_or_default());
        self.servers.respond(server, status, response.finish(), &mut self.outbox);
    }

    /// Tells the centre by a re-INVITE, which also stops or restarts its media; by INFO if there is no media.
    pub(super) fn tell(&mut self, id: RecordId, news: News) {
        let Some(dialog) = self.calls.get_mut(id).map(|call| &mut call.dialog) else { return };
        let Some(kept) = &mut dialog.kept else { return };
        if kept.telling.is_some() {
            if let Some(News::Redialled(arrival, _)) = kept.waiting.replace(news) {
                self.reply(arrival.server, Status::PENDING);
            }
            return;
        }
        let (kept_sdp, is_held) = (kept.shown.as_ref().map(Sdp::active), matches!(news, News::Held));
        let sdp = match &news {
            News::Held => dialog.show_silence(),
            News::Resumed => {
                dialog.leg(Side::Caller).and_then(|leg| leg.sdp.clone()).map(|sdp| dialog.show(&sdp))
            }
            News::Redialled(arrival, _) => {
                Sdp::of(&arrival.request).or(kept_sdp).map(|sdp| dialog.show(&sdp))
            }
        };
        dialog.kept.iter_mut().for_each(|kept| kept.telling = Some(news.clone()));
        let Some(leg) = dialog.leg_mut(Side::Centre) else { return };
        let mut request = leg.request(if sdp.is_some() { "INVITE" } else { "INFO" });
        request.add(Name::OwnCall, id).add(Name::OwnConnection, if is_held { "held" } else { "resumed" });
        request.set_body(Sdp::TYPE, sdp.map(Sdp::into_bytes).unwrap_or_default());
        let path = leg.path();
        self.send(request.finish(), path, vec![Stamp::Contact(id.to_string())], Purpose::Tell(id));
    }

    pub(super) fn tell_event(&mut self, id: RecordId, event: Event) {
        let is_repeat = matches!(event, Event::Repeated(..));
        let response = match event {
            Event::Response(response, _) if !response.status().is_some_and(Status::is_final) => return,
            Event::Response(response, _) | Event::Repeated(response, _) => Some(response),
            Event::Failed(_) => None,
            Event::Silent | Event::Closed | Event::Forked(..) => return,
        };
        let status = response.as_ref().and_then(Message::status);
        let accepted = response.filter(|_| status.is_some_and(Status::is_success));
        let leg = self.calls.get(id).and_then(|call| call.dialog.leg(Side::Centre)).cloned();
        if let (Some(leg), Some(response)) = (leg, accepted.as_ref().filter(|response| response.is("INVITE")))
        {
            self.acknowledge(&leg, response);
        }
        let kept = self.calls.get_mut(id).and_then(|call| call.dialog.kept.as_mut()).filter(|_| !is_repeat);
        let Some((told, waiting)) = kept.map(|kept| (kept.telling.take(), kept.waiting.take())) else {
            return;
        };
        if let Some(News::Redialled(arrival, demand)) = told {
            match &accepted {
                Some(response) => self.rejoin(id, &arrival, response),
                None => self.route_afresh(*arrival, demand),
            }
        }
        if let Some(news) = waiting {
            self.tell(id, news);
        }
        if status == Some(Status::DOES_NOT_EXIST) {
            self.expire(id);
        }
    }

    /// Ends whatever was under way to bring a kept call's caller back, since the call is over.
    pub(super) fn release(&mut self, kept: Kept) {
        if let Some((client, server)) = kept.ringing {
            self.clients.cancel(client, &mut self.outbox);
            server.into_iter().for_each(|server| self.reply(server, Status::TERMINATED));
        }
        for news in kept.telling.into_iter().chain(kept.waiting) {
            if let News::Redialled(arrival, demand) = news {
                self.route_afresh(*arrival, demand);
            }
        }
    }
}
