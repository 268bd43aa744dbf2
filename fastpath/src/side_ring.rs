//! A further receive ring on a queue that already has a socket.
//!
//! The kernel wants such a socket bound to the queue's first socket. libxdp, and so xsk-rs, always binds to
//! the UMEM's first socket, which fails on every queue but that one. So we make these by hand.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use rustix::net::sockopt::{set_xdp_rx_ring_size, xdp_mmap_offsets, xdp_statistics};
use rustix::net::xdp::{
    SocketAddrXdp, SocketAddrXdpFlags, SocketAddrXdpWithSharedUmem, XDP_PGOFF_RX_RING, XdpDesc,
};
use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with};

pub(crate) struct SideRing {
    socket: OwnedFd,
    mapping: *mut u8,
    length: usize,
    /// Positions in the mapping.
    producer: usize,
    consumer: usize,
    descriptors: usize,
    entries: u32,
}

// SAFETY: the mapping belongs to this value alone, and to no thread.
unsafe impl Send for SideRing {}

impl SideRing {
    /// `entries` is a power of two, and `first` is the socket that has the queue's fill ring.
    pub fn bind(first: BorrowedFd, port: u32, queue: u32, entries: u32) -> io::Result<Self> {
        let socket = socket_with(AddressFamily::XDP, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        set_xdp_rx_ring_size(&socket, entries)?;
        let offsets = xdp_mmap_offsets(&socket)?.rx;
        let [producer, consumer, descriptors] =
            [offsets.producer, offsets.consumer, offsets.desc].map(|offset| offset as usize);
        let length = descriptors + entries as usize * size_of::<XdpDesc>();
        let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::SHARED | MapFlags::POPULATE);
        // SAFETY: a new mapping, at an address of the kernel's choice, overlaps nothing.
        let mapping =
            unsafe { mmap(ptr::null_mut(), length, access, flags, &socket, XDP_PGOFF_RX_RING) }?.cast();
        let ring = Self { socket, mapping, length, producer, consumer, descriptors, entries };
        let addr = SocketAddrXdp::new(SocketAddrXdpFlags::XDP_SHARED_UMEM, port, queue);
        bind(&ring.socket, &SocketAddrXdpWithSharedUmem { addr, shared_umem_fd: first })?;
        Ok(ring)
    }

    pub fn socket(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    fn counter(&self, position: usize) -> &AtomicU32 {
        // SAFETY: the kernel says that an aligned 32-bit counter is here, and accesses it atomically too.
        unsafe { AtomicU32::from_ptr(self.mapping.add(position).cast()) }
    }

    /// The place in the UMEM and the length of the next frame.
    #[inline]
    pub fn pop(&mut self) -> Option<(usize, usize)> {
        let next = self.counter(self.consumer).load(Relaxed);
        if next == self.counter(self.producer).load(Acquire) {
            return None;
        }
        let index = (next & (self.entries - 1)) as usize;
        // SAFETY: the index is within the ring, and the kernel leaves this entry alone until we pass it.
        let descriptor = unsafe { self.mapping.add(self.descriptors).cast::<XdpDesc>().add(index).read() };
        self.counter(self.consumer).store(next.wrapping_add(1), Release);
        Some((descriptor.addr as usize, descriptor.len as usize))
    }

    /// The frames on it.
    #[inline]
    pub fn waiting(&self) -> u32 {
        self.counter(self.producer).load(Relaxed).wrapping_sub(self.counter(self.consumer).load(Relaxed))
    }

    /// The frames that were sent to this ring and didn't get there.
    pub fn lost(&self) -> u64 {
        xdp_statistics(&self.socket)
            .map_or(0, |statistics| statistics.rx_dropped + statistics.rx_ring_full.unwrap_or(0))
    }
}

impl Drop for SideRing {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `bind`, and no reference into it outlives `self`.
        let _ = unsafe { munmap(self.mapping.cast(), self.length) };
    }
}
