//! LoST, and the routes about the process itself.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use bluelight_mapping::lost;
use bluelight_policy::Event;
use serde_json::{Value, json};

use super::access::Holder;
use super::{Problem, Services, blocking};
use crate::planner::Planner;

/// How long the relay may take to show that it is serving.
const HEALTH_PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn lost(
    State(services): State<Arc<Services>>,
    Extension(peer): Extension<SocketAddr>,
    request: Bytes,
) -> impl IntoResponse {
    services.metrics.lost_requests.inc();
    let headers = [(header::CONTENT_TYPE, lost::MEDIA_TYPE), (header::CACHE_CONTROL, "no-cache")];
    let Planner { mapper, turns, log, .. } = &*services.planner;
    let answer = turns.take(peer.ip(), mapper.answer_lost(&request)).await;
    if log.is_enabled() {
        Event::of_lost_request(&request, &answer).into_iter().for_each(|event| log.write(None, event));
    }
    (headers, answer)
}

/// 200 while calls are served. An alarm doesn't change that, since a standby would serve them no better.
pub(super) async fn health(State(services): State<Arc<Services>>) -> Result<Json<Value>, Problem> {
    let serving = tokio::time::timeout(HEALTH_PATIENCE, services.relay.ask(|_| ())).await;
    serving.ok().flatten().ok_or_else(|| Problem::unavailable("the relay is not serving"))?;
    let raised = [
        ("records", services.recorder.alarm().is_some()),
        ("reload", services.metrics.reload_failing.get() > 0),
    ];
    let alarms: Vec<_> =
        raised.into_iter().filter(|(_, is_raised)| *is_raised).map(|(name, _)| name).collect();
    Ok(Json(json!({ "status": if alarms.is_empty() { "ok" } else { "degraded" }, "alarms": alarms })))
}

pub(super) async fn metrics(State(services): State<Arc<Services>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], services.metrics.render(&services.planner))
}

pub(super) async fn reload(
    State(services): State<Arc<Services>>,
    holder: Holder,
) -> Result<StatusCode, Problem> {
    holder.must_operate()?;
    let reloaded = blocking(move || services.reloader.reload()).await?;
    reloaded
        .map(|()| StatusCode::NO_CONTENT)
        .map_err(|faults| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, faults))
}
