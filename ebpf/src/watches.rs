//! The calls, flows and media that the program looks out for.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use bluelight_classifier::triage::hash::{mix, mix_address, spread};
use bluelight_classifier::wire::protocol;
use bluelight_classifier::{Class, Transport, Watched, Watcher};

use crate::layout::{ANSWERED_BUCKETS, TICK_SHIFT, WATCH_BUCKETS, WATCH_WAYS, WatchBucket};
use crate::shared::Inheritance;
use crate::{Shared, now};

pub(crate) fn ticks(time: Duration) -> u32 {
    (time.as_nanos() >> TICK_SHIFT) as u32
}

impl Shared {
    fn endpoint(&self, endpoint: SocketAddr) -> u64 {
        mix(mix_address(self.settings.hash_key.load(Relaxed), endpoint.ip()), endpoint.port().into())
    }

    fn hash_watched(&self, watched: Watched) -> u64 {
        match watched {
            Watched::Media(endpoint) => self.endpoint(endpoint),
            Watched::Flow(flow) => {
                let protocol = if flow.transport == Transport::Tcp { protocol::TCP } else { protocol::UDP };
                mix(self.endpoint(flow.source).wrapping_add(self.endpoint(flow.destination)), protocol.into())
            }
        }
    }

    #[inline]
    fn hash_digest(&self, digest: u64) -> u64 {
        spread(mix(self.settings.hash_key.load(Relaxed), digest))
    }

    /// A watch's bucket, and its tag without the class.
    fn place(&self, hash: u64) -> (&WatchBucket, u32) {
        (&self.watches.0[hash as usize % WATCH_BUCKETS], (hash >> 32) as u32 & !3)
    }

    /// Starts or prolongs a watch until a tick. In a full bucket, the older watches stay.
    fn set_watch(&self, hash: u64, class: Class, mut until: u32) {
        let (bucket, tag) = self.place(hash);
        let worth =
            |way: &usize| (bucket.tag[*way].load(Relaxed) & !3 != tag, bucket.until[*way].load(Relaxed));
        let Some(way) = (0..WATCH_WAYS).min_by_key(worth) else { return };
        let (is_other, old_until) = worth(&way);
        let mut class = class.index() as u32 & 3;
        if old_until > ticks(now()) {
            if is_other {
                return;
            }
            // Several calls share a trunk's flow.
            (class, until) = (class.min(bucket.tag[way].load(Relaxed) & 3), until.max(old_until));
        }
        bucket.tag[way].store(tag | class, Relaxed);
        bucket.until[way].store(until, Release);
    }

    /// The program skips the table past `watch_until`, and reads that for every frame.
    fn set_watch_in_force(&self, hash: u64, class: Class, until: u32) {
        self.set_watch(hash, class, until);
        if self.settings.watch_until.load(Relaxed) < until {
            self.settings.watch_until.fetch_max(until, Relaxed);
        }
    }

    fn clear_watch(&self, hash: u64) {
        let (bucket, tag) = self.place(hash);
        for way in (0..WATCH_WAYS).filter(|&way| bucket.tag[way].load(Relaxed) & !3 == tag) {
            // Without its tag, a frame in flight can't revive it.
            bucket.tag[way].store(0, Relaxed);
            bucket.until[way].store(0, Release);
        }
    }

    /// Lets the program skip the table again once nothing in it is live. Not to be called beside `watch`.
    pub fn rest_watches(&self, now: Duration) {
        let _ = self
            .settings
            .watch_until
            .fetch_update(Relaxed, Relaxed, |until| (until <= ticks(now)).then_some(0));
    }

    /// Takes over the watches of the program that ours replaces, so that calls in progress stay marked.
    pub(crate) fn inherit(&self, old: &Inheritance) {
        let copy = |to: &std::sync::atomic::AtomicU32, from: &std::sync::atomic::AtomicU32| {
            to.store(from.load(Relaxed), Relaxed)
        };
        self.settings.hash_key.store(old.settings.hash_key.load(Relaxed), Relaxed);
        copy(&self.settings.watch_until, &old.settings.watch_until);
        for (new, old) in self.watches.0.iter().zip(&old.watches.0) {
            new.tag
                .iter()
                .chain(&new.until)
                .zip(old.tag.iter().chain(&old.until))
                .for_each(|(to, from)| copy(to, from));
        }
    }
}

impl Watcher for Shared {
    fn watch(&self, watched: Watched, class: Class, until: Duration) {
        let until = match watched {
            Watched::Flow(_) => ticks(until),
            Watched::Media(_) => ticks(now()) + self.settings.media_idle.load(Relaxed),
        };
        self.set_watch_in_force(self.hash_watched(watched), class, until);
    }

    fn unwatch(&self, watched: Watched) {
        self.clear_watch(self.hash_watched(watched));
    }

    fn watch_call(&self, digest: u64, class: Class, until: Duration) {
        self.set_watch_in_force(self.hash_digest(digest), class, ticks(until) + 1);
    }

    fn unwatch_call(&self, digest: u64) {
        self.clear_watch(self.hash_digest(digest));
    }

    fn watch_callee(&self, digest: u64, until: Duration) {
        self.set_watch(self.hash_digest(digest), Class::Callback, ticks(until) + 1);
        self.shedding.callbacks_until.fetch_max(ticks(until) + 1, Relaxed);
    }

    /// As `is_answered` in `bpf/watches.h` reads it. Workers may race here, and then one call counts as new.
    #[inline]
    fn note_answered(&self, digest: u64, now: Duration) {
        let (hash, period) = (self.hash_digest(digest), (ticks(now) >> 6) as u8);
        let (bucket, tag) = (&self.answered[hash as usize % ANSWERED_BUCKETS], (hash >> 40) as u32);
        let claim = |call: u32| (call >> 8 == tag, call == 0, period.wrapping_sub(call as u8));
        if let Some(place) = bucket.iter().max_by_key(|call| claim(call.load(Relaxed))) {
            place.store(tag << 8 | u32::from(period), Relaxed);
        }
    }
}
