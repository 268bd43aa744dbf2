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
const GENERATE: &str =
    "generate calls.toml --target 127.0.0.1:5060 --topspeed --concurrent 1000 --loop 0 --duration 600";
/// A thousand calls at once, as fast as they end. SIPp does worse with a hundred, and no better with five thousand.
const SIPP: &str =
    "-sn uac 127.0.0.1:5060 -i 127.0.0.1 -p 5070 -users 1000 -buff_size 16777216 -nostdin -timeout 600";

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Udp,
    /// The interface splits every bundle, and the sender's core then also receives each datagram for the far end.
    UdpWithoutOffload,
    Tcp,
}

const WAYS: [(Way, &str); 3] =
    [(Way::Udp, "UDP"), (Way::UdpWithoutOffload, "UDP without offload"), (Way::Tcp, "TCP")];

pub fn run(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("calls.toml"), "duration = 1\n[[traffic]]\nkind = 'call'\nrate = 10000")?;
    let start = |who: &str, way: Way| {
        let host = Namespace::new()?;
        if way == Way::UdpWithoutOffload {
            host.ip("link set lo gso_max_segs 1")?;
        }
        let listeners = [Transport::Udp, Transport::Tcp].map(|transport| (transport, SERVER.into()));
        let sockets = host.enter(|| Sockets::listen(&listeners, None))??;
        let far_end = Pin::to_other_cores().map(|_cores| FarEnd::new(sockets).start())?;
        let (program, arguments, over_tcp) = match who {
            OURS => (bench.binary.as_os_str(), GENERATE, "--transport=tcp"),
            _ => (OsStr::new("sipp"), SIPP, "-t t1"),
        };
        let (mut command, _core) = (host.command(program), Pin::to_last_core()?);
        command.args(arguments.split(' ')).args(over_tcp.split(' ').filter(|_| way == Way::Tcp));
        anyhow::Ok((Process::spawn(who, command.current_dir(&folder))?, far_end))
    };

    let mut contenders = vec![OURS];
    contenders.extend(scores.has_peer("sipp").then_some("SIPp"));
    for (way, over) in WAYS {
        let name = |who: &str| format!("{who}, {over}");
        bench.take_turns(&mut contenders, |who| {
            let (caller, far_end) = start(who, way)?;
            caller.wait_until(|| completed(&far_end) > 0)?;
            thread::sleep(bench.size.sample / 4);
            let (cpu_before, before, start) = (caller.cpu_time()?, completed(&far_end), Instant::now());
            thread::sleep(bench.size.sample);
            let (calls, seconds) = ((completed(&far_end) - before) as f64, start.elapsed().as_secs_f64());
            let cpu = caller.cpu_time()?.saturating_sub(cpu_before);
            scores.record(&name(who), RATE, calls / seconds);
            scores.record(&name(who), CPU, cpu.as_secs_f64() * 1e6 / calls);
            caller.check()
        })?;
        scores.compare(RATE, &name(OURS), &name("SIPp"), Some(AtLeast(3.0)));
    }

    let (caller, far_end) = start(OURS, Way::Udp)?;
    // Memory wanders by a fifth with the calls in progress, so each figure is the median of a stretch of calls.
    let stretch = bench.size.calls / 10;
    let stretches = [stretch, bench.size.calls].map(|calls| (format!("{OURS} after {calls} calls"), calls));
    for (name, first) in &stretches {
        while scores.figure(name, MEMORY).is_none() || completed(&far_end) < first + stretch {
            bench.go_on().and_then(|()| caller.check())?;
            thread::sleep(Duration::from_millis(50));
            if completed(&far_end) >= *first {
                scores.record(name, MEMORY, caller.resident_bytes()? as f64 / f64::from(1 << 20));
            }
        }
    }
    let [early, late] =
        stretches.map(|(name, _)| scores.figure(&name, MEMORY).map_or(f64::NAN, |it| it.median));
    scores.judge("memory after ten times the calls, over memory before", late / early, Some(AtMost(1.1)));
    scores
        .notes
        .push("A call is an INVITE, an ACK and a BYE on loopback. The far end has another core.".into());
    Ok(())
}

fn completed(far_end: &Answering) -> u64 {
    let counts = far_end.counts();
    counts.acknowledged.min(counts.byes)
}
