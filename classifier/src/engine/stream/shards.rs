//! A table of connections for each worker, so that workers seldom want the same lock or cache line.
//!
//! A connection belongs to the table of the worker that saw it first. Its other direction may come on another
//! queue, and that worker finds the table through a directory that is written only when connections come and go.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use super::{Reading, Segment, Sink, Streams, connection_of};
use crate::Flow;
use crate::engine::{Capacity, Cells, Padded, lock};
use crate::hash::HashKey;

/// A cell of the directory has a table's number, above the count of that table's connections that hash here.
/// Only the holder of that table's lock changes a cell whose count is not zero.
const COUNT: u32 = 0x00ff_ffff;

pub(crate) struct Shards {
    tables: Box<[Padded<Mutex<Streams>>]>,
    directory: Cells<AtomicU32>,
    key: HashKey,
}

impl Shards {
    /// One port's connections may all come on one queue, so each table has at least a quarter of the room.
    pub fn new(capacity: &Capacity, workers: usize) -> Self {
        let workers = workers.clamp(1, 256);
        let part = |room: usize| room.div_ceil(workers.min(4));
        let each = Capacity {
            connections: part(capacity.connections),
            partial_streams: part(capacity.partial_streams),
            ..*capacity
        };
        Self {
            tables: (0..workers).map(|_| Padded(Mutex::new(Streams::new(&each)))).collect(),
            directory: Cells::new(if workers == 1 { 1 } else { 8 * workers * each.connections }),
            key: HashKey::random(),
        }
    }

    /// Reads a segment for the worker numbered `home`. Counts evictions in `evicted`.
    pub fn read(
        &self,
        home: usize,
        segment: &Segment,
        now: Duration,
        evicted: &mut u64,
        sink: &mut Sink,
    ) -> Reading {
        if let [only] = &*self.tables {
            return lock(&only.0).read(segment, now, evicted, &mut |_, _| {}, sink);
        }
        let cell = self.cell(segment.direction.flow);
        let (mut table, has_claimed) = self.table_of(cell, home % self.tables.len());
        let mut count = |connection, is_new| {
            let cell = self.cell(connection);
            if is_new {
                cell.fetch_add(1, Relaxed)
            } else {
                cell.fetch_sub(1, Relaxed)
            };
        };
        let reading = table.read(segment, now, evicted, &mut count, sink);
        if has_claimed {
            cell.fetch_sub(1, Relaxed);
        }
        reading
    }

    /// Gives up the streams in a worker's table that have been silent in the middle of something for too long.
    pub fn expire(&self, home: usize, now: Duration, sink: &mut Sink) {
        lock(&self.tables[home % self.tables.len()].0).expire(now, sink);
    }

    fn cell(&self, flow: Flow) -> &AtomicU32 {
        self.directory.of(self.key.hash_one(connection_of(flow).0))
    }

    /// The table that has a cell. If none has, `home` claims it with a count of one, and this says so.
    fn table_of(&self, cell: &AtomicU32, home: usize) -> (MutexGuard<'_, Streams>, bool) {
        let owner_in = |value: u32| (value & COUNT != 0).then_some((value >> 24) as usize);
        loop {
            let number = owner_in(cell.load(Relaxed)).unwrap_or(home);
            let table = lock(&self.tables[number].0);
            let value = cell.load(Relaxed);
            match owner_in(value) {
                Some(owner) if owner == number => return (table, false),
                None if cell.compare_exchange(value, (number as u32) << 24 | 1, Relaxed, Relaxed).is_ok() => {
                    return (table, true);
                }
                _ => {}
            }
        }
    }
}
