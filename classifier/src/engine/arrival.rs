//! Where and when a packet or a message came, as the engine's parts tell each other.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use super::{FrameId, Side};
use crate::Flow;
use crate::sip::Message;

/// The frames of one packet.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub frames: &'a [FrameId],
    /// What the packet was read from.
    pub bytes: &'a [u8],
    pub side: Side,
    pub link_header: Option<&'a [u8]>,
    /// Of the ESP that it came in.
    pub spi: Option<NonZeroU32>,
    /// Whether it came in TZSP.
    pub is_copy: bool,
    pub now: Duration,
}

impl Arrival<'_> {
    #[inline]
    pub fn is_read_on_any_port(&self) -> bool {
        self.side == Side::Unknown || self.spi.is_some()
    }

    /// The first and the last frame.
    #[inline]
    pub fn span(&self) -> [FrameId; 2] {
        [self.frames.iter().min(), self.frames.last()].map(|id| id.copied().unwrap_or(0))
    }
}

/// A message in its surroundings.
#[derive(Clone, Copy)]
pub(super) struct Sighting<'a> {
    pub message: &'a Message<'a>,
    pub flow: &'a Flow,
    pub payer: IpAddr,
    pub side: Side,
    pub now: Duration,
}

impl Sighting<'_> {
    #[inline]
    pub fn second(&self) -> u32 {
        self.now.as_secs() as u32
    }
}
