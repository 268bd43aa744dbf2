//! The loop that moves frames between the sockets and the gate.

mod sockets;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bluelight_classifier::Side;
use bluelight_classifier::wire::{Content, LinkType, Packet, protocol};
use bluelight_ebpf::{Ring, Shared, now};

pub(crate) use sockets::Sockets;

use crate::Polling;
use crate::frames::{Buffers, Slot};
use crate::gate::Gate;
use crate::lock;
use crate::queue::BATCH;
use crate::sizing::DEFERRED;
use crate::tally::{Tally, Window};

/// How long a heartbeat lasts. Once it has run out, the program forwards without us.
pub(crate) const LEASE: Duration = Duration::from_millis(150);
/// The interval between heartbeats and other chores, and so the longest sleep.
const TICK: Duration = Duration::from_millis(25);
/// While frames keep coming, how often to ask for the control process's news.
const CONTROL_INTERVAL: Duration = Duration::from_micros(250);
/// The longest and shortest sleep while frames of ours wait.
const NAP: Duration = Duration::from_millis(1);
const SHORTEST_NAP: Duration = Duration::from_micros(100);
/// How long to look for more frames before sleeping, when they have been coming close together.
const SPIN: Duration = Duration::from_micros(40);
/// Time for frames already on their way to our rings when we stop, and the most for draining.
const SETTLING: Duration = Duration::from_millis(20);
const DRAINING: Duration = Duration::from_secs(1);

/// The batches taken from each urgent ring in a round. The ordinary ring gets one, so it never starves.
const BATCHES: [usize; 2] = [16, 8];

/// When a connection or an SPI is promoted its packets change rings, and could overtake those still on the ordinary
/// one. So one from the second ring waits until the ordinary frames that came before it are read.
struct Order {
    ordinary_read: u64,
    /// This round's ordinary frames, and how many there are.
    batch: [Slot; BATCH],
    taken: usize,
    /// Each with the count of ordinary frames that must have been read.
    deferred: VecDeque<(Slot, u64)>,
}

pub(crate) struct Worker {
    sockets: Sockets,
    gate: Gate<Shared>,
    polling: Polling,
    window: Arc<Window>,
    /// By queue.
    order: Vec<Order>,
    poll_list: Vec<libc::pollfd>,
    next_tick: Duration,
    next_control: Duration,
}

impl Worker {
    pub fn new(sockets: Sockets, gate: Gate<Shared>, polling: Polling, window: Arc<Window>) -> Self {
        let order = sockets.queues.iter().map(|_| Order {
            ordinary_read: 0,
            batch: [0; BATCH],
            taken: 0,
            deferred: VecDeque::with_capacity(DEFERRED),
        });
        let watched = sockets.queues.iter().flat_map(|queue| queue.sockets()).chain([-1]);
        let poll_list = watched.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect();
        let order = order.collect();
        Self {
            sockets,
            gate,
            polling,
            window,
            order,
            poll_list,
            next_tick: Duration::ZERO,
            next_control: Duration::ZERO,
        }
    }

    /// Serves until told to stop, then hands the wire to the program and sends on all that it holds.
    pub fn run(mut self) {
        let (mut last_frame, mut spin_until) = (Duration::ZERO, Duration::ZERO);
        while !self.window.stop.load(Relaxed) {
            let now = now();
            if now >= self.next_tick {
                self.tick(now, now + LEASE);
            }
            match self.round(now) {
                0 if self.polling == Polling::Busy || (now < spin_until && !self.is_congested(now)) => {
                    std::hint::spin_loop()
                }
                0 => self.sleep(now),
                frames => {
                    if self.polling == Polling::Adaptive && (frames > 1 || now < last_frame + SPIN) {
                        spin_until = bluelight_ebpf::now() + SPIN;
                    }
                    last_frame = now;
                }
            }
        }

        let stopped = now();
        while let now = now()
            && now < stopped + DRAINING
        {
            self.tick(now, Duration::ZERO);
            if now > stopped + SETTLING {
                self.gate.finish(now);
            }
            if self.round(now) == 0 {
                if now > stopped + SETTLING && self.sockets.in_hand() == 0 && !self.is_sending() {
                    break;
                }
                std::thread::sleep(NAP);
            }
        }
        self.tick(now(), Duration::ZERO);
    }

    fn tick(&mut self, now: Duration, alive_until: Duration) {
        self.next_tick = now + TICK;
        self.gate.tidy(now);
        self.sockets.shared.set_budget(self.gate.budget());
        let (held, misplaced) = (self.sockets.in_hand() as u64, self.sockets.frames.misplaced());
        let mut tally = Tally { held, misplaced, ..self.gate.tally(now) };
        for queue in &mut self.sockets.queues {
            queue.tell_room(&self.sockets.shared);
            self.sockets.shared.alive_until(queue.side, queue.number, alive_until);
            tally.refused_by_driver += queue.refused;
            tally.lost.iter_mut().zip(Ring::ALL).for_each(|(lost, ring)| *lost += queue.lost(ring));
        }
        *lock(&self.window.tally) = tally;
    }

    /// Gives the number of frames received.
    fn round(&mut self, now: Duration) -> usize {
        if now >= self.next_control {
            self.next_control = now + CONTROL_INTERVAL;
            self.gate.hear_control(&mut self.sockets, now);
        }
        // The ordinary batch is taken first and read last. So no message of a call is read before an INVITE
        // that came earlier on another ring.
        let mut received = 0;
        for (queue, order) in self.sockets.queues.iter_mut().zip(&mut self.order) {
            order.taken = queue.receive(Ring::Ordinary, &mut self.sockets.frames, &mut order.batch).len();
            received += order.taken;
        }
        for ring in [Ring::First, Ring::Second] {
            for _ in 0..BATCHES[ring as usize] {
                match (0..self.order.len()).map(|queue| self.read_urgent(queue, ring, now)).sum::<usize>() {
                    0 => break,
                    frames => received += frames,
                }
                self.gate.settle(&mut self.sockets, now);
                self.sockets.flush();
            }
        }
        for (queue, order) in self.sockets.queues.iter().zip(&mut self.order) {
            self.gate.read(&order.batch[..order.taken], queue.side, &self.sockets.frames, now);
            order.ordinary_read += order.taken as u64;
            while let Some((slot, _)) = order.deferred.pop_front_if(|(_, due)| *due <= order.ordinary_read) {
                self.gate.read(&[slot], queue.side, &self.sockets.frames, now);
            }
        }
        self.gate.settle(&mut self.sockets, now);
        self.sockets.flush();
        received
    }

    fn read_urgent(&mut self, index: usize, ring: Ring, now: Duration) -> usize {
        let Sockets { queues, frames, .. } = &mut self.sockets;
        let (queue, order) = (&mut queues[index], &mut self.order[index]);
        if ring == Ring::Second && order.deferred.len() + BATCH > DEFERRED {
            return 0;
        }
        let mut batch = [0; BATCH];
        let slots = queue.receive(ring, frames, &mut batch);
        if ring == Ring::First || slots.is_empty() {
            self.gate.read(slots, queue.side, frames, now);
            return slots.len();
        }
        let due = order.ordinary_read + order.taken as u64 + u64::from(queue.ordinary_waiting());
        for &slot in slots {
            if (due > order.ordinary_read || !order.deferred.is_empty())
                && must_keep_order(frames.bytes(slot))
            {
                order.deferred.push_back((slot, due));
            } else {
                self.gate.read(&[slot], queue.side, frames, now);
            }
        }
        slots.len()
    }

    /// Whether ordinary requests would only join a queue, so that there is no hurry to read them.
    fn is_congested(&self, now: Duration) -> bool {
        self.gate.waiting() > 0 && self.gate.next_release().is_some() && self.gate.is_shedding(now)
    }

    fn is_sending(&self) -> bool {
        self.sockets.queues.iter().any(|queue| queue.is_sending())
    }

    /// Until a frame or the control process's news comes, or something falls due.
    #[allow(unsafe_code)]
    fn sleep(&mut self, now: Duration) {
        let mut time = self.next_tick.saturating_sub(now);
        let is_congested = self.is_congested(now);
        // Waking for each request of a flood would cost more than shedding the rest of it does.
        for (queue, sockets) in self.sockets.queues.iter().zip(self.poll_list.chunks_mut(Ring::ALL.len())) {
            let is_muted = is_congested && queue.side == Side::Access;
            sockets[Ring::Ordinary as usize].fd = queue.sockets().last().filter(|_| !is_muted).unwrap_or(-1);
        }
        if is_congested {
            time = time.min(NAP);
        } else if self.gate.waiting() > 0 || self.is_sending() {
            let release = self.gate.next_release().map_or(NAP, |release| release.saturating_sub(now));
            time = time.min(release.clamp(SHORTEST_NAP, NAP));
        }
        if let Some(control) = self.poll_list.last_mut() {
            control.fd = self.gate.handoff().socket().unwrap_or(-1);
        }
        let timeout = libc::timespec { tv_sec: 0, tv_nsec: time.subsec_nanos().into() };
        // SAFETY: the pointer and length are those of `poll_list`, and `timeout` outlives the call.
        unsafe {
            libc::ppoll(self.poll_list.as_mut_ptr(), self.poll_list.len() as _, &timeout, std::ptr::null())
        };
        if self.poll_list.last().is_some_and(|control| control.revents != 0) {
            self.next_control = Duration::ZERO;
        }
    }
}

/// Whether a frame is TCP or ESP, or a fragment that shows itself to be.
fn must_keep_order(frame: &[u8]) -> bool {
    let is_ordered = |content| match content {
        Content::Tcp(_) | Content::Other(protocol::ESP) => true,
        Content::Udp(udp) => udp.is_on_ipsec_port(),
        Content::Fragment(fragment) => fragment.protocol == protocol::ESP,
        _ => false,
    };
    Packet::parse(LinkType::Ethernet, frame).is_some_and(|packet| is_ordered(packet.begun().content))
}
