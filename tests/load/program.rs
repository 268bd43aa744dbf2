//! Running the binary, and reading what it says.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use bluelight_bench::lab::{ETH0, Lab};
use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_bluelight");

/// The binary with these arguments, in `folder`.
pub fn bluelight(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.current_dir(folder).args(arguments.split_whitespace());
    command
}

/// The binary among the lab's callers, sending towards its servers and measuring there.
pub fn across(lab: &Lab, folder: &Path, arguments: &str) -> Command {
    let mut command = lab.callers.command(BINARY);
    command.current_dir(folder).args(arguments.split_whitespace());
    command.args(["--interface", ETH0, "--receive", ETH0, "--receive-netns", &lab.servers.path()]);
    command
}

/// Standard output, from a command that must succeed.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn json(command: &mut Command) -> Value {
    serde_json::from_str(&output(command.args(["--format", "json"]))).unwrap()
}

/// Standard error, from a command that must end with `status`.
#[track_caller]
pub fn complaint(command: &mut Command, status: i32) -> String {
    let output = command.output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(status), "{command:?}: {complaint}");
    complaint
}

/// What `classify` says of each message in a file.
pub fn classify(file: &Path) -> Vec<Value> {
    let lines = output(Command::new(BINARY).args(["classify", "--format", "jsonl"]).arg(file));
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The sum of one count over a report's classes.
pub fn total(report: &Value, count: &str) -> u64 {
    report["classes"].as_object().unwrap().values().map(|class| class[count].as_u64().unwrap()).sum()
}

/// The public captures, if the corpus is there.
pub fn public_captures() -> Option<Vec<PathBuf>> {
    let entries =
        |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries(bluelight_testkit::corpus("captures")?).flat_map(entries).collect();
    files.retain(|file| file.extension().is_some_and(|extension| extension == "pcap"));
    files.sort();
    assert!(files.len() > 50);
    Some(files)
}
