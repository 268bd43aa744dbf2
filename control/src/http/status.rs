//! The status page and what it shows. None of it is about a caller, so none of it needs credentials.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::SystemTime;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::header;
use axum::response::IntoResponse;
use bluelight_classifier::handoff::Report;
use bluelight_classifier::{Class, ServiceUrn};
use bluelight_mapping::{Location, LocationSource, Position, Shape};
use bluelight_policy::{Call, Plan, Request, Step};
use prometheus::IntCounterVec;
use prometheus::core::Collector;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{Problem, Services, blocking, centres};

/// The page may load nothing but its own three files, and talk to nobody but us.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// One of the files built into the binary.
pub(super) fn embedded(media_type: &'static str, text: &'static str) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, media_type), (header::CONTENT_SECURITY_POLICY, POLICY)], text)
}

/// The totals of a counter, by the value of one of its labels.
fn by_label(counter: &IntCounterVec, label: &str) -> Map<String, Value> {
    let mut totals = Map::new();
    for metric in counter.collect().iter().flat_map(|family| family.get_metric()) {
        for pair in metric.get_label().iter().filter(|pair| pair.name() == label) {
            let total = totals.entry(pair.value()).or_insert(0.into());
            *total = (total.as_u64().unwrap_or(0) + metric.get_counter().get_value() as u64).into();
        }
    }
    totals
}

pub(super) async fn status(State(services): State<Arc<Services>>) -> Json<Value> {
    let metrics = &services.metrics;
    let reports = metrics.reports.lock().clone();
    let class = |class: Class| {
        let sum = |part: fn(&Report) -> &[u64]| {
            reports.iter().map(|report| part(report)[class.index()]).sum::<u64>()
        };
        let totals = json!({ "forwarded": sum(|it| &it.forwarded), "diverted": sum(|it| &it.diverted), "shed": sum(|it| &it.shed) });
        (class.name().to_owned(), totals)
    };
    let known = services.planner.centres.known.load();
    let mut centres: Vec<_> = known.iter().collect();
    centres.sort_by_key(|(key, _)| *key);
    let alarms =
        [("records", services.recorder.alarm().is_some()), ("reload", metrics.reload_failing.get() > 0)];
    Json(json!({
        "protected": !reports.is_empty() && reports.iter().all(|report| report.workers as usize <= reports.len()),
        "congested": metrics.shedding.get() > 0,
        "workers": reports.len(),
        "limit": reports.first().map(|report| report.limit).filter(|&limit| limit > 0),
        "messages": Class::ALL.into_iter().map(class).collect::<Map<_, _>>(),
        "calls": { "ended": by_label(&metrics.outcomes, "outcome"), "default_routed": metrics.default_routed.get() },
        "centres": centres.into_iter().map(|(_, route)| centres::listed(&services, route)).collect::<Vec<_>>(),
        "alarms": alarms.into_iter().filter(|(_, is_raised)| *is_raised).map(|(name, _)| name).collect::<Vec<_>>(),
        "tables_loaded": metrics.tables_loaded.get(),
    }))
}

pub(super) async fn boundaries(State(services): State<Arc<Services>>) -> Result<impl IntoResponse, Problem> {
    let text = blocking(move || services.planner.mapper.tables().geojson()).await?;
    Ok(([(header::CONTENT_TYPE, "application/geo+json")], text))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Place {
    point: String,
    service: Option<ServiceUrn>,
}

/// An INVITE to a service, with no headers and no body.
struct PlainCall(ServiceUrn);

impl Request for PlainCall {
    fn method(&self) -> &str {
        "INVITE"
    }

    fn uri(&self) -> &str {
        self.0.as_str()
    }

    fn headers(&self, _: &str) -> Vec<&str> {
        Vec::new()
    }

    fn body(&self) -> &[u8] {
        &[]
    }
}

/// A reason names the file that it comes from. Where we keep our files is nobody's business.
fn without_folders(reason: String) -> String {
    let words = reason
        .split(' ')
        .map(|word| word.rsplit('/').next().filter(|_| word.starts_with('/')).unwrap_or(word));
    words.collect::<Vec<_>>().join(" ")
}

/// Where a call from a point would go now, and why. It sends no call and acts on no rule.
pub(super) async fn route(
    State(services): State<Arc<Services>>,
    place: Result<Query<Place>, QueryRejection>,
) -> Result<Json<Value>, Problem> {
    let Query(Place { point, service }) =
        place.map_err(|rejection| Problem::bad_request(rejection.body_text()))?;
    let position: Position = point.parse().map_err(Problem::bad_request)?;
    let (planner, service) = (&services.planner, service.unwrap_or(ServiceUrn::SOS));
    let location = Some(Location { shape: Some(Shape::point(position)), ..Location::default() });
    let decision = planner.mapper.map(location.as_ref(), service).await;
    let call = Call {
        request: Arc::new(PlainCall(service)),
        source: Ipv4Addr::UNSPECIFIED.into(),
        location,
        location_source: LocationSource::Value,
        time: SystemTime::now(),
    };
    let mut plan = Plan::prepare(planner.policies.load_full(), call, &decision, &planner.mapper).await;
    plan.take_reasons();
    let (uri, name) = match plan.next(&planner.centres.states.read(), None) {
        Some(Step::Try(target)) => (Some(target.uri), target.name),
        Some(Step::Busy { .. }) | None => (None, None),
    };
    let reasons: Vec<String> = decision.steps().chain(plan.take_reasons()).map(without_folders).collect();
    Ok(Json(json!({ "uri": uri, "name": name, "reasons": reasons })))
}
