//! What the program did with each frame.

use aya::maps::{MapData, PerCpuArray};
use bluelight_classifier::Side;

use crate::Error;
use crate::layout::side_index;

/// `enum counter` in `bpf/maps.h`. Every frame has exactly one.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Outcome {
    /// Forwarded in the kernel.
    NotSip,
    /// Forwarded in the kernel, as the media of an emergency call.
    Media,
    /// SIP, forwarded in the kernel because its queue's worker is not alive.
    FailedOpen,
    /// SIP, forwarded in the kernel because it is larger than a worker's frames.
    Oversized,
    /// Dropped to keep the link from filling.
    PolicedLink,
    /// A promoted connection's segment, past its sender's share while the worker or the link is full. With one
    /// port: a new request, dropped to keep to the limit.
    PolicedSip,
    /// With one port: SIP passed to the host.
    ToHost,
    /// Sent to [`Ring::First`](crate::Ring::First).
    FirstRing,
    /// Sent to [`Ring::Second`](crate::Ring::Second).
    SecondRing,
    /// Sent to [`Ring::Ordinary`](crate::Ring::Ordinary).
    OrdinaryRing,
}

impl Outcome {
    /// Every outcome.
    pub const ALL: [Self; 10] = [
        Self::NotSip,
        Self::Media,
        Self::FailedOpen,
        Self::Oversized,
        Self::PolicedLink,
        Self::PolicedSip,
        Self::ToHost,
        Self::FirstRing,
        Self::SecondRing,
        Self::OrdinaryRing,
    ];

    /// The name used in metrics.
    pub const fn name(self) -> &'static str {
        match self {
            Self::NotSip => "not_sip",
            Self::Media => "media",
            Self::FailedOpen => "failed_open",
            Self::Oversized => "oversized",
            Self::PolicedLink => "policed_link",
            Self::PolicedSip => "policed_sip",
            Self::ToHost => "to_host",
            Self::FirstRing => "first_ring",
            Self::SecondRing => "second_ring",
            Self::OrdinaryRing => "ordinary_ring",
        }
    }
}

/// The outcomes, then the frames marked.
const COUNTERS: usize = Outcome::ALL.len() + 1;

/// Frames since the program was loaded, over all processors.
#[derive(Clone, Copy, Debug, Default)]
pub struct KernelCounters([[u64; COUNTERS]; 2]);

impl KernelCounters {
    pub(crate) fn read(map: &PerCpuArray<MapData, u64>) -> Result<Self, Error> {
        let mut counters = Self::default();
        for (total, values) in counters.0.as_flattened_mut().iter_mut().zip(map.iter()) {
            *total = values.map_err(Error::map("counters"))?.iter().sum();
        }
        Ok(counters)
    }

    /// The frames that came in on `side` and had `outcome`.
    pub fn frames(&self, side: Side, outcome: Outcome) -> u64 {
        self.0[side_index(side)][outcome as usize]
    }

    /// The frames that came in on `side` and that the program marked.
    pub fn marked(&self, side: Side) -> u64 {
        self.0[side_index(side)][COUNTERS - 1]
    }
}
