//! The HTTP interface. [`routes`] lists all of it; a handler that takes a `Holder` needs credentials.

mod access;
mod calls;
mod centres;
mod rate;
mod server;
mod service;
mod status;

use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use bluelight_mapping::lost;

pub(crate) use access::Access;
pub use access::{Credential, Role};
pub(crate) use server::serve;

use crate::metrics::Metrics;
use crate::net::RelayHandle;
use crate::planner::Planner;
use crate::process::Reloader;
use crate::records::Recorder;

/// The longest body of any request but LoST's.
const MAX_BODY: usize = 16 * 1024;

/// What handlers work with.
pub(crate) struct Services {
    pub access: Access,
    pub planner: Arc<Planner>,
    pub recorder: Arc<Recorder>,
    pub reloader: Reloader,
    pub metrics: Arc<Metrics>,
    pub relay: RelayHandle,
}

fn routes(services: Arc<Services>) -> Router {
    let file = |media_type, text| get(async move || status::embedded(media_type, text));
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/status.css", file("text/css; charset=utf-8", include_str!("page/status.css")))
        .route("/status.js", file("text/javascript; charset=utf-8", include_str!("page/status.js")))
        .route("/lost", post(service::lost).layer(DefaultBodyLimit::max(lost::MAX_REQUEST)))
        .route("/healthz", get(service::health))
        .route("/metrics", get(service::metrics))
        .route("/api/v1/openapi.json", file("application/json", include_str!("openapi.json")))
        .route("/api/v1/status", get(status::status))
        .route("/api/v1/boundaries", get(status::boundaries))
        .route("/api/v1/route", get(status::route))
        .route("/api/v1/reload", post(service::reload))
        .route("/api/v1/centres", get(centres::list))
        .route("/api/v1/centres/{uri}/state", put(centres::declare))
        .route("/api/v1/calls", get(calls::search))
        .route("/api/v1/calls/{id}", get(calls::one))
        .route("/api/v1/calls/{id}/location", get(calls::location))
        .route("/api/v1/calls/{id}/acquire", post(calls::acquire))
        .route("/api/v1/calls/{id}/ring-back", post(calls::ring_back))
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is nothing at this path"))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(from_fn_with_state(Arc::new(rate::Rates::new()), rate::limit))
        .layer(map_response(guarded))
        .with_state(services)
}

/// Keeps callers' data out of caches, and stops a browser from reading it as a page.
async fn guarded(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// A refusal, sent as `{"error": "..."}`.
#[derive(Debug)]
struct Problem(StatusCode, String);

impl Problem {
    fn new(status: StatusCode, message: impl ToString) -> Self {
        Self(status, message.to_string())
    }

    fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    fn unavailable(message: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}

/// Runs work that blocks, off the threads that serve HTTP.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    tokio::task::spawn_blocking(work).await.map_err(Problem::unavailable)
}
