//! Events that wait on disk for the logging service.
//!
//! The spool is a folder of numbered segments, `v1-<number>.jsonl`, and a file `v1-cursor` that says how much
//! of the oldest was delivered. When it is full, the oldest segment goes. A crash can repeat the event that was
//! in flight, and never skips one.

use std::collections::VecDeque;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

const SEGMENTS: u64 = 16;

/// The spool and the counts, which the thread that writes events shares with the one that delivers them.
#[derive(Default)]
pub(super) struct Shared {
    pub spool: Option<Mutex<Spool>>,
    pub queued: AtomicU64,
    pub written: AtomicU64,
    pub sent: AtomicU64,
    pub dropped: AtomicU64,
    pub spooled_bytes: AtomicU64,
}

impl Shared {
    pub fn with_spool<T>(&self, work: impl FnOnce(&mut Spool) -> T) -> Option<T> {
        let mut spool = self.spool.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = work(&mut spool);
        self.spooled_bytes.store(spool.len(), Ordering::Relaxed);
        Some(outcome)
    }
}

pub(super) fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o600).open(path)
}

/// Where an event ends: its segment, and the offset after it.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(super) struct Mark(u64, u64);

pub(super) struct Spool {
    folder: PathBuf,
    limit: u64,
    /// The number and size of each segment, oldest first.
    segments: VecDeque<(u64, u64)>,
    /// The newest segment, unless it is an earlier run's and so may end in half a line.
    tail: Option<File>,
    delivered: Mark,
    cursor: File,
}

impl Spool {
    pub fn open(folder: &Path, limit: u64) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut segments = Vec::new();
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let number = name.strip_prefix("v1-").and_then(|rest| rest.strip_suffix(".jsonl")?.parse().ok());
            segments.extend(number.zip(Some(entry.metadata()?.len())));
        }
        segments.sort_unstable();
        let path = folder.join("v1-cursor");
        let cursor = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(&path)?;
        let saved = fs::read_to_string(path).unwrap_or_default();
        let delivered = match saved.trim().split_once(' ').map(|(number, end)| (number.parse(), end.parse()))
        {
            Some((Ok(number), Ok(end))) => Mark(number, end),
            _ => Mark::default(),
        };
        Ok(Self {
            folder: folder.to_owned(),
            limit,
            segments: segments.into(),
            tail: None,
            delivered,
            cursor,
        })
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("v1-{number:012}.jsonl"))
    }

    fn start_of(&self, number: u64) -> u64 {
        if self.delivered.0 == number { self.delivered.1 } else { 0 }
    }

    /// The bytes that wait.
    pub fn len(&self) -> u64 {
        self.segments.iter().map(|(number, size)| size.saturating_sub(self.start_of(*number))).sum()
    }

    /// Adds a line, which ends with a line feed. Returns how many events were dropped to make room.
    pub fn push(&mut self, line: &str) -> io::Result<u64> {
        let length = line.len() as u64;
        let mut dropped = 0;
        while !self.segments.is_empty()
            && self.segments.iter().map(|(_, size)| size).sum::<u64>() + length > self.limit
        {
            dropped += self.oldest().map_or(0, |(_, reader)| reader.split(b'\n').count() as u64);
            self.remove_oldest();
        }
        let has_room = self.segments.back().is_some_and(|(_, size)| *size < self.limit / SEGMENTS);
        let mut tail = match self.tail.take().filter(|_| has_room) {
            Some(tail) => tail,
            None => {
                let number = self.segments.back().map_or(0, |(number, _)| *number).max(self.delivered.0) + 1;
                let tail = append_to(&self.path(number))?;
                self.segments.push_back((number, 0));
                tail
            }
        };
        // After a failed write the segment is left, so that no event is joined to half of another.
        tail.write_all(line.as_bytes())?;
        self.tail = Some(tail);
        self.segments.back_mut().into_iter().for_each(|(_, size)| *size += length);
        Ok(dropped)
    }

    fn oldest(&self) -> Option<(u64, BufReader<File>)> {
        let (number, _) = self.segments.front()?;
        let mut file = File::open(self.path(*number)).ok()?;
        file.seek(SeekFrom::Start(self.start_of(*number))).ok()?;
        Some((*number, BufReader::new(file)))
    }

    fn remove_oldest(&mut self) {
        if let Some((number, _)) = self.segments.pop_front() {
            let _ = fs::remove_file(self.path(number));
            // Numbers are never used again, or the cursor could point into a later segment.
            self.delivered = if self.delivered.0 < number { Mark(number, 0) } else { self.delivered };
        }
    }

    /// The oldest event that waits, and the mark to confirm when it has been delivered.
    pub fn front(&mut self) -> Option<(Vec<u8>, Mark)> {
        while !self.segments.is_empty() {
            let mut line = Vec::new();
            if let Some((number, mut reader)) = self.oldest()
                && reader.read_until(b'\n', &mut line).is_ok()
            {
                let mark = Mark(number, self.start_of(number) + line.len() as u64);
                if line.pop() == Some(b'\n') {
                    return Some((line, mark));
                } else if self.segments.len() == 1 && self.tail.is_some() {
                    break;
                }
            }
            self.remove_oldest();
        }
        None
    }

    pub fn confirm(&mut self, mark: Mark) -> io::Result<()> {
        if mark.0 >= self.delivered.0 {
            self.delivered = mark;
        }
        self.cursor.write_all_at(format!("{:020} {:020}\n", self.delivered.0, self.delivered.1).as_bytes(), 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(spool: &mut Spool, most: usize) -> Vec<u32> {
        let next = || {
            let (line, mark) = spool.front()?;
            spool.confirm(mark).unwrap();
            String::from_utf8(line).unwrap().parse().ok()
        };
        std::iter::from_fn(next).take(most).collect()
    }

    #[test]
    fn a_restart_goes_on_where_delivery_stopped_even_after_half_a_line() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(folder.path(), 1_000).unwrap();
        (0..40).for_each(|n| assert_eq!(spool.push(&format!("{n:04}\n")).unwrap(), 0));
        assert_eq!(drain(&mut spool, 15), (0..15).collect::<Vec<_>>());
        spool.push("99").unwrap();
        for (added, expected) in [(40, 15..41), (41, 41..42)] {
            spool = Spool::open(folder.path(), 1_000).unwrap();
            spool.push(&format!("{added:04}\n")).unwrap();
            assert_eq!(drain(&mut spool, 99), expected.collect::<Vec<_>>());
            assert_eq!(spool.len(), 0);
        }
    }

    #[test]
    fn a_full_spool_drops_its_oldest_events_and_counts_them() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(folder.path(), 1_000).unwrap();
        let dropped: u64 = (0..2_000).map(|n| spool.push(&format!("{n:04}\n")).unwrap()).sum();
        let on_disk: u64 =
            fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().metadata().unwrap().len()).sum();
        assert!((900..=1_000).contains(&on_disk), "{on_disk}");
        assert_eq!(drain(&mut spool, 2_000), (dropped as u32..2_000).collect::<Vec<_>>());
    }
}
