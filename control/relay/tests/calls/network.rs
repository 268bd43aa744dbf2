//! A relay on simulated time, with a network, a router and storage that a test controls.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bluelight_classifier::handoff::ReturnPath;
use bluelight_classifier::{RuleSettings, Rules};
use bluelight_japan::Japan;
use bluelight_records::{Record, RecordId, Whereabouts};
use bluelight_relay::{
    Announcement, Finding, Interworking, Now, Output, Parts, Reception, Relay, Resumable, Route, RouteKey,
    RouteRequest, Settings, Standing, Target,
};
use bluelight_sip::{Flow, Interfaces, Server, Transmit, Transport};

use crate::phone::{Phone, Wire};

pub const RELAY: &str = "192.0.2.9:5060";
/// The server that a diverted caller believes it is calling.
pub const CALLED: &str = "192.0.2.2:5060";
pub const TRUSTED: &str = "192.0.2.100";
pub const SOS: &str = "urn:service:sos";

struct OneAddress;

impl Interfaces for OneAddress {
    fn facing(&mut self, _: Transport, _: IpAddr) -> Option<SocketAddr> {
        RELAY.parse().ok()
    }
}

pub struct World {
    pub relay: Relay,
    settings: Settings,
    now: Now,
    /// What has been sent and not yet read, by its addressee.
    pub in_flight: HashMap<SocketAddr, VecDeque<(Flow, Vec<u8>)>>,
    /// The peers that accept a connection. To any other, TCP is refused.
    pub takes_tcp: Vec<SocketAddr>,
    /// The targets of every route.
    pub targets: Vec<String>,
    /// What every name resolves to.
    pub servers: Vec<Server>,
    /// The location of every route.
    pub location: Whereabouts,
    pub router_hangs: bool,
    questions: Vec<RouteRequest>,
    pub disk_hangs: bool,
    /// As JSON, so that a restart gets only what storage would give it.
    stored: BTreeMap<RecordId, String>,
    pub announced: Vec<Announcement>,
    pub handed_back: Vec<(Flow, Vec<u8>)>,
    pub findings: Vec<Finding>,
    pub last_reception: Option<Reception>,
}

fn new_relay(settings: &Settings, now: Now) -> Relay {
    let (countries, trusted) = (vec!["JP".parse().unwrap()], vec![TRUSTED.parse().unwrap()]);
    let parts = Parts {
        settings: settings.clone(),
        rules: Arc::new(Rules::new(&RuleSettings { countries, trusted, ..RuleSettings::default() })),
        profile: Arc::new(Japan::load(None).unwrap()),
        default_route: "sip:default@198.51.100.99".parse().unwrap(),
        key: RouteKey::new(b"secret"),
        interfaces: Box::new(OneAddress),
    };
    Relay::new(parts, now)
}

impl World {
    /// Does all that the relay asks.
    pub fn settle(&mut self) {
        loop {
            let Some(output) = self.relay.poll() else {
                let Some(question) = self.questions.pop_if(|_| !self.router_hangs) else { return };
                self.relay.routed(question.id(), question.record.observed, self.route());
                continue;
            };
            match output {
                Output::Transmit(Transmit::Send { flow, bytes }) => {
                    if flow.is_reliable() && !self.takes_tcp.contains(&flow.peer) {
                        self.relay.undeliverable(bytes);
                    } else {
                        self.in_flight.entry(flow.peer).or_default().push_back((flow, bytes.to_vec()));
                    }
                }
                Output::Transmit(Transmit::Resolve(client, _)) => self.relay.resolved(client, &self.servers),
                Output::Route(question) => self.questions.push(*question),
                Output::Locate(question) => self.relay.relocated(question.id(), None),
                Output::Save(snapshot) if !self.disk_hangs => {
                    let json = serde_json::to_string(&(&snapshot.record, &snapshot.resumable)).unwrap();
                    self.stored.insert(snapshot.record.id, json);
                    self.relay.stored(snapshot.serial);
                }
                Output::HandBack(flow, request) => self.handed_back.push((flow, request.to_vec())),
                Output::Announce(window) => self.announced.push(window),
                Output::Found(_, finding) => self.findings.push(finding),
                Output::Save(_) | Output::Refused(_) | Output::Malformed(..) => {}
            }
        }
    }

    fn route(&self) -> Route {
        let target = |uri: &String| {
            let (uri, why) = (uri.parse().unwrap(), "listed".to_owned());
            Target {
                uri,
                name: Some("Sample".into()),
                why,
                is_default: false,
                ring_limit: None,
                diversions: Vec::new(),
            }
        };
        let targets: Vec<_> = self.targets.iter().map(target).collect();
        Route {
            location: Some(self.location.clone()),
            service_number: None,
            targets: Box::new(targets.into_iter()),
        }
    }
}

#[derive(Clone)]
pub struct Network(Rc<RefCell<World>>);

pub struct Link {
    network: Network,
    pub flow: Flow,
    /// What its certificate shows.
    pub standing: Standing,
    /// The flow of the last message that was read.
    pub arrival: Option<Flow>,
}

impl Network {
    pub fn new() -> Self {
        Self::with(Settings::default())
    }

    pub fn with(settings: Settings) -> Self {
        let now = Now::real();
        Self(Rc::new(RefCell::new(World {
            relay: new_relay(&settings, now),
            settings,
            now,
            in_flight: HashMap::new(),
            takes_tcp: Vec::new(),
            targets: Vec::new(),
            servers: Vec::new(),
            location: Whereabouts::default(),
            router_hangs: false,
            questions: Vec::new(),
            disk_hangs: false,
            stored: BTreeMap::new(),
            announced: Vec::new(),
            handed_back: Vec::new(),
            findings: Vec::new(),
            last_reception: None,
        })))
    }

    pub fn world(&self) -> RefMut<'_, World> {
        self.0.borrow_mut()
    }

    /// Gives the relay an input, and does what follows from it.
    pub fn tell<T>(&self, input: impl FnOnce(&mut Relay) -> T) -> T {
        let mut world = self.world();
        let result = input(&mut world.relay);
        world.settle();
        result
    }

    pub fn interwork(&self, choose: impl FnOnce(&mut Interworking)) {
        let mut interworking = Interworking::default();
        choose(&mut interworking);
        self.tell(|relay| relay.interwork(interworking));
    }

    pub fn phone(&self, user: &str, address: &str) -> Phone<Link> {
        let flow = Flow::new(Transport::Udp, RELAY.parse().unwrap(), address.parse().unwrap());
        Phone::new(user, Link { network: self.clone(), flow, standing: Standing::default(), arrival: None })
    }

    pub fn caller(&self) -> Phone<Link> {
        self.phone("0300000001", "192.0.2.1:5062")
    }

    /// A caller whose messages the fast path diverts.
    pub fn diverted_caller(&self) -> Phone<Link> {
        let mut caller = self.caller();
        (caller.wire.flow.local, caller.wire.flow.wire) =
            (CALLED.parse().unwrap(), ReturnPath::new(&[7; 14]));
        caller
    }

    /// A centre that is tried after those made before it.
    pub fn centre(&self) -> Phone<Link> {
        let number = self.world().targets.len() + 1;
        let centre = self.phone("psap", &format!("198.51.100.{number}:{}", 5070 + number));
        self.world().targets.push(centre.uri());
        centre
    }

    /// Lets time pass, stopping at each of the relay's deadlines.
    pub fn wait(&self, seconds: f64) {
        let mut world = self.world();
        let end = world.now.instant + Duration::from_secs_f64(seconds);
        while world.now.instant < end {
            let instant =
                world.relay.next_deadline().map_or(end, |deadline| deadline.clamp(world.now.instant, end));
            let now = Now { instant, timestamp: world.now.timestamp + (instant - world.now.instant) };
            world.now = now;
            world.relay.advance(now);
            world.settle();
        }
    }

    /// Replaces the relay with one that has the same key, and if `with_records` what was stored.
    pub fn restart(&self, with_records: bool) {
        let world = &mut *self.world();
        world.relay = new_relay(&world.settings, world.now);
        for json in world.stored.values().filter(|_| with_records) {
            let (record, resumable) = serde_json::from_str(json).unwrap();
            world.relay.restore(record, resumable);
        }
        world.settle();
    }

    /// Another node of a cluster, which is not on the network.
    pub fn new_node(&self) -> Relay {
        let world = self.world();
        let mut relay = new_relay(&world.settings, world.now);
        relay.join_cluster();
        relay
    }

    pub fn stored(&self) -> Vec<(Record, Option<Resumable>)> {
        self.world().stored.values().map(|json| serde_json::from_str(json).unwrap()).collect()
    }

    pub fn records(&self) -> Vec<Record> {
        self.stored().into_iter().map(|(record, _)| record).collect()
    }

    /// The only record.
    #[track_caller]
    pub fn record(&self) -> Record {
        let [record] = self.records().try_into().unwrap();
        record
    }

    /// The result of each route of the only record.
    #[track_caller]
    pub fn results(&self) -> Vec<String> {
        self.record().routes.into_iter().map(|attempt| attempt.result.unwrap_or_default()).collect()
    }
}

impl Wire for Link {
    fn address(&self) -> SocketAddr {
        self.flow.peer
    }

    fn send(&mut self, bytes: &[u8]) {
        let reception = self.network.tell(|relay| {
            relay.receive_from(bytes.to_vec().into(), self.flow.clone(), self.standing.clone())
        });
        self.network.world().last_reception = Some(reception);
    }

    fn receive(&mut self) -> Option<Vec<u8>> {
        let (flow, bytes) = self.network.world().in_flight.get_mut(&self.flow.peer)?.pop_front()?;
        self.arrival = Some(flow);
        Some(bytes)
    }
}

impl Phone<Link> {
    /// Nothing new may have come.
    #[track_caller]
    pub fn expect_nothing(&mut self) {
        if let Some(message) = self.next() {
            panic!("{} got\n{}", self.user, crate::phone::text(&message));
        }
    }

    /// Reads all that has come, and counts what starts with `start`.
    pub fn count(&mut self, start: &str) -> usize {
        std::iter::from_fn(|| self.wire.receive()).filter(|bytes| bytes.starts_with(start.as_bytes())).count()
    }
}
