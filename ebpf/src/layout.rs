//! The definitions of `bpf/maps.h`. Mapping a map checks that its size agrees.

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use bluelight_classifier::Side;
use bluelight_classifier::admission::KnownSenders;

/// The most receive queues that a port may have.
pub const MAX_QUEUES: usize = 256;
pub(crate) const WATCH_BUCKETS: usize = 32_768;
pub(crate) const WATCH_WAYS: usize = 8;
pub(crate) const ANSWERED_BUCKETS: usize = 65_536;
pub(crate) const ANSWERED_WAYS: usize = 4;
pub(crate) const DIAL_STATES: usize = 32_768;
pub(crate) const TICK_SHIFT: u32 = 26;
pub(crate) const NO_DSCP: u8 = 0xff;

/// The rings of each queue, in the order in which a worker should read them.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Ring {
    /// What is urgent, or has evidence of it, from a sender who sends little.
    First,
    /// The same from a sender who sends more, and promoted TCP.
    Second,
    /// All other SIP. New requests may take only half of it.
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
    unused: AtomicU8,
    pub media_dscp: AtomicU8,
    pub sip_ports: [AtomicU64; 1024],
    pub link_busy: [Backlog; 2],
    pub sip_busy: Backlog,
    pub queues: [[Queue; MAX_QUEUES]; 2],
}

#[repr(C)]
pub(crate) struct Queue {
    pub alive_until: AtomicU64,
    pub rings: [Room; Ring::ALL.len()],
    pad: [AtomicU64; 4],
}

#[repr(C)]
pub(crate) struct Room {
    pub size: AtomicU32,
    pub full_at: AtomicU32,
}

#[repr(C)]
pub(crate) struct Shedding {
    pub budget_interval: AtomicU64,
    pub dial_start: AtomicU32,
    pub has_trusted: AtomicU32,
    pub callbacks_until: AtomicU32,
    pub is_strict: AtomicU32,
    pad: [AtomicU64; 5],
    budget: [Backlog; 2],
    doubtful: Backlog,
    pub put: [[Put; MAX_QUEUES]; 2],
}

#[repr(C)]
pub(crate) struct Put {
    pub frames: [AtomicU32; Ring::ALL.len()],
    pad: [AtomicU32; 13],
}

pub(crate) type Dialling = [[AtomicU16; 128]; DIAL_STATES];
pub(crate) type Known = [AtomicU32; KnownSenders::WORDS];
pub(crate) type Answered = [[AtomicU32; ANSWERED_WAYS]; ANSWERED_BUCKETS];

#[repr(C)]
pub(crate) struct Backlog {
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

#[allow(unsafe_code)]
// SAFETY: as above.
unsafe impl AllAtomic for Shedding {}

#[allow(unsafe_code)]
// SAFETY: as above.
unsafe impl AllAtomic for Dialling {}

#[allow(unsafe_code)]
// SAFETY: as above.
unsafe impl AllAtomic for Answered {}

#[allow(unsafe_code)]
// SAFETY: as above.
unsafe impl AllAtomic for Known {}
