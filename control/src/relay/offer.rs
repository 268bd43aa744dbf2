//! The request that a centre is offered (RFC 6881 section 9.3).

use super::calls::Call;
use super::leg::Side;
use super::plan::{Diversion, Failure, Target};
use super::token::Token;
use super::{Milestone, Purpose, Relay};
use crate::flow::Destination;
use crate::profile::{Profile, user_in};
use crate::records::{Record, RecordId, clipped};
use crate::sip::{Address, Draft, Message, Name, Uri, parameter, quoted};
use crate::transaction::{ClientId, LoopMark, NextHop, Order, Stamp};

/// The priority of an ordinary emergency call inside an emergency network (RFC 7135).
const ESNET: &str = "esnet.1";

/// Each identifier's Call-Info purposes, the present spelling first, and its class of `urn:emergency:uid:` name.
const IDENTIFIERS: [([&str; 2], &str); 2] = [
    (["emergency-CallId", "nena-CallId"], "callid"),
    (["emergency-IncidentId", "nena-IncidentId"], "incidentid"),
];

fn call_info<'a>(request: &'a Message, purposes: &[&str]) -> Option<&'a str> {
    let has_purpose = |info: &Address| {
        let purpose = parameter(info.parameters, "purpose").unwrap_or_default().trim_matches('"');
        purposes.iter().any(|wanted| wanted.eq_ignore_ascii_case(purpose))
    };
    request.list(Name::CallInfo).map(Address::parse).find(has_purpose).map(|info| info.uri)
}

/// The call's and the incident's identifiers: those that an earlier element gave, or new ones.
pub(super) fn identifiers(request: &Message, id: RecordId, element: &str, masked: bool) -> [String; 2] {
    IDENTIFIERS.map(|(purposes, class)| match call_info(request, &purposes).filter(|_| !masked) {
        Some(given) => clipped(given),
        None => format!("urn:emergency:uid:{class}:{id}:{element}"),
    })
}

/// The From that shows the number of a caller who would otherwise be anonymous, where the country wants that.
pub(super) fn presented_from(profile: &dyn Profile, record: &Record, request: &Message) -> Option<String> {
    let is_hidden = || user_in(request.address(Name::From).uri).is_none();
    let wanted = profile.overrides_privacy() && !record.caller.withheld && is_hidden();
    let number = Uri::escape(record.caller.number.as_ref().filter(|_| wanted)?);
    Some(format!("<tel:{number}>;tag={}", request.tag(Name::From)))
}

/// Counts the hop, and takes out what only the relay or a trusted source may say.
pub(super) fn police(draft: &mut Draft, request: &Message, trusted: bool) {
    let hops = request.number(Name::MaxForwards).map_or(70, |hops| hops.min(255).saturating_sub(1));
    draft.set(Name::MaxForwards, hops).retain(|name, _| !name.is_own());
    if !trusted && request.list(Name::ResourcePriority).any(is_esnet) {
        let others = request.list(Name::ResourcePriority).filter(|value| !is_esnet(value));
        draft.set_all(Name::ResourcePriority, others.chain([ESNET]));
    }
}

fn is_esnet(value: &str) -> bool {
    value.split('.').next().is_some_and(|namespace| namespace.trim().eq_ignore_ascii_case("esnet"))
}

/// The centres that a call has left, for History-Info (RFC 7044).
#[derive(Debug, Default)]
pub(super) struct History(Vec<String>);

impl History {
    /// Notes the centres that were passed over since the failure `after`.
    pub fn note_all(&mut self, diversions: &[Diversion], after: Option<Failure>) {
        let mut refusal = if let Some(Failure::Refused(status)) = after { Some(status.code()) } else { None };
        diversions.iter().for_each(|diversion| self.note(diversion, refusal.take()));
    }

    fn note(&mut self, diversion: &Diversion, refusal: Option<u16>) {
        let reason = format!("emergency;cause={};text={}", diversion.cause, quoted(&diversion.text));
        let mut entry = format!("{}?Reason={}", diversion.from, Uri::escape(&reason));
        entry.extend(refusal.map(|code| format!("&Reason=SIP%3Bcause%3D{code}")));
        self.0.push(entry);
    }

    /// Each centre is a child of the entry for the Request-URI, which it was mapped from.
    fn write(&self, draft: &mut Draft, given: Option<&str>, request_uri: &str, target: &str) {
        if self.0.is_empty() {
            return;
        }
        let is_index =
            |index: &&str| !index.is_empty() && index.bytes().all(|b| b.is_ascii_digit() || b == b'.');
        let last =
            given.and_then(|entry| parameter(Address::parse(entry).parameters, "index")).filter(is_index);
        let parent = last.unwrap_or("1");
        let root = last.is_none().then(|| format!("<{request_uri}>;index=1"));
        let uris = self.0.iter().map(String::as_str).chain([target]);
        let children =
            uris.zip(1..).map(|(uri, child)| format!("<{uri}>;index={parent}.{child};mp={parent}"));
        draft.add(Name::HistoryInfo, root.into_iter().chain(children).collect::<Vec<_>>().join(", "));
    }
}

impl Relay {
    /// Sends a call's first request to `target`. `None` if there is no way to it.
    pub(super) fn offer(&mut self, id: RecordId, target: Target) -> Option<ClientId> {
        let order = self.order(self.calls.get(id)?, &target)?;
        let client = self.clients.start(order, &mut self.outbox);
        if let Some(Call { record, setup: Some(setup), .. }) = self.calls.get_mut(id) {
            self.servers.say_trying(setup.server, &mut self.outbox);
            setup.ring_limit = target.ring_limit.unwrap_or(self.settings.ring_limit);
            setup.offered(client, Some((target, record.routes.len().saturating_sub(1))));
        }
        self.calls.set_leg(id, Side::Centre, None);
        self.save(id, Milestone::Offered);
        Some(client)
    }

    fn order(&self, call: &Call, target: &Target) -> Option<Order<Purpose>> {
        let (Call { record, dialog, .. }, setup) = (call, call.setup.as_ref()?);
        let (request, service) = (&*setup.request, record.service.as_str());
        let mut draft = Draft::of(request);
        police(&mut draft, request, setup.trusted);
        draft.remove(Name::OperatorServices).remove(Name::Route);
        let (mut stamps, mut call_id) = (Vec::new(), request.call_id().to_owned());
        if let Some(mask) = &dialog.mask {
            mask.apply(&mut draft, request);
            call_id = mask.introduce(&mut draft, request, record);
            stamps.push(Stamp::Contact(record.id.to_string()));
        } else if self.profile.overrides_privacy() {
            self.present(&mut draft, record, request);
        }
        if request.is("INVITE") {
            let leg = dialog.leg(Side::Caller).filter(|_| !dialog.anchored);
            let flows = leg.map(|leg| leg.flows.clone()).unwrap_or_default();
            let token = Token { call: record.id, towards: Side::Caller, flows };
            stamps.push(Stamp::RecordRoute(self.key.seal(&token, &call_id)));
        }
        let next_hop = self.aim(&mut draft, request.method(), service, target)?;
        let given = |name| request.list(name).filter(|_| dialog.mask.is_none());
        setup.history.write(&mut draft, given(Name::HistoryInfo).last(), service, target.uri.as_str());
        if !given(Name::ResourcePriority).any(is_esnet) {
            draft.add(Name::ResourcePriority, ESNET);
        }
        for ((purposes, _), value) in IDENTIFIERS.iter().zip([&record.emergency_call_id, &record.incident_id])
        {
            if dialog.mask.is_some() || call_info(request, purposes).is_none() {
                draft.add(Name::CallInfo, format_args!("<{value}>;purpose={}", purposes[0]));
            }
        }
        self.describe(&mut draft, record);
        Some(Order {
            request: draft.finish(),
            next_hop: NextHop::Destination(next_hop),
            stamps,
            mark: LoopMark::new(service, target.uri.key()),
            patience: self.settings.silence,
            purpose: Purpose::Attempt(record.id, setup.server),
        })
    }

    /// Writes the Request-URI and Route that lead to `target`.
    fn aim(&self, draft: &mut Draft, method: &str, service: &str, target: &Target) -> Option<Destination> {
        let (text, uri) = (target.uri.as_str(), Uri::parse(target.uri.as_str())?);
        if uri.is_telephone() {
            // RFC 3261 section 19.1.6.
            let gateway = self.settings.gateway.as_ref()?.as_str();
            let ((scheme, rest), (_, number)) = gateway.split_once(':').zip(text.split_once(':'))?;
            let host = rest.rsplit('@').next()?;
            draft.retarget(method, &format!("{scheme}:{number}@{host};user=phone"));
            return Destination::of(gateway);
        }
        if self.settings.centres.get(target.uri.key()).is_some_and(|centre| centre.plain) {
            draft.retarget(method, text);
        } else {
            let loose = if uri.parameter("lr").is_some() { "" } else { ";lr" };
            draft.retarget(method, service).add(Name::Route, format_args!("<{text}{loose}>"));
        }
        Destination::of(text)
    }

    /// Shows the caller's number, whatever their usual choice.
    fn present(&self, draft: &mut Draft, record: &Record, request: &Message) {
        draft.remove(Name::Privacy).remove(Name::RemotePartyId);
        if let Some(from) = presented_from(&*self.profile, record, request) {
            draft.set(Name::From, from);
        }
        let Some(number) = record.caller.number.as_ref().filter(|_| record.caller.verified) else { return };
        let names_it =
            |value| user_in(Address::parse(value).uri).is_some_and(|n| self.profile.canonical(n) == *number);
        if !request.list(Name::AssertedIdentity).any(names_it) {
            draft.set(Name::AssertedIdentity, format_args!("<tel:{}>", Uri::escape(number)));
        }
    }

    /// Adds what the relay itself knows of the call.
    fn describe(&self, draft: &mut Draft, record: &Record) {
        draft.add(Name::OwnCall, record.id);
        draft.add(
            Name::OwnOperator,
            quoted(self.settings.operator.as_ref().unwrap_or(&self.settings.element)),
        );
        let source = record.location.as_ref().map_or("none", |location| &location.source);
        let flag = |is_set: bool, flag| if is_set { flag } else { "" };
        let mismatch = flag(record.location.as_ref().is_some_and(|at| at.mismatch.is_some()), ";mismatch");
        let default = flag(record.routes.last().is_some_and(|attempt| attempt.default), ";default-route");
        draft.add(Name::OwnLocation, format_args!("{source}{mismatch}{default}"));
        let Some(url) = &self.settings.public_url else { return };
        let url = format!("<{url}/api/v1/calls/{}/location>", record.id);
        draft.add(Name::CallInfo, format_args!("{url};purpose=info"));
        // RFC 6881, SP-33: a proxy may not add a body, so a location that it supplies goes by reference.
        if matches!(source, "subscriber" | "network" | "default") && !record.caller.withheld {
            draft.add(Name::Geolocation, url);
        }
    }
}
