//! The status page and what it shows. None of it is about a caller, so none of it needs credentials.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::{Uri, header};
use axum::response::IntoResponse;
use bluelight_mapping::{Location, Position};
use bluelight_policy::Step;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::problem::{Problem, blocking};
use super::services::Services;
use super::{centres, nodes};
use crate::router::Explanation;
use crate::sample::Sample;
use crate::status::{PAGE_POLICY, page_file, summary};

pub(super) async fn page(uri: Uri) -> impl IntoResponse {
    let (media_type, text) = page_file(uri.path()).unwrap_or_default();
    ([(header::CONTENT_TYPE, media_type), (header::CONTENT_SECURITY_POLICY, PAGE_POLICY)], text)
}

pub(super) async fn status(State(services): State<Arc<Services>>) -> Json<Value> {
    let Services { metrics, memory, node, routing, .. } = &*services;
    let mut status = summary(node, &metrics.wire.lock().clone(), memory);
    let (alarms, known) = (services.alarms(), routing.router.centres.known.load());
    let first_line = |cause: &String| without_folders(cause.lines().next().unwrap_or_default().to_owned());
    status["process"] = "control".into();
    nodes::add_to(&mut status, &services);
    status["centres"] = known.values().map(|route| json!(centres::listed(&services, route))).collect();
    status["alarms"] = alarms.keys().copied().collect();
    status["alarm_causes"] = alarms.iter().map(|(name, cause)| (*name, first_line(cause))).collect();
    status["tables_loaded"] = metrics.tables_loaded.get().into();
    Json(status)
}

pub(super) async fn boundaries(State(services): State<Arc<Services>>) -> Result<impl IntoResponse, Problem> {
    let text = blocking(move || services.routing.router.mapper.tables().geojson()).await?;
    Ok(([(header::CONTENT_TYPE, "application/geo+json")], text))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Place {
    point: String,
    service: Option<String>,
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
    let router = &services.routing.router;
    let dialled = service.map(|service| Sample::request_uri(&service, &router.rules));
    let dialled = dialled.transpose().map_err(Problem::bad_request)?;
    let sample = Sample { location: Some(Location::at(position)), dialled, ..Sample::default() };
    let (call, _) = sample.to_request(router, Timestamp::now()).map_err(Problem::bad_request)?;
    let Explanation { steps, reasons } = router.route(&call).await.explain(&router.centres.states.read());
    let (uri, name) = match steps.first() {
        Some(Step::Try(target)) => (Some(&target.uri), target.name.as_ref()),
        Some(Step::Busy { .. }) | None => (None, None),
    };
    let reasons: Vec<String> = reasons.into_iter().map(without_folders).collect();
    Ok(Json(json!({ "uri": uri, "name": name, "reasons": reasons })))
}
