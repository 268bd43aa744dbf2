//! Captures, made ready to send. All the work is done once, in memory, so that a lap costs only a copy.

mod classes;
mod fit;
mod identifiers;
mod lap;
mod layers;
mod rewrite;

use std::collections::BTreeSet;
use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::ensure;
use bluelight_capture::{Reader, Warning};
use bluelight_classifier::Rules;
use lap::Changes;
pub use lap::Variation;
pub(crate) use lap::lap_stamp;
use rewrite::Rewriter;
pub use rewrite::{AddressMap, Rewrite};

use super::{Category, Frame, Framing, Generator, Role, Scenario, Source};
use crate::hosts as lab;

const MOST_BYTES: usize = 4 << 30;
/// What a frame costs beyond its bytes.
const OVERHEAD: usize = 192;
/// The pause between files, and between messages that have no time.
const PAUSE: Duration = Duration::from_millis(1);
/// A longer jump in a capture's clock is cut to this, so that no sum of jumps overflows.
const LONGEST_JUMP: Duration = Duration::from_secs(365 * 86_400);

/// Gathers files into a [`Recording`], one after the other.
#[derive(Debug)]
pub struct Recorder {
    framing: Framing,
    rewriter: Rewriter,
    frames: Vec<Frame>,
    roles: Vec<Role>,
    bytes: usize,
}

impl Recorder {
    /// `framing` gives the MTU, and the Ethernet header of whatever has none.
    pub fn new(framing: Framing, rewrite: Rewrite) -> Self {
        let rewriter = Rewriter { rewrite, in_lab: Default::default() };
        Self { framing, rewriter, frames: Vec::new(), roles: Vec::new(), bytes: 0 }
    }

    /// Adds a capture or a text file of SIP messages, and says what the file lacked.
    pub fn add(&mut self, file: impl Read) -> anyhow::Result<Vec<Warning>> {
        let mut reader = Reader::new(file)?;
        let mut at = self.frames.last().map_or(Duration::ZERO, |last| last.at + PAUSE);
        let (mut clock, mut left_out) = (None, 0);
        while let Some(record) = reader.next_record() {
            // Time never runs backwards here, whatever the capture says.
            let gap = clock.replace(record.time).map(|before| record.time.saturating_sub(before));
            at +=
                gap.map_or(
                    Duration::ZERO,
                    |gap| if record.link.is_some() { gap.min(LONGEST_JUMP) } else { PAUSE },
                );
            let mut frames = Vec::new();
            if let Some(link) = record.link {
                frames.extend(fit::to_ethernet(link, record.bytes, self.framing));
            } else {
                let [caller, server] =
                    [lab::CALLER, lab::SERVER].map(|host| SocketAddr::from((host.v4, 5060)));
                let id = self.frames.len() as u32;
                self.framing.frames((caller, server), id, record.bytes, |frame| frames.push(frame.to_vec()));
            }
            left_out += u64::from(frames.is_empty());
            frames.into_iter().for_each(|frame| self.push(at, frame));
            ensure!(
                self.bytes <= MOST_BYTES,
                "the captures take more than {} GiB of memory: replay a part, such as `editcap -c` makes",
                MOST_BYTES >> 30
            );
        }
        if left_out > 0 {
            tracing::warn!("left out {left_out} records, too short for a frame or too long for a datagram");
        }
        Ok(reader.finish()?)
    }

    fn push(&mut self, at: Duration, mut bytes: Vec<u8>) {
        self.rewriter.apply(&mut bytes);
        let frame = |bytes| Frame { at, category: Category::Other, bytes };
        self.bytes += bytes.len() + OVERHEAD;
        match fit::split(&mut bytes, self.framing.mtu, self.frames.len() as u32) {
            Some(pieces) => self.frames.extend(pieces.into_iter().map(frame)),
            None => self.frames.push(frame(bytes)),
        }
    }

    /// Each recorded address, and the one that it has in the lab.
    pub fn lab_addresses(&self) -> impl Iterator<Item = (IpAddr, IpAddr)> + '_ {
        self.rewriter.in_lab.iter().map(|(&old, &new)| (old, new))
    }

    /// Gives each frame the class that `classify` would, and says which ports its SIP is on.
    pub fn classify(&mut self, rules: Rules) -> BTreeSet<u16> {
        self.roles = classes::roles(&self.frames, rules.clone());
        classes::assign(&mut self.frames, rules)
    }

    /// Works out how laps differ.
    pub fn finish(self, variation: Variation) -> anyhow::Result<Recording> {
        ensure!(!self.frames.is_empty(), "there is no frame to send");
        Ok(Recording { roles: self.roles, ..Recording::new(self.frames, variation) })
    }
}

/// Frames in memory.
#[derive(Debug)]
pub struct Recording {
    frames: Vec<Frame>,
    /// One for each frame, or none if all laps are alike.
    changes: Vec<Changes>,
    /// One for each frame, or none if they were not classified.
    roles: Vec<Role>,
    next: usize,
    /// The laps begun.
    laps: u64,
}

impl Recording {
    /// A recording of frames that are in order of time.
    pub fn new(frames: Vec<Frame>, variation: Variation) -> Self {
        let patches = match variation {
            Variation::None => Vec::new(),
            Variation::Stamped => vec![Vec::new(); frames.len()],
            Variation::NewCalls => identifiers::find(&frames),
        };
        let changes =
            frames.iter().zip(patches).map(|(frame, its)| Changes::new(&frame.bytes, variation, its));
        Self { changes: changes.collect(), roles: Vec::new(), next: frames.len(), frames, laps: 0 }
    }

    /// One lap of a scenario, which later laps repeat with new calls. It plays faster than it is generated.
    pub fn of(scenario: Scenario, framing: Framing) -> Self {
        Self::new(Generator::new(scenario, framing).lap(), Variation::NewCalls)
    }

    /// Makes `lap`, counted from 0, the next to start.
    pub fn seek(&mut self, lap: u64) {
        self.laps = lap;
    }

    /// The frames of the first lap.
    pub fn frames(&self) -> &[Frame] {
        &self.frames
    }
}

impl Source for Recording {
    fn start_lap(&mut self) {
        (self.next, self.laps) = (0, self.laps + 1);
    }

    fn next(&mut self, frame: &mut Frame) -> bool {
        let Some(recorded) = self.frames.get(self.next) else { return false };
        (frame.at, frame.category) = (recorded.at, recorded.category);
        frame.bytes.clone_from(&recorded.bytes);
        if let Some(changes) = self.changes.get(self.next).filter(|_| self.laps > 1) {
            changes.apply(&mut frame.bytes, self.laps - 1);
        }
        self.next += 1;
        true
    }

    fn role(&self) -> Role {
        let Some(role) = self.roles.get(self.next.wrapping_sub(1)) else { return Role::default() };
        let in_this_lap = |call| self.laps.wrapping_mul(self.frames.len() as u64).wrapping_add(call);
        Role { opens: role.opens.map(in_this_lap), follows: role.follows.map(in_this_lap) }
    }

    fn is_prepared(&self) -> bool {
        true
    }

    /// The next lap follows after the average gap between frames.
    fn period(&self) -> Duration {
        match self.frames.last().map(|last| last.at).filter(|length| !length.is_zero()) {
            Some(length) => length + length.div_f64((self.frames.len() - 1).max(1) as f64),
            None => PAUSE,
        }
    }
}

#[cfg(test)]
mod tests;
