//! `bluelight classify`, as a user runs it.

#![allow(clippy::unwrap_used, clippy::panic)]

mod corpus;
mod files;
mod formats;
mod outcomes;
mod output;
mod saving;

mod peers {
    mod tshark;
}

use std::ffi::OsStr;
use std::io::Write;
use std::process::{Command, Stdio};

use bluelight_testkit::wire::Ip;
use serde_json::Value;

struct Run {
    status: i32,
    out: String,
    errors: String,
}

impl Run {
    fn rows(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// One field of every row.
    fn column(&self, field: &str) -> Vec<String> {
        self.rows()
            .iter()
            .map(|row| row[field].as_str().map_or_else(|| row[field].to_string(), str::to_owned))
            .collect()
    }
}

/// Runs `classify` with `flags` on `files`, and `input` as standard input.
fn classify(flags: &str, files: &[impl AsRef<OsStr>], input: &[u8]) -> Run {
    let mut command = Command::new(env!("CARGO_BIN_EXE_bluelight"));
    command.arg("classify").args(flags.split_whitespace()).args(files);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run { status: output.status.code().unwrap(), out: text(output.stdout), errors: text(output.stderr) }
}

fn jsonl(input: &[u8]) -> Run {
    classify("--format jsonl", &["-"], input)
}

fn call(message: impl AsRef<[u8]>) -> Ip {
    Ip::udp("192.0.2.1:5062".parse().unwrap(), "192.0.2.2:7777".parse().unwrap(), message)
}
