//! Puts IP fragments together, in any order, and remembers the frames that carried them.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use super::arrival::Arrival;
use super::{Capacity, FrameId, Side};
use crate::fair::{FairTable, Sender};
use crate::hash::HashKey;
use crate::limits;
use crate::wire::{Fragment, Packet};

/// Fragment offsets count in these.
const UNIT: usize = 8;
const MAX_PAYLOAD: usize = 65_536;
/// The fragments among which a duplicate is recognised.
const REMEMBERED: usize = 1 << 14;

#[derive(Clone, Copy, Eq, Hash, PartialEq)]
pub(super) struct DatagramKey {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub id: u32,
    /// Zero for IPv6, where only the first fragment's protocol counts (RFC 8200 section 4.5).
    pub protocol: u8,
    /// Fragments from one side must never complete a datagram from the other.
    pub from_core: bool,
}

/// A datagram being put together.
pub(super) struct Assembly {
    pub frames: Vec<FrameId>,
    pub side: Side,
    pub protocol: u8,
    /// The sender of the tunnel that its fragments came through.
    pub tunnel_source: Option<IpAddr>,
    /// Of the ESP tunnel that they came through.
    pub spi: Option<NonZeroU32>,
    /// Whether all its fragments have come before. A mirror port leaves such a rest behind a whole datagram.
    pub is_echo: bool,
    /// It grows within its capacity, so that memory is touched only as it is needed.
    payload: Vec<u8>,
    /// One bit for each unit of the payload that has come.
    present: Box<[u64; MAX_PAYLOAD / UNIT / 64]>,
    length: Option<usize>,
    /// Where the first byte lost to a snap length would be.
    snapped_at: usize,
    deadline: Duration,
}

impl Assembly {
    pub fn new() -> Self {
        Self {
            frames: Vec::with_capacity(2 * limits::FRAGMENTS),
            side: Side::Unknown,
            protocol: 0,
            tunnel_source: None,
            spi: None,
            is_echo: false,
            payload: Vec::with_capacity(MAX_PAYLOAD),
            present: Box::new([0; _]),
            length: None,
            snapped_at: MAX_PAYLOAD,
            deadline: Duration::ZERO,
        }
    }

    fn begin(&mut self, side: Side, protocol: u8, deadline: Duration) {
        self.frames.clear();
        self.present.fill(0);
        (self.side, self.protocol, self.deadline) = (side, protocol, deadline);
        (self.length, self.snapped_at, self.tunnel_source) = (None, MAX_PAYLOAD, None);
        self.is_echo = true;
    }

    fn add(&mut self, fragment: &Fragment, missing: usize) {
        let held = fragment.offset + fragment.data.len();
        let end = held + missing;
        if end > MAX_PAYLOAD {
            return;
        }
        self.payload.resize(self.payload.len().max(held), 0);
        self.payload[fragment.offset..held].copy_from_slice(fragment.data);
        if missing > 0 {
            self.snapped_at = self.snapped_at.min(held);
        }
        if fragment.offset == 0 {
            self.protocol = fragment.protocol;
        }
        if !fragment.more {
            self.length = Some(end);
        }
        let (mut unit, last) =
            (fragment.offset / UNIT, if fragment.more { end / UNIT } else { end.div_ceil(UNIT) });
        while unit < last {
            let count = (64 - unit % 64).min(last - unit);
            self.present[unit / 64] |= u64::MAX >> (64 - count) << (unit % 64);
            unit += count;
        }
    }

    /// How many bytes have come from the start without a hole.
    fn contiguous(&self) -> usize {
        let full = self.present.iter().take_while(|&&word| word == u64::MAX).count();
        let units = 64 * full + self.present.get(full).map_or(0, |word| word.trailing_ones() as usize);
        (units * UNIT).min(self.length.unwrap_or(MAX_PAYLOAD))
    }

    pub fn is_complete(&self) -> bool {
        self.length == Some(self.contiguous())
    }

    /// The payload up to the first byte that we lack, and how many bytes follow that (at least).
    pub fn payload(&self) -> (&[u8], usize) {
        let readable = self.contiguous().min(self.snapped_at).min(self.payload.len());
        (&self.payload[..readable], self.length.map_or(1, |length| length - readable))
    }
}

/// A datagram that leaves the table is swapped with a spare [`Assembly`] of the caller's, so that it can be
/// read after the table's lock is released.
pub(super) struct Fragments {
    datagrams: FairTable<DatagramKey, Assembly>,
    free: Vec<Assembly>,
    /// Hashes of fragments, each of which stays until another takes its cell.
    remembered: Box<[u32]>,
    max_frames: usize,
    patience: Duration,
}

impl Fragments {
    pub fn new(capacity: &Capacity) -> Self {
        Self {
            // One more, so that a newcomer has its place before the table decides who must go.
            datagrams: FairTable::new(capacity.datagrams + 1),
            free: (0..=capacity.datagrams).map(|_| Assembly::new()).collect(),
            remembered: vec![0; REMEMBERED].into(),
            max_frames: capacity.fragments,
            patience: capacity.fragment_patience,
        }
    }

    /// Adds a fragment of `packet`. A datagram that is thereby complete, or must go for room, is
    /// swapped into `out`.
    pub fn add(
        &mut self,
        key: DatagramKey,
        sender: Sender,
        fragment: &Fragment,
        packet: &Packet,
        &Arrival { frames, side, spi, now, .. }: &Arrival,
        out: &mut Assembly,
    ) -> Option<DatagramKey> {
        let is_repeated = self.has_come_before(&key, fragment);
        let is_new = self.datagrams.get(&key).is_none();
        if is_new {
            let mut assembly = self.free.pop()?;
            assembly.begin(side, fragment.protocol, now + self.patience);
            self.datagrams.insert(sender, key, assembly);
        }
        self.datagrams.grow(&key, frames.len() as u32 - u32::from(is_new));
        let assembly = self.datagrams.get_mut(&key)?;
        assembly.add(fragment, packet.missing);
        assembly.tunnel_source = assembly.tunnel_source.or(packet.tunnel_source);
        (assembly.spi, assembly.is_echo) = (spi, assembly.is_echo && is_repeated);
        assembly.frames.extend_from_slice(frames);

        let leaving = if assembly.is_complete() || assembly.frames.len() >= limits::FRAGMENTS {
            (key, self.datagrams.remove(&key)?)
        } else if self.free.is_empty() || self.datagrams.load() > self.max_frames {
            self.datagrams.evict()?
        } else {
            return None;
        };
        Some(self.release(leaving, out))
    }

    fn has_come_before(&mut self, key: &DatagramKey, fragment: &Fragment) -> bool {
        let hash = HashKey::FIXED.hash_one((key, fragment.offset, fragment.data));
        let tag = (hash >> 32) as u32 | 1;
        std::mem::replace(&mut self.remembered[hash as usize % REMEMBERED], tag) == tag
    }

    /// Swaps into `out` a datagram that has waited long enough.
    pub fn expire(&mut self, now: Duration, out: &mut Assembly) -> Option<DatagramKey> {
        let leaving = self.datagrams.take_oldest(|assembly| assembly.deadline <= now)?;
        Some(self.release(leaving, out))
    }

    fn release(&mut self, (key, assembly): (DatagramKey, Assembly), out: &mut Assembly) -> DatagramKey {
        self.free.push(std::mem::replace(out, assembly));
        key
    }
}
