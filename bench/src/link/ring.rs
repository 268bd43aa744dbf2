//! Every frame that arrives on an interface, with the kernel's time of arrival (`TPACKET_V3`).

#![allow(unsafe_code, reason = "the ring is memory shared with the kernel")]

use std::mem::offset_of;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use bluelight_ebpf::PacketSocket;
use libc::{tpacket_block_desc, tpacket_hdr_v1, tpacket3_hdr};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::Interface;
use super::packet_socket;

const BLOCK_BYTES: usize = 128 << 10;
const BLOCKS: usize = 512;
const BLOCK_HEADER: usize = offset_of!(tpacket_block_desc, hdr);

/// A 64 MB ring that the kernel copies arriving frames into. Frames come without their outer VLAN tag.
#[derive(Debug)]
pub struct Ring {
    interface: Interface,
    socket: PacketSocket,
    memory: NonNull<u8>,
    next: usize,
    overflowed: u64,
    /// One moment on both clocks: the kernel stamps frames by the wall clock, which may be stepped.
    epoch: (Instant, SystemTime),
}

// SAFETY: the mapping belongs to the ring alone, and to no thread in particular.
unsafe impl Send for Ring {}

impl Ring {
    /// The kernel hands over a block that isn't full after this long.
    pub const DELAY: Duration = Duration::from_millis(8);

    /// Starts to receive.
    pub fn open(interface: Interface) -> anyhow::Result<Self> {
        interface.check_carrier()?;
        let socket = packet_socket::open(interface.name())?;
        let request = libc::tpacket_req3 {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: BLOCKS as u32,
            tp_frame_size: BLOCK_BYTES as u32,
            tp_frame_nr: BLOCKS as u32,
            tp_retire_blk_tov: Self::DELAY.subsec_millis(),
            tp_sizeof_priv: 0,
            tp_feature_req_word: 0,
        };
        socket.set(libc::SOL_PACKET, libc::PACKET_VERSION, &(libc::tpacket_versions::TPACKET_V3 as i32))?;
        socket.set(libc::SOL_PACKET, libc::PACKET_RX_RING, &request).context("cannot make a receive ring")?;
        packet_socket::bind_to_arrivals(&socket)?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping, at an address that the kernel chooses.
        let mapped =
            unsafe { mmap(ptr::null_mut(), BLOCKS * BLOCK_BYTES, access, MapFlags::SHARED, &socket, 0) };
        let memory = mapped.ok().and_then(NonNull::new).context("cannot map the receive ring")?.cast();
        Ok(Self {
            interface,
            socket,
            memory,
            next: 0,
            overflowed: 0,
            epoch: (Instant::now(), SystemTime::now()),
        })
    }

    /// The interface that it receives on.
    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    /// Waits up to `patience` for frames, and says whether there are some to [`read`](Self::read).
    pub fn wait(&self, patience: Duration) -> anyhow::Result<bool> {
        if !self.is_ready() {
            let mut waiting = [PollFd::new(&self.socket, PollFlags::IN)];
            match poll(&mut waiting, Some(&Timespec::try_from(patience)?)) {
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
            let name = self.interface.name();
            anyhow::ensure!(!waiting[0].revents().contains(PollFlags::ERR), "{name} went down");
        }
        Ok(self.is_ready())
    }

    /// Gives the next block's frames to `each`, and says whether there was a block.
    pub fn read(&mut self, mut each: impl FnMut(Instant, &[u8])) -> bool {
        if !self.is_ready() {
            return false;
        }
        self.compare_clocks();
        // SAFETY: the block lies inside the mapping, and the kernel leaves it alone until we hand it back.
        let block = unsafe { std::slice::from_raw_parts(self.block().as_ptr(), BLOCK_BYTES) };
        let field = |offset| u32_at(block, BLOCK_HEADER + offset).unwrap_or(0) as usize;
        let mut at = field(offset_of!(tpacket_hdr_v1, offset_to_first_pkt));
        for _ in 0..field(offset_of!(tpacket_hdr_v1, num_pkts)) {
            let Some((stamp, frame, next)) = block.get(at..).and_then(entry) else { break };
            let (instant, wall) = self.epoch;
            let arrived = match stamp.duration_since(wall) {
                Ok(after) => instant.checked_add(after),
                Err(before) => instant.checked_sub(before.duration()),
            };
            each(arrived.unwrap_or(instant), frame);
            at += next;
        }
        self.status().store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = (self.next + 1) % BLOCKS;
        true
    }

    /// The frames that reached the interface and that it or the ring had no room for, so far.
    pub fn drops(&mut self) -> anyhow::Result<u64> {
        self.overflowed += self.socket.take_drops()?;
        Ok(self.overflowed + self.interface.counters()?.receive_overruns)
    }

    fn compare_clocks(&mut self) {
        let (before, wall) = (Instant::now(), SystemTime::now());
        // A longer gap means that the thread was interrupted between the two readings.
        if before.elapsed() < Duration::from_micros(5) {
            self.epoch = (before, wall);
        }
    }

    fn is_ready(&self) -> bool {
        self.status().load(Ordering::Acquire) & libc::TP_STATUS_USER != 0
    }

    fn block(&self) -> NonNull<u8> {
        // SAFETY: `next` is less than `BLOCKS`.
        unsafe { self.memory.add(self.next * BLOCK_BYTES) }
    }

    fn status(&self) -> &AtomicU32 {
        let offset = BLOCK_HEADER + offset_of!(tpacket_hdr_v1, block_status);
        // SAFETY: an aligned word inside the mapping, through which the kernel and we pass the block.
        unsafe { self.block().add(offset).cast().as_ref() }
    }
}

/// The time and the bytes of the frame whose header begins `bytes`, and the distance to the next header.
fn entry(bytes: &[u8]) -> Option<(SystemTime, &[u8], usize)> {
    let word = |offset| u32_at(bytes, offset);
    let seconds = word(offset_of!(tpacket3_hdr, tp_sec))?.into();
    let stamp = SystemTime::UNIX_EPOCH + Duration::new(seconds, word(offset_of!(tpacket3_hdr, tp_nsec))?);
    let start =
        usize::from(u16::from_ne_bytes(*bytes.get(offset_of!(tpacket3_hdr, tp_mac)..)?.first_chunk()?));
    let frame = bytes.get(start..)?.get(..word(offset_of!(tpacket3_hdr, tp_snaplen))? as usize)?;
    Some((stamp, frame, word(offset_of!(tpacket3_hdr, tp_next_offset))? as usize))
}

fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no borrow of it outlives `read`.
        let _ = unsafe { munmap(self.memory.as_ptr().cast(), BLOCKS * BLOCK_BYTES) };
    }
}
