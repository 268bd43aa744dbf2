//! The known senders, kept in a file so that they are still known after a restart or a reboot.
//!
//! The file is the table itself, in little-endian words, and only the pages that change are written. Each entry is
//! one word, so a write that is cut short damages none. Like the saved calls it is
//! a cache: one that makes no sense is ignored.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use bluelight_classifier::admission::KnownSenders;

const WORD: usize = size_of::<u32>();

pub(crate) struct SavedSenders(File);

impl SavedSenders {
    /// Opens the file, and fills `known` from it.
    pub fn open(folder: &Path, access: &str, known: &KnownSenders) -> io::Result<Self> {
        let path = folder.join(format!("known-senders-{access}.bin"));
        let file =
            OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        let mut bytes = Vec::new();
        (&file).take(((KnownSenders::WORDS + 1) * WORD) as u64).read_to_end(&mut bytes)?;
        let words: Vec<u32> = bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect();
        if !known.restore(&words) {
            file.set_len(0)?;
        }
        Ok(Self(file))
    }

    pub fn write(&self, known: &KnownSenders) -> io::Result<()> {
        known.save_changes(|first, page| {
            let bytes: Vec<u8> = page.iter().flat_map(|word| word.load(Relaxed).to_le_bytes()).collect();
            self.0.write_all_at(&bytes, (first * WORD) as u64)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use super::*;

    #[test]
    fn what_was_written_is_known_again_and_a_damaged_file_starts_afresh() {
        let folder = tempfile::tempdir().unwrap();
        let hosts = || (0..=255).map(|host| IpAddr::from([198, 18, 0, host]));
        let restart = |new: std::ops::Range<usize>| {
            let known = KnownSenders::new(100_000);
            let file = SavedSenders::open(folder.path(), "eth1", &known).unwrap();
            let before = hosts().filter(|&host| known.contains(host, 64)).count();
            hosts().take(new.end).skip(new.start).for_each(|host| _ = known.insert(host, 64, true));
            file.write(&known).unwrap();
            before
        };
        assert_eq!([restart(0..100), restart(100..150), restart(0..0)], [0, 100, 150]);
        std::fs::write(
            folder.path().join("known-senders-eth1.bin"),
            "not a table, but quite long".repeat(9999),
        )
        .unwrap();
        assert_eq!([restart(0..10), restart(0..0)], [0, 10]);
    }
}
