//! The tester's own sender: the same capture on the same veth, counted at the far end.

use std::ffi::OsStr;
use std::thread;
use std::time::Instant;

use super::Target::{AtLeast, AtMost};
use super::captures::write_capture;
use super::peers::Program;
use super::{Bench, Scorecard, workload};
use crate::lab::{ACCESS, ETH0, Lab, Process};

const RATE: &str = "frames/s";
const PACED: [(&str, f64); 3] =
    [("asked for 1,000", 1e3), ("asked for 20,000", 2e4), ("asked for 200,000", 2e5)];

pub fn run(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    let (lab, folder) = (Lab::new()?, tempfile::tempdir()?);
    let capture = folder.path().join("invites.pcapng");
    write_capture(bench, &mut workload::invites()?, &capture, u64::MAX)?;
    let sink = lab.appliance.enter(|| Program::sink(ACCESS))??;

    let ours = |name, pace: &str| (name, bench.binary.as_os_str(), format!("replay {pace}"));
    let mut contenders = vec![ours("Bluelight", "--topspeed")];
    contenders.extend(PACED.map(|(name, pps)| ours(name, &format!("--pps {pps}"))));
    if scores.has_peer("tcpreplay") {
        contenders.push(("tcpreplay", OsStr::new("tcpreplay"), "--preload-pcap --topspeed".to_owned()));
    }
    let bound = format!("--duration={}", 2 * bench.size.sample.as_secs() + 30);
    bench.take_turns(&mut contenders, |(name, program, arguments)| {
        let (mut command, idle) = (lab.callers.command(program), sink.frames()?);
        command.args(arguments.split(' ')).args(["-i", ETH0, "--loop=0", &bound]).arg(&capture);
        let sender = Process::spawn(name, &mut command)?;
        sender.wait_until(|| sink.frames().is_ok_and(|frames| frames > idle + 100))?;
        let (before, start) = (sink.frames()?, Instant::now());
        thread::sleep(bench.size.sample);
        scores.record(name, RATE, (sink.frames()? - before) as f64 / start.elapsed().as_secs_f64());
        sender.check()
    })?;
    scores.compare(RATE, "Bluelight", "tcpreplay", Some(AtLeast(1.5)));
    for (name, asked) in PACED {
        let error =
            scores.figure(name, RATE).map_or(f64::NAN, |figure| (figure.median / asked - 1.0).abs() * 100.0);
        scores.judge(&format!("percent off when {name}"), error, Some(AtMost(2.0)));
    }
    Ok(())
}
