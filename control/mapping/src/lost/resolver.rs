//! The LoST client: replicas, redirects and the cache, all within one deadline.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bluelight_classifier::ServiceUrn;
use bluelight_formats::text;
use bluelight_sip::SipUri;
use jiff::Timestamp;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::MEDIA_TYPE;
use super::answer::{Answer, Reply};
use super::cache::{Cache, Key};
use super::request::{Question, Wants};
use super::response::Exception;
use crate::decision::Step;
use crate::http::{self, Limits, Url};
use crate::settings::{Lost, Server};
use crate::tables::Found;
use crate::{Basis, Centre, Decision, Identifiers, Location, Protocol, Query, Tables, service};

/// Answers can hold detailed boundaries.
const MAX_ANSWER: usize = 4 << 20;

/// LoST needs no credentials, so its clients may keep only this many requests waiting. Calls don't count.
const MAX_RECURSIONS: usize = 128;

/// For this long after it fails, a replica is asked last.
const PENALTY: Duration = Duration::from_secs(30);

pub(crate) struct Resolver {
    pub identifiers_need_tls: bool,
    settings: Lost,
    client: Option<http::Client>,
    cache: Mutex<Cache>,
    /// When each replica last failed, by its URL.
    failures: Mutex<HashMap<String, Instant>>,
    recursions: Semaphore,
}

/// The servers to ask about a place, and what their answer must beat.
pub(super) struct Referral<'a> {
    pub servers: Vec<&'a Server>,
    /// If they are neighbours that are asked about a shape, the share of it that our own best centre has.
    pub own_share: Option<f64>,
    /// Whether the tables have a centre to use if they give none.
    has_stand_in: bool,
}

impl Referral<'_> {
    /// Why the tables' own finding is better than the answer, if it is.
    pub fn objection(&self, answer: &Answer, location: &Location) -> Option<&'static str> {
        if answer.is_default && (self.has_stand_in || self.own_share.is_some()) {
            Some("the server for this area has only its default route")
        } else if self.own_share.is_some_and(|share| !answer.outweighs(location, share)) {
            Some("its centre has even less of the shape")
        } else {
            None
        }
    }
}

/// The time left to one call or request, and what has happened in it.
pub(super) struct Inquiry {
    end: Instant,
    events: Vec<String>,
    pub queries: Vec<Query>,
    was_cached: bool,
}

impl Inquiry {
    pub fn start(resolver: &Resolver) -> Self {
        let end = Instant::now() + Duration::from_millis(resolver.settings.deadline_ms.into());
        Self { end, events: Vec::new(), queries: Vec::new(), was_cached: false }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Resolver {
    pub fn new(settings: &Lost, client: Option<http::Client>) -> Self {
        let ((cache, failures), recursions) = (Default::default(), Semaphore::new(MAX_RECURSIONS));
        Self { identifiers_need_tls: false, settings: settings.clone(), client, cache, failures, recursions }
    }

    /// Whom to ask, in turn. The servers that have no area of their own are asked about what the tables don't
    /// cover, even if that is only most of a shape. Then comes the server that the entry names.
    pub(super) fn referrals(&self, tables: &Tables, found: Option<&Found<'_>>) -> Vec<Referral<'_>> {
        let all = self.settings.servers.iter();
        let own_share = found.and_then(|found| found.minor_share);
        let has_stand_in = found.is_some_and(|found| found.entry.has_centre());
        let mut referrals = Vec::new();
        if found.is_none() || own_share.is_some() {
            let servers = all.clone().filter(|it| !tables.delegates.iter().any(|name| it.name.is(name)));
            referrals.push(Referral { servers: servers.collect(), own_share, has_stand_in });
        }
        if let Some(name) = found.and_then(|found| found.entry.server.as_ref()) {
            let servers = all.filter(|server| name.is(server.name.as_str())).collect();
            referrals.push(Referral { servers, own_share: None, has_stand_in });
        }
        referrals.retain(|referral| !referral.servers.is_empty());
        referrals
    }

    pub fn knows_centre(&self, uri: &SipUri) -> bool {
        lock(&self.cache).has_centre(uri, Timestamp::now())
    }

    pub(super) fn recursion_permit(&self) -> Option<SemaphorePermit<'_>> {
        self.recursions.try_acquire().ok()
    }

    /// The centre that other servers give for a call, if the tables refer it to them. The reasons,
    /// and its basis and service, go in `decision`.
    pub async fn map(
        &self,
        tables: &Tables,
        found: Option<&Found<'_>>,
        location: &Location,
        chain: &[ServiceUrn],
        decision: &mut Decision,
    ) -> Option<Arc<Centre>> {
        let (mut inquiry, mut answer) = (Inquiry::start(self), None);
        for referral in self.referrals(tables, found) {
            // Boxed, so that a call that the tables answer doesn't carry the state of a request.
            let asking = self.find(&referral.servers, location, chain, &decision.identifiers, &mut inquiry);
            let Some(given) = Box::pin(asking).await else { continue };
            let Some(objection) = referral.objection(&given.1, location) else {
                answer = Some(given);
                break;
            };
            inquiry.events.push(objection.into());
        }
        decision.steps.extend(inquiry.events.into_iter().map(Step::Lost));
        decision.queries.append(&mut inquiry.queries);
        let (asked, answer) = answer?;
        decision.service = answer.service.map_or(asked, service::canonical);
        decision.basis = if inquiry.was_cached { Basis::Cache } else { Basis::Lost };
        Some(Arc::clone(&answer.centre))
    }

    /// The first answer that a call can use, with the service that was asked for.
    async fn find(
        &self,
        servers: &[&Server],
        location: &Location,
        chain: &[ServiceUrn],
        identifiers: &Option<Identifiers>,
        inquiry: &mut Inquiry,
    ) -> Option<(ServiceUrn, Arc<Answer>)> {
        // Section 12.1, rule 4: a shape and each address are asked about separately.
        for location in location.forms() {
            for &service in chain {
                let wants = Wants::Mapping { service, validation: false, boundary_by_value: true };
                let (location, path) = (location.clone(), vec![self.settings.name.clone()]);
                let question = Question {
                    wants,
                    location,
                    location_id: "caller".into(),
                    recursive: true,
                    path,
                    identifiers: identifiers.clone(),
                    as_of: None,
                };
                match self.ask(servers, &question, inquiry).await {
                    Ok(answer) if answer.is_default => {
                        inquiry.events.push("that is only its default route".into())
                    }
                    Ok(answer) if answer.centre.uris.is_empty() => {
                        inquiry.events.push("it has no URI that takes calls".into())
                    }
                    Ok(answer) => return Some((service, answer)),
                    // Not every server falls back to the parent by itself.
                    Err(error) if error.is_refusal() => continue,
                    Err(_) => {}
                }
                break;
            }
        }
        None
    }

    /// A fresh answer from the cache, else the first that a server gives, else an expired one if they failed.
    pub(super) async fn ask(
        &self,
        servers: &[&Server],
        question: &Question,
        inquiry: &mut Inquiry,
    ) -> Result<Arc<Answer>, Exception> {
        let key = Key::new(servers.first().map_or("", |server| server.name.as_str()), question);
        let shape = question.location.shape.as_ref();
        // An answer about another time is no answer for a call, so it is kept out of the cache.
        let cache = || question.as_of.is_none().then(|| lock(&self.cache));
        let cached = cache().and_then(|cache| cache.get(&key, shape));
        inquiry.was_cached = true;
        if let Some(answer) = cached.as_ref().filter(|answer| answer.expires > Some(Timestamp::now())) {
            inquiry.events.push("a cached LoST answer covers it".into());
            return Ok(Arc::clone(answer));
        }
        let mut outcomes = Vec::new();
        for (index, server) in servers.iter().enumerate() {
            let share =
                inquiry.end.saturating_duration_since(Instant::now()) / (servers.len() - index) as u32;
            match self.follow(server, question, Instant::now() + share, inquiry).await {
                Ok(answer) if !answer.is_default => {
                    if let Some(mut cache) = cache() {
                        cache.put(key, shape, &answer);
                    }
                    inquiry.was_cached = false;
                    return Ok(answer);
                }
                outcome => outcomes.push(outcome),
            }
        }
        let has_failed = |outcome: &Result<Arc<Answer>, Exception>| {
            outcome.as_ref().is_err_and(|error| !error.is_refusal())
        };
        if let Some(answer) = cached.filter(|_| outcomes.iter().any(has_failed)) {
            inquiry.events.push("the last good LoST answer is used, though it has expired".into());
            return Ok(answer);
        }
        if let Some(mut cache) = cache() {
            cache.forget(&key, shape);
        }
        let best = outcomes.into_iter().min_by_key(|outcome| (outcome.is_err(), !has_failed(outcome)));
        best.unwrap_or_else(|| Err(Exception::new("notFound", "there is no server to ask")))
    }

    /// Asks a server, and those that it redirects to. Only configured servers are ever contacted.
    async fn follow(
        &self,
        first: &Server,
        question: &Question,
        end: Instant,
        inquiry: &mut Inquiry,
    ) -> Result<Arc<Answer>, Exception> {
        let (mut server, mut question) = (first, question.clone());
        loop {
            if question.has_passed(&server.name) {
                inquiry.events.push(format!("asking {} would make a loop", server.name));
                return Err(Exception::passed(&server.name));
            }
            let target = match self.ask_replicas(server, &question, end, inquiry).await? {
                Reply::Answer(answer) => return Ok(answer.into()),
                Reply::Redirect(target) => target,
            };
            question.path.push(server.name.clone());
            let Some(next) = self.settings.servers.iter().find(|known| known.name.is(&target)) else {
                let (name, target) = (&server.name, text::excerpt(&target));
                let message = format!("{name} redirects to {target}, which is not among lost.servers");
                inquiry.events.push(message.clone());
                return Err(Exception::new("serverError", message));
            };
            server = next;
        }
    }

    async fn ask_replicas(
        &self,
        server: &Server,
        question: &Question,
        end: Instant,
        inquiry: &mut Inquiry,
    ) -> Result<Reply, Exception> {
        let mut replicas: Vec<&Url> = server.urls.iter().collect();
        replicas.sort_by_cached_key(|url| {
            lock(&self.failures).get(&url.to_string()).copied().filter(|at| at.elapsed() < PENALTY)
        });
        let mut outcome = Err(Exception::new("serverError", format!("{} has no URL", server.name)));
        for (index, url) in replicas.iter().enumerate() {
            // A silent replica must leave time for the others.
            let deadline = end.saturating_duration_since(Instant::now()) / (replicas.len() - index) as u32;
            outcome = self.exchange(url, question, deadline, inquiry).await;
            let event = match &outcome {
                Ok(Reply::Answer(_)) => "answered",
                Ok(Reply::Redirect(_)) => "redirected",
                Err(error) => &format!("gave no centre: {}", error.message),
            };
            inquiry.events.push(format!("the LoST server {} at {url} {event}", server.name));
            if !outcome.as_ref().is_err_and(|error| !error.is_refusal() && !error.is_loop()) {
                lock(&self.failures).remove(&url.to_string());
                break;
            }
            lock(&self.failures).insert(url.to_string(), Instant::now());
        }
        outcome
    }

    async fn exchange(
        &self,
        url: &Url,
        question: &Question,
        deadline: Duration,
        inquiry: &mut Inquiry,
    ) -> Result<Reply, Exception> {
        let client =
            self.client.as_ref().ok_or_else(|| Exception::new("internalError", "no server is configured"))?;
        let request = question.write(url.is_secure() || !self.identifiers_need_tls);
        let headers = [("Accept", MEDIA_TYPE), ("Cache-Control", "no-cache")];
        let limits = Limits { deadline, max_bytes: MAX_ANSWER };
        let text = client.post_xml(url, MEDIA_TYPE, &request, &headers, limits).await.map_err(|error| {
            let name =
                if matches!(error, http::Error::Deadline(_)) { "serverTimeout" } else { "serverError" };
            Exception::new(name, error.to_string())
        });
        let response = text.as_ref().cloned().map_err(|error| error.message.clone());
        inquiry.queries.push(Query { protocol: Protocol::Lost, url: url.to_string(), request, response });
        Reply::read(&text?, question)
    }
}
