//! The senders who have shown that their address is real: four bytes each, shared without a lock by all workers
//! and by the XDP program (`is_known` in `ebpf/bpf/frame.h`).

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use crate::hash::HashKey;
use crate::triage::hash::hash_sender;

/// A bucket is one cache line. A sender may be in either of two, so the table fills evenly.
const WAYS: usize = 16;
const BUCKET_BITS: u32 = 19;

/// The words before the first bucket: two of the key, then these.
const HEADER: usize = 16;
const VERSION_AT: usize = 2;
const DAY_AT: usize = 3;
const VERSION: u32 = 1;

/// A mobile phone may renew its registration only every seven days.
const DAYS: u32 = 8;

/// Below its tag, an entry has this bit and then seven of the day on which it was last proven.
const BY_SIP: u32 = 0x80;
const DAY: u32 = 0x7f;

/// The words of a table, wherever they are kept.
type Words = Box<dyn Deref<Target = [AtomicU32]> + Send + Sync>;

/// The table. About one forged address in half a million passes for known when it holds four million.
pub struct KnownSenders {
    words: Words,
    changed: Box<[AtomicBool]>,
    count: AtomicUsize,
}

impl KnownSenders {
    /// The words of a table that has room for eight million senders.
    pub const WORDS: usize = HEADER + (WAYS << BUCKET_BITS);
    /// Changes are reported in pages of this many words.
    pub const PAGE: usize = 1024;

    /// An empty table in memory of its own, with room for at least `senders`, and at most for eight million.
    pub fn new(senders: usize) -> Self {
        let length = (HEADER + (2 * senders).max(WAYS).next_power_of_two()).min(Self::WORDS);
        Self::over(Box::new((0..length).map(|_| AtomicU32::new(0)).collect::<Vec<_>>()))
    }

    /// An empty table in [`WORDS`](Self::WORDS) words that others may read too.
    pub fn over(words: Words) -> Self {
        let changed = (0..words.len().div_ceil(Self::PAGE)).map(|_| AtomicBool::new(false)).collect();
        let table = Self { words, changed, count: AtomicUsize::new(0) };
        // A program that has stayed attached brings its table with it.
        if table.words[VERSION_AT].load(Relaxed) == VERSION {
            table.changed.iter().for_each(|page| page.store(true, Relaxed));
            table.recount();
        } else {
            let key = HashKey::random().0[0];
            for (at, word) in [key as u32, (key >> 32) as u32, VERSION].into_iter().enumerate() {
                table.set(at, word);
            }
        }
        table
    }

    /// Whether `address`, or its IPv6 prefix of this length, is known.
    pub fn contains(&self, address: IpAddr, ipv6_prefix: u8) -> bool {
        let (tag, mut places) = self.places(address, ipv6_prefix);
        places.any(|at| self.words[at].load(Relaxed) >> 8 == tag)
    }

    /// Makes a sender known for eight days more. True if it was not known before. When its buckets are full, those
    /// who have only shaken hands go first, since anyone with many addresses can do that.
    pub fn insert(&self, address: IpAddr, ipv6_prefix: u8, is_by_sip: bool) -> bool {
        let (tag, places) = self.places(address, ipv6_prefix);
        let today = self.words[DAY_AT].load(Relaxed);
        // Taking the two buckets' places in turn fills the emptier one.
        let claim = |at: &usize| match self.words[*at].load(Relaxed) {
            entry if entry >> 8 == tag => 0,
            0 => 1,
            entry => 2 + (entry & BY_SIP) + DAY - age(entry, today),
        };
        let Some(at) = places.min_by_key(claim) else { return false };
        let old = self.words[at].load(Relaxed);
        let was_known = old >> 8 == tag;
        let by_sip = if is_by_sip || (was_known && old & BY_SIP != 0) { BY_SIP } else { 0 };
        self.set(at, tag << 8 | by_sip | today & DAY);
        if old == 0 {
            self.count.fetch_add(1, Relaxed);
        }
        !was_known
    }

    /// Says what day it is, counted from any fixed one, and forgets those not proven for eight days. When the day
    /// has changed it reads the whole table, so it is no job for a worker.
    pub fn set_day(&self, today: u32) {
        let before = self.words[DAY_AT].load(Relaxed);
        // A clock that is set back forgets nobody.
        if today <= before && before - today <= DAYS {
            return;
        }
        self.set(DAY_AT, today);
        if self.count() == 0 {
            return;
        }
        let mut count = 0;
        for (at, entry) in self.words.iter().map(|word| word.load(Relaxed)).enumerate().skip(HEADER) {
            if entry == 0 {
                continue;
            }
            let kept = if before == 0 || today < before {
                entry & !DAY | today & DAY
            } else if today - before > DAYS || age(entry, today) > DAYS {
                0
            } else {
                entry
            };
            self.set(at, kept);
            count += usize::from(kept != 0);
        }
        self.count.store(count, Relaxed);
    }

    /// How many senders are known. Workers who race for one place can make it a little too high.
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    fn recount(&self) {
        self.count.store(self.words[HEADER..].iter().filter(|word| word.load(Relaxed) != 0).count(), Relaxed);
    }

    /// Gives each page that has changed since the last call, with the position of its first word. If `save` fails,
    /// that page and the later ones stay changed.
    pub fn save_changes<E>(
        &self,
        mut save: impl FnMut(usize, &[AtomicU32]) -> Result<(), E>,
    ) -> Result<(), E> {
        for (number, (changed, page)) in self.changed.iter().zip(self.words.chunks(Self::PAGE)).enumerate() {
            if changed.load(Relaxed) && changed.swap(false, Acquire) {
                save(number * Self::PAGE, page).inspect_err(|_| changed.store(true, Relaxed))?;
            }
        }
        Ok(())
    }

    /// Replaces the table by one that was saved, of which the end may be missing. False, with nothing changed, if
    /// these are not a table's words.
    pub fn restore(&self, saved: &[u32]) -> bool {
        let fits = saved.get(VERSION_AT) == Some(&VERSION) && saved.len() <= self.words.len();
        if fits {
            let padded = saved.iter().copied().chain(std::iter::repeat(0));
            self.words.iter().zip(padded).for_each(|(word, saved)| word.store(saved, Relaxed));
            self.changed.iter().for_each(|page| page.store(false, Relaxed));
            self.recount();
        }
        fits
    }

    fn set(&self, at: usize, word: u32) {
        if self.words[at].load(Relaxed) != word {
            self.words[at].store(word, Relaxed);
            self.changed[at / Self::PAGE].store(true, Release);
        }
    }

    /// A sender's tag, and the places where it may be.
    fn places(&self, address: IpAddr, ipv6_prefix: u8) -> (u32, impl Iterator<Item = usize>) {
        let [low, high] = [0, 1].map(|at| u64::from(self.words[at].load(Relaxed)));
        let hash = hash_sender(high << 32 | low, address, ipv6_prefix);
        let buckets = (self.words.len() - HEADER) / WAYS;
        let firsts = [hash, hash >> BUCKET_BITS].map(|bits| HEADER + WAYS * (bits as usize & (buckets - 1)));
        ((hash >> 40) as u32 | 1, (0..WAYS).flat_map(move |way| firsts.map(|first| first + way)))
    }
}

/// The days since an entry was last proven.
fn age(entry: u32, today: u32) -> u32 {
    today.wrapping_sub(entry) & DAY
}
