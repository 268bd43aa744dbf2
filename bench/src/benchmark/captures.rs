//! `classify` on a large capture.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, ensure};
use bluelight_capture::Writer;
use bluelight_classifier::wire::LinkType;

use super::Target::AtLeast;
use super::workload::FRAMING;
use super::{Bench, Scorecard};
use crate::traffic::{Frame, Generator, Plan, Player, Scenario, Source};

const SPEED: &str = "MB/s";
const FILTER: &str = r#"sip.r-uri contains "urn:service:sos" || sip.r-uri.user in {"112", "911"}"#;

/// Whole calls and registrations, a little audio, and one emergency in two hundred calls.
const SCENARIO: &str = "duration = 3600
[[traffic]]\nkind = 'call'\nrate = 2000\nsources = 50000\nipv6 = 0.3\ntalk = 2\nrtp = 0.005
[[traffic]]\nkind = 'registration'\nrate = 500\nsources = 50000
[[traffic]]\nkind = 'emergency'\nrate = 10\ntalk = 2\nfragmented = 0.3\ndial = ['urn:service:sos', '112']";

pub fn run(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("calls.pcapng");
    write_capture(
        bench,
        &mut Generator::new(Scenario::parse(SCENARIO)?, FRAMING),
        &path,
        bench.size.capture_bytes,
    )?;
    let megabytes = path.metadata()?.len() as f64 / 1e6;

    let command = |program: &Path, arguments: &[&str]| {
        let mut command = Command::new(program);
        command.args(arguments).arg(&path).stdin(Stdio::null()).stdout(Stdio::null());
        command
    };
    let mut contenders =
        vec![("cat", command("cat".as_ref(), &[])), ("Bluelight", command(bench.binary, &["classify"]))];
    if scores.has_peer("tshark") {
        contenders.push(("tshark", command("tshark".as_ref(), &["-n", "-Y", FILTER, "-r"])));
    }
    bench.take_turns(&mut contenders, |(name, command)| {
        let start = Instant::now();
        let output = command.output().with_context(|| format!("cannot run {name}"))?;
        ensure!(output.status.success(), "{name} failed: {}", String::from_utf8_lossy(&output.stderr));
        scores.record(name, SPEED, megabytes / start.elapsed().as_secs_f64());
        Ok(())
    })?;
    scores.compare(SPEED, "Bluelight", "tshark", Some(AtLeast(100.0)));
    scores.compare(SPEED, "Bluelight", "cat", Some(AtLeast(0.25)));
    scores.notes.push(format!("The capture has {megabytes:.0} MB, and is read from the page cache."));
    Ok(())
}

/// Writes one lap of `source`, or as much as fills about `bytes`.
pub fn write_capture(
    bench: &Bench<'_>,
    source: &mut dyn Source,
    path: &Path,
    bytes: u64,
) -> anyhow::Result<()> {
    /// What pcapng adds to a frame.
    const BLOCK: u64 = 34;
    let mut writer = Writer::new(BufWriter::with_capacity(1 << 20, File::create(path)?))?;
    let (mut player, mut frame, mut written) = (Player::new(source, Plan::ONCE), Frame::default(), 0);
    while written < bytes && player.next(&mut frame) {
        bench.go_on()?;
        writer.write(frame.at, LinkType::Ethernet, &frame.bytes, frame.bytes.len())?;
        written += frame.bytes.len() as u64 + BLOCK;
    }
    // On the disk before the clock starts, so that writing it back slows no contender.
    Ok(writer.finish()?.get_ref().sync_all()?)
}
