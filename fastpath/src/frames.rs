//! A worker's UMEM, which both of its ports share.

use std::io::Write;
use std::num::NonZeroU32;

use xsk_rs::config::{FrameSize, QueueSize, UmemConfig};
use xsk_rs::{FrameDesc, Umem};

use crate::Error;
pub(crate) use crate::holders::Slot;
use crate::holders::{Holder, Holders};

/// The bytes of the frames that a worker has in hand.
pub(crate) trait Buffers {
    /// Empty for a frame that is not in hand.
    fn bytes(&self, slot: Slot) -> &[u8];

    /// Lets `change` alter a frame in place.
    fn edit(&mut self, slot: Slot, change: impl FnOnce(&mut [u8]));
}

/// The kernel may write to any frame that we have given it, so only the others can be reached from here.
pub(crate) struct Frames {
    umem: Umem,
    shift: u32,
    /// Each frame's descriptor as xsk-rs made it; it gives no other way to make one.
    blank: Vec<FrameDesc>,
    /// Each frame's descriptor as it is while in hand.
    descriptors: Vec<FrameDesc>,
    holders: Holders,
}

impl Frames {
    /// `size` is 2048 or 4096, and `ring` is the length of each fill and completion ring.
    pub fn new(count: usize, size: u32, ring: u32) -> Result<Self, Error> {
        let failed = |error: &(dyn std::error::Error + 'static)| match crate::error::os_error(error) {
            reason if reason.kind() == std::io::ErrorKind::PermissionDenied => {
                bluelight_ebpf::Error::Privilege("open an AF_XDP socket").into()
            }
            reason => Error::Memory { megabytes: (count * size as usize) >> 20, reason },
        };
        let ring = QueueSize::new(ring).map_err(|error| failed(&error))?;
        let frame_size = FrameSize::new(size).map_err(|error| failed(&error))?;
        let config =
            UmemConfig::builder().frame_size(frame_size).fill_queue_size(ring).comp_queue_size(ring).build();
        let frames = NonZeroU32::new(count as u32).unwrap_or(NonZeroU32::MIN);
        let (umem, descriptors) = Umem::new(config.map_err(|error| failed(&error))?, frames, false)
            .map_err(|error| failed(&error))?;
        let holders = Holders::new(frames.get());
        Ok(Self { umem, shift: size.ilog2(), blank: descriptors.clone(), descriptors, holders })
    }

    pub fn umem(&self) -> &Umem {
        &self.umem
    }

    pub fn count(&self) -> usize {
        self.descriptors.len()
    }

    pub fn free(&self) -> usize {
        self.holders.free()
    }

    /// How often a frame was released twice, or came back from the kernel when the kernel didn't have it.
    pub fn misplaced(&self) -> u64 {
        self.holders.refused()
    }

    #[inline]
    fn slot_at(&self, place: usize) -> Slot {
        Slot::try_from(place >> self.shift).unwrap_or(Slot::MAX)
    }

    /// Takes a received frame in hand.
    ///
    /// # Safety
    /// `descriptor` must just have come off a receive ring of this UMEM.
    #[allow(unsafe_code)]
    #[inline]
    pub unsafe fn receive(&mut self, descriptor: FrameDesc) -> Option<Slot> {
        let slot = self.slot_at(descriptor.addr());
        self.holders.pass(slot, Holder::Receiving, Holder::Hand).then(|| {
            self.descriptors[slot as usize] = descriptor;
            slot
        })
    }

    /// As [`receive`](Self::receive), for `length` bytes at `place` in the UMEM.
    ///
    /// # Safety
    /// The frame must just have come off a receive ring of this UMEM.
    #[allow(unsafe_code)]
    pub unsafe fn receive_at(&mut self, place: usize, length: usize) -> Option<Slot> {
        let slot = self.slot_at(place);
        self.holders.pass(slot, Holder::Receiving, Holder::Hand).then_some(())?;
        let descriptor = &mut self.descriptors[slot as usize];
        *descriptor = self.blank[slot as usize];
        // The program never moves a frame's start, so this is zero with every driver that we know.
        let shift = place.saturating_sub(descriptor.addr());
        // SAFETY: the frame is of this UMEM and no longer the kernel's, and nothing else refers to it.
        let mut data = unsafe { self.umem.data_mut(descriptor) };
        data.cursor().set_pos(shift + length);
        if shift > 0 {
            data.contents_mut().rotate_left(shift);
            data.cursor().set_pos(length);
        }
        Some(slot)
    }

    /// Gives up a frame in hand, for a transmit ring.
    #[inline]
    pub fn give(&mut self, slot: Slot) -> Option<FrameDesc> {
        self.holders.pass(slot, Holder::Hand, Holder::Sending).then(|| self.descriptors[slot as usize])
    }

    /// Frees a frame that has come off a completion ring. False if it was not in flight.
    #[inline]
    pub fn complete(&mut self, descriptor: FrameDesc) -> bool {
        self.holders.pass(self.slot_at(descriptor.addr()), Holder::Sending, Holder::Free)
    }

    /// Offers `N` free frames for a fill ring. They are given up only if `fill` says that it took them.
    #[inline]
    pub fn offer_free<const N: usize>(&mut self, fill: impl FnOnce(&[FrameDesc; N]) -> bool) -> bool {
        self.holders.offer(Holder::Receiving, |slots| fill(&slots.map(|slot| self.blank[slot as usize])))
    }

    /// Frees a frame in hand.
    #[inline]
    pub fn release(&mut self, slot: Slot) {
        self.holders.pass(slot, Holder::Hand, Holder::Free);
    }

    /// Takes a free frame in hand, and fills it with `bytes`.
    #[allow(unsafe_code)]
    pub fn write(&mut self, bytes: &[u8]) -> Option<Slot> {
        let mut written = None;
        self.holders.offer(Holder::Hand, |&[slot]| {
            // SAFETY: the frame is of this UMEM and not the kernel's, and `&mut self` excludes any other access.
            let mut data = unsafe { self.umem.data_mut(&mut self.descriptors[slot as usize]) };
            let mut cursor = data.cursor();
            cursor.set_pos(0);
            written = cursor.write_all(bytes).ok().map(|()| slot);
            written.is_some()
        });
        written
    }
}

#[allow(unsafe_code)]
impl Buffers for Frames {
    #[inline]
    fn bytes(&self, slot: Slot) -> &[u8] {
        if !self.holders.is_in_hand(slot) {
            return &[];
        }
        // SAFETY: the frame is of this UMEM and not the kernel's, and can't be given up or changed while
        // `self` is borrowed.
        unsafe { self.umem.data(&self.descriptors[slot as usize]) }.contents()
    }

    #[inline]
    fn edit(&mut self, slot: Slot, change: impl FnOnce(&mut [u8])) {
        if self.holders.is_in_hand(slot) {
            // SAFETY: as in `write`.
            change(unsafe { self.umem.data_mut(&mut self.descriptors[slot as usize]) }.contents_mut());
        }
    }
}
