//! One check or more for each guarantee of `docs/fast-path.md`.

use std::collections::HashSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use bluelight_classifier::wire::Dscp;
use rustix::process::Signal;

use super::frames::{Packet, forms};
use super::rig::{LIMIT, Rig, arrivals};
use crate::link::Tap;

/// Whether a check has passed, and what it found.
type Verdict = anyhow::Result<(bool, String)>;
type Check = fn(&mut Rig) -> Verdict;

/// Each with the number of its guarantee.
pub(super) const ALL: [(Option<u8>, &str, Check); 10] = [
    (None, "doctor finds no fault", doctor),
    (Some(7), "every form of frame crosses", transit),
    (Some(1), "emergencies go first in a flood", flood),
    (Some(2), "emergencies survive a stalled worker", overload),
    (Some(3), "frozen, it fails open", |rig| fail_open(rig, Signal::STOP)),
    (Some(3), "killed, it fails open", |rig| fail_open(rig, Signal::KILL)),
    (Some(3), "stopped, it fails open", |rig| fail_open(rig, Signal::TERM)),
    (Some(4), "restarts are seamless", restart),
    (Some(5), "the control process loses no call", control),
    (Some(6), "reloads lose nothing", reload),
];

const FAILS_OPEN_WITHIN: Duration = Duration::from_millis(200);
const FALLS_BACK_WITHIN: Duration = Duration::from_millis(500);
/// Between the packets of a steady stream, which stays well under the limit.
const STREAM_GAP: Duration = Duration::from_millis(4);
/// No stream outlasts the slowest start of a fast path.
const LONGEST_STREAM: usize = 50_000;

fn send(tap: &Tap, packet: &Packet) -> anyhow::Result<()> {
    packet.sent().iter().try_for_each(|frame| tap.send(frame))
}

fn has_come(packet: &Packet, arrived: &HashSet<Vec<u8>>) -> bool {
    packet.expected().iter().all(|frame| arrived.contains(frame))
}

/// How many have come, with the right mark and no other change.
fn count(packets: &[Packet], arrived: &HashSet<Vec<u8>>) -> usize {
    packets.iter().filter(|packet| has_come(packet, arrived)).count()
}

/// Does `work` while a thread sends what `make` gives, and gives back all that was sent.
fn streaming(
    rig: &mut Rig,
    make: impl Fn() -> Packet + Sync,
    work: impl FnOnce(&mut Rig) -> anyhow::Result<()>,
) -> anyhow::Result<Vec<Packet>> {
    let ([callers, ..], is_done) = (&rig.cabling.0, AtomicBool::new(false));
    let tap = callers.namespace.tap(&callers.name)?;
    thread::scope(|scope| {
        let stream = scope.spawn(|| {
            let mut sent = Vec::new();
            while !is_done.load(Relaxed) && sent.len() < LONGEST_STREAM {
                let packet = make();
                send(&tap, &packet)?;
                sent.push(packet);
                thread::sleep(STREAM_GAP);
            }
            Ok(sent)
        });
        thread::sleep(10 * STREAM_GAP);
        let worked = work(rig);
        thread::sleep(10 * STREAM_GAP);
        is_done.store(true, Relaxed);
        worked.and(stream.join().map_err(|_| anyhow!("the sender has failed"))?)
    })
}

fn doctor(rig: &mut Rig) -> Verdict {
    let (passed, findings) = rig.doctor()?;
    let grave = findings.lines().filter(|line| line.starts_with("FAULT") || line.starts_with("WARNING"));
    let grave: Vec<String> =
        grave.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    Ok((passed, if grave.is_empty() { "no fault and no warning".to_owned() } else { grave.join("; ") }))
}

fn transit(rig: &mut Rig) -> Verdict {
    let (mut tried, mut failed) = (0, Vec::new());
    for (from, to, is_reversed) in [(&rig.callers, &rig.servers, false), (&rig.servers, &rig.callers, true)] {
        let forms = forms(is_reversed);
        for form in &forms {
            form.sent.iter().for_each(|frame| from.offer(frame));
            thread::sleep(STREAM_GAP);
        }
        let (arrived, direction) =
            (arrivals(to)?, if is_reversed { "to the callers" } else { "to the servers" });
        let harmed = forms.iter().filter(|form| !form.expected.iter().all(|frame| arrived.contains(frame)));
        failed.extend(harmed.map(|form| format!("{}, {direction}", form.name)));
        tried += forms.len();
    }
    let mut found = format!("{} of {tried} arrived as they should", tried - failed.len());
    if !failed.is_empty() {
        found += &format!("; lost or changed, among others: {}", failed[..failed.len().min(8)].join("; "));
    }
    Ok((failed.is_empty(), found))
}

fn flood(rig: &mut Rig) -> Verdict {
    const RATE: u32 = 10 * LIMIT;
    let packets: Vec<Packet> = (0..2 * RATE)
        .map(|n| if n % 200 == 199 { Packet::emergency() } else { Packet::ordinary() })
        .collect();
    let frames: Vec<Vec<u8>> = packets.iter().flat_map(Packet::sent).collect();
    let start = Instant::now();
    for (n, frame) in (0..).zip(&frames) {
        thread::sleep((Duration::from_secs(n) / RATE).saturating_sub(start.elapsed()));
        rig.callers.send(frame)?;
    }
    let allowance = f64::from(LIMIT) * start.elapsed().as_secs_f64();
    let arrived = arrivals(&rig.servers)?;
    let emergencies: Vec<Packet> = packets.into_iter().filter(|packet| packet.mark.is_some()).collect();
    let delivered = count(&emergencies, &arrived);
    let (offered, passed) = (frames.len() as f64 / allowance, arrived.len() as f64 / allowance);
    let found = format!(
        "at {offered:.1} times the limit, {delivered} of {} emergencies arrived, and {:.0}% of the limit was used",
        emergencies.len(),
        100.0 * passed
    );
    Ok((delivered == emergencies.len() && offered >= 2.0 && (0.8..1.25).contains(&passed), found))
}

/// A worker that is held still, for less than its heartbeat lasts, is an overload that any machine can make.
fn overload(rig: &mut Rig) -> Verdict {
    const STALL: Duration = Duration::from_millis(100);
    let flood: Vec<Vec<u8>> = (0..20_000).flat_map(|_| Packet::ordinary().sent()).collect();
    let (mut emergencies, mut flooded) = (Vec::new(), 0);
    for _ in 0..3 {
        rig.fast_path.signal(Signal::STOP)?;
        let start = Instant::now();
        for burst in flood.chunks(200).take_while(|_| start.elapsed() < STALL) {
            burst.iter().try_for_each(|frame| rig.callers.send(frame))?;
            flooded += burst.len();
            let emergency = Packet::emergency();
            send(&rig.callers, &emergency)?;
            emergencies.push(emergency);
        }
        rig.fast_path.signal(Signal::CONT)?;
        thread::sleep(3 * STALL);
    }
    let delivered = count(&emergencies, &arrivals(&rig.servers)?);
    let found =
        format!("{delivered} of {} emergencies arrived, among {flooded} other calls", emergencies.len());
    Ok((delivered == emergencies.len(), found))
}

fn fail_open(rig: &mut Rig, signal: Signal) -> Verdict {
    rig.fast_path.signal(signal)?;
    let (start, mut sent, mut rounds_after) = (Instant::now(), Vec::new(), 0);
    while rounds_after < 100 {
        for packet in [Packet::bulk(), Packet::ordinary(), Packet::emergency()] {
            sent.push((start.elapsed(), packet.clone()));
            send(&rig.callers, &packet)?;
        }
        rounds_after += usize::from(start.elapsed() > FAILS_OPEN_WITHIN);
        thread::sleep(STREAM_GAP);
    }
    let arrived = arrivals(&rig.servers)?;
    let is_lost = |(_, packet): &&(Duration, Packet)| !has_come(packet, &arrived);
    let last_loss = sent.iter().rfind(is_lost).map_or(Duration::ZERO, |(at, _)| *at);
    let bulk_lost = sent.iter().step_by(3).filter(is_lost).count();
    let found = format!(
        "all SIP crossed from {} ms on, and {bulk_lost} other frames were lost",
        last_loss.as_millis()
    );
    Ok((last_loss < FAILS_OPEN_WITHIN && bulk_lost == 0, found))
}

fn restart(rig: &mut Rig) -> Verdict {
    let [invite, answer] = Packet::emergency_call();
    for (packet, from, to) in [(&invite, &rig.callers, &rig.servers), (&answer, &rig.servers, &rig.callers)] {
        send(from, packet)?;
        arrivals(to)?;
    }
    let state = |rig: &Rig| {
        let mut state = (0, Vec::new());
        for socket in &rig.cabling.0 {
            let port = socket.port()?;
            state.0 += socket.namespace.enter(|| port.link_changes())??;
            state.1.push(port.program);
        }
        anyhow::Ok(state)
    };
    let before = state(rig)?;
    let restart_twice = |rig: &mut Rig| {
        let _running = rig.restart()?;
        rig.fast_path.signal(Signal::KILL)?;
        rig.restart().map(drop)
    };
    let media = streaming(rig, || invite.media(), restart_twice)?;
    let (delivered, after) = (count(&media, &arrivals(&rig.servers)?), state(rig)?);
    let (flaps, is_kept) = (after.0.saturating_sub(before.0), after.1 == before.1);
    let found = format!(
        "{delivered} of {} media frames arrived marked, links changed {flaps} times, and the program was {}",
        media.len(),
        if is_kept { "kept" } else { "replaced" }
    );
    Ok((delivered == media.len() && flaps == 0 && is_kept, found))
}

fn control(rig: &mut Rig) -> Verdict {
    let control = rig.start_control()?;
    let (mut passed, mut found) = (true, Vec::new());
    for (signal, state) in [(Signal::STOP, "frozen"), (Signal::KILL, "dead")] {
        control.signal(signal)?;
        thread::sleep(STREAM_GAP);
        let (call, start) = (Packet::emergency(), Instant::now());
        send(&rig.callers, &call)?;
        let expected = call.expected();
        let came =
            rig.servers.receive_if(10 * FALLS_BACK_WITHIN, |frame| expected.iter().any(|it| it == frame))?;
        let delay = came.map(|_| start.elapsed());
        passed &= delay.is_some_and(|delay| delay <= FALLS_BACK_WITHIN);
        found.push(match delay {
            Some(delay) => format!("{state}, the call went on after {} ms", delay.as_millis()),
            None => format!("{state}, the call was lost"),
        });
    }
    Ok((passed, found.join("; ")))
}

fn reload(rig: &mut Rig) -> Verdict {
    let reload_twice = |rig: &mut Rig| {
        rig.reload(&format!("limit = {LIMIT}\n[dscp]\nemergency = 'EF'"), "reloaded")?;
        rig.reload("limit = 'none'", "refused to reload")
    };
    let calls = streaming(rig, Packet::ordinary, reload_twice)?;
    let mut emergency = Packet::emergency();
    emergency.mark = Some(Dscp::EF);
    send(&rig.callers, &emergency)?;
    let arrived = arrivals(&rig.servers)?;
    let (delivered, is_in_force) = (count(&calls, &arrived), has_come(&emergency, &arrived));
    let found = format!(
        "{delivered} of {} calls arrived, and after a bad file the good one was {}in force",
        calls.len(),
        if is_in_force { "" } else { "not " }
    );
    Ok((delivered == calls.len() && is_in_force, found))
}
