//! Emergency calls when ten or a hundred times as much is offered as the servers can take.

use std::time::Duration;

use anyhow::Context;

use super::Target::{AtLeast, AtMost};
use super::peers::{Device, Limit, Pin, Rig};
use super::{Bench, Scorecard, workload};
use crate::lab::ETH0;
use crate::link::{Interface, Ring};
use crate::measure::{Matching, Receiver, Tester};
use crate::report::grouped;
use crate::traffic::{Category, Pace, Plan, Recording};

/// Each limit, and how many times as much is offered. Only the first load is within a proxy's reach.
const LOADS: [(u32, u32); 3] = [(2000, 10), (8000, 10), (2000, 100)];
const EMERGENCIES: u32 = 500;
const DELIVERED: &str = "% of emergency calls delivered";
const OFFERED: &str = "messages/s offered";
const DELAY: &str = "ms of emergency delay, p99";
const IN_DEVICE: &str = "ms of that in the device, p99";

pub fn run(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    let mut devices = vec![Device::Bluelight, Device::Htb];
    devices.extend(scores.has_peer("kamailio").then_some(Device::Kamailio));
    for (messages, times) in LOADS {
        let mut quiet = workload::surge(0, EMERGENCIES)?;
        let mut flood = workload::surge(times * messages - EMERGENCIES, EMERGENCIES)?;
        let frame_bytes =
            flood.frames().iter().map(|frame| frame.bytes.len()).sum::<usize>() / flood.frames().len();
        let limit = Limit { messages, emergencies: EMERGENCIES, frame_bytes };
        let name =
            |device: Device| format!("{} at {times} times {}/s", device.name(), grouped(messages.into()));
        bench.take_turns(&mut devices, |&mut device| {
            let rig = Rig::new(bench, device, Some(limit))?;
            sample(bench, scores, &name(device), &rig, [&mut quiet, &mut flood])
                .with_context(|| device.name())
        })?;
        for &device in &devices {
            let (name, is_ours) = (name(device), device == Device::Bluelight);
            let shares = &scores.figure(&name, DELIVERED).context("nothing was measured")?.samples;
            let least = shares.iter().copied().fold(100.0, f64::min);
            scores.judge(
                &format!("{name}: percent delivered, worst round"),
                least,
                is_ours.then_some(AtLeast(100.0)),
            );
            let load =
                scores.figure(&name, OFFERED).map_or(0.0, |offered| offered.median / f64::from(messages));
            scores.judge(
                &format!("{name}: load offered over the limit"),
                load,
                is_ours.then_some(AtLeast(0.9 * f64::from(times))),
            );
            let ratio = scores.ratio(DELAY, &name, &format!("{name}, unloaded")).unwrap_or(f64::NAN);
            scores.judge(
                &format!("{name}: p99 over unloaded p99"),
                ratio,
                (is_ours && times == 10).then_some(AtMost(3.0)),
            );
        }
    }
    scores.notes.push(
        "All calls are IPv4, unfragmented and marked by their request line, as HTB's filters need.".into(),
    );
    scores.notes.push("Delay counts from the schedule, so it includes any lag of the generator. The device's part counts from the departure.".into());
    Ok(())
}

fn sample(
    bench: &Bench<'_>,
    scores: &mut Scorecard,
    name: &str,
    rig: &Rig,
    traffic: [&mut Recording; 2],
) -> anyhow::Result<()> {
    let ring = rig.lab.servers.enter(|| Ring::open(Interface::named(ETH0)?))??;
    let receiver = Receiver { ring, matching: Matching::Sip, timeout: Duration::from_secs(1) };
    let (mut tester, _cores) =
        (Tester { sender: rig.sender()?, receiver: Some(receiver) }, Pin::to_other_cores()?);
    let mut play = |recording: &mut Recording, time| {
        tester.measure(recording, Plan::looped(Pace::Multiplier(1.0), time), bench.stop, |_| ())
    };
    let [quiet, flood] = traffic;
    // The first calls touch new memory.
    play(quiet, bench.size.sample / 4)?;
    let ((unloaded, _), (loaded, in_device)) =
        (play(quiet, bench.size.sample)?, play(flood, bench.size.sample)?);
    bench.go_on()?;

    let [before, during] = [&unloaded, &loaded].map(|run| run.classes.get(&Category::Emergency));
    let (before, during) = before.zip(during).context("no emergency call was sent")?;
    let p99 = before.latency_ms.context("no emergency call arrived, even with no load")?.p99;
    scores.record(&format!("{name}, unloaded"), DELAY, p99);
    scores.record(name, DELAY, during.latency_ms.map_or(f64::INFINITY, |latency| latency.p99));
    scores.record(
        name,
        IN_DEVICE,
        in_device.get(&Category::Emergency).map_or(f64::INFINITY, |delay| delay.p99),
    );
    scores.record(name, DELIVERED, during.delivered_percent());
    scores.record(name, OFFERED, loaded.sending.pps);
    let delivered: u64 = loaded.classes.values().map(|counts| counts.delivered).sum();
    scores.record(name, "messages/s let through", delivered as f64 / loaded.sending.seconds);
    let own_drops = loaded.sending.dropped + loaded.receiving.map_or(0, |receiving| receiving.dropped);
    scores
        .notes
        .extend((own_drops > 0).then(|| format!("{name}: the tester itself dropped {own_drops} frames.")));
    Ok(())
}
