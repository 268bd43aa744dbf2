//! The centres that calls can go to, and the state of each.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bluelight_classifier::Network;
use bluelight_cluster::Declared;
use bluelight_mapping::http::Url;
use bluelight_mapping::{Mapper, Role, Route};
use bluelight_policy::{Event, EventLog, Package, Policies, Report, States};
use bluelight_relay::{Finding, Watch};
use bluelight_sip::{Destination, SipUri};
use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::relay_handle::RelayHandle;

const FILE: &str = "centres.json";
const VERSION: u32 = 1;

/// What is configured for one centre.
#[derive(Clone, Debug, Default)]
pub struct Centre {
    /// Its URIs, as the routing tables have them.
    pub uris: Vec<SipUri>,
    /// Where it is sent each call's location.
    pub location_url: Option<Url>,
    /// Where its call-backs come from, besides the address that answered.
    pub networks: Vec<Network>,
    /// Whether it needs its own URI as the Request-URI.
    pub plain: bool,
    /// How it is watched.
    pub watching: Watching,
}

/// How a centre is watched.
#[derive(Clone, Debug, Default)]
pub struct Watching {
    /// How often it is sent OPTIONS. Zero is never, and `None` leaves it to the setting for all centres.
    pub probe_interval: Option<Duration>,
    /// The event packages that are subscribed to. `None` leaves it to the setting for all centres.
    pub subscribe: Option<Vec<Package>>,
}

/// What the API can say of a centre. It holds until the API says otherwise, also across a restart.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Declaration {
    #[serde(alias = "outOfService")]
    out_of_service: Option<bool>,
    #[serde(alias = "serviceState")]
    service_state: Option<String>,
    #[serde(alias = "elementState")]
    element_state: Option<String>,
    #[serde(alias = "queueState")]
    queue_state: Option<String>,
    #[serde(alias = "securityPosture")]
    security_posture: Option<String>,
}

impl Declaration {
    pub fn report(&self) -> Report {
        let Self { service_state, element_state, queue_state, security_posture, .. } = self.clone();
        Report { service_state, element_state, queue_state, security_posture, ..Report::default() }
    }

    fn apply(&self, uri: &SipUri, states: &mut States) -> Vec<Event> {
        let mut events = states.report(uri, &self.report());
        if let Some(is_out) = self.out_of_service {
            events.extend(states.set_out_of_service(uri, is_out));
        }
        events
    }

    /// The fields that it gives, each with its value as JSON.
    fn fields(&self) -> Vec<(String, String)> {
        let Value::Object(fields) = json!(self) else { return Vec::new() };
        fields
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(name, value)| (name, value.to_string()))
            .collect()
    }

    /// `None` for a field that only a later release knows.
    fn of(Declared { field, value, .. }: &Declared) -> Option<Self> {
        serde_json::from_value(json!({ field: serde_json::from_str::<Value>(value).ok()? })).ok()
    }

    fn amend(&mut self, later: Self) {
        self.out_of_service = later.out_of_service.or(self.out_of_service);
        self.service_state = later.service_state.or(self.service_state.take());
        self.element_state = later.element_state.or(self.element_state.take());
        self.queue_state = later.queue_state.or(self.queue_state.take());
        self.security_posture = later.security_posture.or(self.security_posture.take());
    }
}

#[derive(Default, Deserialize, Serialize)]
struct Stored {
    version: u32,
    centres: HashMap<SipUri, Declaration>,
    /// When each field of each was given, in microseconds since the epoch.
    #[serde(default)]
    times: HashMap<SipUri, BTreeMap<String, i64>>,
}

impl Stored {
    /// The fields that have been given for a centre.
    fn fields(&self, uri: &SipUri) -> Vec<Declared> {
        let at = |field: &str| self.times.get(uri).and_then(|times| times.get(field)).copied().unwrap_or(0);
        let fields = self.centres.get(uri).into_iter().flat_map(Declaration::fields);
        fields.map(|(field, value)| Declared { centre: uri.clone(), at: at(&field), field, value }).collect()
    }
}

pub(crate) struct Centres {
    pub states: RwLock<States>,
    /// Every URI that a table, a rule or the configuration names, by its key.
    pub known: ArcSwap<BTreeMap<String, Route>>,
    /// By the key of each of their URIs.
    pub configured: HashMap<String, Centre>,
    watching: Watching,
    declared: Mutex<Stored>,
    file: Option<PathBuf>,
    /// Where changes of state are logged.
    pub log: EventLog,
}

impl Centres {
    pub fn new(configured: &[Centre], watching: Watching, state: Option<&Path>) -> Self {
        let file = state.map(|state| state.join(FILE));
        let read = |bytes: Vec<u8>| {
            serde_json::from_slice(&bytes).inspect_err(|error| tracing::error!("{FILE} is damaged: {error}"))
        };
        let stored: Stored =
            file.as_ref().and_then(|file| read(fs::read(file).ok()?).ok()).unwrap_or_default();
        let mut states = States::default();
        stored.centres.iter().for_each(|(uri, declaration)| drop(declaration.apply(uri, &mut states)));
        let by_key = |centre: &Centre| {
            centre.uris.iter().map(|uri| (uri.key().to_owned(), centre.clone())).collect::<Vec<_>>()
        };
        let (configured, (known, log)) = (configured.iter().flat_map(by_key).collect(), Default::default());
        Self {
            states: states.into(),
            known,
            configured,
            watching,
            declared: Stored { version: VERSION, ..stored }.into(),
            file,
            log,
        }
    }

    /// Lists the centres again.
    pub fn survey(&self, mapper: &Mapper, policies: &Policies) {
        let (in_tables, recipients) = (mapper.tables().centres(), policies.recipients());
        let own = in_tables.iter().flat_map(|centre| centre.uris.iter().map(|uri| (uri, Arc::clone(centre))));
        let others = (in_tables.iter().flat_map(|centre| &centre.alternates))
            .chain(mapper.settings().alternates.values().flatten())
            .chain(&recipients)
            .chain(mapper.default_route())
            .chain(self.configured.values().flat_map(|centre| &centre.uris));
        let mut known = BTreeMap::new();
        for (uri, centre) in own.chain(others.map(|uri| (uri, Arc::default()))) {
            known.entry(uri.key().to_owned()).or_insert_with(|| Route {
                uri: uri.clone(),
                role: Role::Primary,
                centre,
            });
        }
        self.known.store(Arc::new(known));
    }

    pub fn uris(&self) -> Vec<SipUri> {
        self.known.load().values().map(|route| route.uri.clone()).collect()
    }

    /// Tells the relay which centres there are, where they are, and how to watch them.
    pub fn introduce(&self, relay: &RelayHandle) {
        let uris = self.uris();
        let mut networks: Vec<Network> =
            self.configured.values().flat_map(|it| it.networks.clone()).collect();
        let mut watches = Vec::new();
        for uri in uris.iter().filter(|uri| uri.scheme() != "tel") {
            watches.extend(self.probe_interval(uri).map(|interval| Watch::Probe(uri.clone(), interval)));
            let packages = self.watching_of(uri).subscribe.or_else(|| self.watching.subscribe.clone());
            watches.extend(
                packages.into_iter().flatten().map(|package| Watch::Subscription(uri.clone(), package)),
            );
            let server = Destination::of(uri.as_str()).and_then(|to| to.literal());
            networks.extend(server.map(|server| Network::host(server.address.ip())));
        }
        relay.run(move |relay| {
            relay.watch(watches, networks.into_iter().collect());
            relay.know_centres(&uris);
        });
    }

    fn watching_of(&self, uri: &SipUri) -> Watching {
        self.configured.get(uri.key()).map(|centre| centre.watching.clone()).unwrap_or_default()
    }

    fn probe_interval(&self, uri: &SipUri) -> Option<Duration> {
        self.watching_of(uri)
            .probe_interval
            .or(self.watching.probe_interval)
            .filter(|interval| !interval.is_zero())
    }

    /// A call could not reach a centre. Later calls pass it over only if a probe will find it again.
    pub fn missed(&self, uri: &SipUri) {
        if self.probe_interval(uri).is_some()
            && uri.scheme() != "tel"
            && self.known.load().contains_key(uri.key())
        {
            self.change(uri, |states| states.set_reachable(uri, false));
        }
    }

    pub fn found(&self, uri: &SipUri, finding: &Finding) {
        if let Finding::Unreachable(status) = finding {
            self.log.write(None, Event::KeepAliveFailure { response_status: status.to_string() });
        }
        self.change(uri, |states| match finding {
            Finding::Reachable => states.set_reachable(uri, true),
            Finding::Unreachable(_) => states.set_reachable(uri, false),
            Finding::Reported(report) => states.report(uri, report),
            Finding::Lapsed(package) => states.forget(uri, *package),
        });
    }

    /// Applies and stores what the API was told. Blocks. It is in force even if it can't be stored.
    pub fn declare(&self, uri: &SipUri, declaration: Declaration) -> io::Result<()> {
        let mut declared = self.declared.lock();
        self.change(uri, |states| declaration.apply(uri, states));
        let times = declared.times.entry(uri.clone()).or_default();
        for (field, _) in declaration.fields() {
            // It must follow the last even if that node's clock is ahead.
            let at = times.entry(field).or_default();
            *at = Timestamp::now().as_microsecond().max(at.saturating_add(1));
        }
        declared.centres.entry(uri.clone()).or_default().amend(declaration);
        self.store(&declared)
    }

    /// All that has been declared, here or on another node.
    pub fn declarations(&self) -> Vec<Declared> {
        let declared = self.declared.lock();
        declared.centres.keys().flat_map(|uri| declared.fields(uri)).collect()
    }

    /// Applies and stores what was declared on other nodes, where that is later than what this one knows. Blocks.
    pub fn learn(&self, mut news: Vec<Declared>) -> io::Result<()> {
        let (mut declared, mut has_changed) = (self.declared.lock(), false);
        news.sort_by_key(|field| field.at);
        for field in news {
            let is_later =
                |known: &Declared| known.field != field.field || known.precedence() < field.precedence();
            if declared.fields(&field.centre).iter().all(is_later)
                && let Some(declaration) = Declaration::of(&field)
            {
                self.change(&field.centre, |states| declaration.apply(&field.centre, states));
                declared.times.entry(field.centre.clone()).or_default().insert(field.field, field.at);
                declared.centres.entry(field.centre).or_default().amend(declaration);
                has_changed = true;
            }
        }
        if has_changed { self.store(&declared) } else { Ok(()) }
    }

    fn store(&self, stored: &Stored) -> io::Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        let new = file.with_extension("new");
        let mut output = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&new)?;
        output.write_all(&serde_json::to_vec(stored)?)?;
        output.sync_all().and_then(|()| fs::rename(new, file))
    }

    fn change(&self, uri: &SipUri, change: impl FnOnce(&mut States) -> Vec<Event>) {
        let mut states = self.states.write();
        let obstacle = |states: &States| states.get(uri).obstacle().map(|obstacle| obstacle.to_string());
        let (before, events, after) = (obstacle(&states), change(&mut states), obstacle(&states));
        drop(states);
        events.into_iter().for_each(|event| self.log.write(None, event));
        match after {
            _ if after == before => {}
            Some(why) => tracing::warn!(centre = %uri, why, "calls now pass a centre over"),
            None => tracing::info!(centre = %uri, "a centre takes calls again"),
        }
    }
}
