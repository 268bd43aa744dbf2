//! Forwarding rates on veth, with the generator at top speed.
//!
//! A veth delivers on the core that sends, so a device's work in the kernel lands on the generator's core.
//! The device's own time is therefore all the time spent, less what the generator takes with no device.

use std::time::Duration;

use anyhow::{Context, ensure};
use rustix::time::{ClockId, clock_gettime};

use super::Target::AtLeast;
use super::peers::{Device, Pin, Program, Rig};
use super::{Bench, Scorecard, workload};
use crate::lab::{ACCESS, ETH0};
use crate::measure::Tester;
use crate::traffic::{Pace, Plan, Recording};

const FORWARDED: &str = "frames/s forwarded";
const OFFERED: &str = "frames/s offered";
const OWN_TIME: &str = "ns of its own CPU time a frame";
const BLUELIGHT: &str = Device::Bluelight.name();

pub fn bulk(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    race(bench, scores, &mut workload::bulk(), &[Device::Bluelight, Device::BareXdp])?;
    scores.compare(FORWARDED, BLUELIGHT, Device::BareXdp.name(), Some(AtLeast(0.95)));
    Ok(())
}

pub fn sip(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    race(
        bench,
        scores,
        &mut workload::surge(9900, 100)?,
        &[Device::Bluelight, Device::BareAfXdp, Device::Bridge],
    )?;
    scores.compare(FORWARDED, BLUELIGHT, Device::BareAfXdp.name(), Some(AtLeast(0.9)));
    scores.compare(FORWARDED, BLUELIGHT, Device::Bridge.name(), None);
    Ok(())
}

pub fn kamailio(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    if scores.has_peer("kamailio") {
        race(bench, scores, &mut workload::surge(9900, 100)?, &[Device::Bluelight, Device::Kamailio])?;
        scores.compare(FORWARDED, BLUELIGHT, Device::Kamailio.name(), Some(AtLeast(10.0)));
        scores
            .notes
            .push("Kamailio does more: it adds a Via to each message, and sends it as its own.".to_owned());
    }
    Ok(())
}

struct Sample {
    offered: f64,
    forwarded: f64,
    seconds: f64,
    cpu_seconds: f64,
}

fn race(
    bench: &Bench<'_>,
    scores: &mut Scorecard,
    traffic: &mut Recording,
    devices: &[Device],
) -> anyhow::Result<()> {
    let mut contenders: Vec<_> =
        [Device::Absent].iter().chain(devices).map(|&device| (device, Vec::new())).collect();
    bench.take_turns(&mut contenders, |(device, samples)| {
        samples.push(sample(bench, *device, traffic).with_context(|| device.name())?);
        Ok(())
    })?;
    let ((_, alone), devices) = contenders.split_first().context("no contenders")?;
    alone
        .iter()
        .for_each(|alone| scores.record(Device::Absent.name(), OFFERED, alone.offered / alone.seconds));
    for (device, samples) in devices {
        for (sample, alone) in samples.iter().zip(alone) {
            let own = sample.cpu_seconds - sample.offered * alone.cpu_seconds / alone.offered;
            scores.record(device.name(), OFFERED, sample.offered / sample.seconds);
            scores.record(device.name(), FORWARDED, sample.forwarded / sample.seconds);
            scores.record(device.name(), OWN_TIME, own * 1e9 / sample.forwarded);
        }
    }
    let keeps_up = |(_, samples): &&(Device, Vec<Sample>)| {
        2 * samples.iter().filter(|sample| sample.forwarded >= 0.98 * sample.offered).count() > samples.len()
    };
    let held_back: Vec<_> = devices.iter().filter(keeps_up).map(|(device, _)| device.name()).collect();
    if !held_back.is_empty() {
        let names = held_back.join(", ");
        scores
            .notes
            .push(format!("The generator's core is the limit for these, which forwarded all: {names}."));
    }
    Ok(())
}

fn sample(bench: &Bench<'_>, device: Device, traffic: &mut Recording) -> anyhow::Result<Sample> {
    let rig = Rig::new(bench, device, None)?;
    let (host, port) =
        if device == Device::Absent { (&rig.lab.appliance, ACCESS) } else { (&rig.lab.servers, ETH0) };
    let sink = host.enter(|| Program::sink(port))??;
    let (mut tester, _cores) = (Tester { sender: rig.sender()?, receiver: None }, Pin::to_other_cores()?);
    let mut flood = |time| tester.run(traffic, Plan::looped(Pace::TopSpeed, time), bench.stop, |_| ());
    // The first frames touch new memory, and fill the device's queues as the last ones will leave them.
    flood(bench.size.sample / 4)?;
    let cpu_time =
        || anyhow::Ok(rig.cpu_time()? + Duration::try_from(clock_gettime(ClockId::ProcessCPUTime))?);
    let (cpu_before, frames_before) = (cpu_time()?, sink.frames()?);
    let sending = flood(bench.size.sample)?.sending;
    let (forwarded, cpu) = (sink.frames()? - frames_before, cpu_time()?.saturating_sub(cpu_before));
    bench.go_on()?;
    ensure!(forwarded > 0, "it forwarded nothing");
    let (offered, seconds) = (sending.frames as f64, sending.seconds);
    Ok(Sample { offered, forwarded: forwarded as f64, seconds, cpu_seconds: cpu.as_secs_f64() })
}
