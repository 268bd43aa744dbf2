//! The definitions of `bpf/maps.h`. Mapping a map checks that its size agrees.

use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use bluelight_classifier::Side;

/// The most receive queues that a port may have.
pub const MAX_QUEUES: usize = 256;
pub(crate) const WATCH_BUCKETS: usize = 32_768;
pub(crate) const WATCH_WAYS: usize = 8;
pub(crate) const TICK_SHIFT: u32 = 26;
pub(crate) const NO_DSCP: u8 = 0xff;

/// The rings of each queue, in the order in which a worker should read them.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Ring {
    /// Known emergencies of a sender who sends few.
    First,
    /// Those of a sender who sends more, and promoted TCP.
    Second,
    /// All other SIP.
    Ordinary,
}

impl Ring {
    /// Every ring, in order.
    pub const ALL: [Self; 3] = [Self::First, Self::Second, Self::Ordinary];
}

/// The index of the side on which a frame came in.
pub(crate) fn side_index(side: Side) -> usize {
    usize::from(side == Side::Core)
}

/// Made of atomics alone, and so valid whatever its bytes and whoever else writes them.
///
/// # Safety
/// That must be true of the type.
#[allow(unsafe_code)]
pub(crate) unsafe trait AllAtomic: Sync {}

#[repr(C)]
pub(crate) struct Settings {
    pub hash_key: AtomicU64,
    pub link_cost: AtomicU64,
    pub sip_interval: AtomicU64,
    pub ifindex: [AtomicU32; 2],
    pub max_frame: AtomicU32,
    pub watch_until: AtomicU32,
    pub media_idle: AtomicU32,
    pub has_peers: AtomicU32,
    pub ipv6_prefix: AtomicU32,
    pub restore_flags: AtomicU32,
    pub dscp: [AtomicU8; 6],
    pub longest_number: AtomicU8,
    pub media_dscp: AtomicU8,
    pub sip_ports: [AtomicU64; 1024],
    pub link_busy: [Deadline; 2],
    pub sip_busy: Deadline,
    pub queues: [[Queue; MAX_QUEUES]; 2],
}

#[repr(C)]
pub(crate) struct Queue {
    pub alive_until: AtomicU64,
    pub spare: AtomicU64,
    pad: [AtomicU64; 6],
}

#[repr(C)]
pub(crate) struct Deadline {
    pub until: AtomicU64,
    pad: [AtomicU64; 7],
}

#[repr(C)]
pub(crate) struct WatchBucket {
    pub tag: [AtomicU32; WATCH_WAYS],
    pub until: [AtomicU32; WATCH_WAYS],
}

#[repr(C)]
pub(crate) struct Watches(pub [WatchBucket; WATCH_BUCKETS]);

#[allow(unsafe_code)]
// SAFETY: every field is an atomic integer, or an array or struct of them.
unsafe impl AllAtomic for Settings {}

#[allow(unsafe_code)]
// SAFETY: as above.
unsafe impl AllAtomic for Watches {}
