//! The HTTP interface. [`routes`] lists all of it; a handler that takes a `Holder` needs credentials.

mod access;
mod calls;
mod centres;
mod nodes;
mod problem;
mod process;
mod rate;
mod server;
mod services;
mod status;

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::{get, post, put};

pub use crate::credentials::{Credential, Role};
pub(crate) use nodes::NodeReport;
use problem::Problem;
pub(crate) use server::serve;
pub(crate) use services::Services;

/// The longest body of any request but LoST's.
const MAX_BODY: usize = 16 * 1024;

pub(crate) fn routes(services: Arc<Services>) -> Router {
    let description = ([(header::CONTENT_TYPE, "application/json")], include_str!("openapi.json"));
    Router::new()
        .route("/", get(status::page))
        .route("/status.css", get(status::page))
        .route("/status.js", get(status::page))
        .route("/lost", post(process::lost))
        .route("/healthz", get(process::health))
        .route("/metrics", get(process::metrics))
        .route("/api/v1/openapi.json", get(description))
        .route("/api/v1/status", get(status::status))
        .route("/api/v1/boundaries", get(status::boundaries))
        .route("/api/v1/route", get(status::route))
        .route("/api/v1/reload", post(process::reload))
        .route("/api/v1/centres", get(centres::list))
        .route("/api/v1/centres/{uri}/state", put(centres::declare))
        .route("/api/v1/calls", get(calls::search))
        .route("/api/v1/missed", get(calls::missed))
        .route("/api/v1/senders", get(calls::senders))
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
