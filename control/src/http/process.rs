//! LoST, and the routes about the process itself.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use bluelight_mapping::lost;
use bluelight_policy::{CallIds, Event};
use futures_util::StreamExt;
use serde_json::{Value, json};

use super::access::Holder;
use super::problem::{Problem, blocking};
use super::services::Services;
use crate::routing_service::RoutingService;

/// How long the relay may take to show that it is serving.
const HEALTH_PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn lost(
    State(services): State<Arc<Services>>,
    Extension(peer): Extension<SocketAddr>,
    body: Body,
) -> impl IntoResponse {
    services.metrics.lost_requests.inc();
    let headers = [(header::CONTENT_TYPE, lost::MEDIA_TYPE), (header::CACHE_CONTROL, "no-cache")];
    // One byte past the limit is enough for the answer that LoST gives to a request that is too large.
    let (mut chunks, mut request) = (body.into_data_stream(), Vec::new());
    while request.len() <= lost::MAX_REQUEST
        && let Some(Ok(chunk)) = chunks.next().await
    {
        request.extend_from_slice(&chunk);
    }
    let RoutingService { router, processors, log, .. } = &*services.routing;
    let lost::Served { answer, identifiers, queries, .. } =
        processors.run(peer.ip(), router.mapper.serve_lost(&request)).await;
    if log.is_enabled() {
        let (call, [asked, answered]) =
            (identifiers.map(CallIds::from), Event::of_lost_request(&request, &answer));
        log.write(call.as_ref(), asked);
        services.routing.log_queries(call.as_ref(), false, &queries);
        log.write(call.as_ref(), answered);
    }
    (headers, answer)
}

/// 200 while calls are served. An alarm doesn't change that, since a standby would serve them no better.
pub(super) async fn health(State(services): State<Arc<Services>>) -> Result<Json<Value>, Problem> {
    let serving = tokio::time::timeout(HEALTH_PATIENCE, services.routing.relay.ask(|_| ())).await;
    serving.ok().flatten().ok_or_else(|| Problem::unavailable("the relay is not serving"))?;
    let alarms: Vec<_> = services.alarms().into_keys().collect();
    Ok(Json(json!({ "status": if alarms.is_empty() { "ok" } else { "degraded" }, "alarms": alarms })))
}

pub(super) async fn metrics(State(services): State<Arc<Services>>) -> impl IntoResponse {
    let Services { metrics, routing, recorder, .. } = &*services;
    let text = metrics.render(&routing.router.centres, routing.log.counts(), recorder.backlog());
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text)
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
