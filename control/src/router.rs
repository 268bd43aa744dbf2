//! The one way to decide a route: locate the caller, map the place to centres, and follow the policy.

use std::sync::Arc;

use arc_swap::ArcSwap;
use bluelight_classifier::Rules;
use bluelight_formats::Faults;
use bluelight_mapping::http::Client;
use bluelight_mapping::{
    Decision, Evidence, Identifiers, Located, LocationSource, Mapper, Role, Route, cell,
};
use bluelight_policy::{Call, Failure, Plan, Policies, Request, States, Step};
use bluelight_records::{Timestamp, Whereabouts, clipped};
use bluelight_relay::RouteRequest;
use bluelight_relay::profile::{Claim, Profile};
use bluelight_sip::{Address, Message, Name, SipUri};

use crate::centres::Centres;
use crate::country;
use crate::location_servers::{ForCall, LocationServers};
use crate::options::Options;

/// All that a route depends on.
pub struct Router {
    /// What counts as an emergency, and who is trusted.
    pub rules: Arc<Rules>,
    /// The tables.
    pub mapper: Mapper,
    /// The routing rules in force.
    pub policies: ArcSwap<Policies>,
    pub(crate) profile: Arc<dyn Profile>,
    pub(crate) centres: Centres,
    /// Only a running relay can ask them.
    pub(crate) location_servers: Option<LocationServers>,
}

/// The routing of one call, which goes on for as long as centres fail it.
pub struct Routing {
    /// Where the caller is.
    pub located: Located,
    /// The same, as the call's record has it.
    pub whereabouts: Whereabouts,
    /// The centres that the place maps to.
    pub decision: Decision,
    pub(crate) plan: Plan,
    /// The centre that the request named, or that the call was transferred to.
    chosen: Option<SipUri>,
}

impl Router {
    /// Reads the tables, the subscribers, the policies and the centres' declared states.
    pub(crate) fn load_with(options: &Options, client: Option<Client>) -> Result<Self, Faults> {
        let profile = country::profile(&options.rules, options.subscribers.as_deref());
        let (mapper, profile, policies) = match (
            Mapper::load_with(options.mapping.clone(), client),
            profile,
            Policies::load(&options.policy),
        ) {
            (Ok(mapper), Ok(profile), Ok(policies)) => (mapper, profile, Arc::new(policies)),
            (a, b, c) => {
                return Err(Faults(
                    [a.err(), b.err(), c.err()].into_iter().flatten().flat_map(|it| it.0).collect(),
                ));
            }
        };
        let centres = Centres::new(&options.centres, options.watching.clone(), options.state.as_deref());
        centres.survey(&mapper, &policies);
        Ok(Self {
            rules: options.rules.clone().into(),
            mapper,
            policies: policies.into(),
            profile,
            centres,
            location_servers: None,
        })
    }

    /// The centres' states now.
    pub fn states(&self) -> States {
        self.centres.states.read().clone()
    }

    /// Every centre that a table, a rule or the configuration names.
    pub fn known_centres(&self) -> Vec<SipUri> {
        self.centres.uris()
    }

    pub(crate) async fn locate(&self, RouteRequest { request, source, .. }: &RouteRequest) -> Located {
        let geolocation: Vec<_> = request.all(Name::Geolocation).collect();
        let (content_type, body) = (request.get(Name::ContentType), request.content());
        let evidence = Evidence { geolocation: &geolocation, content_type, body, source: source.ip() };
        let servers = self.location_servers.as_ref();
        let presence = servers.map(|servers| ForCall { servers, rules: &self.rules, source: source.ip() });
        self.mapper.locate_with(&evidence, presence.as_ref().map(|it| it as _)).await
    }

    /// Decides where a call goes. It changes nothing, and sends nothing but queries to location and LoST servers.
    pub async fn route(&self, call: &RouteRequest) -> Routing {
        let (record, mut located) = (&call.record, self.locate(call).await);
        let access = call.request.headers(cell::HEADER);
        let site = self.mapper.locate_by_cell(&mut located, &access, self.trusts(call), record.service);
        let claim = self.profile.correct(&record.caller, &mut located);
        let site = site.filter(|_| located.source != LocationSource::Subscriber);
        let ids = Identifiers::new(&record.emergency_call_id, &record.incident_id);
        let location = located.location.as_ref();
        let mut decision =
            self.mapper.map_site(location, site.as_ref(), record.service, record.started, ids).await;
        let mut whereabouts = Whereabouts::from(&located);
        if let Some(site) = site {
            whereabouts.set_cell(&site.cell);
        }
        if let Some(claim) = claim {
            whereabouts.mismatch = Box::pin(self.mismatch(claim, &decision)).await;
        }
        let transferred =
            record.centre.as_ref().and_then(|uri| self.centres.known.load().get(uri.key()).cloned());
        // A line with a registered address can't choose its centre, though a centre can transfer it.
        let may_choose = located.source != LocationSource::Subscriber;
        let chosen = transferred.or_else(|| self.chosen_by(&call.request).filter(|_| may_choose));
        if let Some(chosen) = &chosen {
            self.put_first(chosen, &mut decision);
        }
        let call = Call {
            request: Arc::clone(&call.request) as _,
            source: call.source.ip(),
            location: located.location.clone(),
            location_source: located.source,
            time: record.started.into(),
        };
        let plan = Plan::prepare(self.policies.load_full(), call, &decision, &self.mapper).await;
        Routing { located, whereabouts, decision, plan, chosen: chosen.map(|route| route.uri) }
    }

    /// Whether the sender is trusted. Trust by certificate shows only in that it could vouch for the caller's
    /// number, which otherwise takes the address of a subscriber's line.
    fn trusts(&self, RouteRequest { record, source, .. }: &RouteRequest) -> bool {
        self.rules.trusts(source.ip())
            || (record.caller.verified && self.profile.line_at(source.ip()).is_none())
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
            None => {
                let (service, ids) = (decision.service, decision.identifiers());
                centre(&self.mapper.map_for(Some(&location), service, Timestamp::now(), ids).await)
                    == centre(decision)
            }
        };
        (!agrees).then(|| clipped(&location.to_string()))
    }
}

/// What would become of a call, and why.
pub struct Explanation {
    /// The first step, and those that would follow if each centre stayed silent.
    pub steps: Vec<Step>,
    /// The reasons for the first, a sentence each.
    pub reasons: Vec<String>,
}

impl Routing {
    /// The first step, or the one after a failure. `None` when everything was tried.
    pub(crate) fn next(&mut self, states: &States, after: Option<Failure>) -> Option<Step> {
        let mut step = self.plan.next(states, after)?;
        if let (Step::Try(target), Some(chosen)) = (&mut step, &self.chosen)
            && target.uri.key() == chosen.key()
        {
            "the request named this centre".clone_into(&mut target.why);
        }
        Some(step)
    }

    /// Follows the call to its end on paper. No rule's notice or log event is acted on.
    pub fn explain(&mut self, states: &States) -> Explanation {
        let mut reasons: Vec<String> = self.decision.steps().collect();
        reasons.extend(
            self.chosen.iter().map(|uri| format!("the request names the centre {uri}, which comes first")),
        );
        self.plan.take_reasons();
        let mut steps = Vec::from_iter(self.next(states, None));
        reasons.extend(self.plan.take_reasons());
        while let Some(Step::Try(_)) = steps.last()
            && let Some(step) = self.next(states, Some(Failure::Silent))
        {
            steps.push(step);
        }
        Explanation { steps, reasons }
    }
}
