//! Emergency calls when ten times as much is offered as the servers can take.

use std::time::Duration;

use anyhow::Context;

use super::Target::{AtLeast, AtMost};
use super::peers::{Device, Limit, Pin, Rig};
use super::{Bench, Sheet, workload};
use crate::lab::ETH0;
use crate::link::{Interface, Ring};
use crate::measure::{Matching, Receiver, Tester};
use crate::report::grouped;
use crate::traffic::{Category, Pace, Plan, Recording};

/// Ten times the first is within a proxy's reach, and ten times the second is not. Both leave the tester time to
/// spare on one core, so that the delay is the device's and not its own.
const LIMITS: [u32; 2] = [2000, 8000];
const EMERGENCIES: u32 = 500;
const DELIVERED: &str = "% of emergency calls delivered";
const OFFERED: &str = "messages/s offered";
const DELAY: &str = "ms of emergency delay, p99";

pub fn run(bench: &Bench<'_>, sheet: &mut Sheet) -> anyhow::Result<()> {
    let mut devices = vec![Device::Bluelight, Device::Htb];
    devices.extend(sheet.has_peer("kamailio").then_some(Device::Kamailio));
    for messages in LIMITS {
        let mut quiet = workload::surge(0, EMERGENCIES)?;
        let mut flood = workload::surge(10 * messages - EMERGENCIES, EMERGENCIES)?;
        let frame_bytes =
            flood.frames().iter().map(|frame| frame.bytes.len()).sum::<usize>() / flood.frames().len();
        let limit = Limit { messages, emergencies: EMERGENCIES, frame_bytes };
        let name = |device: Device| format!("{} at {}/s", device.name(), grouped(messages.into()));
        bench.take_turns(&mut devices, |&mut device| {
            let rig = Rig::new(bench, device, Some(limit))?;
            sample(bench, sheet, &name(device), &rig, [&mut quiet, &mut flood]).with_context(|| device.name())
        })?;
        for &device in &devices {
            let (name, is_ours) = (name(device), device == Device::Bluelight);
            let shares = &sheet.figure(&name, DELIVERED).context("nothing was measured")?.samples;
            let least = shares.iter().copied().fold(100.0, f64::min);
            sheet.judge(
                &format!("{name}: percent delivered, worst round"),
                least,
                is_ours.then_some(AtLeast(100.0)),
            );
            let load =
                sheet.figure(&name, OFFERED).map_or(0.0, |offered| offered.median / f64::from(messages));
            sheet.judge(
                &format!("{name}: load offered over the limit"),
                load,
                is_ours.then_some(AtLeast(9.0)),
            );
            let ratio = sheet.ratio(DELAY, &name, &format!("{name}, unloaded")).unwrap_or(f64::NAN);
            sheet.judge(&format!("{name}: p99 over unloaded p99"), ratio, is_ours.then_some(AtMost(3.0)));
        }
    }
    sheet.notes.push(
        "All calls are IPv4, unfragmented and marked by their request line, as HTB's filters need.".into(),
    );
    sheet.notes.push("Delay counts from the schedule, so it includes any lag of the generator.".into());
    Ok(())
}

fn sample(
    bench: &Bench<'_>,
    sheet: &mut Sheet,
    name: &str,
    rig: &Rig,
    traffic: [&mut Recording; 2],
) -> anyhow::Result<()> {
    let ring = rig.lab.servers.enter(|| Ring::open(Interface::named(ETH0)?))??;
    let receiver = Receiver { ring, matching: Matching::Sip, timeout: Duration::from_secs(1) };
    let (mut tester, _cores) =
        (Tester { sender: rig.sender()?, receiver: Some(receiver) }, Pin::to_other_cores()?);
    let mut play = |recording: &mut Recording, time| {
        tester.run(recording, Plan::looped(Pace::Multiplier(1.0), time), bench.stop, |_| ())
    };
    let [quiet, flood] = traffic;
    // The first calls touch new memory.
    play(quiet, bench.size.sample / 4)?;
    let (unloaded, loaded) = (play(quiet, bench.size.sample)?, play(flood, bench.size.sample)?);
    bench.go_on()?;

    let [before, during] = [&unloaded, &loaded].map(|run| run.classes.get(&Category::Emergency));
    let (before, during) = before.zip(during).context("no emergency call was sent")?;
    let p99 = before.latency_ms.context("no emergency call arrived, even with no load")?.p99;
    sheet.record(&format!("{name}, unloaded"), DELAY, p99);
    sheet.record(name, DELAY, during.latency_ms.map_or(f64::INFINITY, |latency| latency.p99));
    sheet.record(name, DELIVERED, during.delivered_percent());
    sheet.record(name, OFFERED, loaded.sending.pps);
    let delivered: u64 = loaded.classes.values().map(|counts| counts.delivered).sum();
    sheet.record(name, "messages/s let through", delivered as f64 / loaded.sending.seconds);
    let own_drops = loaded.sending.dropped + loaded.receiving.map_or(0, |receiving| receiving.dropped);
    sheet
        .notes
        .extend((own_drops > 0).then(|| format!("{name}: the tester itself dropped {own_drops} frames.")));
    Ok(())
}
