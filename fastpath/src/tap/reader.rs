//! The tap's one worker. It passes copies through a gate, whose ports lead nowhere.

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bluelight_classifier::{Capacity, Class, Scheduler, Side, Watched, Watcher};
use bluelight_ebpf::now;

use super::sides::Servers;
use super::socket::Listener;
use crate::frames::{Buffers, Slot};
use crate::gate::{Gate, Wire};
use crate::lock;
use crate::queue::BATCH;
use crate::tally::{End, Tally, Window};

/// Enough for every place where frames can wait.
pub(super) const SLOTS: usize = Scheduler::MAX_FRAMES + Capacity::LIVE.fragments + 4096;
/// The kernel may have merged a connection's segments.
const LONGEST_FRAME: usize = 1 << 17;
const TICK: Duration = Duration::from_millis(25);
/// The longest sleep while frames wait for the limit.
const NAP: Duration = Duration::from_millis(1);
const SAMPLES: usize = 4096;

/// What the reader has counted besides its gate's tally.
#[derive(Default)]
pub(crate) struct Counts {
    pub missed: AtomicU64,
    /// The frames from the callers since this was last emptied, and the sources of the first of them.
    pub sample: Mutex<(u64, Vec<IpAddr>)>,
}

/// There is no program to tell.
pub(super) struct Unwatched;

impl Watcher for Unwatched {
    fn watch(&self, _: Watched, _: Class, _: Duration) {}

    fn unwatch(&self, _: Watched) {}
}

/// A frame is needed only while it is read, so the slots that wait have no bytes.
struct Nowhere {
    buffer: Box<[u8]>,
    /// The slot and the length of the frame in the buffer.
    latest: (Slot, usize),
    free: Vec<Slot>,
}

impl Buffers for Nowhere {
    fn bytes(&self, slot: Slot) -> &[u8] {
        &self.buffer[..if slot == self.latest.0 { self.latest.1 } else { 0 }]
    }

    fn edit(&mut self, _: Slot, _: impl FnOnce(&mut [u8])) {}
}

impl Wire for Nowhere {
    fn forward(&mut self, slot: Slot, _: Side, _: bool, _: Duration) -> End {
        self.discard(slot);
        End::Forwarded
    }

    fn discard(&mut self, slot: Slot) {
        self.free.push(slot);
    }

    fn take_in(&mut self, _: &[u8]) -> Option<Slot> {
        None
    }

    fn send_to_caller(&mut self, _: &[u8], _: bool, _: Duration) -> bool {
        false
    }

    fn mtu(&self) -> usize {
        0
    }
}

pub(super) struct Reader {
    listener: Listener,
    gate: Gate<Unwatched>,
    ports: Nowhere,
    servers: Servers,
    counts: Arc<Counts>,
}

impl Reader {
    pub fn new(listener: Listener, gate: Gate<Unwatched>, counts: Arc<Counts>) -> Self {
        let ports = Nowhere {
            buffer: vec![0; LONGEST_FRAME].into(),
            latest: (0, 0),
            free: (0..SLOTS as Slot).collect(),
        };
        Self { listener, gate, ports, servers: Servers::default(), counts }
    }

    pub fn run(mut self, window: &Window) {
        let mut next_tick = Duration::ZERO;
        while !window.stop.load(Relaxed) {
            let now = now();
            if now >= next_tick {
                next_tick = now + TICK;
                self.gate.hear_control(&mut self.ports, now);
                self.gate.tidy(now);
                self.counts.missed.fetch_add(self.listener.take_drops(), Relaxed);
                *lock(&window.tally) = Tally { held: self.gate.waiting() as u64, ..self.gate.tally(now) };
            }
            let received = (0..BATCH).map_while(|_| self.read(now)).count();
            self.gate.settle(&mut self.ports, now);
            if received == 0 {
                self.listener.wait(if self.gate.waiting() > 0 { NAP } else { TICK });
            }
        }
    }

    /// `None` if no frame has come.
    fn read(&mut self, now: Duration) -> Option<()> {
        let length = self.listener.receive(&mut self.ports.buffer)?;
        let Some((side, source)) = self.servers.sort(&self.ports.buffer[..length], self.gate.rules()) else {
            return Some(());
        };
        let Some(slot) = self.ports.free.pop() else {
            self.counts.missed.fetch_add(1, Relaxed);
            return Some(());
        };
        if side == Side::Access {
            let (frames, sources) = &mut *lock(&self.counts.sample);
            *frames += 1;
            sources.extend((sources.len() < SAMPLES).then_some(source));
        }
        self.ports.latest = (slot, length);
        self.gate.read(&[slot], side, &self.ports, now);
        Some(())
    }
}
