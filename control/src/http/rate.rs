//! Limits how fast each source may ask, and how fast it may guess tokens.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bluelight_sip::admission::Source;
use parking_lot::Mutex;

use super::problem::Problem;

/// What a request takes of its source's time. A proxy asks LoST once for every call.
const LOST_COST: Duration = Duration::from_micros(50);
const COST: Duration = Duration::from_millis(2);
const REFUSED_TOKEN_COST: Duration = Duration::from_millis(100);
const BURST: Duration = Duration::from_secs(5);
/// Sources share this many accounts, by a keyed hash.
const ACCOUNTS: usize = 16_384;

pub(super) struct Rates {
    /// When each account is paid up.
    accounts: Mutex<Vec<Instant>>,
    hasher: RandomState,
}

impl Rates {
    pub fn new() -> Self {
        Self { accounts: Mutex::new(vec![Instant::now(); ACCOUNTS]), hasher: RandomState::new() }
    }

    /// False, and no charge, if the account is too far in debt.
    fn charge(&self, account: usize, cost: Duration, now: Instant) -> bool {
        let paid = &mut self.accounts.lock()[account];
        let is_allowed = *paid <= now + BURST;
        if is_allowed {
            *paid = now.max(*paid) + cost;
        }
        is_allowed
    }
}

pub(super) async fn limit(
    State(rates): State<Arc<Rates>>,
    Extension(peer): Extension<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    // LoST has an account of its own, so that nothing else a host does can cost it a call's route.
    let (is_lost, is_health) = (request.uri().path() == "/lost", request.uri().path() == "/healthz");
    let account = rates.hasher.hash_one((Source::from(peer.ip()), is_lost)) as usize % ACCOUNTS;
    if !is_health && !rates.charge(account, if is_lost { LOST_COST } else { COST }, Instant::now()) {
        let problem =
            Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many requests from this address: wait a second");
        return ([(header::RETRY_AFTER, "1")], problem).into_response();
    }
    let response = next.run(request).await;
    if response.status() == StatusCode::UNAUTHORIZED {
        rates.charge(account, REFUSED_TOKEN_COST, Instant::now());
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_account_gets_its_burst_and_then_its_rate_and_costs_no_other() {
        let (rates, now) = (Rates::new(), Instant::now());
        let allowed = |account, now| (0..10_000).filter(|_| rates.charge(account, COST, now)).count();
        assert_eq!(
            [allowed(0, now), allowed(0, now + Duration::from_secs(1)), allowed(1, now)],
            [2501, 500, 2501]
        );
    }
}
