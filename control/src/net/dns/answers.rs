//! Asks DNS questions, and keeps the last good answer to each.
//!
//! Each question stands alone: one that fails, for whatever reason, has no records and spoils no other. Once a
//! question has been answered, nobody waits for it again: the old answer is used while a new one is fetched, and for
//! as long as none can be.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

/// For one name server to answer one question, retransmissions included.
const QUESTION_LIMIT: Duration = Duration::from_secs(2);

/// The head start of each name server over the next.
const STAGGER: Duration = Duration::from_millis(200);

/// The shortest and longest times for which an answer is fresh, whatever its records say.
const FRESH: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(300));

/// How long the system's answer is fresh. It gives no TTL.
const SYSTEM_FRESH: Duration = Duration::from_secs(30);

const MAX_QUESTIONS: usize = 32 * 1024;

/// The most records of one answer that are kept.
const MAX_RECORDS: usize = 16;

/// What is asked about a name.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(super) enum Question {
    Records(RecordType),
    /// Its addresses by the system's resolver, which also reads the hosts file.
    System,
}

/// How hard to try for an answer.
#[derive(Clone, Copy, Debug)]
pub(super) enum Effort {
    /// Wait only this long, and only for a question that has never been asked.
    Within(Duration),
    /// Nothing else leads to a server: use records that have been withdrawn, or else wait until the question fails.
    LastResort,
}

#[derive(Debug, Default)]
struct Known {
    /// The last answer that had records.
    records: Vec<RData>,
    /// Whether a name server has since said that there are none.
    is_withdrawn: bool,
    /// `None` until the question has first been answered or has failed.
    fresh_until: Option<Instant>,
    is_asking: bool,
}

struct Entry {
    known: watch::Sender<Known>,
    uses: u64,
}

pub(super) struct Answers {
    /// One for each name server, since a resolver stops at its first server that says REFUSED.
    resolvers: Vec<TokioResolver>,
    entries: Mutex<HashMap<(String, Question), Entry>>,
}

impl Answers {
    pub fn new(name_servers: &[SocketAddr]) -> Arc<Self> {
        let resolver = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            let config = ResolverConfig::from_name_servers(vec![server]);
            let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
            let options = builder.options_mut();
            (options.timeout, options.attempts, options.cache_size) = (QUESTION_LIMIT, 0, 0);
            // Old name servers and firewalls refuse EDNS. A long answer comes over TCP.
            (options.edns0, options.use_hosts_file) = (false, ResolveHosts::Never);
            builder
                .build()
                .inspect_err(|error| tracing::error!(%address, "a name server is unusable: {error}"))
                .ok()
        };
        Arc::new(Self {
            resolvers: name_servers.iter().filter_map(resolver).collect(),
            entries: Mutex::default(),
        })
    }

    pub async fn get(self: &Arc<Self>, name: &str, question: Question, effort: Effort) -> Vec<RData> {
        let key = (name.trim_end_matches('.').to_ascii_lowercase(), question);
        let entry = self.entry(key.clone());
        let mut known = entry.subscribe();
        let is_due =
            |known: &Known| !known.is_asking && known.fresh_until.is_none_or(|it| it <= Instant::now());
        if entry.send_if_modified(|known| is_due(known) && !std::mem::replace(&mut known.is_asking, true)) {
            let answers = Arc::clone(self);
            tokio::spawn(async move {
                let answer = answers.ask(&key.0, key.1).await;
                entry.send_modify(|known| known.update(answer));
            });
        }
        match effort {
            Effort::Within(limit) => _ = timeout(limit, known.wait_for(|it| it.fresh_until.is_some())).await,
            Effort::LastResort => _ = known.wait_for(|it| !it.is_asking || !it.records.is_empty()).await,
        }
        let known = known.borrow();
        if known.is_withdrawn && matches!(effort, Effort::Within(_)) {
            Vec::new()
        } else {
            known.records.clone()
        }
    }

    fn entry(&self, key: (String, Question)) -> watch::Sender<Known> {
        let mut entries = self.entries.lock();
        if entries.len() >= MAX_QUESTIONS {
            // Callers choose the names in their Contacts. Centres' are used again and again, and so stay.
            let mut uses: Vec<_> = entries.values().map(|entry| entry.uses).collect();
            let median = *uses.select_nth_unstable(MAX_QUESTIONS / 2).1;
            entries.retain(|_, entry| entry.uses > median);
        }
        let entry = entries.entry(key).or_insert_with(|| Entry { known: watch::Sender::default(), uses: 0 });
        entry.uses += 1;
        entry.known.clone()
    }

    /// The records and how long they hold, or `None` if nobody answered.
    async fn ask(&self, name: &str, question: Question) -> Option<(Vec<RData>, Duration)> {
        let Question::Records(kind) = question else {
            let addresses = tokio::net::lookup_host((name, 0)).await.ok()?;
            return Some((addresses.map(|address| address.ip().into()).collect(), SYSTEM_FRESH));
        };
        let name = &format!("{name}.");
        let ask_one = |(resolver, place): (&TokioResolver, u32)| {
            let resolver = resolver.clone();
            async move {
                sleep(STAGGER * place).await;
                resolver.lookup(name.as_str(), kind).await
            }
        };
        let mut lookups = FuturesUnordered::new();
        for server in self.resolvers.iter().zip(0..) {
            lookups.push(ask_one(server));
        }
        let mut answer = None;
        while let Some(result) = lookups.next().await {
            match result {
                Ok(lookup) => {
                    let records = lookup.answers().iter().filter(|record| record.record_type() == kind);
                    let lifetime = lookup.valid_until().saturating_duration_since(Instant::now());
                    return Some((records.map(|record| record.data.clone()).collect(), lifetime));
                }
                // Another name server may know a private zone.
                Err(error) if error.is_no_records_found() => answer = Some((Vec::new(), FRESH.0)),
                Err(error) => tracing::debug!(name, %kind, %error, "a DNS question failed"),
            }
        }
        answer
    }
}

impl Known {
    fn update(&mut self, answer: Option<(Vec<RData>, Duration)>) {
        let mut lifetime = FRESH.0;
        if let Some((mut records, ttl)) = answer {
            self.is_withdrawn = records.is_empty();
            if !records.is_empty() {
                records.truncate(MAX_RECORDS);
                (self.records, lifetime) = (records, ttl.clamp(FRESH.0, FRESH.1));
            }
        }
        (self.fresh_until, self.is_asking) = (Some(Instant::now() + lifetime), false);
    }
}
