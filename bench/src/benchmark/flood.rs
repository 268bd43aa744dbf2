//! Plain calls at a hundred times the limit: what they cost, and what becomes of the emergencies among them.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use foldhash::HashSet;
use rustix::process::Signal;

use super::Target::{AtLeast, AtMost};
use super::metrics::Metrics;
use super::peers::{Device, Limit, Pin, Rig, TRUSTED};
use super::workload::{self, FRAMING};
use super::{Bench, Scorecard};
use crate::lab::{ETH0, SERVER, Tap};
use crate::measure::{Run, Tester};
use crate::traffic::{Pace, Plan, Recording, sip_text};

/// A hundred times this leaves the tester time to spare.
const LIMIT: u32 = 1000;
/// About a hundredth of what the tester sends at top speed.
const TOP_SPEED_LIMIT: u32 = 4000;
const STALL: Duration = Duration::from_millis(100);
const STALL_EVERY: Duration = Duration::from_secs(1);
const EMERGENCY_EVERY: Duration = Duration::from_millis(5);
/// The preamble, the check sequence and the gap.
const ON_THE_WIRE: f64 = 24.0;

const BLUELIGHT: &str = Device::Bluelight.name();
const READ: &str = "% of frames read by workers";
const FILLED: &str = "% of the limit filled";
const LOAD: &str = "times the limit offered";
const CPU: &str = "ns of CPU time a frame";
const DELIVERED: &str = "% delivered, the worker stalling";

/// Each kind of evidence: its name, the request line, and a header.
const EVIDENCE: [[&str; 3]; 9] = [
    ["a service URN", "INVITE urn:service:sos", "To: <urn:service:sos>"],
    ["a number", "INVITE sip:112@example.net", "To: <sip:112@example.net>"],
    ["an escaped number", "INVITE sip:%31%31%32@example.net", "To: <sip:a@example.net>"],
    ["To", "INVITE sip:a@example.net", "To: <tel:911>"],
    ["a registration", "REGISTER sip:example.net", "To: <sip:a@example.net>\r\nContact: <sip:a@h;sos>"],
    ["a trusted Priority", "INVITE sip:a@example.net", "To: <sip:a@h>\r\nPriority: emergency"],
    [
        "a trusted Resource-Priority",
        "INVITE sip:a@example.net",
        "To: <sip:a@h>\r\nResource-Priority: esnet.1",
    ],
    ["a trusted cpc", "INVITE sip:a@example.net", "To: <sip:a@h>\r\nFrom: <tel:5550100;cpc=emergency>;tag=1"],
    [
        "a trusted Call-Info",
        "INVITE sip:a@example.net",
        "To: <sip:a@h>\r\nCall-Info: <urn:x>;purpose=emergency-CallId",
    ],
];

fn limit(messages: u32) -> Option<Limit> {
    Some(Limit { messages, emergencies: 0, frame_bytes: 0 })
}

/// Floods the rig's device for `time`, from the cores that it doesn't have.
fn flood(
    bench: &Bench<'_>,
    rig: &Rig,
    calls: &mut Recording,
    pace: Pace,
    time: Duration,
) -> anyhow::Result<Run> {
    let (mut tester, _cores) = (Tester { sender: rig.sender()?, receiver: None }, Pin::to_other_cores()?);
    let run = tester.run(calls, Plan::looped(pace, time), bench.stop, |_| ())?;
    bench.go_on().map(|()| run)
}

pub fn run(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    let mut calls = workload::surge(100 * LIMIT, 0)?;
    bench.take_turns(&mut [()], |()| {
        shedding(bench, scores, &mut calls)?;
        stalling(bench, scores, &mut calls)
    })?;
    bench.take_turns(&mut [Device::Bluelight, Device::BareDrop], |&mut device| {
        scores.record(device.name(), CPU, cost(bench, device, &mut calls).with_context(|| device.name())?);
        Ok(())
    })?;

    let median =
        |scores: &Scorecard, unit| scores.figure(BLUELIGHT, unit).map_or(f64::NAN, |figure| figure.median);
    scores.judge("load offered over the limit", median(scores, LOAD), Some(AtLeast(90.0)));
    scores.judge("percent of frames read by workers", median(scores, READ), Some(AtMost(5.0)));
    scores.judge(
        "percent by which the limit is missed",
        (median(scores, FILLED) - 100.0).abs(),
        Some(AtMost(10.0)),
    );
    scores.compare(CPU, BLUELIGHT, Device::BareDrop.name(), Some(AtMost(2.5)));
    let bytes = calls.frames().iter().map(|frame| frame.bytes.len()).sum::<usize>() / calls.frames().len();
    let frames_a_nanosecond = 100.0 / 8.0 / (bytes as f64 + ON_THE_WIRE);
    scores.judge("cores for 100 GbE, computed", median(scores, CPU) * frames_a_nanosecond, Some(AtMost(8.0)));
    let shares =
        scores.figures.iter().filter(|figure| figure.unit == DELIVERED).flat_map(|figure| &figure.samples);
    let least = shares.copied().fold(100.0, f64::min);
    scores.judge("percent of emergencies delivered, worst evidence and round", least, Some(AtLeast(100.0)));
    scores.notes.push(format!(
        "A frame has {bytes} bytes. CPU time is that of the kernel's receive path, and of all our threads."
    ));
    Ok(())
}

fn shedding(bench: &Bench<'_>, scores: &mut Scorecard, calls: &mut Recording) -> anyhow::Result<()> {
    let rig = Rig::new(bench, Device::Bluelight, limit(LIMIT))?;
    let sent = flood(bench, &rig, calls, Pace::Multiplier(1.0), 3 * bench.size.sample)?.sending;
    // Until the queue has emptied, and the worker has published its counters.
    thread::sleep(5 * STALL);
    let (metrics, allowed) = (Metrics::of(&rig.lab)?, f64::from(LIMIT) * sent.seconds);
    scores.record(BLUELIGHT, LOAD, sent.frames as f64 / allowed);
    scores.record(
        BLUELIGHT,
        READ,
        100.0 * metrics.sum("bluelight_received_frames", "")? / sent.frames as f64,
    );
    scores.record(BLUELIGHT, FILLED, 100.0 * metrics.sum("bluelight_messages_total", "forwarded")? / allowed);
    Ok(())
}

fn cost(bench: &Bench<'_>, device: Device, calls: &mut Recording) -> anyhow::Result<f64> {
    let rig = Rig::new(bench, device, limit(TOP_SPEED_LIMIT))?;
    let spent = || anyhow::Ok(rig.cpu_time()? + receive_time()?);
    flood(bench, &rig, calls, Pace::TopSpeed, bench.size.sample / 4)?;
    let before = spent()?;
    let sent = flood(bench, &rig, calls, Pace::TopSpeed, 2 * bench.size.sample)?.sending;
    Ok(spent()?.saturating_sub(before).as_secs_f64() * 1e9 / (sent.frames - sent.dropped) as f64)
}

/// The time of all processors in soft interrupts, which is where a port receives and its program runs.
fn receive_time() -> anyhow::Result<Duration> {
    let statistics = fs::read_to_string("/proc/stat")?;
    let hundredths: u64 = statistics.split_whitespace().nth(7).context("/proc/stat is too short")?.parse()?;
    Ok(Duration::from_millis(10 * hundredths))
}

fn stalling(bench: &Bench<'_>, scores: &mut Scorecard, calls: &mut Recording) -> anyhow::Result<()> {
    let (rig, time) = (Rig::new(bench, Device::Bluelight, limit(LIMIT))?, 2 * bench.size.sample);
    let (callers, servers) = (rig.lab.callers.tap(ETH0)?, rig.lab.servers.tap(ETH0)?);
    let sent = thread::scope(|scope| {
        let caller = scope.spawn(|| call_and_stall(&rig, &callers, time));
        flood(bench, &rig, calls, Pace::Multiplier(1.0), time)?;
        caller.join().ok().context("the callers failed")?
    })?;
    let mut arrived = HashSet::default();
    while let Some(frame) = servers.receive(5 * STALL)? {
        let call_id = sip_text::header(&frame[frame.len().min(42)..], "Call-ID");
        arrived.extend(
            call_id.and_then(|id| str::from_utf8(id).ok()?.strip_prefix("sos-")?.parse::<usize>().ok()),
        );
    }
    let failed_open = Metrics::of(&rig.lab)?.sum("bluelight_xdp_frames_total", "failed_open")?;
    scores.notes.extend(
        (failed_open > 0.0).then(|| format!("A stall outlasted the heartbeat, by {failed_open} frames.")),
    );
    ensure!(sent >= EVIDENCE.len(), "too few emergency calls were sent");
    for (kind, [name, ..]) in EVIDENCE.into_iter().enumerate() {
        let calls = (kind..sent).step_by(EVIDENCE.len());
        let delivered = calls.clone().filter(|call| arrived.contains(call)).count();
        scores.record(
            &format!("emergencies by {name}"),
            DELIVERED,
            100.0 * delivered as f64 / calls.count() as f64,
        );
    }
    Ok(())
}

/// Makes emergency calls from among the flood's own addresses, and gives their number.
fn call_and_stall(rig: &Rig, callers: &Tap, time: Duration) -> anyhow::Result<usize> {
    let (start, calls) = (Instant::now(), time.div_duration_f64(EMERGENCY_EVERY) as usize);
    let period = STALL_EVERY.min(time).div_duration_f64(EMERGENCY_EVERY) as usize;
    let stalled = STALL.div_duration_f64(EMERGENCY_EVERY) as usize;
    for call in 0..calls {
        thread::sleep((EMERGENCY_EVERY * call as u32).saturating_sub(start.elapsed()));
        match call % period {
            step if step == period / 2 => rig.signal(Signal::STOP)?,
            step if step == period / 2 + stalled => rig.signal(Signal::CONT)?,
            _ => {}
        }
        let [name, line, header] = EVIDENCE[call % EVIDENCE.len()];
        let host = if name.contains("trusted") { TRUSTED } else { Ipv4Addr::from(0xc612_0100 + call as u32) };
        let message = format!("{line} SIP/2.0\r\n{header}\r\nCall-ID: sos-{call}\r\nCSeq: 1 INVITE\r\n\r\n");
        let (ends, mut sent) = ((SocketAddr::from((host, 5060)), (SERVER.v4, 5060).into()), Ok(()));
        FRAMING.frames(ends, 0, message.as_bytes(), |frame| sent = callers.send(frame));
        sent?;
    }
    rig.signal(Signal::CONT).map(|()| calls)
}
