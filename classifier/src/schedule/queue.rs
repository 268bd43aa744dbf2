//! The datagrams that wait in one lane. Senders take turns, and so do the callers of each sender.

use std::collections::HashMap;
use std::time::Duration;

use crate::fair::list::{Links, List, Slab};
use crate::fair::{FairQueue, Handle};
use crate::hash::HashKey;
use crate::{Class, FrameId, Sender, Standing};

/// A datagram or a TCP segment.
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub class: Class,
    pub cost: u32,
    /// The part of the cost that is still to pay.
    pub owed: u32,
    pub since: Duration,
    /// When its sender last sent it.
    pub repeated: Duration,
    /// A hash of its TCP stream or SPI, or of its sender and caller. What is in one line stays in order.
    pub line: u64,
    pub content: Option<u64>,
    pub dials: bool,
    /// Whether it is an ordinary datagram in ESP, which what follows it can do without.
    pub is_expendable: bool,
}

pub(super) struct Queue {
    /// Only the first of each line has a place in its sender's turn. The others are held back.
    datagrams: FairQueue<(Waiting, List)>,
    lines: HashMap<u64, List, HashKey>,
    in_line: Links,
    by_content: HashMap<u64, Handle, HashKey>,
    frames: Slab<FrameId>,
    in_datagram: Links,
}

impl Queue {
    pub fn new(frames: usize) -> Self {
        Self {
            datagrams: FairQueue::new(frames),
            lines: HashMap::with_capacity_and_hasher(2 * frames + 2, HashKey::random()),
            in_line: Links::new(frames),
            by_content: HashMap::with_capacity_and_hasher(2 * frames + 2, HashKey::random()),
            frames: Slab::new(frames),
            in_datagram: Links::new(frames),
        }
    }

    /// The frames that wait.
    pub fn depth(&self) -> usize {
        self.datagrams.load()
    }

    pub fn is_empty(&self) -> bool {
        self.depth() == 0
    }

    /// How many more frames fit.
    pub fn room(&self) -> usize {
        self.frames.room()
    }

    /// False if there is no room for the frames.
    pub fn push(&mut self, sender: Sender, standing: Standing, item: Waiting, frames: &[FrameId]) -> bool {
        if frames.is_empty() || frames.len() > self.room() {
            return false;
        }
        let Ok(handle) = self.datagrams.push(sender, (item, List::EMPTY)) else { return false };
        if let Some((_, list)) = self.datagrams.get_mut(handle) {
            frames.iter().for_each(|&frame| self.in_datagram.append(list, self.frames.insert(frame)));
        }
        if frames.len() > 1 {
            self.datagrams.grow(handle, frames.len() as u32 - 1);
        }
        let line = self.lines.entry(item.line).or_insert(List::EMPTY);
        if line.first().is_some() {
            self.datagrams.hold_back(handle);
        }
        self.in_line.append(line, handle.0);
        self.by_content.extend(item.content.map(|content| (content, handle)));
        self.datagrams.set_standing(handle, standing);
        true
    }

    /// Takes out a datagram, and gives its frames to `leave`, in order.
    pub fn remove(&mut self, handle: Handle, mut leave: impl FnMut(&Waiting, FrameId)) -> Option<Waiting> {
        let &(item, frames) = self.datagrams.get(handle)?;
        let line = self.lines.get_mut(&item.line)?;
        self.in_line.unlink(line, handle.0);
        match line.first() {
            Some(next) => self.datagrams.bring_forward(Handle(next)),
            None => self.lines.remove(&item.line).map(drop),
        };
        self.datagrams.remove(handle);
        item.content.and_then(|content| self.by_content.remove(&content));
        for index in std::iter::successors(frames.first(), |&index| self.in_datagram.next(index)) {
            leave(&item, self.frames.remove(index)?);
        }
        Some(item)
    }

    /// If a datagram with this content waits, it keeps its place and may wait afresh.
    pub fn merge(&mut self, content: u64, now: Duration) -> bool {
        let Some(&handle) = self.by_content.get(&content) else { return false };
        self.datagrams.renew(handle);
        self.get_mut(handle).map(|item| item.repeated = now).is_some()
    }

    pub fn first_in_line(&self, line: u64) -> Option<Handle> {
        self.lines.get(&line)?.first().map(Handle)
    }

    pub fn get(&self, handle: Handle) -> Option<&Waiting> {
        self.datagrams.get(handle).map(|(item, _)| item)
    }

    pub fn get_mut(&mut self, handle: Handle) -> Option<&mut Waiting> {
        self.datagrams.get_mut(handle).map(|(item, _)| item)
    }

    /// A datagram that was last sent before `time`.
    pub fn older_than(&self, time: Duration) -> Option<Handle> {
        self.datagrams
            .oldest()
            .filter(|&oldest| self.datagrams.get(oldest).is_some_and(|(it, _)| it.repeated < time))
    }

    /// The datagram to give up for room: one of the sender who holds the most, and of a caller who holds several.
    pub fn victim(&mut self) -> Option<Handle> {
        self.datagrams.victim()
    }

    /// The datagram whose turn it is. At most `instalment` of its cost is taken from its sender's turn.
    pub fn serve(&mut self, instalment: u32) -> Option<Handle> {
        self.datagrams.serve(|(item, _)| item.owed.min(instalment))
    }
}
