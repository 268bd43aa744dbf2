//! Call-back windows: for a while after a call, its centre can reach the caller through the relay.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use bluelight_classifier::{Network, ServiceUrn};
use bluelight_mapping::SipUri;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::leg::Leg;
use super::mask::Mask;
use super::{Output, Relay, Timer};
use crate::flow::{Destination, Flow};
use crate::records::{Kind, RecordId};
use crate::sip::{Draft, Message, Name, Uri};
use bluelight_sip::admission::{Source, crowded_out};

const CAPACITY: usize = 32 * 1024;

/// A longer address and route than this gets no window, which bounds the table's memory.
const MAX_LINE_BYTES: usize = 2048;

/// How to call a caller.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Line {
    /// The URI in their From.
    pub address: String,
    contact: String,
    route: Vec<String>,
    pub flow: Flow,
    /// Whether a proxy is at the end of that flow, and not the caller.
    #[serde(default)]
    pub is_proxied: bool,
    /// The number that they are shown.
    pub service_number: Option<String>,
    /// The address that answered their call.
    pub centre: Option<IpAddr>,
}

impl Line {
    pub fn of(request: &Message, flow: &Flow, service_number: Option<&str>) -> Self {
        let (Leg { target, route, .. }, address) =
            (Leg::to_sender(request, flow), request.address(Name::From).uri);
        let service_number = service_number.map(str::to_owned);
        Self {
            address: address.to_owned(),
            contact: target,
            route,
            flow: flow.clone(),
            is_proxied: request.vias().count() > 1,
            service_number,
            centre: None,
        }
    }

    /// Takes the latest way to the caller from their leg.
    pub fn follow(&mut self, leg: &Leg) {
        (self.contact, self.route) = (leg.target.clone(), leg.route.clone());
        leg.flows.last().into_iter().for_each(|flow| self.flow = flow.clone());
    }

    /// Sends a request to the device that called, marked as a call-back (RFC 7090).
    pub fn aim(&self, draft: &mut Draft, method: &str) {
        draft.route(method, &self.contact, &self.route).set(Name::Priority, "psap-callback");
    }

    /// The From of a call-back, without its tag.
    pub fn shown_as(&self, domain: &str) -> String {
        let user = Uri::escape(self.service_number.as_deref().unwrap_or("sos"));
        format!("\"{user}\" <sip:{user}@{domain}>")
    }

    fn bytes(&self) -> usize {
        self.address.len()
            + self.contact.len()
            + self.route.iter().map(|route| route.len() + 24).sum::<usize>()
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Window {
    pub line: Line,
    pub number: Option<String>,
    pub verified: bool,
    pub mask: Option<std::sync::Arc<Mask>>,
    pub service: ServiceUrn,
    pub centre: Option<SipUri>,
    /// Others are kept off the line until then.
    pub guarded_until: Timestamp,
    pub closes: Timestamp,
}

/// A window as the fast path is told of it.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Announcement {
    /// One spelling of the caller's number.
    pub caller: String,
    /// Where the centre's calls come from.
    pub centre: Network,
    /// How long it stays open.
    pub remaining: Duration,
}

/// One caller's window for one service. The source is part of it so that nobody can take over another's
/// window by claiming their number.
type Key = (String, Source, ServiceUrn);

#[derive(Default)]
pub(super) struct Windows {
    by_id: foldhash::HashMap<RecordId, Box<Window>>,
    by_number: HashMap<String, Vec<RecordId>>,
}

impl Window {
    fn key(&self) -> Key {
        (self.number.clone().unwrap_or_default(), self.line.flow.peer.ip().into(), self.service)
    }
}

impl Windows {
    /// The most windows for one number. A window for a number that was vouched for is the last to go.
    const PER_NUMBER: usize = 8;

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn get(&self, id: RecordId) -> Option<&Window> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    /// The windows for a number, the one to prefer first: those vouched for, then the latest.
    pub fn of_number(&self, number: &str) -> impl Iterator<Item = (RecordId, &Window)> {
        self.by_number.get(number).into_iter().flatten().filter_map(|id| Some((*id, self.get(*id)?)))
    }

    /// Adds a window, and returns those that must close to make room for it.
    fn insert(&mut self, id: RecordId, window: Window) -> Vec<RecordId> {
        self.close(id);
        let (key, number) = (window.key(), window.number.clone());
        self.by_id.insert(id, Box::new(window));
        let mut displaced = Vec::new();
        if let Some(number) = number {
            let ids = self.by_number.entry(number).or_default();
            displaced
                .extend(ids.extract_if(.., |other| self.by_id.get(other).is_some_and(|w| w.key() == key)));
            ids.push(id);
            ids.sort_by_key(|id| std::cmp::Reverse((self.by_id.get(id).map(|window| window.verified), *id)));
            displaced.extend(ids.get(Self::PER_NUMBER));
        }
        if self.by_id.len() > CAPACITY {
            displaced
                .extend(crowded_out(self.by_id.iter().map(|(id, w)| (w.line.flow.peer.ip().into(), *id))));
        }
        displaced
    }

    pub fn close(&mut self, id: RecordId) {
        let Some(number) = self.by_id.remove(&id).and_then(|window| window.number) else { return };
        if let Some(ids) = self.by_number.get_mut(&number) {
            ids.retain(|other| *other != id);
            if ids.is_empty() {
                self.by_number.remove(&number);
            }
        }
    }
}

impl Relay {
    /// Opens the window for a call whose caller has gone.
    pub(super) fn open_window(&mut self, id: RecordId) {
        let Some(super::calls::Call { record, dialog, .. }) = self.calls.get(id) else { return };
        let is_emergency = matches!(record.kind, Kind::Call | Kind::Message) && !record.observed;
        if !is_emergency || self.settings.callback_window.is_zero() || dialog.line.bytes() > MAX_LINE_BYTES {
            return;
        }
        let mut line = dialog.line.clone();
        dialog.leg(super::leg::Side::Caller).into_iter().for_each(|leg| line.follow(leg));
        let written = || Some(Destination::of(record.centre.as_ref()?.as_str())?.literal()?.address.ip());
        line.centre = line.centre.or_else(written);
        let window = Window {
            line,
            number: record.caller.number.clone(),
            verified: record.caller.verified,
            mask: dialog.mask.clone(),
            service: record.service,
            centre: record.centre.clone(),
            guarded_until: self.after(self.settings.line_guard),
            closes: self.after(self.settings.callback_window),
        };
        self.outputs.extend(self.announcements_of(&window).into_iter().map(Output::Announce));
        self.restore_window(id, window);
    }

    pub(super) fn restore_window(&mut self, id: RecordId, window: Window) {
        self.timers.set(Timer::Window(id), self.instant_of(window.closes));
        for displaced in self.windows.insert(id, window) {
            self.windows.close(displaced);
            self.timers.cancel(Timer::Window(displaced));
        }
    }

    /// Every open window, for a fast path that has just connected.
    pub fn announcements(&self) -> Vec<Announcement> {
        self.windows.by_id.values().flat_map(|window| self.announcements_of(window)).collect()
    }

    fn announcements_of(&self, window: &Window) -> Vec<Announcement> {
        let remaining = window.closes.duration_since(self.timestamp).try_into().unwrap_or_default();
        let spellings = window.number.iter().flat_map(|number| self.profile.spellings(number));
        let pairs =
            spellings.flat_map(|caller| self.networks_of(window).map(move |centre| (caller.clone(), centre)));
        pairs.map(|(caller, centre)| Announcement { caller, centre, remaining }).collect()
    }

    /// Where the window's centre calls from.
    pub(super) fn networks_of(&self, window: &Window) -> impl Iterator<Item = Network> {
        let settings = window.centre.as_ref().and_then(|centre| self.settings.centres.get(centre.key()));
        let configured = settings.into_iter().flat_map(|centre| centre.networks.iter().copied());
        window.line.centre.map(Network::host).into_iter().chain(configured)
    }
}
