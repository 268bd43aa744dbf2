//! Items in one first-in-first-out queue for each sender.

use std::collections::HashMap;

use super::Sender;
use super::list::{Links, List, Slab};
use crate::hash::HashKey;

/// How a sender takes its turns among the others.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Standing {
    /// With the newcomers, until it has a backlog.
    #[default]
    Usual,
    /// Behind them, because it has called before.
    Repeating,
    /// Always with them, because it is a trunk whose callers are judged one by one.
    Trunk,
}

/// Names an item until it is removed. Handles are below the queue's capacity, and are reused.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct Handle(pub u32);

struct Node<T> {
    item: T,
    share: u32,
    size: u32,
    is_held_back: bool,
}

/// What one sender holds.
struct Share {
    sender: Sender,
    items: List,
    /// Its items that may not be served yet. It has some others.
    held_back: List,
    load: u32,
    /// The load for the sender's weight.
    level: u32,
    /// What it may still send in its turn.
    credit: i64,
    round: Round,
    /// The round that it goes to when its turn is over.
    later_round: Round,
}

impl Share {
    fn list(&mut self, is_held_back: bool) -> &mut List {
        if is_held_back { &mut self.held_back } else { &mut self.items }
    }
}

/// Senders take turns in two rounds, and the rounds alternate. A caller who sends one message is served
/// at once however many senders have a backlog, and any number of such callers can't starve a backlog.
#[derive(Clone, Copy)]
enum Round {
    Newcomers,
    Backlogged,
}

pub(crate) struct FairQueue<T> {
    nodes: Slab<Node<T>>,
    in_share: Links,
    in_age: Links,
    by_age: List,

    shares: Slab<Share>,
    by_sender: HashMap<u128, u32, HashKey>,
    in_level: Links,
    by_level: Vec<List>,
    /// No share has a higher level.
    top: usize,
    in_round: Links,
    rounds: [List; 2],
    serving: Round,
    load: usize,
}

impl<T> FairQueue<T> {
    pub fn new(capacity: usize) -> Self {
        Self {
            nodes: Slab::new(capacity),
            in_share: Links::new(capacity),
            in_age: Links::new(capacity),
            by_age: List::EMPTY,
            shares: Slab::new(capacity),
            // At half its capacity or less, the map makes room by rehashing in place and never allocates.
            by_sender: HashMap::with_capacity_and_hasher(2 * capacity + 2, HashKey::random()),
            in_level: Links::new(capacity),
            by_level: vec![List::EMPTY; capacity + 1],
            top: 0,
            in_round: Links::new(capacity),
            rounds: [List::EMPTY; 2],
            serving: Round::Newcomers,
            load: 0,
        }
    }

    /// How many more items fit.
    pub fn room(&self) -> usize {
        self.nodes.room()
    }

    /// The sum of the items' sizes, each of which is 1 until it [`grow`](Self::grow)s.
    pub fn load(&self) -> usize {
        self.load
    }

    /// Appends to the sender's queue, or gives the item back if there is no room.
    pub fn push(&mut self, sender: Sender, item: T) -> Result<Handle, T> {
        if self.room() == 0 {
            return Err(item);
        }
        let share = *self.by_sender.entry(sender.id).or_insert_with(|| {
            let credit = sender.weight.get().into();
            let share = Share {
                sender,
                items: List::EMPTY,
                held_back: List::EMPTY,
                load: 0,
                level: 0,
                credit,
                round: Round::Newcomers,
                later_round: Round::Backlogged,
            };
            let share = self.shares.insert(share);
            self.in_level.append(&mut self.by_level[0], share);
            self.in_round.append(&mut self.rounds[Round::Newcomers as usize], share);
            share
        });
        let index = self.nodes.insert(Node { item, share, size: 1, is_held_back: false });
        self.link(index);
        self.charge(share, 1);
        Ok(Handle(index))
    }

    pub fn remove(&mut self, Handle(index): Handle) -> Option<T> {
        self.unlink(index)?;
        let node = self.nodes.remove(index)?;
        self.charge(node.share, -(node.size as i32));
        Some(node.item)
    }

    /// Makes an item count for `more` than it did.
    pub fn grow(&mut self, Handle(index): Handle, more: u32) -> Option<()> {
        let node = self.nodes.get_mut(index)?;
        node.size += more;
        let share = node.share;
        self.charge(share, more as i32)
    }

    /// Makes an item the newest.
    pub fn touch(&mut self, Handle(index): Handle) -> Option<()> {
        self.unlink(index)?;
        self.link(index)
    }

    /// Makes an item the newest of all, and leaves it where it is among its sender's.
    pub fn renew(&mut self, Handle(index): Handle) {
        self.in_age.unlink(&mut self.by_age, index);
        self.in_age.append(&mut self.by_age, index);
    }

    /// Keeps an item from being served, and makes it the first to go for room. Its sender must have another
    /// item that is not held back, for as long as this one is.
    pub fn hold_back(&mut self, handle: Handle) -> Option<()> {
        self.set_held_back(handle, true)
    }

    /// Puts an item that was held back behind those of its sender that are not.
    pub fn bring_forward(&mut self, handle: Handle) -> Option<()> {
        self.set_held_back(handle, false)
    }

    fn set_held_back(&mut self, Handle(index): Handle, is_held_back: bool) -> Option<()> {
        let node = self.nodes.get_mut(index).filter(|node| node.is_held_back != is_held_back)?;
        let share = self.shares.get_mut(node.share)?;
        self.in_share.unlink(share.list(node.is_held_back), index);
        node.is_held_back = is_held_back;
        self.in_share.append(share.list(is_held_back), index);
        Some(())
    }

    /// Says in which round an item's sender takes its turns.
    pub fn set_standing(&mut self, Handle(index): Handle, standing: Standing) -> Option<()> {
        let index = self.nodes.get(index)?.share;
        let share = self.shares.get_mut(index)?;
        match (standing, share.round) {
            (Standing::Trunk, _) => share.later_round = Round::Newcomers,
            (Standing::Repeating, Round::Newcomers) => {
                self.in_round.unlink(&mut self.rounds[Round::Newcomers as usize], index);
                share.round = Round::Backlogged;
                self.in_round.append(&mut self.rounds[Round::Backlogged as usize], index);
            }
            _ => {}
        }
        Some(())
    }

    pub fn get(&self, Handle(index): Handle) -> Option<&T> {
        self.nodes.get(index).map(|node| &node.item)
    }

    pub fn get_mut(&mut self, Handle(index): Handle) -> Option<&mut T> {
        self.nodes.get_mut(index).map(|node| &mut node.item)
    }

    /// The oldest item of all.
    pub fn oldest(&self) -> Option<Handle> {
        self.by_age.first().map(Handle)
    }

    /// The item to give up for room: the oldest of the sender who holds the most.
    pub fn victim(&mut self) -> Option<Handle> {
        while self.top > 0 && self.by_level[self.top].first().is_none() {
            self.top -= 1;
        }
        let share = self.shares.get(self.by_level[self.top].first()?)?;
        share.held_back.first().or(share.items.first()).map(Handle)
    }

    /// The item to serve next, by deficit round robin. `cost` is taken from its sender's turn.
    pub fn serve(&mut self, cost: impl Fn(&T) -> u32) -> Option<Handle> {
        loop {
            let other = match self.serving {
                Round::Newcomers => Round::Backlogged,
                Round::Backlogged => Round::Newcomers,
            };
            let Some(index) = self.rounds[self.serving as usize].first() else {
                self.serving = other;
                self.rounds[other as usize].first()?;
                continue;
            };
            let share = self.shares.get_mut(index)?;
            let first = Handle(share.items.first().or(share.held_back.first())?);
            let node = self.nodes.get(first.0)?;
            let (cost, is_last) = (cost(&node.item), node.size == share.load);
            let has_turn = share.credit > 0;
            share.credit -= if has_turn { i64::from(cost) } else { 0 };
            if share.credit <= 0 {
                share.credit += i64::from(share.sender.weight.get());
                self.in_round.unlink(&mut self.rounds[share.round as usize], index);
                share.round = share.later_round;
                self.in_round.append(&mut self.rounds[share.round as usize], index);
                self.serving = other;
            } else if is_last {
                self.serving = other;
            }
            if has_turn {
                return Some(first);
            }
        }
    }

    /// Every item, oldest first.
    #[cfg(test)]
    fn iter(&self) -> impl Iterator<Item = &T> {
        let indices = std::iter::successors(self.by_age.first(), |&index| self.in_age.next(index));
        indices.filter_map(|index| self.get(Handle(index)))
    }

    fn link(&mut self, index: u32) -> Option<()> {
        let node = self.nodes.get(index)?;
        self.in_age.append(&mut self.by_age, index);
        self.in_share.append(self.shares.get_mut(node.share)?.list(node.is_held_back), index);
        Some(())
    }

    fn unlink(&mut self, index: u32) -> Option<()> {
        let node = self.nodes.get(index)?;
        self.in_age.unlink(&mut self.by_age, index);
        self.in_share.unlink(self.shares.get_mut(node.share)?.list(node.is_held_back), index);
        Some(())
    }

    /// Changes a share's load, and forgets a share that is left with none.
    fn charge(&mut self, index: u32, change: i32) -> Option<()> {
        let share = self.shares.get_mut(index)?;
        share.load = share.load.saturating_add_signed(change);
        self.load = self.load.saturating_add_signed(change as isize);
        self.in_level.unlink(&mut self.by_level[share.level as usize], index);
        if share.load == 0 {
            self.in_round.unlink(&mut self.rounds[share.round as usize], index);
            self.by_sender.remove(&share.sender.id);
            self.shares.remove(index);
        } else {
            share.level =
                share.load.div_ceil(share.sender.weight.get().into()).min(self.by_level.len() as u32 - 1);
            self.in_level.append(&mut self.by_level[share.level as usize], index);
            self.top = self.top.max(share.level as usize);
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroU16;

    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn sender(id: u8, weight: u16) -> Sender {
        Sender { id: id.into(), weight: NonZeroU16::new(weight).unwrap() }
    }

    fn serve(queue: &mut FairQueue<u8>, count: usize) -> Vec<u8> {
        (0..count).map_while(|_| queue.serve(|_| 1).and_then(|next| queue.remove(next))).collect()
    }

    #[test]
    fn senders_are_served_by_weight_and_a_newcomer_at_once() {
        let mut queue = FairQueue::new(1000);
        for (id, weight) in (0..100).flat_map(|_| [(1, 3), (2, 1), (3, 1)]) {
            queue.push(sender(id, weight), id).unwrap();
        }
        serve(&mut queue, 30);
        let served = serve(&mut queue, 100);
        assert_eq!([1, 2, 3].map(|id| served.iter().filter(|&&item| item == id).count()), [60, 20, 20]);
        queue.push(sender(4, 1), 4).unwrap();
        assert!(serve(&mut queue, 4).contains(&4));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() })]

        #[test]
        fn it_agrees_with_a_plain_list(steps in prop::collection::vec((0..5_u8, 0..6_u8), 0..300)) {
            let mut queue = FairQueue::new(16);
            let mut plain: Vec<(u8, usize)> = Vec::new();
            for (serial, (action, id)) in steps.into_iter().enumerate() {
                let held = |plain: &[(u8, usize)], id| plain.iter().filter(|item| item.0 == id).count();
                let leaving = match action {
                    0 => queue.serve(|item: &(u8, usize)| u32::from(item.0)),
                    _ if queue.room() == 0 => queue.victim(),
                    _ => {
                        queue.push(sender(id, 1), (id, serial)).unwrap();
                        plain.push((id, serial));
                        continue;
                    }
                };
                prop_assert_eq!(leaving.is_none(), plain.is_empty());
                let Some(left) = leaving.and_then(|handle| queue.remove(handle)) else { continue };
                prop_assert!(action == 0 || (0..6).all(|other| held(&plain, other) <= held(&plain, left.0)));
                prop_assert_eq!(plain.remove(plain.iter().position(|item| item.0 == left.0).unwrap()), left);
                prop_assert!(queue.iter().eq(&plain));
            }
        }
    }
}
