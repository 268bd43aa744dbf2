//! One queue of one port: a socket for each [`Ring`], over one fill ring.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use bluelight_classifier::Side;
use bluelight_ebpf::{Port, Program, Ring, Shared};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags, recv, send};
use xsk_rs::config::{BindFlags, Interface, LibxdpFlags, QueueSize, SocketConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue};

use crate::error::os_error;
use crate::frames::{Frames, Slot};
use crate::side_ring::SideRing;
use crate::sizing::{RingSizes, TRANSMIT_RING};
use crate::{CopyMode, Error};

/// Ordinary frames may take only this much of the transmit ring, so that urgent ones find room, and wait
/// behind few.
const ORDINARY_IN_FLIGHT: usize = 1024;
pub(crate) const BATCH: usize = 64;

#[allow(unsafe_code)]
fn socket_of(transmit: &TxQueue) -> BorrowedFd<'_> {
    // SAFETY: a transmit queue keeps its socket open for as long as it lives.
    unsafe { BorrowedFd::borrow_raw(transmit.fd().as_raw_fd()) }
}

pub(crate) struct Queue {
    pub side: Side,
    pub number: u32,
    sizes: RingSizes,
    /// The first and the second ring.
    urgent: [SideRing; 2],
    ordinary: RxQueue,
    fill: FillQueue,
    transmit: TxQueue,
    completion: CompQueue,
    /// Frames on the fill and receive rings.
    filled: usize,
    /// Frames received since the program was told how full the rings are.
    untold: usize,
    /// Frames on the transmit and completion rings.
    in_flight: usize,
    /// Frames for the transmit ring.
    outgoing: Vec<FrameDesc>,
    /// Frames that the driver took and then dropped.
    pub refused: u64,
}

#[allow(unsafe_code)]
impl Queue {
    pub fn bind(
        frames: &mut Frames,
        side: Side,
        port: &Port,
        number: u32,
        mode: CopyMode,
        sizes: RingSizes,
    ) -> Result<Self, Error> {
        let failed = |reason: io::Error| match reason.raw_os_error() {
            Some(libc::EBUSY) => Error::QueueBusy { port: port.name.clone(), queue: number },
            Some(libc::EPERM) => bluelight_ebpf::Error::Privilege("open an AF_XDP socket").into(),
            _ => Error::Bind { port: port.name.clone(), queue: number, mode: mode.name(), reason },
        };
        let size = |entries| QueueSize::new(entries).map_err(|error| failed(io::Error::other(error)));
        let interface =
            Interface::new(CString::new(port.name.as_str()).map_err(|error| failed(error.into()))?);
        let copy = if mode == CopyMode::Copy { BindFlags::XDP_COPY } else { BindFlags::XDP_ZEROCOPY };

        let [first, second, ordinary] = sizes.receive();
        let config = SocketConfig::builder()
            .rx_queue_size(size(ordinary)?)
            .tx_queue_size(size(TRANSMIT_RING)?)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(copy | BindFlags::XDP_USE_NEED_WAKEUP)
            .build();
        // SAFETY: sharing a UMEM is sound when libxdp loads no program of its own, which the flag forbids.
        let socket = unsafe { Socket::new(config, frames.umem(), &interface, number) };
        let (transmit, ordinary, own_rings) = socket.map_err(|error| failed(os_error(&error)))?;
        let (fill, completion) = own_rings.ok_or_else(|| failed(io::Error::other("it gave no fill ring")))?;
        let beside =
            |entries| SideRing::bind(socket_of(&transmit), port.index, number, entries).map_err(failed);
        let urgent = [beside(first)?, beside(second)?];
        let outgoing = Vec::with_capacity(TRANSMIT_RING as usize);
        let mut queue = Self {
            side,
            number,
            sizes,
            urgent,
            ordinary,
            fill,
            transmit,
            completion,
            filled: 0,
            untold: 0,
            in_flight: 0,
            outgoing,
            refused: 0,
        };
        queue.refill(frames);
        Ok(queue)
    }

    /// Tells the program about the sockets.
    pub fn register(&self, program: &mut Program) -> Result<(), Error> {
        let mut sockets = Ring::ALL.into_iter().zip(self.sockets());
        Ok(sockets.try_for_each(|(ring, socket)| program.set_socket(self.side, self.number, ring, socket))?)
    }

    pub fn sockets(&self) -> impl Iterator<Item = RawFd> + '_ {
        self.urgent.iter().map(SideRing::socket).chain([self.ordinary.fd().as_raw_fd()])
    }

    /// Takes up to a batch of frames in hand.
    #[inline]
    pub fn receive<'a>(
        &mut self,
        ring: Ring,
        frames: &mut Frames,
        slots: &'a mut [Slot; BATCH],
    ) -> &'a [Slot] {
        let mut count = 0;
        let mut keep = |slot: Option<Slot>| {
            if let Some(slot) = slot {
                slots[count] = slot;
                count += 1;
            }
        };
        if let Some(ring) = self.urgent.get_mut(ring as usize) {
            for (place, length) in std::iter::from_fn(|| ring.pop()).take(BATCH) {
                // SAFETY: it has just come off a receive ring.
                keep(unsafe { frames.receive_at(place, length) });
            }
        } else if self.ordinary_waiting() > 0 {
            let mut batch = [FrameDesc::default(); BATCH];
            // SAFETY: the descriptors are only written to, with frames of the UMEM that the socket is bound to.
            let received = unsafe { self.ordinary.consume(&mut batch) };
            for descriptor in &batch[..received] {
                // SAFETY: it has just come off a receive ring.
                keep(unsafe { frames.receive(*descriptor) });
            }
        }
        self.filled = self.filled.saturating_sub(count);
        self.untold += count;
        &slots[..count]
    }

    /// The frames on the ordinary ring.
    #[inline]
    pub fn ordinary_waiting(&mut self) -> u32 {
        self.ordinary.nb_avail_exact()
    }

    /// Whether a batch has been received since [`tell_room`](Self::tell_room). Telling more often would make the
    /// program and the worker fight over a cache line.
    #[inline]
    pub fn has_made_room(&self) -> bool {
        self.untold >= BATCH
    }

    /// Tells the program how full the rings are.
    pub fn tell_room(&mut self, shared: &Shared) {
        self.untold = 0;
        for (ring, size) in Ring::ALL.into_iter().zip(self.sizes.receive()) {
            shared.set_room(self.side, self.number, ring, size, || match self.urgent.get(ring as usize) {
                Some(urgent) => urgent.waiting(),
                None => self.ordinary_waiting(),
            });
        }
    }

    /// The kernel shows a received frame before it frees that frame's place on the fill ring, so the ring may
    /// refuse a batch that should fit. The next call tries again.
    pub fn refill(&mut self, frames: &mut Frames) {
        let before = self.filled;
        while self.filled + BATCH <= self.sizes.fill as usize
            // SAFETY: the frames are free, and are given up if the ring takes them, which it does all or none.
            && frames.offer_free::<BATCH>(|batch| unsafe { self.fill.produce(batch) } > 0)
        {
            self.filled += BATCH;
        }
        if self.filled > before && self.fill.needs_wakeup() {
            let _ = recv(socket_of(&self.transmit), &mut [0_u8; 0], RecvFlags::DONTWAIT);
        }
    }

    /// Queues a frame in hand for sending. False if the port has too much to send already.
    #[inline]
    pub fn send(&mut self, frames: &mut Frames, slot: Slot, urgent: bool) -> bool {
        let most = if urgent { TRANSMIT_RING as usize } else { ORDINARY_IN_FLIGHT };
        if self.in_flight + self.outgoing.len() >= most && !self.outgoing.is_empty() {
            self.flush(frames);
        }
        let fits = self.in_flight + self.outgoing.len() < most;
        if fits {
            self.outgoing.extend(frames.give(slot));
        }
        fits
    }

    /// Sends what is queued, and frees the frames that have gone.
    pub fn flush(&mut self, frames: &mut Frames) {
        if self.in_flight + self.outgoing.len() == 0 {
            return;
        }
        // Older kernels go on showing a place as taken after its frame has gone, so there may be less room
        // than `send` has counted on.
        let fitting = self.outgoing.len().min(self.transmit.nb_free_exact() as usize);
        // SAFETY: we have given these frames up.
        let queued = unsafe { self.transmit.produce(&self.outgoing[..fitting]) };
        self.outgoing.drain(..queued);
        self.in_flight += queued;
        // In copy mode one call sends one small batch. Stop when a call makes no headway.
        let mut room = self.transmit.nb_free_exact();
        while room < TRANSMIT_RING && self.transmit.needs_wakeup() {
            self.refused +=
                u64::from(send(socket_of(&self.transmit), &[], SendFlags::DONTWAIT) == Err(Errno::BUSY));
            let is_stuck = std::mem::replace(&mut room, self.transmit.nb_free_exact()) == room;
            if is_stuck && !self.free_sent(frames) {
                break;
            }
        }
        self.free_sent(frames);
    }

    /// False if no frame has gone.
    fn free_sent(&mut self, frames: &mut Frames) -> bool {
        let before = self.in_flight;
        let mut batch = [FrameDesc::default(); BATCH];
        // SAFETY: the descriptors are only written to, with frames of the UMEM that the socket is bound to.
        while let count @ 1.. = unsafe { self.completion.consume(&mut batch) } {
            let completed = batch[..count].iter().filter(|&&descriptor| frames.complete(descriptor)).count();
            self.in_flight = self.in_flight.saturating_sub(completed);
        }
        self.in_flight < before
    }

    pub fn is_sending(&self) -> bool {
        self.in_flight + self.outgoing.len() > 0
    }

    /// The frames that the kernel has from us.
    pub fn lent(&self) -> usize {
        self.filled + self.in_flight + self.outgoing.len()
    }

    /// The frames that the program sent to a ring and that didn't get there.
    pub fn lost(&self, ring: Ring) -> u64 {
        if let Some(ring) = self.urgent.get(ring as usize) {
            return ring.lost();
        }
        let statistics = self.ordinary.fd().xdp_statistics();
        statistics.map_or(0, |statistics| statistics.rx_ring_full() + statistics.rx_dropped())
    }
}
