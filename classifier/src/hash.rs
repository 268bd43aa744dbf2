//! A fast hash with a secret key, so that senders can't aim at one bucket.

use std::cell::Cell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hasher, RandomState};
use std::net::IpAddr;

use crate::network::address_bits;

/// The secret. Tables that must agree on hashes share one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HashKey(pub [u64; 3]);

thread_local! {
    static SEED: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Makes the keys of the tables that this thread makes from now on follow from `seed`, so that a simulation
/// repeats exactly. Never call it on a wire: whoever knows the keys can aim at one bucket.
pub fn seed_hash_keys(seed: u64) {
    SEED.set(Some(seed));
}

/// Multiplies to 128 bits and folds the halves together, so that every input bit reaches every output bit.
#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

impl HashKey {
    /// For hashes in which a sender who makes a collision harms only itself.
    pub const FIXED: Self = Self([0x9e37_79b9_7f4a_7c15, 0xc2b2_ae3d_27d4_eb4f, 0x1656_67b1_9e37_79f9]);

    pub fn random() -> Self {
        if let Some(seed) = SEED.get() {
            let word = |index: u8| BuildHasherDefault::<DefaultHasher>::new().hash_one((seed, index));
            SEED.set(Some(word(3)));
            return Self([0, 1, 2].map(word));
        }
        let state = RandomState::new();
        Self([0, 1, 2].map(|index: u8| state.hash_one(index)))
    }

    #[inline(always)]
    pub fn words(&self, state: u64, words: u128) -> u64 {
        fold(words as u64 ^ self.0[0], (words >> 64) as u64 ^ self.0[1] ^ state)
    }

    #[inline]
    pub fn host(&self, address: IpAddr) -> u32 {
        self.words(0, address_bits(address)) as u32
    }

    #[inline]
    pub fn bytes(&self, bytes: &[u8]) -> u64 {
        let mut state = self.0[2].wrapping_mul(bytes.len() as u64 | 1 << 32);
        for chunk in bytes.as_chunks::<16>().0 {
            state = self.words(state, u128::from_le_bytes(*chunk));
        }
        let last = match bytes.last_chunk::<16>() {
            Some(chunk) => u128::from_le_bytes(*chunk),
            None => bytes.iter().fold(0, |word, &byte| word << 8 | u128::from(byte)),
        };
        fold(self.words(state, last), self.0[2] | 1)
    }
}

impl BuildHasher for HashKey {
    type Hasher = KeyedHasher;

    fn build_hasher(&self) -> KeyedHasher {
        KeyedHasher { key: *self, state: 0 }
    }
}

pub(crate) struct KeyedHasher {
    key: HashKey,
    state: u64,
}

impl Hasher for KeyedHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.write_u64(self.key.bytes(bytes));
    }

    fn write_u64(&mut self, word: u64) {
        self.write_u128(word.into());
    }

    fn write_u128(&mut self, words: u128) {
        self.state = self.key.words(self.state, words);
    }

    fn finish(&self) -> u64 {
        fold(self.state, self.key.0[2] | 1)
    }
}

#[cfg(test)]
mod tests {
    use bluelight_testkit::spread::{RUN, assert_spread, assert_used, endpoints, senders};

    use super::*;
    use crate::triage::hash::{hash_sender, mix, spread};
    use crate::triage::{call_digest, user_digest};
    use crate::{Fairness, Flow, Transport};

    /// Secrets are random, and so a hash must do with any.
    fn keys() -> impl Iterator<Item = HashKey> {
        (0..20).map(|n| HashKey([1, 2, 3].map(|part| spread(100 * n + part)))).chain([HashKey::FIXED])
    }

    #[test]
    fn neighbours_are_spread() {
        let fairness = Fairness::default();
        for key in keys() {
            for (what, run) in senders() {
                assert_spread(what, run.iter().map(|it| key.hash_one(fairness.sender(it.ip()))));
                assert_spread(what, run.iter().map(|it| hash_sender(key.0[0], it.ip(), 64)));
            }
            for (what, run) in endpoints() {
                let flow = |source| Flow { source, destination: run[0], transport: Transport::Tcp };
                assert_spread(what, run.iter().map(|&source| key.hash_one(flow(source))));
            }
        }
    }

    #[test]
    fn consecutive_call_ids_and_numbers_are_spread() {
        for key in keys() {
            for form in ["#", "#-4242@192.0.2.1", "a84b4c76e66710-long-and-constant-#", "1234#", "+8131234#"]
            {
                let texts = || (0..RUN).map(|n| form.replace('#', &format!("{n:04}")).into_bytes());
                assert_spread(form, texts().map(|text| key.bytes(&text)));
                assert_spread(form, texts().map(|text| spread(mix(key.0[0], call_digest(&text)))));
                assert_spread(form, texts().map(|text| spread(mix(key.0[0], user_digest(&text)))));
            }
        }
    }

    #[test]
    fn the_hosts_in_a_tunnel_are_spread_over_its_senders() {
        for (what, run) in senders() {
            let payers = run.iter().map(|inner| Fairness::default().payer_in_tunnel(run[0].ip(), inner.ip()));
            assert_used(what, payers.collect::<std::collections::HashSet<_>>().len(), 64);
        }
    }
}
