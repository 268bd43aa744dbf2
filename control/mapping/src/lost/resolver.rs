//! The LoST client: replicas, redirects and the cache, all within one deadline.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bluelight_classifier::ServiceUrn;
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
use crate::tables::{Entry, Found};
use crate::{Basis, Centre, Decision, Location, Protocol, Query, SipUri, Tables, service};

/// Answers can hold detailed boundaries.
const MAX_ANSWER: usize = 4 << 20;

/// LoST needs no credentials, so its clients may keep only this many requests waiting. Calls don't count.
const MAX_RECURSIONS: usize = 128;

/// For this long after it fails, a replica is asked last.
const PENALTY: Duration = Duration::from_secs(30);

pub(crate) struct Resolver {
    settings: Lost,
    client: Option<http::Client>,
    cache: Mutex<Cache>,
    /// When each replica last failed, by its URL.
    failures: Mutex<HashMap<String, Instant>>,
    recursions: Semaphore,
}

/// The time left to one call or request, and what has happened in it.
pub(super) struct Inquiry {
    end: Instant,
    events: Vec<String>,
    queries: Vec<Query>,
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
        let (cache, failures) = Default::default();
        Self {
            settings: settings.clone(),
            client,
            cache,
            failures,
            recursions: Semaphore::new(MAX_RECURSIONS),
        }
    }

    /// Whom to ask: the server that an entry names, or, with no entry, those that have no area of their own.
    pub fn servers_for(&self, tables: &Tables, entry: Option<&Entry>) -> Vec<&Server> {
        let is_asked = |server: &&Server| match entry {
            Some(entry) => entry.server.as_ref().is_some_and(|name| name.is(server.name.as_str())),
            None => !tables.delegates_to(server.name.as_str()),
        };
        self.settings.servers.iter().filter(is_asked).collect()
    }

    pub fn knows_centre(&self, uri: &SipUri) -> bool {
        lock(&self.cache).has_centre(uri, Timestamp::now())
    }

    pub(super) fn take_turn(&self) -> Option<SemaphorePermit<'_>> {
        self.recursions.try_acquire().ok()
    }

    /// The centre that other servers give for a call, if the tables' own finding leaves it to them. The reasons,
    /// and its basis and service, go in `decision`.
    pub async fn map(
        &self,
        tables: &Tables,
        found: Option<&Found<'_>>,
        location: &Location,
        chain: &[ServiceUrn],
        decision: &mut Decision,
    ) -> Option<Arc<Centre>> {
        if self.settings.servers.is_empty() {
            return None;
        }
        let mut inquiry = Inquiry::start(self);
        let mut answer = None;
        if let Some(share) = found.and_then(|found| found.minor_share) {
            answer = self.find(&self.servers_for(tables, None), location, chain, &mut inquiry).await;
            if answer.take_if(|(_, answer)| !answer.outweighs(location, share)).is_some() {
                inquiry.events.push("its centre has even less of the shape".into());
            }
        }
        if answer.is_none() {
            let servers = self.servers_for(tables, found.map(|found| &**found.entry));
            answer = self.find(&servers, location, chain, &mut inquiry).await;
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
        inquiry: &mut Inquiry,
    ) -> Option<(ServiceUrn, Arc<Answer>)> {
        if servers.is_empty() {
            return None;
        }
        // Section 12.1, rule 4: a shape and each address are asked about separately.
        for location in location.forms() {
            let mut question = Question {
                wants: Wants::Services { below: None },
                location,
                location_id: "caller".into(),
                recursive: true,
                path: vec![self.settings.name.clone()],
            };
            for service in chain {
                question.wants =
                    Wants::Mapping { service: *service, validation: false, boundary_by_value: true };
                match self.ask(servers, &question, inquiry).await {
                    Ok(answer) if answer.is_default => {
                        inquiry.events.push("that is only its default route".into())
                    }
                    Ok(answer) if answer.centre.uris.is_empty() => {
                        inquiry.events.push("it has no URI that takes calls".into())
                    }
                    Ok(answer) => return Some((*service, answer)),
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
        let cached = lock(&self.cache).get(&key, shape);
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
                    lock(&self.cache).put(key, shape, &answer);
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
        lock(&self.cache).forget(&key, shape);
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
            if question.path.iter().any(|via| via.is(server.name.as_str())) {
                inquiry.events.push(format!("asking {} would make a loop", server.name));
                return Err(Exception::new(
                    "loop",
                    format!("the request has already passed {}", server.name),
                ));
            }
            let target = match self.ask_replicas(server, &question, end, inquiry).await? {
                Reply::Answer(answer) => return Ok(answer.into()),
                Reply::Redirect(target) => target,
            };
            question.path.push(server.name.clone());
            server = self.settings.servers.iter().find(|known| known.name.is(&target)).ok_or_else(|| {
                let message = format!(
                    "{} redirects to {}, which is not among lost.servers",
                    server.name,
                    crate::text::excerpt(&target)
                );
                inquiry.events.push(message.clone());
                Exception::new("serverError", message)
            })?;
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
            inquiry.events.push(match &outcome {
                Ok(Reply::Answer(_)) => format!("the LoST server {} at {url} answered", server.name),
                Ok(Reply::Redirect(_)) => format!("the LoST server {} at {url} redirected", server.name),
                Err(error) => {
                    format!("the LoST server {} at {url} gave no centre: {}", server.name, error.message())
                }
            });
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
        let request = question.write();
        let (headers, limits) = (
            [("Accept", MEDIA_TYPE), ("Cache-Control", "no-cache")],
            Limits { deadline, max_bytes: MAX_ANSWER },
        );
        let text = match client.post(url, MEDIA_TYPE, request.clone().into(), &headers, limits).await {
            Ok(response) if response.status == 200 => Ok(response.xml()),
            Ok(response) => Err(Exception::new("serverError", format!("HTTP status {}", response.status))),
            Err(error @ http::Error::Deadline(_)) => Err(Exception::new("serverTimeout", error.to_string())),
            Err(error) => Err(Exception::new("serverError", error.to_string())),
        };
        let response = text.as_ref().cloned().map_err(|error| error.message().to_owned());
        inquiry.queries.push(Query { protocol: Protocol::Lost, url: url.to_string(), request, response });
        Reply::read(&text?, question)
    }
}
