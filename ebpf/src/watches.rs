//! The table of flows and media that the program looks out for.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

use bluelight_classifier::wire::protocol;
use bluelight_classifier::{Class, Transport, Watched, Watcher};

use crate::layout::{TICK_SHIFT, WATCH_BUCKETS, WATCH_WAYS, WatchBucket};
use crate::{Shared, now};

pub(crate) fn ticks(time: Duration) -> u32 {
    (time.as_nanos() >> TICK_SHIFT) as u32
}

/// `mix` in `bpf/walk.h`.
fn mix(state: u64, word: u64) -> u64 {
    let state = (state ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    state ^ state >> 32
}

impl Shared {
    fn endpoint(&self, endpoint: SocketAddr) -> u64 {
        let octets = match endpoint.ip() {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
            IpAddr::V6(v6) => v6.octets(),
        };
        let word = |index: usize| u64::from(u32::from_ne_bytes(octets.as_chunks().0[index]));
        let address =
            mix(mix(self.settings.hash_key.load(Relaxed), word(0) | word(1) << 32), word(2) | word(3) << 32);
        mix(address, endpoint.port().into())
    }

    /// A watch's bucket, and its tag without the class.
    fn place(&self, watched: Watched) -> (&WatchBucket, u32) {
        let hash = match watched {
            Watched::Media(endpoint) => self.endpoint(endpoint),
            Watched::Flow(flow) => {
                let protocol = if flow.transport == Transport::Tcp { protocol::TCP } else { protocol::UDP };
                mix(self.endpoint(flow.source).wrapping_add(self.endpoint(flow.destination)), protocol.into())
            }
        };
        (&self.watches.0[hash as usize % WATCH_BUCKETS], (hash >> 32) as u32 & !3)
    }

    /// Lets the program skip the table again once nothing in it is live. Not to be called beside `watch`.
    pub fn rest_watches(&self, now: Duration) {
        let _ = self
            .settings
            .watch_until
            .fetch_update(Relaxed, Relaxed, |until| (until <= ticks(now)).then_some(0));
    }

    /// Takes over the watches of the program that ours replaces, so that calls in progress stay marked.
    pub(crate) fn inherit(&self, old: &Self) {
        let copy = |to: &std::sync::atomic::AtomicU32, from: &std::sync::atomic::AtomicU32| {
            to.store(from.load(Relaxed), Relaxed)
        };
        self.settings.hash_key.store(old.settings.hash_key.load(Relaxed), Relaxed);
        copy(&self.settings.restore_flags, &old.settings.restore_flags);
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
        let (bucket, tag) = self.place(watched);
        let now = ticks(now());
        let worth =
            |way: &usize| (bucket.tag[*way].load(Relaxed) & !3 != tag, bucket.until[*way].load(Relaxed));
        let Some(way) = (0..WATCH_WAYS).min_by_key(worth) else { return };
        let (is_other, old_until) = worth(&way);
        let mut class = class.index() as u32 & 3;
        let mut until = match watched {
            Watched::Flow(_) => ticks(until),
            Watched::Media(_) => now + self.settings.media_idle.load(Relaxed),
        };
        if old_until > now {
            if is_other {
                return;
            }
            // Several calls share a trunk's flow.
            (class, until) = (class.min(bucket.tag[way].load(Relaxed) & 3), until.max(old_until));
        }
        bucket.tag[way].store(tag | class, Relaxed);
        bucket.until[way].store(until, Release);
        self.settings.watch_until.fetch_max(until, Relaxed);
    }

    fn unwatch(&self, watched: Watched) {
        let (bucket, tag) = self.place(watched);
        for way in (0..WATCH_WAYS).filter(|&way| bucket.tag[way].load(Relaxed) & !3 == tag) {
            // Without its tag, a frame in flight can't revive it.
            bucket.tag[way].store(0, Relaxed);
            bucket.until[way].store(0, Release);
        }
    }
}
