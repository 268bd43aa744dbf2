//! A SIPp whose counts a test reads.

use std::fs;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::{Daemon, eventually};

/// A running SIPp.
///
/// On SIGINT, SIGTERM and `-timeout_error`, SIPp writes its last counts from inside the signal's handler, and now and
/// then aborts in `malloc` instead. So it is ended with SIGUSR1, on which its main loop acts, or read while it runs.
pub struct Sipp {
    daemon: Daemon,
    folder: TempDir,
}

impl Sipp {
    /// Starts `sipp`, in a folder of its own that holds `files`: their names and their texts.
    pub fn start(mut sipp: Command, arguments: &str, files: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().expect("a temporary folder");
        for (name, text) in files {
            fs::write(folder.path().join(name), text).expect("the folder is ours");
        }
        sipp.current_dir(&folder).stdout(Stdio::null()).args(arguments.split_whitespace());
        sipp.args(["-nostdin", "-buff_size", "4000000", "-trace_stat", "-stf", "calls.csv", "-fd", "1"]);
        Self { daemon: Daemon::spawn(&mut sipp), folder }
    }

    /// Has it end once its calls have.
    pub fn finish(&mut self) -> &mut Self {
        self.daemon.signal(Signal::USR1);
        self
    }

    /// Waits for it to end, and gives a column of its last counts, such as `SuccessfulCall(C)`.
    #[track_caller]
    pub fn count(&mut self, column: &str) -> u64 {
        // With any other status it died, and its last row is an old one.
        let status = self.daemon.wait();
        assert!(matches!(status.code(), Some(0 | 1)), "SIPp ended with {status}");
        self.by_second(column).pop().expect("it writes a row when it starts")
    }

    /// Waits until it has run for `seconds`, and gives a column of its counts at that time.
    #[track_caller]
    pub fn count_after(&mut self, seconds: usize, column: &str) -> u64 {
        eventually("SIPp's counts", || {
            assert!(self.daemon.is_running(), "SIPp has ended");
            self.by_second(column).len() > seconds
        });
        self.by_second(column)[seconds]
    }

    #[track_caller]
    fn by_second(&self, column: &str) -> Vec<u64> {
        let sheet = fs::read_to_string(self.folder.path().join("calls.csv")).unwrap_or_default();
        let mut rows =
            sheet.split_inclusive('\n').filter(|row| row.ends_with('\n')).map(|row| row.split(';'));
        let Some(mut names) = rows.next() else { return Vec::new() };
        let place = names.position(|name| name == column).unwrap_or_else(|| panic!("SIPp has no {column}"));
        rows.map(|mut row| row.nth(place).and_then(|cell| cell.parse().ok()).expect("a count")).collect()
    }
}
