//! The relay's thread: it waits for input, gives the relay a batch from each source in turn, and does what the
//! relay asks. Nothing that it calls may block.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use bluelight_classifier::handoff::{HEARTBEAT_INTERVAL, MAX_PACKET};
use bytes::Bytes;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::runtime::Handle;

use super::errands::Errands;
use super::udp::Datagrams;
use super::{HandOff, RelayHandle, Resolver, Streams};
use crate::flow::Flow;
use crate::ledger::Ledger;
use crate::metrics::Metrics;
use crate::planner::Planner;
use crate::relay::{Now, Output, Relay};
use crate::transaction::Transmit;

/// The most messages taken from one socket before the others have their turn.
const BATCH: usize = 64;

/// What the relay has asked for, by kind and in order.
#[derive(Default)]
struct Batch {
    notes: Vec<Output>,
    enquiries: Vec<Output>,
    messages: Vec<Output>,
}

pub(crate) struct Switchboard {
    pub relay: Relay,
    pub errands: Errands,
    pub handle: RelayHandle,
    pub udp: Vec<Datagrams>,
    pub streams: Arc<Streams>,
    pub hand_off: Option<HandOff>,
    pub resolver: Arc<Resolver>,
    pub planner: Arc<Planner>,
    pub ledger: Ledger,
    pub metrics: Arc<Metrics>,
    pub workers: Handle,
}

impl Switchboard {
    pub fn run(mut self, stop: &AtomicBool) {
        let (mut buffer, mut next_beat) = (vec![0; MAX_PACKET], Instant::now());
        let mut outputs = Batch::default();
        while !stop.load(Ordering::Relaxed) {
            let ready =
                self.wait(self.relay.next_deadline().map_or(next_beat, |deadline| deadline.min(next_beat)));
            let now = Now::real();
            let (udp, rest) = ready.split_at(self.udp.len());
            self.relay.advance(now);
            // Errands finish calls that are already in, so they get more turns than new messages.
            for errand in if rest[0].is_empty() { Vec::new() } else { self.errands.take(4 * BATCH) } {
                errand(&mut self.relay);
                self.collect(&mut outputs);
            }
            self.carry_out(&mut outputs);
            if let Some(hand_off) =
                self.hand_off.as_mut().filter(|_| rest[1..].iter().any(|flags| !flags.is_empty()))
            {
                hand_off.serve(&mut self.relay, BATCH, &mut buffer, &self.metrics);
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

    /// What each UDP socket, the errands, and each of the hand-off's sockets is ready for.
    fn wait(&self, until: Instant) -> Vec<PollFlags> {
        let own =
            self.udp.iter().map(AsFd::as_fd).chain([self.errands.as_fd()]).map(|socket| (socket, false));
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
        self.hand_off.iter_mut().for_each(HandOff::heartbeat);
        let is_shedding = self.hand_off.as_ref().is_some_and(|hand_off| hand_off.is_shedding(now));
        self.relay.assess(is_shedding).into_iter().for_each(|state| self.ledger.own_state(state));
        self.metrics.shedding.set(is_shedding.into());
        *self.metrics.reports.lock() = self.hand_off.as_ref().map(HandOff::reports).unwrap_or_default();
        self.metrics.beats.fetch_add(1, Ordering::Relaxed);
        self.metrics.queued.set(self.relay.queued() as i64);
        self.metrics.count(self.relay.census());
    }

    fn collect(&mut self, outputs: &mut Batch) {
        while let Some(output) = self.relay.poll() {
            match output {
                Output::Route(_) | Output::Locate(_) => outputs.enquiries.push(output),
                Output::Transmit(_) | Output::HandBack(..) => outputs.messages.push(output),
                _ => outputs.notes.push(output),
            }
        }
    }

    /// Does what a whole batch has asked for, one kind of thing after another. That wakes each other thread and
    /// each peer once, and keeps the processor's caches on one job.
    fn carry_out(&mut self, outputs: &mut Batch) {
        self.collect(outputs);
        while !(outputs.notes.is_empty() && outputs.enquiries.is_empty() && outputs.messages.is_empty()) {
            outputs.notes.drain(..).for_each(|output| self.act(output));
            self.ledger.recorder.wake();
            if !outputs.enquiries.is_empty() {
                let (enquiries, planner) =
                    (std::mem::take(&mut outputs.enquiries), Arc::clone(&self.planner));
                self.workers.spawn(async move {
                    for enquiry in enquiries {
                        tokio::spawn(answer(enquiry, Arc::clone(&planner)));
                    }
                });
            }
            outputs.messages.drain(..).for_each(|output| self.act(output));
            self.collect(outputs);
        }
    }

    fn act(&mut self, output: Output) {
        match output {
            Output::Transmit(Transmit::Send { flow, bytes }) => {
                if !self.send(&flow, &bytes) {
                    self.relay.undeliverable(bytes);
                }
            }
            Output::Transmit(Transmit::Resolve(client, destination)) => {
                let (servers, relay) = (Arc::clone(&self.resolver).resolve(destination), self.handle.clone());
                self.workers.spawn(async move {
                    let servers = servers.await;
                    relay.run(move |relay| relay.resolved(client, &servers));
                });
            }
            Output::Route(_) | Output::Locate(_) => {
                drop(self.workers.spawn(answer(output, Arc::clone(&self.planner))))
            }
            Output::HandBack(flow, request) => {
                self.hand_off.iter_mut().for_each(|hand_off| hand_off.hand_back(&flow, &request))
            }
            Output::Announce(window) => {
                self.hand_off.iter_mut().for_each(|hand_off| hand_off.announce(&window))
            }
            Output::Found(centre, finding) => self.planner.centres.found(&centre, &finding),
            Output::Save(snapshot) => self.ledger.enter(*snapshot),
            Output::Refused(status) => self.metrics.refused.with_label_values(&[status.to_string()]).inc(),
            Output::Malformed(bytes, flow) => self.ledger.malformed(&bytes, &flow),
        }
    }

    /// False if the message can't be delivered.
    fn send(&mut self, flow: &Flow, bytes: &Bytes) -> bool {
        if let Some(path) = flow.wire {
            // With no worker connected the message is lost, and a retransmission finds the next one.
            self.hand_off.iter_mut().for_each(|hand_off| hand_off.send(flow, path, bytes));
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

/// Answers an [`Output::Route`] or an [`Output::Locate`].
async fn answer(enquiry: Output, planner: Arc<Planner>) {
    match enquiry {
        Output::Route(enquiry) => {
            let plan = planner.turns.take(enquiry.source.ip(), Arc::clone(&planner).plan(&enquiry)).await;
            planner.relay.run(move |relay| relay.routed(enquiry.id(), enquiry.record.observed, plan));
        }
        Output::Locate(enquiry) => {
            let location = planner.turns.take(enquiry.source.ip(), planner.relocate(&enquiry)).await;
            planner.relay.run(move |relay| relay.relocated(enquiry.id(), location));
        }
        _ => {}
    }
}
