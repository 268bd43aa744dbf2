//! Phones, two workers and a server. Each request is a real frame, read as a worker reads it.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bluelight_classifier::admission::{
    Admission, AutoLimit, KnownSenders, LimitRange, Sampler, Senders, Suspicion,
};
use bluelight_classifier::wire::{Datagram, LinkType, ethernet_header};
use bluelight_classifier::{
    Capacity, Departure, Engine, Fairness, Frame, FrameId, Memory, Observer, RuleSettings, Rules, Ruling,
    Scheduler, Seen, Shed, Side, Ticket,
};

use crate::server::Server;

pub const TRUSTED_TRUNK: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 19, 255, 1));
pub const WEIGHTED_TRUNK: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 19, 255, 2));
const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)), 5060);
const START: Duration = Duration::from_secs(1000);
const T1: Duration = Duration::from_millis(500);
const TALK: Duration = Duration::from_millis(500);

/// Neighbours, one after another.
pub fn host(number: u32) -> IpAddr {
    Ipv4Addr::from(0xc612_0001 + number).into()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Invite,
    Ack,
    Bye,
    Register,
    Authenticate,
}

#[derive(Clone, Copy)]
pub struct Request {
    pub call: u32,
    pub step: Step,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Ordinary,
    Emergency,
    /// Never hears the answer, and sends an ACK with a tag of its own.
    Forged,
    Registration,
    /// Dials 112 under the one Call-ID of its number, and never listens.
    OneCallId,
    /// Sends an INVITE to 112 with a To tag, and never listens.
    Tagged,
}

/// `rate` calls a second. `who` gives the address and the number of each.
#[derive(Clone, Copy)]
pub struct Load {
    pub name: &'static str,
    pub kind: Kind,
    pub rate: u32,
    pub who: fn(u32) -> (IpAddr, u32),
}

pub fn load(name: &'static str, kind: Kind, rate: u32, who: fn(u32) -> (IpAddr, u32)) -> Load {
    Load { name, kind, rate, who }
}

pub struct Call {
    name: &'static str,
    kind: Kind,
    address: IpAddr,
    number: u32,
    pub dialled: Duration,
    /// Until it was answered, or registered.
    pub set_up: Option<Duration>,
    pub is_hung_up: bool,
    /// The request that it repeats.
    pending: Option<Step>,
}

struct Reading<'a> {
    network: (&'a Senders, &'a Rules, &'a Suspicion, &'a AutoLimit),
    admission: &'a mut Admission,
    departures: &'a mut Vec<Departure>,
    ticket: Ticket,
    now: Duration,
}

impl Observer for Reading<'_> {
    fn message(&mut self, seen: &Seen) {
        let (senders, rules, suspicion, auto_limit) = self.network;
        self.ticket = senders.assess(seen, rules, suspicion, self.admission.is_contended(self.now), self.now);
        auto_limit.heard(seen, self.now);
    }

    fn frames(&mut self, frames: &[FrameId], side: Side, ruling: Option<&Ruling>) {
        if let (Side::Access, Some(ruling)) = (side, ruling) {
            let sender = self.network.1.fairness().sender(ruling.payer);
            self.admission
                .offer(frames, ruling, &self.ticket, sender, self.now, &mut |it| self.departures.push(it));
        }
    }
}

pub struct Network {
    pub server: Server,
    pub suspicion: Suspicion,
    pub auto: Option<LimitRange>,
    /// What callers add to Via.
    pub via: &'static str,
    /// How long they go on repeating a request.
    pub patience: Duration,
    pub senders: Senders,
    pub duplicates: u64,
    now: Duration,
    calls: Vec<Call>,
    dialled: HashMap<&'static str, u32>,
    /// When a call sends again, and the interval after that.
    timers: BinaryHeap<Reverse<(Duration, u32, u8, Duration)>>,
    rules: Arc<Rules>,
    scheduler: Arc<Mutex<Scheduler>>,
    auto_limit: AutoLimit,
    sampler: Sampler,
    workers: [(Engine, Admission); 2],
    departures: Vec<Departure>,
    requests: Vec<Request>,
}

impl Network {
    pub fn new(limit: u32) -> Self {
        // Which senders share a cell sets the whole course of a run.
        let seed = std::env::var("BLUELIGHT_SEED").map_or(0, |seed| seed.parse().unwrap());
        bluelight_classifier::seed_hash_keys(seed);
        let rules = Arc::new(Rules::new(&RuleSettings {
            trusted: vec![bluelight_classifier::Network::host(TRUSTED_TRUNK)],
            fairness: Fairness::new(
                64,
                [(bluelight_classifier::Network::host(WEIGHTED_TRUNK), 5.try_into().unwrap())],
            ),
            ..RuleSettings::default()
        }));
        let memory = Arc::new(Memory::new(&Capacity { datagrams: 16, partial_streams: 8, ..Capacity::LIVE }));
        let scheduler = Arc::new(Mutex::new(Scheduler::new(NonZeroU32::new(limit))));
        let worker = |()| {
            (
                Engine::new(Arc::clone(&rules), Arc::clone(&memory)),
                Admission::new(Arc::clone(&scheduler), 1024),
            )
        };
        Self {
            server: Server::default(),
            suspicion: Suspicion::default(),
            auto: None,
            via: "",
            patience: Duration::from_secs(4),
            senders: Senders::new(KnownSenders::new(100_000)),
            duplicates: 0,
            now: START,
            calls: Vec::new(),
            dialled: HashMap::new(),
            timers: BinaryHeap::new(),
            workers: [(); 2].map(worker),
            rules,
            scheduler,
            auto_limit: AutoLimit::default(),
            sampler: Sampler::default(),
            departures: Vec::new(),
            requests: Vec::new(),
        }
    }

    pub fn limit(&self) -> u32 {
        self.scheduler.lock().unwrap().limit().map_or(0, NonZeroU32::get)
    }

    pub fn time(&self) -> Duration {
        self.now - START
    }

    /// Registers phones at a rate that the limit allows.
    pub fn register(&mut self, phones: u32, who: fn(u32) -> (IpAddr, u32)) {
        let limit = self.limit();
        self.scheduler.lock().unwrap().set_limit(None);
        self.run(1.0, &[load("registrations", Kind::Registration, phones, who)]);
        self.run(0.1, &[]);
        self.scheduler.lock().unwrap().set_limit(NonZeroU32::new(limit));
    }

    pub fn calls(&self, name: &str) -> impl Iterator<Item = &Call> {
        self.calls.iter().filter(move |call| call.name == name)
    }

    /// How many of a load's calls were set up within `seconds`, and how many there were.
    pub fn set_up_within(&self, name: &str, seconds: f64) -> (usize, usize) {
        let is_in_time = |call: &&Call| call.set_up.is_some_and(|delay| delay.as_secs_f64() <= seconds);
        (self.calls(name).filter(is_in_time).count(), self.calls(name).count())
    }

    pub fn run(&mut self, seconds: f64, loads: &[Load]) {
        for step in 0..(seconds * 1000.0) as u64 {
            self.now += Duration::from_millis(1);
            for load in loads {
                let due = |step: u64| step * u64::from(load.rate) / 1000;
                (due(step)..due(step + 1)).for_each(|_| self.dial(load));
            }
            while let Some(&Reverse((due, call, step, interval))) =
                self.timers.peek().filter(|it| it.0.0 <= self.now)
            {
                self.timers.pop();
                self.wake(call, step, due, interval);
            }
            while let Some((request, status)) = self.server.next_answer(self.now) {
                self.answer(request, status);
            }
            self.settle();
        }
    }

    fn dial(&mut self, load: &Load) {
        let count = self.dialled.entry(load.name).or_default();
        let (address, number) = (load.who)(std::mem::replace(count, *count + 1));
        let Load { name, kind, .. } = *load;
        let dialled = self.time();
        self.calls.push(Call {
            name,
            kind,
            address,
            number,
            dialled,
            set_up: None,
            is_hung_up: false,
            pending: None,
        });
        let call = self.calls.len() as u32 - 1;
        match kind {
            Kind::Forged => {
                [Step::Invite, Step::Ack].into_iter().for_each(|step| self.send(Request { call, step }))
            }
            Kind::OneCallId | Kind::Tagged => self.send(Request { call, step: Step::Invite }),
            Kind::Registration => self.begin(call, Step::Register, Duration::ZERO),
            _ => self.begin(call, Step::Invite, Duration::ZERO),
        }
    }

    fn begin(&mut self, call: u32, step: Step, after: Duration) {
        self.calls[call as usize].pending = Some(step);
        self.timers.push(Reverse((self.now + after, call, step as u8, T1)));
    }

    /// RFC 3261 section 17.1: the interval doubles, to at most four seconds.
    fn wake(&mut self, call: u32, step: u8, due: Duration, interval: Duration) {
        let Call { pending, dialled, .. } = self.calls[call as usize];
        if let Some(step) = pending
            .filter(|&it| it as u8 == step && (it == Step::Bye || self.time() < dialled + self.patience))
        {
            self.send(Request { call, step });
            self.timers.push(Reverse((due + interval, call, step as u8, (2 * interval).min(8 * T1))));
        }
    }

    fn answer(&mut self, request @ Request { call: id, step }: Request, status: u16) {
        self.read(Side::Core, 0, &self.frame(request, Some(status)));
        let (time, call) = (self.time(), &mut self.calls[id as usize]);
        if call.pending != Some(step) {
            return;
        }
        call.pending = None;
        match (step, status) {
            (Step::Register, 401) => self.begin(id, Step::Authenticate, Duration::ZERO),
            (Step::Authenticate, 200) => call.set_up = Some(time - call.dialled),
            (Step::Invite, 200) => {
                call.set_up = Some(time - call.dialled);
                self.send(Request { call: id, step: Step::Ack });
                self.begin(id, Step::Bye, TALK);
            }
            (Step::Bye, 200) => call.is_hung_up = true,
            _ => {}
        }
    }

    fn send(&mut self, request: Request) {
        self.requests.push(request);
        self.read(Side::Access, self.requests.len() as u64 - 1, &self.frame(request, None));
    }

    /// A sender's calls come on both queues.
    pub fn read(&mut self, side: Side, id: FrameId, bytes: &[u8]) {
        let (engine, admission) = &mut self.workers[id as usize % 2];
        let network = (&self.senders, &*self.rules, &self.suspicion, &self.auto_limit);
        let reading = &mut Reading {
            network,
            admission,
            departures: &mut self.departures,
            ticket: Ticket::default(),
            now: self.now,
        };
        engine.read(Frame { id, side, link: LinkType::Ethernet, bytes }, self.now, reading);
    }

    fn settle(&mut self) {
        let is_tick = self.now.as_millis().is_multiple_of(25);
        if let Some(range) = self.auto.filter(|_| is_tick) {
            self.scheduler.lock().unwrap().set_limit(Some(self.auto_limit.update(&range, self.now)));
        }
        for (_, admission) in &mut self.workers {
            admission.settle(self.now, &mut |departure| self.departures.push(departure));
            if is_tick {
                admission.refresh();
            }
        }
        for Departure { frame, shed, .. } in std::mem::take(&mut self.departures) {
            let request = self.requests[frame as usize];
            self.duplicates += u64::from(shed == Some(Shed::Duplicate));
            if shed.is_none() {
                if let Some(limit) = self.auto.and(NonZeroU32::new(self.limit())) {
                    let frame = self.frame(request, None);
                    self.auto_limit.sent(&mut self.sampler, &frame, 1, limit, self.now);
                }
                self.server.receive(request, self.now);
            }
        }
    }

    /// A request, or the response to it.
    pub fn frame(&self, Request { call: id, step }: Request, status: Option<u16>) -> Vec<u8> {
        let Call { kind, address, number, .. } = self.calls[id as usize];
        let (method, sequence) = match step {
            Step::Invite => ("INVITE", 1),
            Step::Ack => ("ACK", 1),
            Step::Bye => ("BYE", 2),
            Step::Register => ("REGISTER", 1),
            Step::Authenticate => ("REGISTER", 2),
        };
        let uri = if !matches!(kind, Kind::Ordinary | Kind::Registration) {
            "sip:112@example.net"
        } else {
            "sip:b@example.net"
        };
        let start =
            status.map_or_else(|| format!("{method} {uri} SIP/2.0"), |status| format!("SIP/2.0 {status} X"));
        let tag = match status {
            None if kind == Kind::Tagged || (kind == Kind::Forged && step == Step::Ack) => {
                ";tag=guess".to_owned()
            }
            None if !matches!(step, Step::Ack | Step::Bye) => String::new(),
            _ => format!(";tag=secret{id}"),
        };
        let call_id = if kind == Kind::OneCallId { u32::MAX - number } else { id };
        let (via, feedback) = (self.via, if status.is_some() { &self.server.feedback[..] } else { "" });
        let text = format!(
            "{start}\r\nVia: SIP/2.0/UDP h;branch=z9hG4bK{id}{method}{sequence}{feedback}{via}\r\n\
             From: <sip:+1555{number:07}@example.net>;tag={id}\r\nTo: <{uri}>{tag}\r\nCall-ID: {call_id}@h\r\n\
             CSeq: {sequence} {method}\r\n\r\n"
        );
        let phone = SocketAddr::new(address, 5060);
        let (source, destination) = if status.is_some() { (SERVER, phone) } else { (phone, SERVER) };
        let (link_header, payload, mut frame) =
            (&ethernet_header([2; 6], [4; 6], address), text.as_bytes(), Vec::new());
        Datagram { link_header, source, destination, dscp: None, id, mtu: 1500, payload }
            .frames(&mut frame, |_| {});
        frame
    }
}
