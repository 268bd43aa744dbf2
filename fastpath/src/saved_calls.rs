//! The urgent calls in progress, kept in a file so that they keep their class over a restart.
//!
//! The file is a cache: one that is missing, damaged, of another version or from before a reboot is ignored.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use bluelight_classifier::CallSnapshot;
use serde::{Deserialize, Serialize};

use crate::Error;

const VERSION: u32 = 1;

#[derive(Deserialize, Serialize)]
struct Contents {
    version: u32,
    /// The calls' times count from this boot.
    boot: String,
    snapshot: CallSnapshot,
}

pub(crate) struct SavedCalls {
    path: PathBuf,
    boot: String,
    written: Vec<u8>,
}

impl SavedCalls {
    pub fn new(folder: &Path, access: &str) -> Result<Self, Error> {
        let failed = |reason| Error::State { folder: folder.to_owned(), reason };
        DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(failed)?;
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").map_err(failed)?.trim().to_owned();
        Ok(Self { path: folder.join(format!("fast-path-{access}.json")), boot, written: Vec::new() })
    }

    pub fn read(&self) -> Option<CallSnapshot> {
        let contents: Contents = serde_json::from_slice(&fs::read(&self.path).ok()?).ok()?;
        (contents.version == VERSION && contents.boot == self.boot).then_some(contents.snapshot)
    }

    /// Replaces the file in one step, if anything has changed.
    pub fn write(&mut self, snapshot: CallSnapshot) -> io::Result<()> {
        let bytes = serde_json::to_vec(&Contents { version: VERSION, boot: self.boot.clone(), snapshot })?;
        if bytes != self.written {
            let draft = self.path.with_extension("new");
            let _ = fs::remove_file(&draft);
            OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?.write_all(&bytes)?;
            fs::rename(&draft, &self.path)?;
            self.written = bytes;
        }
        Ok(())
    }
}
