//! A program that runs in the lab, and ends with its owner.

use std::collections::VecDeque;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};

const LINES_KEPT: usize = 12;
const PATIENCE: Duration = Duration::from_secs(60);

/// A child in a process group of its own, so that Ctrl-C reaches only its owner. Dropping it kills the group.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    log: Arc<Log>,
    reader: JoinHandle<()>,
}

#[derive(Debug, Default)]
struct Log {
    last_lines: Mutex<VecDeque<String>>,
    said_ready: AtomicBool,
}

impl Process {
    /// Starts a program. `name` is for messages.
    pub fn spawn(name: &str, command: &mut Command) -> anyhow::Result<Self> {
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).process_group(0);
        let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let (stderr, log) = (child.stderr.take().context("no standard error")?, Arc::<Log>::default());
        let (prefix, sink) = (name.to_owned(), Arc::clone(&log));
        let reader = thread::spawn(move || {
            for line in BufReader::new(stderr).split(b'\n').map_while(Result::ok) {
                let line = String::from_utf8_lossy(&line).into_owned();
                tracing::debug!("{prefix}: {line}");
                let is_ready = line.split(|c: char| !c.is_alphabetic()).any(|word| word == "ready");
                sink.said_ready.fetch_or(is_ready, Ordering::Relaxed);
                let mut lines = sink.last_lines.lock().unwrap_or_else(PoisonError::into_inner);
                if lines.len() == LINES_KEPT {
                    lines.pop_front();
                }
                lines.push_back(line);
            }
        });
        Ok(Self { name: name.to_owned(), child, log, reader })
    }

    /// Starts a program and waits until it logs the word `ready`.
    pub fn ready(name: &str, command: &mut Command) -> anyhow::Result<Self> {
        let process = Self::spawn(name, command)?;
        process.wait_until(|| process.log.said_ready.load(Ordering::Relaxed))?;
        Ok(process)
    }

    /// Waits until `is_ready`, and fails if the program ends first.
    pub fn wait_until(&self, mut is_ready: impl FnMut() -> bool) -> anyhow::Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while !is_ready() {
            self.check()?;
            ensure!(Instant::now() < deadline, "{} did not get ready:\n{}", self.name, self.last_lines());
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Fails, with the end of the log, if the program has ended.
    pub fn check(&self) -> anyhow::Result<()> {
        if self.reader.is_finished() {
            bail!("{} ended:\n{}", self.name, self.last_lines());
        }
        Ok(())
    }

    /// Sends the program a signal.
    pub fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// The memory that it holds, in bytes.
    pub fn resident_bytes(&self) -> anyhow::Result<u64> {
        resident_bytes(self.child.id())
    }

    /// The processor time of all the threads in its process group so far, in the kernel and out of it.
    pub fn cpu_time(&self) -> anyhow::Result<Duration> {
        let field = |path: std::path::PathBuf, index| {
            let text = fs::read_to_string(path).ok()?;
            // In `stat`, fields count from after the program's name, which may hold spaces.
            text.rsplit(')').next()?.split_whitespace().nth(index)?.parse::<u64>().ok()
        };
        let processes = fs::read_dir("/proc")?.flatten().map(|entry| entry.path());
        let ours = processes.filter(|process| field(process.join("stat"), 2) == Some(self.child.id().into()));
        let threads =
            ours.flat_map(|process| fs::read_dir(process.join("task")).into_iter().flatten().flatten());
        Ok(Duration::from_nanos(threads.filter_map(|thread| field(thread.path().join("schedstat"), 0)).sum()))
    }

    /// Empties the log, so that what is waited for next is new.
    pub(crate) fn forget_log(&self) {
        self.log.last_lines.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }

    pub(crate) fn last_lines(&self) -> String {
        let mut lines = self.log.last_lines.lock().unwrap_or_else(PoisonError::into_inner);
        lines.make_contiguous().join("\n")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // The child hasn't been waited for, so its number can't have passed to another process.
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        let _ = self.child.wait();
    }
}

/// The memory that a process holds, in bytes.
pub(crate) fn resident_bytes(process: u32) -> anyhow::Result<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kibibytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
    Ok(kibibytes.with_context(|| format!("process {process} has ended"))? * 1024)
}
