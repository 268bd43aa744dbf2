//! The routes about calls. A centre sees only its own, and a withheld caller only once it has acquired them.

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bluelight_cluster::Found;
use bluelight_records::{Acquisition, Exporter, Format, Record, Search, parse_time};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::access::Holder;
use super::nodes::heaviest_senders;
use super::problem::{Problem, blocking};
use super::services::Services;
use crate::country;

const PIDF: &str = "application/pidf+xml";

/// On an answer that has only this node's records, since the cluster's database could not be read.
const PARTIAL: [(&str, &str); 1] = [("bluelight-partial", "true")];

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 10_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Parameters {
    since: Option<String>,
    until: Option<String>,
    before: Option<String>,
    caller: Option<String>,
    call_id: Option<String>,
    centre: Option<String>,
    service: Option<String>,
    outcome: Option<String>,
    limit: Option<usize>,
    format: Option<String>,
}

fn parsed<T: FromStr<Err: Display>>(name: &str, text: Option<String>) -> Result<Option<T>, Problem> {
    text.map(|text| text.parse())
        .transpose()
        .map_err(|error| Problem::bad_request(format!("{name}: {error}")))
}

fn is_hidden_from(holder: &Holder, record: &Record) -> bool {
    let has_acquired = record.acquisitions.iter().any(|acquisition| acquisition.by == holder.name);
    record.caller.withheld && holder.own_centre().is_some() && !has_acquired
}

fn as_seen_by(holder: &Holder, record: Record) -> Record {
    if is_hidden_from(holder, &record) { record.for_centre() } else { record }
}

fn marked(is_partial: bool, mut answer: Value) -> Response {
    if is_partial {
        answer["partial"] = true.into();
    }
    (is_partial.then_some(PARTIAL), Json(answer)).into_response()
}

/// A format, and its media type.
type Export = (Format, &'static str);

type Given = Result<Query<Parameters>, QueryRejection>;

/// The search that a query asks for, and the format to export it in.
fn read_query(
    services: &Services,
    holder: &Holder,
    given: Given,
) -> Result<(Search, Option<Export>), Problem> {
    let Query(given) = given.map_err(|rejection| Problem::bad_request(rejection.body_text()))?;
    // An unescaped `+` in a query arrives as a space.
    let time = |text: Option<String>| {
        text.map(|text| parse_time(&text).or_else(|_| parse_time(&text.replace(' ', "+"))))
    };
    let limit = given.limit.unwrap_or(DEFAULT_LIMIT);
    if limit > MAX_LIMIT {
        return Err(Problem::bad_request(format!(
            "limit: at most {MAX_LIMIT}; get the next page with `before`"
        )));
    }
    let export = match given.format.as_deref() {
        None | Some("json") => None,
        Some("jsonl") => Some((Format::JsonLines, "application/jsonl")),
        Some("csv") => Some((Format::Csv, "text/csv; charset=UTF-8")),
        Some(_) => return Err(Problem::bad_request("format: write json, jsonl or csv")),
    };
    let search = Search {
        id: None,
        before: parsed("before", given.before)?,
        since: time(given.since).transpose().map_err(Problem::bad_request)?,
        until: time(given.until).transpose().map_err(Problem::bad_request)?,
        caller: given
            .caller
            .map(|caller| services.routing.router.profile.canonical(caller.replacen(' ', "+", 1))),
        call_id: given.call_id,
        centre: given.centre,
        service: parsed("service", given.service)?,
        outcome: parsed("outcome", given.outcome)?,
        seen_by: holder.own_centre().cloned(),
        limit,
    };
    Ok((search, export))
}

pub(super) async fn search(
    State(services): State<Arc<Services>>,
    holder: Holder,
    given: Given,
) -> Result<Response, Problem> {
    let (search, export) = read_query(&services, &holder, given)?;
    blocking(move || {
        let Found { value: found, is_partial } =
            services.read(|records| records.search(&search)).map_err(Problem::unavailable)?;
        let calls: Vec<_> = found.into_iter().map(|record| as_seen_by(&holder, record)).collect();
        let Some((format, media_type)) = export else {
            let next = calls.last().filter(|_| calls.len() == search.limit).map(|record| record.id);
            return Ok(marked(is_partial, json!({ "calls": calls, "next": next })));
        };
        let mut body = Vec::new();
        let mut exporter = Exporter::new(format, &mut body).map_err(Problem::unavailable)?;
        calls.iter().try_for_each(|record| exporter.write(record)).map_err(Problem::unavailable)?;
        Ok((is_partial.then_some(PARTIAL), [(header::CONTENT_TYPE, media_type)], body).into_response())
    })
    .await?
}

/// The callers who have not got through. It reads every record since `since`, so that is a day ago unless given.
pub(super) async fn missed(
    State(services): State<Arc<Services>>,
    holder: Holder,
    given: Given,
) -> Result<Response, Problem> {
    holder.must_see_all()?;
    let ((search, _), now) = (read_query(&services, &holder, given)?, Timestamp::now());
    let search =
        Search { since: search.since.or(now.checked_sub(Duration::from_secs(86_400)).ok()), ..search };
    let found = blocking(move || services.read(|records| records.missed(&search, now))).await?;
    let Found { value: calls, is_partial } = found.map_err(Problem::unavailable)?;
    Ok(marked(is_partial, json!({ "calls": calls })))
}

/// The heaviest senders: of all SIP on the wire, and of the latest emergency calls.
pub(super) async fn senders(
    State(services): State<Arc<Services>>,
    holder: Holder,
) -> Result<Response, Problem> {
    holder.must_see_all()?;
    let (wire, since) =
        (heaviest_senders(&services), Timestamp::now().checked_sub(Duration::from_secs(900)).ok());
    let search = Search { since, limit: 2000, ..Search::default() };
    let found = blocking(move || services.read(|records| records.search(&search))).await?;
    let Found { value: found, is_partial } = found.map_err(Problem::unavailable)?;
    let mut sources: Vec<_> = found.iter().filter_map(|it| Some(it.source?.ip())).collect();
    sources.sort_unstable();
    let mut runs: Vec<_> = sources.chunk_by(PartialEq::eq).collect();
    runs.sort_by_key(|run| std::cmp::Reverse(run.len()));
    let calls: Vec<_> =
        runs.iter().take(10).map(|run| json!({ "address": run[0], "calls": run.len() })).collect();
    Ok(marked(is_partial, json!({ "wire": wire, "calls": calls })))
}

/// The call with this id. Another centre's call doesn't exist, as far as a centre can tell.
async fn find(services: &Arc<Services>, holder: &Holder, id: &str) -> Result<Record, Problem> {
    let (services, missing) =
        (Arc::clone(services), || Problem::new(StatusCode::NOT_FOUND, "there is no such call"));
    let id = id.parse().map_err(|_| missing())?;
    let record = match services.cluster.clone() {
        Some(cluster) => {
            let heard = services.routing.relay.ask(move |relay| relay.open_call(id).cloned()).await.flatten();
            blocking(move || cluster.get(id, heard)).await?.map_err(Problem::unavailable)?
        }
        None => blocking(move || services.recorder.get(id)).await?.map_err(Problem::unavailable)?,
    };
    record.filter(|record| holder.may_see(record.centre.as_ref())).ok_or_else(missing)
}

pub(super) async fn one(
    State(services): State<Arc<Services>>,
    holder: Holder,
    Path(id): Path<String>,
) -> Result<Json<Record>, Problem> {
    Ok(Json(as_seen_by(&holder, find(&services, &holder, &id).await?)))
}

pub(super) async fn location(
    State(services): State<Arc<Services>>,
    holder: Holder,
    Path(id): Path<String>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let record = find(&services, &holder, &id).await?;
    if is_hidden_from(&holder, &record) {
        let cure = format!(
            "the caller withheld their identity: POST /api/v1/calls/{id}/acquire first, which is recorded"
        );
        return Err(Problem::new(StatusCode::FORBIDDEN, cure));
    }
    // RFC 6753 section 3.2.
    let accepts = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if let Some(place) = record.location.as_ref().filter(|_| accepts.contains(PIDF)) {
        return Ok(([(header::CONTENT_TYPE, PIDF)], place.to_pidf(&format!("pres:{id}@anonymous.invalid"))));
    }
    Ok(([(header::CONTENT_TYPE, country::REPORT_TYPE)], country::report(&record)))
}

/// Gives out a withheld identity, and records who asked and when.
pub(super) async fn acquire(
    State(services): State<Arc<Services>>,
    holder: Holder,
    Path(id): Path<String>,
) -> Result<Json<Record>, Problem> {
    holder.must_act()?;
    let mut record = find(&services, &holder, &id).await?;
    if record.caller.withheld {
        let acquisition = Acquisition { at: Timestamp::now(), by: holder.name, source: holder.address };
        if !services.recorder.acquired(record.id, acquisition.clone()) {
            return Err(Problem::unavailable("the acquisition can't be recorded"));
        }
        tracing::info!(call = %record.id, by = acquisition.by, "a withheld identity was acquired");
        record.acquisitions.push(acquisition);
        blocking(move || {
            services.recorder.settle(Duration::from_secs(1));
            // The centre may ask another node for the location next.
            services.cluster.as_ref().map(|cluster| cluster.flush())
        })
        .await?;
    }
    Ok(Json(record))
}

pub(super) async fn ring_back(
    State(services): State<Arc<Services>>,
    holder: Holder,
    Path(id): Path<String>,
) -> Result<StatusCode, Problem> {
    holder.must_act()?;
    let id = find(&services, &holder, &id).await?.id;
    let ring = || services.routing.relay.ask(move |relay| relay.ring_back(id));
    let mut rung = ring().await;
    if let (Some(Err(_)), Some(cluster)) = (rung, services.cluster.clone()) {
        // The caller may have hung up through another node a moment ago.
        blocking(move || cluster.catch_up()).await?;
        rung = ring().await;
    }
    let rung = rung.ok_or_else(|| Problem::unavailable("the relay is not serving"))?;
    rung.map(|()| StatusCode::ACCEPTED).map_err(|error| Problem::new(StatusCode::CONFLICT, error))
}
