//! The routes about centres.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use bluelight_mapping::Route;
use bluelight_policy::CentreState;
use bluelight_sip::SipUri;
use serde::Serialize;
use serde_json::{Value, json};

use super::access::Holder;
use super::problem::{Problem, blocking};
use super::services::Services;
use crate::centres::Declaration;
use crate::status::LastResult;

#[derive(Serialize)]
pub(super) struct Listed {
    uri: SipUri,
    name: Option<String>,
    /// Why calls pass it over, if they do.
    obstacle: Option<String>,
    last_result: Option<LastResult>,
    #[serde(flatten)]
    state: CentreState,
}

pub(super) fn listed(services: &Services, route: &Route) -> Listed {
    let state = services.routing.router.centres.states.read().get(&route.uri);
    let obstacle = state.obstacle().map(|obstacle| obstacle.to_string());
    let last_result = services.memory.last_result(&route.uri);
    Listed { uri: route.uri.clone(), name: route.centre.name.clone(), obstacle, last_result, state }
}

pub(super) async fn list(State(services): State<Arc<Services>>, holder: Holder) -> Json<Value> {
    let known = services.routing.router.centres.known.load();
    let visible = known.values().filter(|route| holder.may_see(Some(&route.uri)));
    Json(json!({ "centres": visible.map(|route| listed(&services, route)).collect::<Vec<_>>() }))
}

/// Changes the fields that the body has, and leaves the others.
pub(super) async fn declare(
    State(services): State<Arc<Services>>,
    holder: Holder,
    Path(uri): Path<String>,
    body: Bytes,
) -> Result<Json<Listed>, Problem> {
    holder.must_act()?;
    let uri: SipUri = uri.parse().map_err(Problem::bad_request)?;
    let route = services
        .routing
        .router
        .centres
        .known
        .load()
        .get(uri.key())
        .filter(|_| holder.may_see(Some(&uri)))
        .cloned();
    let route = route.ok_or_else(|| {
        Problem::new(StatusCode::NOT_FOUND, "there is no such centre: GET /api/v1/centres lists them")
    })?;
    let declaration: Declaration = serde_json::from_slice(&body).map_err(Problem::bad_request)?;
    declaration
        .report()
        .check(services.routing.router.policies.load().registries())
        .map_err(Problem::bad_request)?;
    tracing::info!(centre = %route.uri, by = holder.name, "a centre's state was declared");
    blocking(move || {
        if let Err(error) = services.routing.router.centres.declare(&route.uri, declaration) {
            tracing::error!(%error, "a centre's declared state is in force, but will not survive a restart");
        }
        services.cluster.iter().for_each(|cluster| cluster.declared());
        Json(listed(&services, &route))
    })
    .await
}
