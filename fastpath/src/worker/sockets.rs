//! A worker's share of both ports: its UMEM and its queues.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use bluelight_classifier::Side;
use bluelight_ebpf::{LinkCredit, Ports, Shared};

use crate::frames::{Buffers, Frames, Slot};
use crate::gate::Wire;
use crate::hardware::network_mtu;
use crate::queue::Queue;
use crate::sizing::{FILL_RING, LINK_HEADER, RingSizes, frame_size};
use crate::tally::End;
use crate::{CopyMode, Error};

/// A process that we take over from needs a moment to notice, and the kernel another to free its queues.
const BIND_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Sockets {
    pub(super) frames: Frames,
    /// The first queue of each port, which is the one to send on, comes first: the access port's at 0.
    pub(super) queues: Vec<Queue>,
    pub(super) shared: Arc<Shared>,
    link_credit: LinkCredit,
    mtu: usize,
}

impl Sockets {
    /// Binds every `workers`th queue of both ports, from `worker` on.
    pub fn bind(
        ports: &Ports,
        worker: u32,
        workers: u32,
        mode: CopyMode,
        shared: &Arc<Shared>,
    ) -> Result<Self, Error> {
        let mut wanted: Vec<_> = ports
            .iter()
            .flat_map(|(side, port)| {
                (worker..port.rx_queues).step_by(workers as usize).map(move |number| (side, port, number))
            })
            .collect();
        wanted.sort_by_key(|&(_, _, number)| number);

        let sizes = RingSizes::for_ports(ports, workers as usize);
        let count = sizes.frames(wanted.len(), 1);
        let (size, longest) = frame_size(ports);
        let deadline = Instant::now() + BIND_PATIENCE;
        loop {
            let mut frames = Frames::new(count, size, FILL_RING)?;
            let bind = |&(side, port, number): &_| Queue::bind(&mut frames, side, port, number, mode, sizes);
            match wanted.iter().map(bind).collect() {
                Err(Error::QueueBusy { .. }) if Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(100))
                }
                queues => {
                    let mtu = network_mtu(&ports.access).min(longest - 2 * LINK_HEADER) as usize;
                    let (shared, link_credit) = (Arc::clone(shared), LinkCredit::default());
                    return Ok(Self { queues: queues?, frames, shared, link_credit, mtu });
                }
            }
        }
    }

    pub fn queues(&self) -> &[Queue] {
        &self.queues
    }

    pub fn frame_count(&self) -> usize {
        self.frames.count()
    }

    /// Sends what is queued, and gives the kernel free frames to receive into.
    pub(super) fn flush(&mut self) {
        for queue in &mut self.queues {
            queue.flush(&mut self.frames);
            queue.refill(&mut self.frames);
            if queue.has_made_room() {
                queue.tell_room(&self.shared);
            }
        }
    }

    /// The frames that are neither free nor the kernel's.
    pub(super) fn in_hand(&self) -> usize {
        (self.frames.count() - self.frames.free()).saturating_sub(self.queues.iter().map(Queue::lent).sum())
    }
}

impl Buffers for Sockets {
    #[inline]
    fn bytes(&self, slot: Slot) -> &[u8] {
        self.frames.bytes(slot)
    }

    #[inline]
    fn edit(&mut self, slot: Slot, change: impl FnOnce(&mut [u8])) {
        self.frames.edit(slot, change);
    }
}

impl Wire for Sockets {
    #[inline]
    fn forward(&mut self, slot: Slot, came_in: Side, urgent: bool, now: Duration) -> End {
        let length = self.frames.bytes(slot).len();
        let end = if !self.shared.fits_link_on_credit(&mut self.link_credit, came_in, length, urgent, now) {
            End::LinkFull
        } else if self.queues[usize::from(came_in == Side::Access)].send(&mut self.frames, slot, urgent) {
            return End::Forwarded;
        } else {
            End::TransmitFull
        };
        self.discard(slot);
        end
    }

    #[inline]
    fn discard(&mut self, slot: Slot) {
        self.frames.release(slot);
    }

    fn take_in(&mut self, frame: &[u8]) -> Option<Slot> {
        self.frames.write(frame)
    }

    fn send_to_caller(&mut self, frame: &[u8], urgent: bool, now: Duration) -> bool {
        self.frames
            .write(frame)
            .is_some_and(|slot| self.forward(slot, Side::Core, urgent, now) == End::Forwarded)
    }

    fn mtu(&self) -> usize {
        self.mtu
    }
}
