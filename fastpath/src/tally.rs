//! A worker's counters: plain numbers in the packet path, copied out a few times a second.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use bluelight_classifier::{Class, Counters};

/// What became of a frame that a worker received. Each has exactly one.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum End {
    Forwarded,
    /// The control process took it.
    Diverted,
    QueueFull,
    Stale,
    /// A retransmission of a message that still waits.
    Duplicate,
    /// The ACK for our own 503.
    Absorbed,
    LinkFull,
    TransmitFull,
}

impl End {
    pub const DROPS: [(Self, &str); 6] = [
        (Self::QueueFull, "queue_full"),
        (Self::Stale, "stale"),
        (Self::Duplicate, "duplicate"),
        (Self::Absorbed, "ack_for_503"),
        (Self::LinkFull, "link_full"),
        (Self::TransmitFull, "transmit_full"),
    ];
}

/// The upper bounds of the histogram of time spent in the queue.
pub(crate) const DELAY_BOUNDS: [Duration; 7] = [
    Duration::from_micros(100),
    Duration::from_millis(1),
    Duration::from_millis(10),
    Duration::from_millis(60),
    Duration::from_millis(200),
    Duration::from_millis(500),
    Duration::from_secs(2),
];

/// By class, of messages towards the servers.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ClassTally {
    pub forwarded: u64,
    pub diverted: u64,
    pub shed: u64,
    /// By the first of [`DELAY_BOUNDS`] that holds it; the last is for the rest.
    pub delays: [u64; DELAY_BOUNDS.len() + 1],
    pub total_delay: Duration,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub received: u64,
    /// By [`End`].
    pub ends: [u64; 8],
    pub classes: [ClassTally; Class::ALL.len()],
    /// Messages meant for the control process that went on to the servers.
    pub handoff_fallbacks: u64,
    /// The messages of doubtful emergency calls towards the servers, by [`Doubt`](bluelight_classifier::Doubt).
    pub doubtful: [u64; 2],

    // The rest is filled in when the tally is copied out.
    /// Frames of our own making: 503s, and what the control process sends.
    pub generated: u64,
    pub rejections: u64,
    pub engine: Counters,
    /// By ring: frames that found it full.
    pub lost: [u64; 3],
    pub refused_by_driver: u64,
    pub misplaced: u64,
    pub held: u64,
    pub control_is_up: bool,
    pub is_shedding: bool,
}

impl Tally {
    #[inline]
    pub fn end(&mut self, end: End) {
        self.ends[end as usize] += 1;
    }
}

impl ClassTally {
    #[inline]
    pub fn forward(&mut self, messages: u32, waited: Duration) {
        self.forwarded += u64::from(messages);
        self.delays[DELAY_BOUNDS.iter().take_while(|&&bound| waited > bound).count()] += u64::from(messages);
        if !waited.is_zero() {
            self.total_delay += waited * messages;
        }
    }
}

/// What the main thread sees of a worker.
#[derive(Default)]
pub(crate) struct Window {
    pub stop: AtomicBool,
    pub tally: Mutex<Tally>,
}
