//! Keeps a call's later messages back until its first request has crossed the device, as a real peer's answer
//! would be. Other calls' frames go on meanwhile, so the rate doesn't suffer.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::net::SocketAddr;
use std::time::Duration;

use bluelight_classifier::wire::{Content, LinkType, Packet};
use crossbeam_channel as channel;
use foldhash::{HashMap, HashSet};

use crate::traffic::{Frame, Role};

/// A request that hasn't crossed by then is taken for lost.
const PATIENCE: Duration = Duration::from_millis(500);
/// Past this many held frames the oldest goes at once, so that a lossy device can't slow the tester down.
const MOST_HELD: usize = 1 << 16;

/// Frames that must stay in order among themselves.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
enum Sequence {
    Call(u64),
    Connection([SocketAddr; 2]),
}

pub struct Holding {
    /// The calls whose first request has arrived on the far side.
    crossed: channel::Receiver<u64>,
    crossing: HashSet<u64>,
    /// When each of those left.
    departures: VecDeque<(Duration, u64)>,
    held: VecDeque<(Frame, Role)>,
    /// How many held frames each sequence has.
    sequences: HashMap<Sequence, usize>,
}

impl Holding {
    pub fn new(crossed: channel::Receiver<u64>) -> Self {
        let (crossing, departures, held, sequences) = Default::default();
        Self { crossed, crossing, departures, held, sequences }
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    /// Notes that a frame is leaving.
    pub fn depart(&mut self, role: Role, now: Duration) {
        if let Some(call) = role.opens {
            self.crossing.insert(call);
            self.departures.push_back((now, call));
        }
    }

    /// Keeps a copy of a frame that may not leave yet, and says whether it did.
    pub fn holds(&mut self, frame: &Frame, role: Role) -> bool {
        let must_wait = self.is_early(role)
            || (!self.is_empty() && sequences(frame, role).any(|it| self.sequences.contains_key(&it)));
        if must_wait {
            sequences(frame, role).for_each(|it| *self.sequences.entry(it).or_default() += 1);
            self.held.push_back((frame.clone(), role));
        }
        must_wait
    }

    /// The oldest held frame, if it may leave now.
    pub fn release(&mut self, now: Duration) -> Option<(Frame, Role)> {
        for call in self.crossed.try_iter() {
            self.crossing.remove(&call);
        }
        while let Some((_, call)) = self.departures.pop_front_if(|(left, _)| *left + PATIENCE < now) {
            self.crossing.remove(&call);
        }
        if self.is_early(self.held.front()?.1) && self.held.len() < MOST_HELD {
            return None;
        }
        let (frame, role) = self.held.pop_front()?;
        for sequence in sequences(&frame, role) {
            match self.sequences.entry(sequence) {
                Entry::Occupied(mut entry) if *entry.get() > 1 => *entry.get_mut() -= 1,
                Entry::Occupied(entry) => _ = entry.remove(),
                Entry::Vacant(_) => {}
            }
        }
        Some((frame, role))
    }

    fn is_early(&self, role: Role) -> bool {
        role.follows.is_some_and(|call| self.crossing.contains(&call))
    }
}

fn sequences(frame: &Frame, role: Role) -> impl Iterator<Item = Sequence> {
    let connection = Packet::parse(LinkType::Ethernet, &frame.bytes).and_then(|packet| {
        let Content::Tcp(segment) = packet.content else { return None };
        let mut ends = [(packet.source, segment.ports().0), (packet.destination, segment.ports().1)]
            .map(SocketAddr::from);
        ends.sort_unstable();
        Some(Sequence::Connection(ends))
    });
    role.opens.into_iter().chain(role.follows).map(Sequence::Call).chain(connection)
}

#[cfg(test)]
mod tests {
    use bluelight_testkit::wire::Ip;

    use super::*;

    fn segment(from: u16, to: u16) -> Frame {
        let host = |port| SocketAddr::from(([192, 0, 2, 1], port));
        Frame { bytes: Ip::tcp(host(from), host(to), (0, 0), 0, "x").frame(), ..Frame::default() }
    }

    #[test]
    fn an_answer_and_all_behind_it_on_its_connection_wait_until_the_request_crosses_or_is_lost() {
        let (request, answer) =
            (Role { opens: Some(7), follows: None }, Role { opens: None, follows: Some(7) });
        for crosses in [true, false] {
            let (arrive, crossed) = channel::unbounded();
            let mut holding = Holding::new(crossed);
            holding.depart(request, Duration::ZERO);
            assert!(holding.holds(&segment(1, 2), answer) && holding.holds(&segment(2, 1), Role::default()));
            assert!(!holding.holds(&segment(3, 2), Role::default()) && holding.release(PATIENCE).is_none());

            let now = if crosses { arrive.send(7).map(|()| Duration::ZERO).unwrap() } else { 2 * PATIENCE };
            let released: Vec<_> =
                std::iter::from_fn(|| holding.release(now)).map(|(frame, _)| frame).collect();
            assert_eq!(released, [segment(1, 2), segment(2, 1)]);
            assert!(!holding.holds(&segment(1, 2), answer));
        }
    }
}
