//! Where results go.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write, stdout};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use clap::ValueEnum;
use serde::Serialize;

use crate::failure::{Failure, Outcome};

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
}

impl Format {
    /// Prints results on standard output.
    pub fn print(self, results: &(impl Display + Serialize)) -> io::Result<()> {
        match self {
            Self::Table => write!(stdout(), "{results}"),
            Self::Json => stdout().write_all(json(results)?.as_bytes()),
        }
    }
}

pub fn json(results: &impl Serialize) -> io::Result<String> {
    Ok(serde_json::to_string_pretty(results)? + "\n")
}

/// A file to write when the work is done. It is opened before, so that a wrong path wastes no run, and what
/// it holds stays until then.
pub struct OutputFile {
    path: PathBuf,
    file: File,
    is_unused: bool,
}

impl OutputFile {
    /// `taken` are the other files that the command reads or writes.
    pub fn open(path: &Path, taken: &[PathBuf]) -> Outcome<Self> {
        let identity =
            |path: &Path| fs::metadata(path).ok().filter(|it| it.is_file()).map(|it| (it.dev(), it.ino()));
        if identity(path).is_some() && taken.iter().any(|other| identity(other) == identity(path)) {
            let path = path.display();
            return Err(Failure::usage(anyhow!(
                "{path} is in use as another file of this command: choose another name"
            )));
        }
        let is_unused = fs::symlink_metadata(path).is_err();
        let file = File::options().write(true).create(true).truncate(false).open(path);
        let file = file.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { path: path.to_owned(), file, is_unused })
    }

    /// Replaces what the file holds by what `write` writes.
    pub fn fill<T>(mut self, write: impl FnOnce(&File) -> io::Result<T>) -> Outcome<T> {
        self.is_unused = false;
        let replace = || {
            if self.file.metadata()?.is_file() {
                self.file.set_len(0)?;
            }
            write(&self.file)
        };
        Ok(replace().with_context(|| format!("cannot write {}", self.path.display()))?)
    }

    pub fn write(self, text: &str) -> Outcome {
        self.fill(|mut file| file.write_all(text.as_bytes()))
    }
}

impl Drop for OutputFile {
    fn drop(&mut self) {
        if self.is_unused {
            let _ = fs::remove_file(&self.path);
        }
    }
}
