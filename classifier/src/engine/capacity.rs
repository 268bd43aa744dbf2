//! The sizes of the tables.

use std::time::Duration;

/// The sizes of the tables. All their memory is reserved at the start, and touched as it is needed.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// Ordinary calls that the servers have answered.
    pub ordinary_calls: usize,
    /// Calls of any other class; also call-back windows.
    pub urgent_calls: usize,
    /// Datagrams that lack fragments.
    pub datagrams: usize,
    /// The frames of all those datagrams.
    pub fragments: usize,
    /// How long a datagram waits for its fragments.
    pub fragment_patience: Duration,
    /// TCP connections.
    pub connections: usize,
    /// Directions of TCP connections that are in the middle of a message.
    pub partial_streams: usize,
}

impl Capacity {
    /// For a wire. Fragments that wait hold up a call, so they don't wait long.
    pub const LIVE: Self = Self {
        ordinary_calls: 1 << 20,
        urgent_calls: 1 << 16,
        datagrams: 1024,
        fragments: 4096,
        fragment_patience: Duration::from_millis(500),
        connections: 1 << 16,
        partial_streams: 1024,
    };

    /// For a capture, where the rank of an ordinary message doesn't matter.
    pub const CAPTURE: Self =
        Self { ordinary_calls: 1 << 13, fragment_patience: Duration::from_secs(30), ..Self::LIVE };

    /// For a text file of messages, and for tests.
    pub const SMALL: Self =
        Self { urgent_calls: 4096, datagrams: 16, connections: 64, partial_streams: 8, ..Self::CAPTURE };
}
