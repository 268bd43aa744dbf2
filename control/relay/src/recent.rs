//! What the relay remembers for a short while about a message that it expects.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, Hash, RandomState};
use std::time::{Duration, Instant};

/// A phone acts on a 422 or a REFER at once, but its request may be lost and repeated.
const LIFETIME: Duration = Duration::from_secs(120);

const CAPACITY: usize = 32 * 1024;

/// Values by a keyed hash. The oldest go first.
#[derive(Debug)]
pub(crate) struct Recent<V> {
    entries: HashMap<u64, (Instant, V)>,
    by_age: VecDeque<(Instant, u64)>,
    hasher: RandomState,
}

impl<V> Default for Recent<V> {
    fn default() -> Self {
        Self { entries: HashMap::new(), by_age: VecDeque::new(), hasher: RandomState::new() }
    }
}

impl<V: Copy> Recent<V> {
    pub fn insert(&mut self, key: impl Hash, value: V, now: Instant) {
        while self.by_age.len() >= CAPACITY || self.by_age.front().is_some_and(|(until, _)| *until <= now) {
            if let Some((until, key)) = self.by_age.pop_front()
                && self.entries.get(&key).is_some_and(|(latest, _)| *latest == until)
            {
                self.entries.remove(&key);
            }
        }
        let key = self.hasher.hash_one(key);
        self.entries.insert(key, (now + LIFETIME, value));
        self.by_age.push_back((now + LIFETIME, key));
    }

    pub fn get(&self, key: impl Hash, now: Instant) -> Option<V> {
        let (until, value) = self.entries.get(&self.hasher.hash_one(key))?;
        (*until > now).then_some(*value)
    }
}
