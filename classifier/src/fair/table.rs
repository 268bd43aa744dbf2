//! A map on top of a [`FairQueue`].

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Range;

use super::{FairQueue, Handle, Sender};
use crate::hash::HashKey;

pub(crate) struct FairTable<K, V> {
    entries: FairQueue<(K, V)>,
    by_key: HashMap<K, Handle, HashKey>,
    capacity: usize,
    /// Where [`sweep`](Self::sweep) goes on.
    cursor: u32,
}

impl<K: Copy + Eq + Hash, V> FairTable<K, V> {
    pub fn new(capacity: usize) -> Self {
        let by_key = HashMap::with_capacity_and_hasher(2 * capacity + 2, HashKey::random());
        Self { entries: FairQueue::new(capacity), by_key, capacity, cursor: 0 }
    }

    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The sum of the entries' sizes.
    pub fn load(&self) -> usize {
        self.entries.load()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(*self.by_key.get(key)?).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(*self.by_key.get(key)?).map(|(_, value)| value)
    }

    /// The value, which becomes its sender's newest.
    pub fn touch(&mut self, key: &K) -> Option<&mut V> {
        let handle = *self.by_key.get(key)?;
        self.entries.touch(handle);
        self.entries.get_mut(handle).map(|(_, value)| value)
    }

    pub fn grow(&mut self, key: &K, more: u32) {
        self.by_key.get(key).and_then(|&handle| self.entries.grow(handle, more));
    }

    /// Adds an entry, and returns the one that it replaces or that had to go to make room.
    pub fn insert(&mut self, sender: Sender, key: K, value: V) -> Option<(K, V)> {
        let displaced = match self.remove(&key) {
            Some(old) => Some((key, old)),
            None if self.is_full() => self.evict(),
            None => None,
        };
        match self.entries.push(sender, (key, value)) {
            Ok(handle) => {
                self.by_key.insert(key, handle);
                displaced
            }
            Err(entry) => Some(entry),
        }
    }

    pub fn is_full(&self) -> bool {
        self.entries.room() == 0
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.entries.remove(self.by_key.remove(key)?).map(|(_, value)| value)
    }

    /// Takes the oldest entry of the sender who holds the most.
    pub fn evict(&mut self) -> Option<(K, V)> {
        let victim = self.entries.victim()?;
        self.take(victim)
    }

    /// Takes the oldest entry of all, if it is `due`.
    pub fn take_oldest(&mut self, due: impl Fn(&V) -> bool) -> Option<(K, V)> {
        let oldest = self.entries.oldest()?;
        due(&self.entries.get(oldest)?.1).then(|| self.take(oldest))?
    }

    /// Looks at the next few places, and takes the entries that are `due`. For entries whose lifetimes differ.
    pub fn sweep(&mut self, due: impl Fn(&V) -> bool, mut gone: impl FnMut(K, V)) {
        const PLACES: usize = 256;
        for _ in 0..if self.by_key.is_empty() { 0 } else { PLACES.min(self.capacity) } {
            self.cursor = (self.cursor + 1) % self.capacity as u32;
            if self.entries.get(Handle(self.cursor)).is_some_and(|(_, value)| due(value))
                && let Some((key, value)) = self.take(Handle(self.cursor))
            {
                gone(key, value);
            }
        }
    }

    /// Takes out every entry that is not to be kept.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut V) -> bool) {
        self.by_key.retain(|_, &mut handle| {
            let stays = self.entries.get_mut(handle).is_some_and(|(_, value)| keep(value));
            if !stays {
                self.entries.remove(handle);
            }
            stays
        });
    }

    /// The values in some of the places, of which there are as many as the capacity. A value keeps its place.
    pub fn in_places(&self, places: Range<usize>) -> impl Iterator<Item = &V> {
        places.filter_map(|place| self.entries.get(Handle(place as u32))).map(|(_, value)| value)
    }

    fn take(&mut self, handle: Handle) -> Option<(K, V)> {
        let (key, value) = self.entries.remove(handle)?;
        self.by_key.remove(&key);
        Some((key, value))
    }
}
