//! The clock, the network, and the relay with its router, DNS and storage.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bluelight_records::RecordId;
use bluelight_relay::profile::Standard;
use bluelight_relay::{
    Census, Now, Output, Parts, Relay, Route, RouteKey, Settings, Snapshot, Target, UnansweredLimits,
};
use bluelight_sip::{ClientId, Flow, Interfaces, Message, Transmit, Transport};
use bytes::Bytes;

use crate::call::Call;
use crate::centre::Server;
use crate::user_agent::{Outbox, Time};

const fn address(host: u8) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(198, 51, 100, host)), 5060)
}

const RELAY: SocketAddr = address(9);

/// The first centre has the first two servers.
const CENTRES: [&str; 3] = ["sip:first@psap.example", "sip:second@198.51.100.3", "sip:default@198.51.100.4"];
pub const SERVERS: [SocketAddr; 4] = [address(1), address(2), address(3), address(4)];

pub fn centre_at(server: SocketAddr) -> &'static str {
    CENTRES[SERVERS.iter().position(|known| *known == server).unwrap().saturating_sub(1)]
}

/// Every call is long over by then.
const AUDIT_AFTER: Duration = Duration::from_secs(500);

struct OneAddress;

impl Interfaces for OneAddress {
    fn facing(&mut self, _: Transport, _: IpAddr) -> Option<SocketAddr> {
        Some(RELAY)
    }
}

enum Event {
    Dial(u64),
    Wake(u64),
    Audit(u64),
    ToRelay(SocketAddr, Bytes),
    ToUserAgent(u64, SocketAddr, Message),
    Undeliverable(Bytes),
    Restart,
    /// The answer to a request of the relay, and how many restarts there had been when it asked.
    Answer(usize, Answer),
}

enum Answer {
    Route(RecordId),
    Servers(ClientId),
    Stored(u64),
}

pub struct World {
    random: fastrand::Rng,
    settings: Settings,
    relay: Relay,
    epoch: Now,
    now: Time,
    /// By time, and then by the order in which they were made.
    events: BTreeMap<(Time, u64), Event>,
    sequence: u64,
    /// Each call, and when it is next woken.
    calls: HashMap<u64, (Call, Option<Time>)>,
    stored: BTreeMap<RecordId, Box<Snapshot>>,
    restarts: Vec<Time>,
    tally: BTreeMap<&'static str, u64>,
}

fn new_relay(settings: &Settings, now: Now) -> Relay {
    let parts = Parts {
        settings: settings.clone(),
        rules: Arc::default(),
        profile: Arc::new(Standard),
        default_route: CENTRES[2].parse().unwrap(),
        key: RouteKey::new(b"secret"),
        interfaces: Box::new(OneAddress),
    };
    let mut relay = Relay::new(parts, now);
    relay.limit_unanswered(UnansweredLimits { per_sender: NonZeroUsize::new(4), ..UnansweredLimits::USUAL });
    relay
}

impl World {
    pub fn new(seed: u64, keep_connection: bool) -> Self {
        let (settings, epoch) = (Settings { keep_connection, ..Settings::default() }, Now::real());
        let (relay, random) = (new_relay(&settings, epoch), fastrand::Rng::with_seed(seed));
        let (now, events, sequence, calls, stored, restarts, tally) = Default::default();
        Self { random, settings, relay, epoch, now, events, sequence, calls, stored, restarts, tally }
    }

    /// Makes the calls, and counts each kind of thing that happened to them.
    pub fn run(mut self, calls: u64) -> BTreeMap<&'static str, u64> {
        self.after(Duration::ZERO, Event::Dial(calls));
        self.after(Duration::from_secs(200), Event::Restart);
        loop {
            let deadline = self.relay.next_deadline().map(|at| at - self.epoch.instant);
            let next = self.events.first_key_value().map(|((at, _), _)| *at);
            let Some(now) = next.into_iter().chain(deadline).min() else { break };
            self.now = self.now.max(now);
            self.relay.advance(self.clock());
            self.serve_relay();
            if let Some(event) = self.events.first_entry().filter(|event| event.key().0 <= self.now) {
                let event = event.remove();
                self.handle(event);
                self.serve_relay();
            }
        }
        assert_eq!((self.relay.census(), self.relay.queued()), (Census::default(), 0));
        self.tally
    }

    fn clock(&self) -> Now {
        Now { instant: self.epoch.instant + self.now, timestamp: self.epoch.timestamp + self.now }
    }

    fn after(&mut self, delay: Duration, event: Event) {
        self.sequence += 1;
        self.events.insert((self.now + delay, self.sequence), event);
    }

    fn handle(&mut self, event: Event) {
        let mut out = Outbox { now: self.now, messages: Vec::new() };
        match event {
            Event::Dial(0) => {}
            Event::Dial(id) => {
                self.calls.insert(id, (Call::begin(id, self.random.fork(), &mut out), None));
                self.run_call(id, out);
                let pause = Duration::from_micros(self.random.u64(..500_000));
                self.after(pause, Event::Dial(id - 1));
                self.after(AUDIT_AFTER, Event::Audit(id));
            }
            Event::Wake(id) => self.run_call(id, out),
            Event::ToUserAgent(id, to, message) => {
                let (call, _) = self.calls.get_mut(&id).unwrap();
                call.trace.push((self.now, "to", to, message.bytes().clone()));
                call.receive(to, message, &mut out);
                self.run_call(id, out);
            }
            Event::ToRelay(from, bytes) => {
                _ = self.relay.receive(bytes, Flow::new(Transport::Udp, RELAY, from))
            }
            Event::Undeliverable(bytes) => self.relay.undeliverable(bytes),
            Event::Answer(restarts, answer) if restarts == self.restarts.len() => self.answer(answer),
            Event::Answer(..) => {}
            Event::Restart => self.restart(),
            Event::Audit(id) => self.audit(id),
        }
    }

    /// Runs a call's timers, and sends what its user agents have written.
    fn run_call(&mut self, id: u64, mut out: Outbox) {
        let Some((call, wakes_at)) = self.calls.get_mut(&id) else { return };
        call.tick(&mut out);
        let mut events = Vec::new();
        if let Some(due) = call.due().filter(|due| wakes_at.is_none_or(|at| at <= self.now || *due < at)) {
            *wakes_at = Some(due);
            events.push((due.saturating_sub(self.now), Event::Wake(id)));
        }
        for (from, bytes) in out.messages {
            let delays = call.delays();
            call.trace.push((
                self.now,
                if delays.is_empty() { "lost from" } else { "from" },
                from,
                bytes.clone(),
            ));
            events.extend(delays.into_iter().map(|delay| (delay, Event::ToRelay(from, bytes.clone()))));
        }
        events.into_iter().for_each(|(delay, event)| self.after(delay, event));
    }

    fn serve_relay(&mut self) {
        while let Some(output) = self.relay.poll() {
            let (delay, answer) = match output {
                Output::Transmit(Transmit::Send { flow, bytes }) => {
                    self.send(flow.peer, bytes);
                    continue;
                }
                Output::Transmit(Transmit::Resolve(client, _)) => (3, Answer::Servers(client)),
                Output::Route(question) => (20, Answer::Route(question.id())),
                Output::Save(snapshot) => {
                    let (id, serial) = (snapshot.record.id, snapshot.serial);
                    let (call, _) = self.calls.get_mut(&snapshot.record.call_id.parse().unwrap()).unwrap();
                    call.records.extend(self.stored.insert(id, snapshot).is_none().then_some(id));
                    (1, Answer::Stored(serial))
                }
                _ => continue,
            };
            self.after(Duration::from_millis(delay), Event::Answer(self.restarts.len(), answer));
        }
    }

    fn send(&mut self, to: SocketAddr, bytes: Bytes) {
        let message = Message::parse(bytes.clone()).unwrap();
        let id = message.call_id().parse().unwrap();
        let (call, _) = self.calls.get_mut(&id).unwrap();
        call.note(&message, self.now);
        if SERVERS.iter().zip(call.servers).any(|it| *it.0 == to && matches!(it.1, Server::Unreachable)) {
            return self.after(Duration::from_millis(2), Event::Undeliverable(bytes));
        }
        let delays = call.delays();
        call.trace.extend(delays.is_empty().then_some((self.now, "lost to", to, bytes)));
        delays.into_iter().for_each(|delay| self.after(delay, Event::ToUserAgent(id, to, message.clone())));
    }

    fn answer(&mut self, answer: Answer) {
        match answer {
            Answer::Stored(serial) => self.relay.stored(serial),
            Answer::Servers(client) => {
                let server = |address| bluelight_sip::Server { transport: Transport::Udp, address };
                self.relay.resolved(client, &[server(SERVERS[0]), server(SERVERS[1])]);
            }
            Answer::Route(id) => {
                let targets = CENTRES.map(|uri| Target {
                    uri: uri.parse().unwrap(),
                    name: None,
                    why: "listed".to_owned(),
                    is_default: false,
                    ring_limit: None,
                    diversions: Vec::new(),
                });
                let targets = Box::new(targets.into_iter());
                self.relay.routed(id, false, Route { location: None, service_number: None, targets });
            }
        }
    }

    /// The new relay gets the open records as JSON, as storage would give them.
    fn restart(&mut self) {
        self.restarts.push(self.now);
        self.relay = new_relay(&self.settings, self.clock());
        for snapshot in self.stored.values().filter(|snapshot| snapshot.record.ended.is_none()) {
            let json = serde_json::to_string(&(&snapshot.record, &snapshot.resumable)).unwrap();
            let (record, resumable) = serde_json::from_str(&json).unwrap();
            self.relay.restore(record, resumable);
        }
        if !self.calls.is_empty() {
            let pause = Duration::from_secs(self.random.u64(100..400));
            self.after(pause, Event::Restart);
        }
    }

    fn audit(&mut self, id: u64) {
        let (call, _) = self.calls.remove(&id).unwrap();
        let records: Vec<_> = call.records.iter().map(|id| self.stored.remove(id).unwrap().record).collect();
        match call.audit(&records, &self.restarts, self.settings.keep_connection) {
            Ok(kinds) => kinds.into_iter().for_each(|kind| *self.tally.entry(kind).or_default() += 1),
            Err(broken) => {
                for (at, way, peer, bytes) in call.trace {
                    let message = Message::parse(bytes).unwrap();
                    let status = message.status().map(|status| status.to_string()).unwrap_or_default();
                    let (method, tag) = (message.method(), message.tag(bluelight_sip::Name::To));
                    println!("{at:>14.3?} {way:>9} {peer:<18} {status:3} {method:6} {tag}");
                }
                let restarts = &self.restarts[self.restarts.len().saturating_sub(4)..];
                let routes: Vec<_> = records.iter().map(|it| (it.outcome, &it.routes, &it.events)).collect();
                panic!("call {id}: {broken}\nrestarts: {restarts:?}\n{:?}\n{routes:?}", call.servers);
            }
        }
    }
}
