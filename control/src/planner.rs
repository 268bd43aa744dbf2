//! Answers the relay's enquiries: locate, map, and then follow the policy.

use std::sync::Arc;

use arc_swap::ArcSwap;
use bluelight_mapping::{Decision, Evidence, Located, LocationSource, Mapper, Role, Route, SipUri};
use bluelight_policy::{self as policy, CallIds, Effect, Event, EventLog, Policies};

use crate::centres::Centres;
use crate::net::RelayHandle;
use crate::profile::{Claim, Profile};
use crate::records::{Kind, Whereabouts, clipped};
use crate::relay::{Enquiry, Failure, Itinerary, Plan, Step, Target};
use crate::sip::{Address, Message, Name};
use crate::turns::Turns;

pub(crate) struct Planner {
    pub mapper: Mapper,
    pub profile: Arc<dyn Profile>,
    pub policies: ArcSwap<Policies>,
    pub centres: Centres,
    pub log: Arc<EventLog>,
    pub relay: RelayHandle,
    pub turns: Turns,
}

impl Planner {
    async fn locate(&self, Enquiry { request, source, .. }: &Enquiry) -> Located {
        let geolocation: Vec<_> = request.all(Name::Geolocation).collect();
        let (content_type, body) = (request.get(Name::ContentType), request.content());
        self.mapper
            .locate(&Evidence { geolocation: &geolocation, content_type, body, source: source.ip() })
            .await
    }

    /// The location that a request within a call carries, if it can be read.
    pub async fn relocate(&self, enquiry: &Enquiry) -> Option<Whereabouts> {
        let located = self.locate(enquiry).await;
        matches!(located.source, LocationSource::Value | LocationSource::Reference).then(|| (&located).into())
    }

    pub async fn plan(self: Arc<Self>, enquiry: &Enquiry) -> Plan {
        let (record, mut located) = (&enquiry.record, self.locate(enquiry).await);
        let claim = self.profile.correct(&record.caller, &mut located);
        let mut decision = self.mapper.map(located.location.as_ref(), record.service).await;
        let mut location = Whereabouts::from(&located);
        if let Some(claim) = claim {
            location.mismatch = self.mismatch(claim, &decision).await;
        }
        // A line with a registered address can't choose its centre either, though a centre can transfer it.
        let transferred =
            record.centre.as_ref().and_then(|uri| self.centres.known.load().get(uri.key()).cloned());
        let may_choose = located.source != LocationSource::Subscriber;
        let chosen = transferred.or_else(|| self.chosen_by(&enquiry.request).filter(|_| may_choose));
        chosen.iter().for_each(|chosen| self.put_first(chosen, &mut decision));
        let service_number = decision.routes.first().and_then(|route| route.centre.number.clone());

        let ids = self.log.is_enabled().then(|| record.log_ids());
        let queries = located.queries.iter().chain(&decision.queries).filter(|_| ids.is_some());
        queries.flat_map(Event::of_query).for_each(|event| self.log.write(ids.as_ref(), event));
        let call = policy::Call {
            request: Arc::clone(&enquiry.request) as _,
            source: enquiry.source.ip(),
            location: located.location,
            location_source: located.source,
            time: record.started.into(),
        };
        let plan = policy::Plan::prepare(self.policies.load_full(), call, &decision, &self.mapper).await;
        let is_real = !record.observed && record.kind != Kind::Test;
        let journey =
            Journey { planner: self, plan, ids, is_real, chosen: chosen.map(|route| route.uri), last: None };
        Plan { location: Some(location), service_number, itinerary: Box::new(journey) }
    }

    /// The known centre that the request's Route or Request-URI names (RFC 6881, SP-25). It is used as the
    /// tables spell it, since a caller's parameters could lead elsewhere.
    fn chosen_by(&self, request: &Message) -> Option<Route> {
        let routes = request.list(Name::Route).take(8).map(|route| Address::parse(route).uri);
        let (mut uris, known) = (routes.chain([request.uri()]), self.centres.known.load());
        uris.find_map(|uri| known.get(uri.parse::<SipUri>().ok()?.key()).cloned())
    }

    fn put_first(&self, chosen: &Route, decision: &mut Decision) {
        if decision.routes.first().is_some_and(|first| first.uri.key() == chosen.uri.key()) {
            return;
        }
        let known = self.centres.known.load();
        let alternates = chosen.centre.alternates.iter().filter_map(|uri| known.get(uri.key()).cloned());
        let mut routes = vec![chosen.clone()];
        for route in alternates.chain(decision.routes.drain(..)) {
            if routes.iter().all(|earlier| earlier.uri.key() != route.uri.key()) {
                routes.push(Route {
                    role: if route.role == Role::Default { route.role } else { Role::Alternate },
                    ..route
                });
            }
        }
        decision.routes = routes;
    }

    /// The claim in words, if it is of another place than the one that was routed by.
    async fn mismatch(&self, Claim { location, agrees }: Claim, decision: &Decision) -> Option<String> {
        let centre = |decision: &Decision| decision.routes.first().map(|route| route.uri.key().to_owned());
        let agrees = match agrees {
            Some(agrees) => agrees,
            None => centre(&self.mapper.map(Some(&location), decision.service).await) == centre(decision),
        };
        (!agrees).then(|| clipped(&location.to_string()))
    }
}

/// One call's way through the policy.
struct Journey {
    planner: Arc<Planner>,
    plan: policy::Plan,
    ids: Option<CallIds>,
    /// A test or an observed call sets off no rule's notice.
    is_real: bool,
    chosen: Option<SipUri>,
    last: Option<SipUri>,
}

impl Itinerary for Journey {
    fn next(&mut self, after: Option<Failure>) -> Option<Step> {
        let Planner { centres, log, relay, .. } = &*self.planner;
        if let (Some(Failure::Silent | Failure::Unreachable), Some(last)) = (after, &self.last) {
            centres.missed(last);
        }
        let after = after.map(|failure| match failure {
            Failure::Refused(status) => policy::Failure::Refused(status.code()),
            Failure::Silent => policy::Failure::Silent,
            Failure::Unanswered => policy::Failure::Unanswered,
            Failure::Unreachable => policy::Failure::Unreachable,
        });
        let step = self.plan.next(&centres.states.read(), after);
        for effect in self.plan.take_effects().into_iter().filter(|_| self.is_real) {
            match effect {
                Effect::Log(event) => log.write(self.ids.as_ref(), event),
                Effect::Notify(notice) => relay.run(move |relay| relay.notify(&notice)),
            }
        }
        let policy::Step::Try(target) = step? else { return Some(Step::Busy) };
        if self.ids.is_some() && self.is_real {
            log.write(self.ids.as_ref(), Event::route(&target));
        }
        let policy::Target { uri, name, mut why, is_default, ring_limit, diversions, .. } = target;
        if self.chosen.as_ref().is_some_and(|chosen| chosen.key() == uri.key()) {
            "the request named this centre".clone_into(&mut why);
        }
        self.last = Some(uri.clone());
        Some(Step::Try(Target { uri, name, why, is_default, ring_limit, diversions }))
    }
}
