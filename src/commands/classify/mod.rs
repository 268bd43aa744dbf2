//! `bluelight classify`: the engine of the fast path, on files.

mod outcomes;
mod rows;
mod saver;
mod table;

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use bluelight_capture::{Reader, mentions_sip};
use bluelight_classifier::{Carrier, Counters, FrameId, Observer, Origin, Rules, Ruling, Seen, Side};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use crate::config::Config;
use crate::config::engine::EngineArgs;
use crate::failure::{Failure, Outcome};
use crate::reading::{engine_for, feed};
use bluelight_formats::escape::printable_bytes;
use outcomes::Calls;
use rows::{Format, Row};
use saver::Saver;
use table::Table;

/// A file this long is read ahead, and gets a progress bar on a terminal.
const LONG_FILE: u64 = 32 << 20;
/// The frames of such a file after which what has been found is shown.
const SHOWN_EVERY: FrameId = 1 << 12;
/// By the capture's clock.
const EXPIRY_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Classify {
    /// Captures (pcap or pcapng, also with gzip, zstd or xz) or SIP messages as text; `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Read settings from this TOML file; flags win
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    #[command(flatten)]
    engine: EngineArgs,

    /// What to print
    #[arg(long, default_value = "table")]
    format: Format,

    /// Give each call's outcome and set-up delay, in place of the evidence or the messages
    #[arg(long)]
    outcomes: bool,

    /// List ordinary calls too, in the table or with --outcomes
    #[arg(long)]
    all: bool,

    /// Save the signalling of the emergency calls as a capture (pcapng)
    #[arg(long, short, value_name = "FILE")]
    write: Option<PathBuf>,
}

/// Everything that listens to the engine.
struct Output {
    /// `None` if the rows are the calls' outcomes.
    format: Option<Format>,
    calls: Calls,
    out: BufWriter<io::StdoutLock<'static>>,
    table: Table,
    saver: Option<Saver>,
    file: String,
    /// The number and time of the frame being read.
    frame: (FrameId, Duration),
    /// The messages of this file that were compressed in their wrapper.
    compressed: u64,
    /// The first error in writing, which ends the reading.
    failed: Option<io::Error>,
}

impl Output {
    fn show(&mut self) {
        self.failed = self.failed.take().or(self.out.flush().err());
    }

    #[inline]
    fn write(&mut self, seen: &Seen, carrier: Carrier, own_time: Option<Duration>) {
        // A message that waited for a lost segment is reported after its own frame has passed.
        let time = Some(self.frame.1).filter(|time| seen.frame == self.frame.0 && !time.is_zero());
        let row = || Row::new(&self.file, own_time.or(time), carrier, seen);
        let written = match self.format {
            None => Ok(()),
            Some(Format::Table) => self.table.message(&mut self.out, &self.file, seen),
            Some(Format::Jsonl) => rows::jsonl(&mut self.out, &row()),
            Some(Format::Csv) => rows::csv(&mut self.out, &row()),
        };
        self.failed = self.failed.take().or(written.err());
        if matches!(self.format, None | Some(Format::Table)) && self.calls.wants(seen) {
            let written = self.calls.message(&mut self.out, &self.file, seen, (self.frame.1, own_time));
            self.failed = self.failed.take().or(written.err());
        }
        self.saver.iter_mut().for_each(|saver| saver.message(seen));
    }
}

impl Observer for Output {
    #[inline]
    fn message(&mut self, seen: &Seen) {
        self.write(seen, seen.flow.transport.into(), None);
    }

    fn unwrapped(&mut self, seen: &Seen, origin: &Origin) {
        self.write(seen, origin.carrier, origin.time);
    }

    fn compressed(&mut self) {
        self.compressed += 1;
    }

    #[inline]
    fn frames(&mut self, frames: &[FrameId], side: Side, ruling: Option<&Ruling>) {
        self.saver.iter_mut().for_each(|saver| saver.frames(frames, side, ruling));
    }
}

impl Classify {
    pub fn run(self) -> Outcome {
        let rules = Arc::new(self.engine.rules(&Config::load(self.config.as_deref())?));
        let output = RefCell::new(Output {
            format: (!self.outcomes).then_some(self.format),
            calls: Calls::new(self.outcomes.then_some(self.format), self.outcomes && self.all),
            out: BufWriter::with_capacity(1 << 20, io::stdout().lock()),
            table: Table::new(self.all, self.files.len() > 1),
            saver: self.write.as_deref().map(|path| self.saver(path)).transpose()?,
            file: String::new(),
            frame: Default::default(),
            compressed: 0,
            failed: None,
        });
        if self.format == Format::Csv {
            let out = &mut output.borrow_mut().out;
            if self.outcomes { Calls::csv_header(out) } else { rows::csv_header(out) }?;
        }

        let mut unread = Vec::new();
        for path in &self.files {
            let name = printable_bytes(path.as_os_str().as_encoded_bytes()).into_owned();
            output.borrow_mut().file = path.to_string_lossy().into_owned();
            let outcome = read_file(path, &rules, &output);
            let output = &mut *output.borrow_mut();
            output.failed.take().map_or_else(|| output.out.flush(), Err)?;
            match outcome {
                Ok((counters, warnings)) => {
                    warnings
                        .iter()
                        .chain(&table::caveats(&counters))
                        .for_each(|warning| warn(&name, warning));
                    output.table.add(&counters);
                }
                Err(error) => unread.push(error.context(format!("cannot read {name}"))),
            }
        }

        let Output { mut out, table, calls, saver, .. } = output.into_inner();
        if self.format == Format::Table && unread.len() < self.files.len() {
            if !self.outcomes {
                table.summary(&mut out)?;
            }
            if self.outcomes || calls.has_failures() {
                calls.summary(&mut out)?;
            }
            if !self.outcomes && calls.has_failures() {
                writeln!(out, "--outcomes lists these calls")?;
            }
        }
        out.flush()?;
        if let Some((saver, path)) = saver.zip(self.write) {
            let (saved, missed) =
                saver.finish().with_context(|| format!("cannot write {}", path.display()))?;
            let _ = writeln!(io::stderr(), "saved {saved} frames in {}", path.display());
            if missed > 0 {
                warn(
                    &path.display().to_string(),
                    &format!("{missed} messages lack frames that lay too far before their last"),
                );
            }
        }
        let last = unread.pop();
        for error in unread {
            Failure::Failed(error).report();
        }
        last.map_or(Ok(()), |error| Err(error.into()))
    }

    fn saver(&self, path: &Path) -> Outcome<Saver> {
        let identity = |path: &Path| {
            let path = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
            path.metadata().ok().map(|file| (file.dev(), file.ino()))
        };
        if path == Path::new("-") {
            return Err(Failure::usage(anyhow!(
                "standard output has the results: give --write the name of a file"
            )));
        }
        if identity(path).is_some_and(|target| self.files.iter().any(|file| identity(file) == Some(target))) {
            return Err(Failure::usage(anyhow!(
                "--write would overwrite {}, which is to be read: choose another name",
                path.display()
            )));
        }
        Ok(File::create(path)
            .and_then(Saver::new)
            .with_context(|| format!("cannot write {}", path.display()))?)
    }
}

fn warn(file: &str, warning: &str) {
    let _ = writeln!(io::stderr(), "bluelight: warning: {file}: {warning}");
}

/// Each file is a world of its own: no call, fragment or stream goes on into the next.
fn read_file(
    path: &Path,
    rules: &Arc<Rules>,
    output: &RefCell<Output>,
) -> anyhow::Result<(Counters, Vec<String>)> {
    let file = (path != Path::new("-")).then(|| File::open(path)).transpose()?;
    let length = file.as_ref().map(File::metadata).transpose()?.map_or(0, |file| file.len());
    let bar = if length >= LONG_FILE { ProgressBar::new(length) } else { ProgressBar::hidden() };
    bar.set_style(ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {eta}")?);
    let mut reader = match file {
        Some(file) if length >= LONG_FILE => Reader::reading_ahead(bar.wrap_read(file))?,
        Some(file) => Reader::new(Paced { source: Box::new(file), output })?,
        None => Reader::new(Paced { source: Box::new(io::stdin().lock()), output })?,
    };

    let mut engine = engine_for(&reader, rules);
    let (mut now, mut expired) = (Duration::ZERO, Duration::ZERO);
    let mut first_mention = None;
    while let Some((record, origin)) = reader.next_with_origin() {
        let output = &mut *output.borrow_mut();
        now = record.time;
        if now.abs_diff(expired) >= EXPIRY_INTERVAL {
            engine.expire(now, output);
            expired = now;
        }
        output.frame = (record.number, now);
        output.saver.iter_mut().for_each(|saver| saver.offer(&record));
        feed(&mut engine, &record, origin, output);
        if first_mention.is_none() && has_no_sip(engine.counters()) && mentions_sip(record.bytes) {
            first_mention = Some(record.number);
        }
        if record.number.is_multiple_of(SHOWN_EVERY) && !output.out.buffer().is_empty() {
            bar.suspend(|| output.show());
        }
        if output.failed.is_some() {
            break;
        }
    }
    bar.finish_and_clear();
    let output = &mut *output.borrow_mut();
    engine.finish(now, output);
    let written = output.calls.end_file(&mut output.out, &output.file, now);
    output.failed = output.failed.take().or(written.err());
    output.saver.iter_mut().for_each(Saver::end_file);
    let mut warnings: Vec<String> = reader.finish()?.iter().map(ToString::to_string).collect();
    if let compressed @ 1.. = std::mem::take(&mut output.compressed) {
        warnings
            .push(format!("{compressed} messages are compressed inside WebSocket or HEP, and unreadable"));
    }
    if let Some(frame) = first_mention.filter(|_| has_no_sip(engine.counters())) {
        warnings.push(format!(
            "no message was found, but frame {frame} has SIP inside something that we don't read: if Wireshark \
             shows it, save it with File > Export PDUs to File"
        ));
    }
    Ok((*engine.counters(), warnings))
}

fn has_no_sip(counters: &Counters) -> bool {
    counters.messages.iter().all(|&messages| messages == 0)
}

/// Before each read, which on a pipe may wait long, shows what has been found.
struct Paced<'a> {
    source: Box<dyn Read>,
    output: &'a RefCell<Output>,
}

impl Read for Paced<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.output.borrow_mut().show();
        self.source.read(buffer)
    }
}
