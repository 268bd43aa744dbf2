//! A worker's UMEM, which both of its ports share, and who has each frame of it.

use std::io::Write;
use std::num::NonZeroU32;

use xsk_rs::config::{FrameSize, QueueSize, UmemConfig};
use xsk_rs::{FrameDesc, Umem};

use crate::Error;

/// A frame's number in its worker's UMEM.
pub(crate) type Slot = u32;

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
    /// `Some` while the frame is in hand or free.
    ours: Vec<Option<FrameDesc>>,
    /// Used last in, first out, which keeps them in the cache.
    free: Vec<Slot>,
}

impl Frames {
    /// `size` is 2048 or 4096, and `ring` is the length of each fill and completion ring.
    pub fn new(count: usize, size: u32, ring: u32) -> Result<Self, Error> {
        let failed = |error: &(dyn std::error::Error + 'static)| match crate::queue::os_error(error) {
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
        let free = (0..frames.get()).rev().collect();
        Ok(Self {
            umem,
            shift: size.ilog2(),
            ours: descriptors.iter().copied().map(Some).collect(),
            blank: descriptors,
            free,
        })
    }

    pub fn umem(&self) -> &Umem {
        &self.umem
    }

    pub fn count(&self) -> usize {
        self.ours.len()
    }

    pub fn free(&self) -> usize {
        self.free.len()
    }

    /// Takes a frame back from the kernel, into the hand.
    ///
    /// # Safety
    /// `descriptor` must just have come off a receive or completion ring of this UMEM.
    #[allow(unsafe_code)]
    #[inline]
    pub unsafe fn receive(&mut self, descriptor: FrameDesc) -> Slot {
        let slot = descriptor.addr() >> self.shift;
        self.ours[slot] = Some(descriptor);
        slot as Slot
    }

    /// As [`receive`](Self::receive), for `length` bytes at `place` in the UMEM.
    ///
    /// # Safety
    /// The frame must just have come off a receive ring of this UMEM.
    #[allow(unsafe_code)]
    pub unsafe fn receive_at(&mut self, place: usize, length: usize) -> Slot {
        let mut descriptor = self.blank[place >> self.shift];
        // The program never moves a frame's start, so this is zero with every driver that we know.
        let shift = place.saturating_sub(descriptor.addr());
        // SAFETY: the frame is of this UMEM and no longer the kernel's, and nothing else refers to it.
        let mut data = unsafe { self.umem.data_mut(&mut descriptor) };
        data.cursor().set_pos(shift + length);
        if shift > 0 {
            data.contents_mut().rotate_left(shift);
            data.cursor().set_pos(length);
        }
        // SAFETY: by the caller's promise.
        unsafe { self.receive(descriptor) }
    }

    /// Gives up a frame in hand, for a transmit ring.
    #[inline]
    pub fn give(&mut self, slot: Slot) -> Option<FrameDesc> {
        self.ours.get_mut(slot as usize)?.take()
    }

    /// Gives up a free frame, for a fill ring.
    #[inline]
    pub fn give_free(&mut self) -> Option<FrameDesc> {
        let slot = self.free.pop()?;
        self.give(slot)
    }

    /// Frees a frame in hand.
    #[inline]
    pub fn release(&mut self, slot: Slot) {
        self.free.push(slot);
    }

    /// Takes a free frame in hand, and fills it with `bytes`.
    #[allow(unsafe_code)]
    pub fn write(&mut self, bytes: &[u8]) -> Option<Slot> {
        let slot = *self.free.last()?;
        let descriptor = self.ours[slot as usize].as_mut()?;
        // SAFETY: the frame is of this UMEM and not the kernel's, and `&mut self` excludes any other access.
        let mut data = unsafe { self.umem.data_mut(descriptor) };
        let mut cursor = data.cursor();
        cursor.set_pos(0);
        cursor.write_all(bytes).ok()?;
        self.free.pop()
    }
}

#[allow(unsafe_code)]
impl Buffers for Frames {
    #[inline]
    fn bytes(&self, slot: Slot) -> &[u8] {
        let Some(Some(descriptor)) = self.ours.get(slot as usize) else { return &[] };
        // SAFETY: the frame is of this UMEM and not the kernel's, and can't be given up or changed while
        // `self` is borrowed.
        unsafe { self.umem.data(descriptor) }.contents()
    }

    #[inline]
    fn edit(&mut self, slot: Slot, change: impl FnOnce(&mut [u8])) {
        if let Some(Some(descriptor)) = self.ours.get_mut(slot as usize) {
            // SAFETY: as in `write`.
            change(unsafe { self.umem.data_mut(descriptor) }.contents_mut());
        }
    }
}
