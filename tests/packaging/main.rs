//! What is shipped: the package, the disk image, the monitoring files and the standby.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used, reason = "a panic is how a test fails")]

mod container;
mod exposition;
mod image;
mod install;
mod manual;
mod peers;
mod phones;

use std::path::{Path, PathBuf};
use std::process::Command;

const BLUELIGHT: &str = env!("CARGO_BIN_EXE_bluelight");

/// The path of one of the project's files.
fn project(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

fn project_text(relative: &str) -> String {
    std::fs::read_to_string(project(relative)).unwrap()
}

/// The standard output of a command that must succeed.
#[track_caller]
fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} failed:\n{stdout}{stderr}");
    stdout.into_owned()
}
