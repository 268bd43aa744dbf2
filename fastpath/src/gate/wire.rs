//! What the gate needs of the ports.

use std::time::Duration;

use bluelight_classifier::Side;

use crate::frames::{Buffers, Slot};
use crate::tally::End;

/// The ports, as the gate sees them.
pub(crate) trait Wire: Buffers {
    /// Sends a frame in hand out of the port that it didn't come in on, or frees it and says why not.
    fn forward(&mut self, slot: Slot, came_in: Side, urgent: bool, now: Duration) -> End;

    /// Frees a frame in hand.
    fn discard(&mut self, slot: Slot);

    /// Puts a new frame in hand.
    fn take_in(&mut self, frame: &[u8]) -> Option<Slot>;

    /// Sends a new frame out of the access port.
    fn send_to_caller(&mut self, frame: &[u8], urgent: bool, now: Duration) -> bool;

    /// The largest IP packet that `send_to_caller` takes.
    fn mtu(&self) -> usize;
}
