//! The request that a centre is offered (RFC 6881 section 9.3).

use bluelight_records::{Record, Whereabouts};
use bluelight_sip::{
    Address, Destination, Draft, LoopMark, Message, Name, NextHop, Order, Stamp, Uri, quoted,
};

use super::calls::Call;
use super::supplied_location;
use crate::identifiers;
use crate::leg::Party;
use crate::new_call::user_in;
use crate::profile::Profile;
use crate::route::Target;
use crate::stack::{Purpose, Stack};
use crate::token::Token;

/// The priority of an ordinary emergency call inside an emergency network (RFC 7135).
pub(crate) const ESNET: &str = "esnet.1";

/// The From that shows the number of a caller who would otherwise be anonymous, where the country wants that.
pub(crate) fn presented_from(profile: &dyn Profile, record: &Record, request: &Message) -> Option<String> {
    let is_hidden = || user_in(request.address(Name::From).uri).is_none();
    let wanted = profile.overrides_privacy() && !record.caller.withheld && is_hidden();
    let number = Uri::escape(record.caller.number.as_ref().filter(|_| wanted)?);
    Some(format!("<tel:{number}>;tag={}", request.tag(Name::From)))
}

/// Counts the hop, and takes out what only the relay or a trusted source may say.
pub(crate) fn police(draft: &mut Draft, request: &Message, trusted: bool) {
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

/// A call's first request as `target` must get it. `None` if there is no way to it.
pub(super) fn order(stack: &Stack, call: &Call, target: &Target) -> Option<Order<Purpose>> {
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
    } else if stack.profile.overrides_privacy() {
        present(stack, &mut draft, record, request);
    }
    if request.is("INVITE") {
        let leg = dialog.leg(Party::Caller).filter(|_| !dialog.anchored);
        let flows = leg.map(|leg| leg.flows.clone()).unwrap_or_default();
        let token = Token { call: record.id, towards: Party::Caller, flows };
        stamps.push(Stamp::RecordRoute(stack.key.seal(&token, &call_id)));
    }
    let next_hop = aim(stack, &mut draft, request.method(), service, target)?;
    let given = |name| request.list(name).filter(|_| dialog.mask.is_none());
    setup.history.write(&mut draft, given(Name::HistoryInfo).last(), service, target.uri.as_str());
    if !given(Name::ResourcePriority).any(is_esnet) {
        draft.add(Name::ResourcePriority, ESNET);
    }
    identifiers::write(&mut draft, request, record);
    if stack.interworking.location_in_body && !stack.settings.is_plain(&target.uri) {
        supplied_location::attach(&mut draft, request, record, &stack.settings.element);
    }
    describe(stack, &mut draft, record);
    Some(Order {
        request: draft.finish(),
        next_hop: NextHop::Destination(next_hop),
        stamps,
        mark: LoopMark::new(service, target.uri.key()),
        patience: stack.settings.silence,
        purpose: Purpose::Attempt(record.id, setup.server),
    })
}

/// Writes the Request-URI and Route that lead to `target`.
fn aim(
    stack: &Stack,
    draft: &mut Draft,
    method: &str,
    service: &str,
    target: &Target,
) -> Option<Destination> {
    let (text, uri) = (target.uri.as_str(), Uri::parse(target.uri.as_str())?);
    if uri.is_telephone() {
        // RFC 3261 section 19.1.6.
        let gateway = stack.settings.gateway.as_ref()?.as_str();
        let ((scheme, rest), (_, number)) = gateway.split_once(':').zip(text.split_once(':'))?;
        let host = rest.rsplit('@').next()?;
        draft.retarget(method, &format!("{scheme}:{number}@{host};user=phone"));
        return Destination::of(gateway);
    }
    if stack.settings.is_plain(&target.uri) {
        draft.retarget(method, text);
    } else {
        let loose = if uri.parameter("lr").is_some() { "" } else { ";lr" };
        draft.retarget(method, service).add(Name::Route, format_args!("<{text}{loose}>"));
    }
    Destination::of(text)
}

/// Shows the caller's number, whatever their usual choice.
fn present(stack: &Stack, draft: &mut Draft, record: &Record, request: &Message) {
    draft.remove(Name::Privacy).remove(Name::RemotePartyId);
    if let Some(from) = presented_from(&*stack.profile, record, request) {
        draft.set(Name::From, from);
    }
    let Some(number) = record.caller.number.as_ref().filter(|_| record.caller.verified) else { return };
    let names_it =
        |value| user_in(Address::parse(value).uri).is_some_and(|n| stack.profile.canonical(n) == *number);
    if !request.list(Name::AssertedIdentity).any(names_it) {
        draft.set(Name::AssertedIdentity, format_args!("<tel:{}>", Uri::escape(number)));
    }
}

/// Adds what the relay itself knows of the call.
fn describe(stack: &Stack, draft: &mut Draft, record: &Record) {
    draft.add(Name::OwnCall, record.id);
    draft.add(Name::OwnOperator, quoted(stack.settings.operator.as_ref().unwrap_or(&stack.settings.element)));
    let source = record.location.as_ref().map_or("none", |location| &location.source);
    let flag = |is_set: bool, flag| if is_set { flag } else { "" };
    let mismatch = flag(record.location.as_ref().is_some_and(|at| at.mismatch.is_some()), ";mismatch");
    let default = flag(record.routes.last().is_some_and(|attempt| attempt.default), ";default-route");
    let shown = record.location.as_ref().filter(|_| !record.caller.withheld);
    let cell =
        shown.and_then(Whereabouts::cell).map(|cell| format!(";cell={}", quoted(cell))).unwrap_or_default();
    draft.add(Name::OwnLocation, format_args!("{source}{cell}{mismatch}{default}"));
    let Some(url) = &stack.settings.public_url else { return };
    let url = format!("<{url}/api/v1/calls/{}/location>", record.id);
    draft.add(Name::CallInfo, format_args!("{url};purpose=info"));
    // RFC 6881, SP-33: a proxy may not add a body, so a location that it supplies goes by reference.
    if supplied_location::of(record).is_some() {
        draft.add(Name::Geolocation, url);
    }
}
