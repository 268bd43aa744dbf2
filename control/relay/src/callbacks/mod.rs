//! Call-backs: for a while after a call, its centre can reach the caller through the relay.

mod windows;

use std::time::Instant;

use bluelight_classifier::Network;
use bluelight_records::{Caller, Kind, Record, RecordId};
use bluelight_sip::{Arrival, Destination, Draft, Name, Status};

use crate::dialog::{CALL_LIMIT, Dialog};
use crate::leg::Party;
use crate::line::CallbackWindow;
use crate::new_call::{Dialled, is_call_back, user_in};
use crate::output::{Announcement, Output};
use crate::proxy::{Call, Proxy, police};
use crate::stack::{Stack, Taken};
use crate::standing::Standing;

/// A longer address and route than this gets no window, which bounds the table's memory.
const MAX_LINE_BYTES: usize = 2048;

#[derive(Default)]
pub(crate) struct Callbacks(windows::Windows);

impl Callbacks {
    pub fn len(&self) -> usize {
        self.0.by_id.len()
    }

    pub fn window(&self, id: RecordId) -> Option<&CallbackWindow> {
        self.0.get(id)
    }

    /// Opens the window for a call whose caller has gone.
    pub fn open(&mut self, stack: &mut Stack, record: &Record, dialog: &Dialog) {
        let is_emergency = matches!(record.kind, Kind::Call | Kind::Message);
        if !is_emergency || stack.settings.callback_window.is_zero() || dialog.line.bytes() > MAX_LINE_BYTES {
            return;
        }
        let mut line = dialog.line.clone();
        if let Some(leg) = dialog.leg(Party::Caller) {
            line.follow(leg);
        }
        let written = || Some(Destination::of(record.centre.as_ref()?.as_str())?.literal()?.address.ip());
        line.centre = line.centre.or_else(written);
        let window = CallbackWindow {
            line,
            number: record.caller.number.clone(),
            verified: record.caller.verified,
            mask: dialog.mask.clone(),
            service: record.service,
            centre: record.centre.clone(),
            guarded_until: stack.after(stack.settings.line_guard),
            closes: stack.after(stack.settings.callback_window),
        };
        self.announce(stack, record.id, Box::new(window));
    }

    /// Opens a window that another node has opened, unless it is known or has closed.
    pub fn learn(&mut self, stack: &mut Stack, id: RecordId, window: Box<CallbackWindow>) {
        if window.closes > self.window(id).map_or(stack.timestamp, |known| known.closes) {
            self.announce(stack, id, window);
        }
    }

    fn announce(&mut self, stack: &mut Stack, id: RecordId, window: Box<CallbackWindow>) {
        stack.outputs.extend(announcements_of(stack, &window).into_iter().map(Output::Announce));
        self.restore(stack, id, window);
    }

    pub fn restore(&mut self, stack: &Stack, id: RecordId, window: Box<CallbackWindow>) {
        let closes = stack.instant_of(window.closes);
        self.0.open(id, window, closes);
    }

    pub fn announcements(&self, stack: &Stack) -> Vec<Announcement> {
        self.0.by_id.values().flat_map(|window| announcements_of(stack, window)).collect()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.0.closing.earliest()
    }

    pub fn run_timers(&mut self, now: Instant) {
        while let Some(id) = self.0.closing.pop_due(now) {
            self.0.close(id);
        }
    }

    /// Puts a centre's call through, or keeps a third party off a guarded line. `None` if the request is neither.
    pub fn receive(
        &self,
        proxy: &mut Proxy,
        arrival: &Arrival,
        sender: &Standing,
        is_emergency: bool,
    ) -> Option<Taken> {
        let (stack, request, source) = (&mut proxy.stack, &*arrival.request, arrival.flow.peer.ip());
        let mut windows = Vec::new();
        for user in [request.uri(), request.address(Name::To).uri].into_iter().filter_map(user_in) {
            // A centre that wasn't given the number calls the Contact that it was given.
            windows.extend(user.parse().ok().and_then(|id| self.0.get(id)));
            windows.extend(self.0.of_number(&stack.profile.canonical(user)));
        }
        let is_vouched = arrival.trusted && is_call_back(request);
        let is_its_centre = |window: &CallbackWindow| {
            sender.speaks_for(window.centre.as_ref())
                || networks_of(stack, window).any(|it| it.contains(source))
        };
        if let Some(&window) = windows.iter().find(|window| is_vouched || is_its_centre(window)) {
            return Some(stack.admit(arrival).map(|()| put_through(proxy, arrival, window.clone())));
        }
        let is_guarded = windows.iter().any(|window| window.guarded_until > stack.timestamp);
        (is_guarded && !is_emergency && request.is("INVITE"))
            .then(|| stack.refuse(arrival, Status::BUSY_HERE))
    }
}

fn put_through(proxy: &mut Proxy, arrival: &Arrival, window: CallbackWindow) {
    let CallbackWindow { line, number, verified, mask, service, centre, .. } = window;
    let (stack, request) = (&proxy.stack, &*arrival.request);
    let caller =
        Caller { number, uri: line.address.clone(), verified, withheld: mask.is_some(), ..Caller::default() };
    let record = stack.new_record(request, &arrival.flow, arrival.trusted, Dialled::service(service));
    let record = Record { kind: Kind::Callback, caller, centre, ..record };

    let mut draft = Draft::of(request);
    police(&mut draft, request, arrival.trusted);
    line.aim(&mut draft, request.method());
    draft.set(Name::To, format_args!("<{}>", line.address)).remove(Name::RecordRoute);
    if line.service_number.is_some() {
        let shown = line.shown_as(&stack.settings.element);
        draft.set(Name::From, format_args!("{shown};tag={}", request.tag(Name::From)));
        draft.set(Name::AssertedIdentity, shown).remove(Name::Privacy).remove(Name::RemotePartyId);
    }
    let dialog = Dialog::new(Party::Centre, line, stack.after(CALL_LIMIT), request.bytes().len());
    proxy.begin_call_back(
        arrival,
        Call::new(record, Dialog { anchored: true, mask, ..dialog }),
        draft.finish(),
    );
}

fn announcements_of(stack: &Stack, window: &CallbackWindow) -> Vec<Announcement> {
    let remaining = window.closes.duration_since(stack.timestamp).try_into().unwrap_or_default();
    let mut announcements = Vec::new();
    for caller in window.number.iter().flat_map(|number| stack.profile.spellings(number)) {
        let each = networks_of(stack, window).map(|centre| Announcement {
            caller: caller.clone(),
            centre,
            remaining,
        });
        announcements.extend(each);
    }
    announcements
}

/// Where the window's centre calls from.
fn networks_of(stack: &Stack, window: &CallbackWindow) -> impl Iterator<Item = Network> {
    let settings = window.centre.as_ref().and_then(|centre| stack.settings.centres.get(centre.key()));
    let configured = settings.into_iter().flat_map(|centre| centre.networks.iter().copied());
    window.line.centre.map(Network::host).into_iter().chain(configured)
}
