//! Progress on standard error, and Ctrl-C.

use std::io::{IsTerminal, Write, stderr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::failure::Outcome;

/// A flag that a signal to end sets, so that the command can clean up.
pub fn stop_flag() -> Outcome<Arc<AtomicBool>> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    Ok(stop)
}

/// One line that a terminal sees change, and a log sees every few seconds.
pub struct Status {
    bar: ProgressBar,
    label: String,
    shown: Instant,
}

impl Status {
    /// `length` is how long the work takes, if that is known.
    pub fn new(label: &str, length: Option<Duration>) -> Self {
        let (bar, template) = match length {
            Some(length) => (ProgressBar::new(length.as_millis() as u64), "{prefix} [{bar:20}] {wide_msg}"),
            None => (ProgressBar::no_length(), "{prefix} {spinner} {wide_msg}"),
        };
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.progress_chars("=> "));
        }
        Self { bar: bar.with_prefix(label.to_owned()), label: label.to_owned(), shown: Instant::now() }
    }

    pub fn show(&mut self, elapsed: Duration, message: impl FnOnce() -> String) {
        let since = self.shown.elapsed();
        if since < Duration::from_millis(90) {
            return;
        }
        if stderr().is_terminal() {
            self.bar.set_position(elapsed.as_millis() as u64);
            self.bar.set_message(message());
        } else if since >= Duration::from_secs(2) {
            let _ = writeln!(stderr(), "{}: {}", self.label, message());
        } else {
            return;
        }
        self.shown = Instant::now();
    }
}

impl Drop for Status {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
