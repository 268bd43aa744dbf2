//! The relay's thread: it waits for input, gives the relay a batch from each source in turn, and does what the
//! relay asks. Nothing that it calls may block.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use bluelight_classifier::handoff::{HEARTBEAT_INTERVAL, MAX_PACKET};
use bluelight_relay::{Now, Output, Relay};
use bluelight_sip::{Flow, Transmit};
use bytes::Bytes;
use jiff::Timestamp;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::net::{Datagrams, HandOff, Resolver, Streams};
use crate::relay_handle::Commands;
use crate::reporter::Reporter;
use crate::routing_service::RoutingService;
use crate::status::Fate;

/// The most messages taken from one socket before the others have their turn.
const BATCH: usize = 64;

/// What the relay has asked for, by kind and in order.
#[derive(Default)]
struct Batch {
    notes: Vec<Output>,
    questions: Vec<Output>,
    messages: Vec<Output>,
}

pub(crate) struct EventLoop {
    pub relay: Relay,
    pub commands: Commands,
    pub udp: Vec<Datagrams>,
    pub streams: Arc<Streams>,
    pub hand_off: Option<HandOff>,
    pub resolver: Arc<Resolver>,
    pub routing: Arc<RoutingService>,
    pub reporter: Reporter,
}

impl EventLoop {
    pub fn run(mut self, stop: &AtomicBool) {
        let (mut buffer, mut next_beat) = (vec![0; MAX_PACKET], Instant::now());
        let mut outputs = Batch::default();
        while !stop.load(Ordering::Relaxed) {
            let ready =
                self.wait(self.relay.next_deadline().map_or(next_beat, |deadline| deadline.min(next_beat)));
            let now = Now::real();
            let (udp, rest) = ready.split_at(self.udp.len());
            self.relay.advance(now);
            // Commands finish calls that are already in, so they get more turns than new messages.
            for command in if rest[0].is_empty() { Vec::new() } else { self.commands.take(4 * BATCH) } {
                command(&mut self.relay);
                self.collect(&mut outputs);
            }
            self.carry_out(&mut outputs);
            if let Some(hand_off) =
                self.hand_off.as_mut().filter(|_| rest[1..].iter().any(|flags| !flags.is_empty()))
            {
                hand_off.serve(&mut self.relay, BATCH, &mut buffer, &self.reporter.metrics);
            }
            for (index, flags) in udp.iter().enumerate().filter(|(_, flags)| !flags.is_empty()) {
                self.read(index, *flags, &mut buffer, &mut outputs);
            }
            if now.instant >= next_beat {
                next_beat = now.instant + HEARTBEAT_INTERVAL;
                self.beat(now.instant);
            }
            self.carry_out(&mut outputs);
        }
    }

    /// What each UDP socket, the commands, and each of the hand-off's sockets is ready for.
    fn wait(&self, until: Instant) -> Vec<PollFlags> {
        let own =
            self.udp.iter().map(AsFd::as_fd).chain([self.commands.as_fd()]).map(|socket| (socket, false));
        let interest = |writes| if writes { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN };
        let all = own.chain(self.hand_off.iter().flat_map(HandOff::sockets));
        let mut sockets: Vec<_> =
            all.map(|(socket, writes)| PollFd::from_borrowed_fd(socket, interest(writes))).collect();
        let patience =
            Timespec::try_from(until.saturating_duration_since(Instant::now())).unwrap_or_default();
        let _ = poll(&mut sockets, Some(&patience));
        sockets.iter().map(PollFd::revents).collect()
    }

    fn read(&mut self, index: usize, flags: PollFlags, buffer: &mut [u8], outputs: &mut Batch) {
        for _ in 0..if flags.contains(PollFlags::ERR) { BATCH } else { 0 } {
            let Some(start) = self.udp[index].returned(buffer) else { break };
            self.relay.undeliverable(Bytes::copy_from_slice(start));
        }
        let receive = || {
            let (length, flow) = self.udp[index].receive(buffer)?;
            Some((Bytes::copy_from_slice(&buffer[..length]), flow))
        };
        for (bytes, flow) in std::iter::from_fn(receive).take(BATCH).collect::<Vec<_>>() {
            self.relay.receive(bytes, flow);
            self.collect(outputs);
        }
    }

    fn beat(&mut self, now: Instant) {
        self.with_hand_off(HandOff::heartbeat);
        let wire = self.hand_off.as_ref().map(|hand_off| hand_off.wire(now)).unwrap_or_default();
        let is_shedding = wire.is_shedding && !wire.is_tap;
        if let Some(state) = self.relay.assess(is_shedding) {
            self.reporter.own_state(state);
        }
        let metrics = &self.reporter.metrics;
        metrics.shedding.set(is_shedding.into());
        if wire.is_serving() {
            self.reporter.memory.follow(Fate::Shed, wire.shed_emergencies(), Timestamp::now());
        }
        *metrics.wire.lock() = wire;
        self.relay.test_results().into_iter().for_each(|(call, result)| self.reporter.tested(&call, result));
        metrics.beats.fetch_add(1, Ordering::Relaxed);
        metrics.queued.set(self.relay.queued() as i64);
        metrics.count(self.relay.census());
    }

    fn collect(&mut self, outputs: &mut Batch) {
        while let Some(output) = self.relay.poll() {
            match output {
                Output::Route(_) | Output::Locate(_) => outputs.questions.push(output),
                Output::Transmit(_) | Output::HandBack(..) => outputs.messages.push(output),
                _ => outputs.notes.push(output),
            }
        }
    }

    /// Does what a whole batch has asked for, one kind of thing after another. That wakes each other thread and
    /// each peer once, and keeps the processor's caches on one job.
    fn carry_out(&mut self, outputs: &mut Batch) {
        self.collect(outputs);
        while !(outputs.notes.is_empty() && outputs.questions.is_empty() && outputs.messages.is_empty()) {
            outputs.notes.drain(..).for_each(|output| self.act(output));
            self.reporter.recorder.wake();
            if !outputs.questions.is_empty() {
                let (questions, routing) =
                    (std::mem::take(&mut outputs.questions), Arc::clone(&self.routing));
                self.reporter
                    .workers
                    .spawn(async move { questions.into_iter().for_each(|it| answer(it, &routing)) });
            }
            outputs.messages.drain(..).for_each(|output| self.act(output));
            self.collect(outputs);
        }
        self.relay.traced().into_iter().for_each(|message| self.reporter.traced(message));
    }

    fn act(&mut self, output: Output) {
        match output {
            Output::Transmit(Transmit::Send { flow, bytes }) => {
                if !self.send(&flow, &bytes) {
                    self.relay.undeliverable(bytes);
                }
            }
            Output::Transmit(Transmit::Resolve(client, destination)) => {
                let (servers, relay) =
                    (Arc::clone(&self.resolver).resolve(destination), self.routing.relay.clone());
                self.reporter.workers.spawn(async move {
                    let servers = servers.await;
                    relay.run(move |relay| relay.resolved(client, &servers));
                });
            }
            // These go to the routing threads a batch at a time.
            Output::Route(_) | Output::Locate(_) => {}
            Output::HandBack(flow, request) => self.with_hand_off(|it| it.send(&flow, &request, true)),
            Output::Announce(window) => self.with_hand_off(|it| it.announce(&window)),
            Output::Found(centre, finding) => {
                self.routing.router.centres.found(&centre, &finding);
                self.reporter.found(&centre, &finding);
            }
            Output::Save(snapshot) => self.reporter.changed(*snapshot),
            Output::Refused(status) => {
                self.reporter.metrics.refused.with_label_values(&[status.to_string()]).inc()
            }
            Output::Malformed(bytes, flow) => self.reporter.malformed(&bytes, &flow),
        }
    }

    fn with_hand_off(&mut self, act: impl FnOnce(&mut HandOff)) {
        self.hand_off.as_mut().map(act);
    }

    /// False if the message can't be delivered.
    fn send(&mut self, flow: &Flow, bytes: &Bytes) -> bool {
        if flow.wire.is_some() {
            // With no worker connected the message is lost, and a retransmission finds the next one.
            self.with_hand_off(|it| it.send(flow, bytes, false));
            return true;
        } else if flow.is_reliable() {
            return self.streams.send(flow, bytes);
        }
        let has_address = |socket: &&Datagrams| {
            let (own, wanted) = (socket.address, flow.local);
            own == wanted
                || (own.ip().is_unspecified()
                    && own.port() == wanted.port()
                    && (own.is_ipv6() || wanted.is_ipv4()))
        };
        // A dialog from before a restart, or from another node, may name an address that is no longer listened on.
        let has_family = |socket: &&Datagrams| socket.address.is_ipv4() == flow.peer.is_ipv4();
        let socket = self.udp.iter().find(has_address).or_else(|| self.udp.iter().find(has_family));
        let log = |error: &std::io::Error| tracing::debug!(peer = %flow.peer, %error, "a datagram could not be sent");
        socket.is_some_and(|socket| socket.send(flow, bytes).inspect_err(log).is_ok())
    }
}

fn answer(question: Output, routing: &Arc<RoutingService>) {
    match question {
        Output::Route(call) => drop(tokio::spawn(Arc::clone(routing).route(call))),
        Output::Locate(call) => drop(tokio::spawn(Arc::clone(routing).relocate(call))),
        _ => {}
    }
}
