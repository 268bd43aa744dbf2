//! The centres that calls can go to, and the state of each.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bluelight_classifier::{Network, NetworkSet};
use bluelight_mapping::{Mapper, Role, Route, SipUri};
use bluelight_policy::{Event, EventLog, Package, Policies, Report, States};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::flow::Destination;
use crate::process::Centre;
use crate::relay::{Finding, Watch};

const FILE: &str = "centres.json";
const VERSION: u32 = 1;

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
}

pub(crate) struct Centres {
    pub states: RwLock<States>,
    /// Every URI that a table, a rule or the configuration names, by its key.
    pub known: ArcSwap<BTreeMap<String, Route>>,
    configured: HashMap<String, Centre>,
    watching: Watching,
    declared: Mutex<HashMap<SipUri, Declaration>>,
    file: Option<PathBuf>,
    log: Arc<EventLog>,
}

impl Centres {
    pub fn new(configured: &[Centre], watching: Watching, state: Option<&Path>, log: Arc<EventLog>) -> Self {
        let file = state.map(|state| state.join(FILE));
        let read = |bytes: Vec<u8>| {
            serde_json::from_slice(&bytes).inspect_err(|error| tracing::error!("{FILE} is damaged: {error}"))
        };
        let stored: Stored =
            file.as_ref().and_then(|file| read(fs::read(file).ok()?).ok()).unwrap_or_default();
        let each = configured
            .iter()
            .flat_map(|centre| centre.uris.iter().map(|uri| (uri.key().to_owned(), centre.clone())));
        let (configured, declared) = (each.collect(), Mutex::new(stored.centres.clone()));
        let centres = Self {
            states: RwLock::default(),
            known: ArcSwap::default(),
            configured,
            watching,
            declared,
            file,
            log,
        };
        stored.centres.iter().for_each(|(uri, declaration)| centres.apply(uri, declaration));
        centres
    }

    /// Lists the centres again. Returns what to watch, and the networks that centres are in.
    pub fn survey(&self, mapper: &Mapper, policies: &Policies) -> (Vec<Watch>, NetworkSet) {
        let (mut known, in_tables) = (BTreeMap::new(), mapper.tables().centres());
        let mut add = |uri: &SipUri, centre: Option<&Arc<bluelight_mapping::Centre>>| {
            let route = || Route {
                uri: uri.clone(),
                role: Role::Primary,
                centre: centre.cloned().unwrap_or_default(),
            };
            known.entry(uri.key().to_owned()).or_insert_with(route);
        };
        in_tables.iter().for_each(|centre| centre.uris.iter().for_each(|uri| add(uri, Some(centre))));
        let (recipients, settings) = (policies.recipients(), mapper.settings());
        let alternates = in_tables
            .iter()
            .flat_map(|centre| &centre.alternates)
            .chain(settings.alternates.values().flatten());
        let configured = self.configured.values().flat_map(|centre| &centre.uris);
        alternates
            .chain(&recipients)
            .chain(mapper.default_route())
            .chain(configured)
            .for_each(|uri| add(uri, None));

        let uris = || known.values().map(|route| &route.uri).filter(|uri| uri.scheme() != "tel");
        let probes = uris().filter_map(|uri| Some(Watch::Probe(uri.clone(), self.probe_interval(uri)?)));
        let subscriptions = uris().flat_map(|uri| {
            let packages = self.watching_of(uri).subscribe.or_else(|| self.watching.subscribe.clone());
            packages.into_iter().flatten().map(|package| Watch::Subscription(uri.clone(), package))
        });
        let written = uris()
            .filter_map(|uri| Some(Network::host(Destination::of(uri.as_str())?.literal()?.address.ip())));
        let networks = self.configured.values().flat_map(|centre| centre.networks.iter().copied());
        let survey = (probes.chain(subscriptions).collect(), written.chain(networks).collect());
        self.known.store(Arc::new(known));
        survey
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
        self.apply(uri, &declaration);
        declared.entry(uri.clone()).or_default().amend(declaration);
        let Some(file) = &self.file else { return Ok(()) };
        let (new, stored) =
            (file.with_extension("new"), Stored { version: VERSION, centres: declared.clone() });
        let mut output = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&new)?;
        output.write_all(&serde_json::to_vec(&stored)?)?;
        output.sync_all().and_then(|()| fs::rename(new, file))
    }

    fn apply(&self, uri: &SipUri, declaration: &Declaration) {
        self.change(uri, |states| {
            let mut events = states.report(uri, &declaration.report());
            events.extend(
                declaration.out_of_service.into_iter().flat_map(|out| states.set_out_of_service(uri, out)),
            );
            events
        });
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
