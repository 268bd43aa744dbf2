//! Where results go.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write, stdout};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use bluelight_bench::report::{Layout, Presentable};
use bluelight_formats::escape::printable;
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

/// The forms that a report is wanted in.
#[derive(clap::Args, Clone)]
pub struct Forms {
    /// The form of the results on standard output
    #[arg(long, value_enum, default_value_t)]
    format: Format,

    /// Also write the results to this file as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Also write them to this file as a page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Also write them to this file as JUnit XML, for a CI server
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
}

impl Forms {
    /// Runs the `test` of a `command` that reads `inputs`. If it fails with no report, the CI server gets the cause,
    /// since it would else show the last run's results.
    pub fn report_on(
        &self,
        command: &str,
        inputs: &[PathBuf],
        test: impl FnOnce(&mut Outputs) -> Outcome,
    ) -> Outcome {
        let mut outputs = self.open(command, inputs)?;
        let outcome = test(&mut outputs);
        if let (Err(Failure::Failed(error) | Failure::Usage(error)), Some(file)) = (&outcome, outputs.junit) {
            file.write(&Layout::default().junit(&outputs.suite, Some(&format!("{error:#}"))))?;
        }
        outcome
    }

    fn open(&self, command: &str, inputs: &[PathBuf]) -> Outcome<Outputs> {
        let name = inputs.first().and_then(|path| path.file_stem()).unwrap_or_default();
        let (suite, mut taken) = (format!("bluelight.{command}.{}", name.display()), inputs.to_vec());
        let mut open = |path: &Option<PathBuf>| {
            let file = path.as_ref().map(|path| OutputFile::open(path, &taken)).transpose();
            taken.extend(path.clone());
            file
        };
        let (json, html, junit) = (open(&self.json)?, open(&self.html)?, open(&self.junit)?);
        Ok(Outputs { format: self.format, suite, json, html, junit })
    }

    pub fn format(&self) -> Format {
        self.format
    }
}

/// The places for a report that is still to be made.
pub struct Outputs {
    format: Format,
    /// Names the test for a CI server.
    suite: String,
    json: Option<OutputFile>,
    html: Option<OutputFile>,
    junit: Option<OutputFile>,
}

/// How a test that has a report came to its end.
pub enum End<'a> {
    Finished,
    Interrupted,
    /// For this reason its figures mean nothing.
    Failed(&'a str),
}

impl Outputs {
    /// Writes the report everywhere. Fails if the test did, or if `is_strict` and a limit wasn't kept.
    pub fn deliver(&mut self, report: &impl Presentable, end: End<'_>, is_strict: bool) -> Outcome {
        let error = match end {
            End::Finished => None,
            End::Interrupted => Some("interrupted"),
            End::Failed(error) => Some(error),
        };
        // The files come first, so that a closed pipe can't lose them, nor hide a threshold that isn't met.
        let layout = report.layout();
        self.json.take().map(|file| file.write(&json(report)?)).transpose()?;
        self.html.take().map(|file| file.write(&layout.html())).transpose()?;
        self.junit.take().map(|file| file.write(&layout.junit(&self.suite, error))).transpose()?;
        let printed = match self.format {
            Format::Table if matches!(end, End::Failed(_)) => Ok(()),
            Format::Table => write!(stdout(), "{layout}"),
            Format::Json => stdout().write_all(json(report)?.as_bytes()),
        };
        if let End::Failed(error) = end {
            return Err(anyhow!("{}", printable(error)).into());
        }
        if matches!(self.format, Format::Json) {
            layout.warnings().iter().for_each(|warning| tracing::warn!("{}", printable(warning)));
        }
        let failures: Vec<&str> = layout.failures().collect();
        if is_strict && !failures.is_empty() {
            return Err(anyhow!("{}", printable(&failures.join("; "))).into());
        }
        printed?;
        error.map_or(Ok(()), |error| Err(anyhow!("{error}").into()))
    }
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
