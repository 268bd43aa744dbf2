//! The tester's own callers beside SIPp's: whole calls from one core to the same far end, which counts them.

use std::ffi::OsStr;
use std::time::{Duration, Instant};
use std::{fs, thread};

use super::Target::{AtLeast, AtMost};
use super::peers::Pin;
use super::{Bench, Scorecard};
use crate::calls::{Answering, FarEnd, Sockets, Transport};
use crate::lab::{Namespace, Process};

const RATE: &str = "whole calls/s";
const CPU: &str = "µs of CPU time a call";
const MEMORY: &str = "MiB resident";
const OURS: &str = "Bluelight";
const SERVER: ([u8; 4], u16) = ([127, 0, 0, 1], 5060);
const GENERATE: &str = "generate calls.toml --target 127.0.0.1:5060 --topspeed --loop 0 --duration 600";
/// As many calls at once as this, and as fast as they end. SIPp is measured with each, and its best counts.
const SIPP_LIMITS: [u32; 3] = [100, 1000, 5000];

pub fn run(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("calls.toml"), "duration = 1\n[[traffic]]\nkind = 'call'\nrate = 10000")?;
    let start = |name: &str, program: &OsStr, arguments: &str| {
        let host = Namespace::new()?;
        let sockets = host.enter(|| Sockets::listen(&[(Transport::Udp, SERVER.into())], None))??;
        let far_end = Pin::to_other_cores().map(|_cores| FarEnd::new(sockets).start())?;
        let (mut command, _core) = (host.command(program), Pin::to_last_core()?);
        let caller = Process::spawn(name, command.args(arguments.split(' ')).current_dir(&folder))?;
        anyhow::Ok((caller, far_end))
    };

    let mut contenders = vec![(OURS.to_owned(), bench.binary.as_os_str(), GENERATE.to_owned())];
    if scores.has_peer("sipp") {
        contenders.extend(SIPP_LIMITS.map(|limit| {
            let arguments = format!(
                "-sn uac 127.0.0.1:5060 -i 127.0.0.1 -p 5070 -users {limit} -buff_size 16777216 -nostdin -timeout 600"
            );
            (format!("SIPp, {limit} at once"), OsStr::new("sipp"), arguments)
        }));
    }
    bench.take_turns(&mut contenders, |(name, program, arguments)| {
        let (caller, far_end) = start(name, program, arguments)?;
        caller.wait_until(|| completed(&far_end) > 0)?;
        thread::sleep(bench.size.sample / 4);
        let (cpu_before, before, start) = (caller.cpu_time()?, completed(&far_end), Instant::now());
        thread::sleep(bench.size.sample);
        let (calls, seconds) = ((completed(&far_end) - before) as f64, start.elapsed().as_secs_f64());
        scores.record(name, RATE, calls / seconds);
        scores.record(name, CPU, (caller.cpu_time()?.saturating_sub(cpu_before)).as_secs_f64() * 1e6 / calls);
        caller.check()
    })?;
    let peers = scores.figures.iter().filter(|figure| figure.unit == RATE && figure.of != OURS);
    if let Some(best) = peers.max_by(|a, b| a.median.total_cmp(&b.median)).map(|figure| figure.of.clone()) {
        scores.compare(RATE, OURS, &best, Some(AtLeast(3.0)));
    }

    let (caller, far_end) = start(OURS, bench.binary.as_os_str(), GENERATE)?;
    let names =
        [bench.size.calls / 10, bench.size.calls].map(|calls| (format!("{OURS} after {calls} calls"), calls));
    for (name, calls) in &names {
        while completed(&far_end) < *calls {
            bench.go_on().and_then(|()| caller.check())?;
            thread::sleep(Duration::from_millis(10));
        }
        scores.record(name, MEMORY, caller.resident_bytes()? as f64 / f64::from(1 << 20));
    }
    scores.compare(MEMORY, &names[1].0, &names[0].0, Some(AtMost(1.1)));
    scores.notes.push(
        "A call is an INVITE, an ACK and a BYE over UDP on loopback. The far end has another core.".into(),
    );
    Ok(())
}

fn completed(far_end: &Answering) -> u64 {
    let counts = far_end.counts();
    counts.acknowledged.min(counts.byes)
}
