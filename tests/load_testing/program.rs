//! Running the binary, and reading what it says.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use bluelight_bench::lab::{ETH0, Lab, Namespace};
use bluelight_formats::xml::{Document, Element};
use serde_json::Value;
use tempfile::{TempDir, tempdir};

pub const BINARY: &str = env!("CARGO_BIN_EXE_bluelight");

/// The binary with these arguments, in `folder`.
pub fn bluelight(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.current_dir(folder).args(arguments.split_whitespace());
    command
}

/// The binary among the lab's callers, sending towards its servers and measuring there.
pub fn across(lab: &Lab, folder: &Path, arguments: &str) -> Command {
    let mut command = on(&lab.callers, folder, arguments);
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

/// A second of calls of every kind, some with audio.
pub const CALLS: &str = "duration = 1\nseed = 3\n\
    [[traffic]]\nkind = 'call'\nrate = 60\nsources = 40\ntalk = 0.3\nrtp = 0.2\n\
    [[traffic]]\nkind = 'emergency'\nrate = 30\nsources = 40\ntalk = 0.3\nrtp = 0.2\nfragmented = 0.5\n\
    dial = ['112', 'urn:service:sos.fire', 'sip:911@example.net']\n\
    [[traffic]]\nkind = 'registration'\nrate = 30\nsources = 40\n";

/// A folder that holds `scenario` as `calls.toml`.
pub fn folder_with(scenario: &str) -> TempDir {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("calls.toml"), scenario).unwrap();
    folder
}

/// The binary with these arguments, on a host of the lab.
pub fn on(host: &Namespace, folder: &Path, arguments: &str) -> Command {
    let mut command = host.command(BINARY);
    command.current_dir(folder).args(arguments.split_whitespace());
    command
}

/// The calls of a report without its registrations, having checked that every one of both was completed.
#[track_caller]
pub fn all_completed(report: &Value) -> u64 {
    let classes = report["calls"].as_object().unwrap();
    assert!(classes.values().all(|class| class["completed"] == class["attempted"]), "{}", report["calls"]);
    let calls = classes.iter().filter(|(name, _)| *name != "registration");
    calls.map(|(_, class)| class["completed"].as_u64().unwrap()).sum()
}

/// Writes `NAME.pem` and `NAME.key`, of a certificate for `host` that signs itself.
pub fn certificate(folder: &Path, name: &str, host: &str) {
    let made = rcgen::generate_simple_self_signed([host.to_owned()]).unwrap();
    fs::write(folder.join(format!("{name}.pem")), made.cert.pem()).unwrap();
    fs::write(folder.join(format!("{name}.key")), made.signing_key.serialize_pem()).unwrap();
}

pub fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// Each test case of a JUnit file, with the element that fails it, or `passed`.
pub fn junit(path: &Path) -> Vec<String> {
    let suites = Document::parse(&fs::read_to_string(path).unwrap()).unwrap();
    let cases = suites.child("testsuite").unwrap().all("testcase");
    let describe = |case: &Element| {
        let fault = ["failure", "error"].into_iter().find(|name| case.child(name).is_some());
        format!("{} {}", case.attribute("name").unwrap(), fault.unwrap_or("passed"))
    };
    cases.map(describe).collect()
}
