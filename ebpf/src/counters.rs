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
    /// SIP that was dropped: an ordinary new request that was [shed](KernelCounters::shed), or a [`Loss`].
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

/// A frame that the program dropped though it was urgent, or might have been.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Loss {
    /// False if nothing showed it to be urgent, but it was not surely an ordinary new request.
    pub had_evidence: bool,
    /// Whether its sender had sent too many like it. Otherwise there was no room even for a light sender.
    pub was_past_share: bool,
}

/// The counters that follow the outcomes.
const MARKED: usize = Outcome::ALL.len();
const SHED: usize = MARKED + 1;
const OVERFLOWED: usize = SHED + 1;
const LOST: usize = OVERFLOWED + 1;
const COUNTERS: usize = LOST + 4;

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

    pub(crate) fn read_shed(map: &PerCpuArray<MapData, u64>) -> Result<u64, Error> {
        Ok(map.get(&(SHED as u32), 0).map_err(Error::map("counters"))?.iter().sum())
    }

    /// The frames that came in on `side` and had `outcome`.
    pub fn frames(&self, side: Side, outcome: Outcome) -> u64 {
        self.0[side_index(side)][outcome as usize]
    }

    /// The frames that came in on `side` and that the program marked.
    pub fn marked(&self, side: Side) -> u64 {
        self.0[side_index(side)][MARKED]
    }

    /// The ordinary new requests that were shed, under a limit. They count as [`Outcome::PolicedSip`] too.
    pub fn shed(&self) -> u64 {
        self.on_both_sides(SHED)
    }

    /// The ordinary new requests that found their half of the ordinary ring full, with no limit to shed them by.
    /// They count as [`Outcome::OrdinaryRing`] too.
    pub fn overflowed(&self) -> u64 {
        self.on_both_sides(OVERFLOWED)
    }

    /// The losses of one kind. They count as [`Outcome::PolicedSip`] or [`Outcome::PolicedLink`] too.
    pub fn lost(&self, loss: Loss) -> u64 {
        self.on_both_sides(LOST + usize::from(loss.was_past_share) + 2 * usize::from(!loss.had_evidence))
    }

    fn on_both_sides(&self, counter: usize) -> u64 {
        self.0.iter().map(|side| side[counter]).sum()
    }
}
