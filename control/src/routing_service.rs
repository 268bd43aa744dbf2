//! Answers the relay's questions about real calls, and acts on what the router decides.

use std::sync::Arc;

use bluelight_mapping::{LocationSource, Query};
use bluelight_policy::{self as policy, CallIds, Effect, Entry, EventLog};
use bluelight_records::Kind;
use bluelight_relay::{Failure, Route, RouteRequest, Step, Target, TargetSet, log_ids};
use bluelight_sip::SipUri;

use crate::fair_share::FairShare;
use crate::relay_handle::RelayHandle;
use crate::router::{Router, Routing};

pub(crate) struct RoutingService {
    pub router: Router,
    pub log: EventLog,
    pub relay: RelayHandle,
    pub processors: FairShare,
}

impl RoutingService {
    pub async fn route(self: Arc<Self>, call: Box<RouteRequest>) {
        let (record, relay) = (&call.record, self.relay.clone());
        // Spawning copies a task several times, so its bulk is made in place.
        let mut routing = self.processors.run(call.source.ip(), Box::pin(self.router.route(&call))).await;
        let ids = self.log.is_enabled().then(|| log_ids(record));
        let queries = routing.located.queries.iter().chain(&routing.decision.queries);
        self.log_queries(ids.as_ref(), record.caller.withheld, queries.chain(routing.plan.queries()));

        let location = Some(std::mem::take(&mut routing.whereabouts));
        let service_number = routing.decision.routes.first().and_then(|route| route.centre.number.clone());
        let is_real = !record.observed && record.kind != Kind::Test;
        let targets = Box::new(Targets { service: self, routing, ids, is_real, last: None });
        let (id, observed) = (record.id, record.observed);
        relay.run(move |relay| relay.routed(id, observed, Route { location, service_number, targets }));
    }

    /// Reads the location that a request within a call carries.
    pub async fn relocate(self: Arc<Self>, call: Box<RouteRequest>) {
        let located = self.processors.run(call.source.ip(), self.router.locate(&call)).await;
        self.log_queries(Some(&log_ids(&call.record)), call.record.caller.withheld, &located.queries);
        let is_callers = matches!(located.source, LocationSource::Value | LocationSource::Reference);
        let location = is_callers.then(|| (&located).into());
        self.relay.run(move |relay| relay.relocated(call.id(), location));
    }

    /// Logs the requests that were made to other servers, and their answers. A reference or a location in them
    /// would betray a caller who `is_withheld`.
    pub fn log_queries<'a>(
        &self,
        call: Option<&CallIds>,
        is_withheld: bool,
        queries: impl IntoIterator<Item = &'a Query>,
    ) {
        if self.log.is_enabled() {
            for entry in queries.into_iter().flat_map(Entry::of_query) {
                self.log.write(call, if is_withheld { entry.withheld() } else { entry });
            }
        }
    }
}

struct Targets {
    service: Arc<RoutingService>,
    routing: Routing,
    ids: Option<CallIds>,
    /// A test or an observed call sets off no rule's notice.
    is_real: bool,
    last: Option<SipUri>,
}

impl TargetSet for Targets {
    fn next(&mut self, after: Option<Failure>) -> Option<Step> {
        let RoutingService { router, log, relay, .. } = &*self.service;
        if let (Some(Failure::Silent | Failure::Unreachable), Some(last)) = (after, &self.last) {
            router.centres.missed(last);
        }
        let after = after.map(|failure| match failure {
            Failure::Refused(status) => policy::Failure::Refused(status.code()),
            Failure::Silent => policy::Failure::Silent,
            Failure::Unanswered => policy::Failure::Unanswered,
            Failure::Unreachable => policy::Failure::Unreachable,
        });
        let step = self.routing.next(&router.centres.states.read(), after);
        for effect in self.routing.plan.take_effects().into_iter().filter(|_| self.is_real) {
            match effect {
                Effect::Log(event) => log.write(self.ids.as_ref(), event),
                Effect::Notify(notice) => relay.run(move |relay| relay.notify(&notice)),
            }
        }
        let policy::Step::Try(target) = step? else { return Some(Step::Busy) };
        if self.ids.is_some() && self.is_real {
            log.write(self.ids.as_ref(), self.routing.plan.route_entry(&target));
        }
        let policy::Target { uri, name, why, is_default, ring_limit, diversions, .. } = target;
        self.last = Some(uri.clone());
        Some(Step::Try(Target { uri, name, why, is_default, ring_limit, diversions }))
    }
}
