//! A long mixed flood, with kills and reloads. It pauses now and then, to check the accounts at rest.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use rustix::process::Signal;

use super::Target::{AtLeast, AtMost};
use super::metrics::{self, Metrics};
use super::workload::FRAMING;
use super::{Bench, Scorecard, hostile};
use crate::lab::{ETH0, Lab, Process};
use crate::link::{Interface, Ring, Sender};
use crate::measure::{Matching, Receiver, Tester};
use crate::traffic::{Category, Frame, Generator, Pace, Plan, Recording, Scenario, Source};

const ROUNDS: u32 = 20;
/// The rounds with a kill come first, so that the last process lives long enough to show a leak.
const KILLS: u32 = 5;
const SHORTEST_ROUND: Duration = Duration::from_secs(1);
const RELOAD_EVERY: Duration = Duration::from_millis(700);
const CONFIGURATIONS: [&str; 2] = ["limit = 2000\ncountry = 'JP'", "limit = 3000\ncountry = ['JP', 'DE']"];
const HOSTILE_EVERY: u64 = 100;

/// About ten times the limit.
const SCENARIO: &str = "duration = 604800
[[traffic]]\nkind = 'call'\nrate = 4000\nsources = 50000\nipv6 = 0.3\ntalk = 1\nrtp = 0.01
[[traffic]]\nkind = 'registration'\nrate = 3000\nsources = 50000\nipv6 = 0.3
[[traffic]]\nkind = 'fake-emergency'\nrate = 1000\nsources = 20\nipv6 = 0.3\nfragmented = 0.3
[[traffic]]\nkind = 'emergency'\nrate = 50\nsources = 5000\nipv6 = 0.3\ntalk = 1\nrtp = 0.2\nfragmented = 0.3";

/// The scenario, with a hostile frame now and then.
struct Mixture {
    calls: Generator,
    hostile: Vec<Recording>,
    frames: u64,
}

impl Source for Mixture {
    fn start_lap(&mut self) {
        self.calls.start_lap();
    }

    fn next(&mut self, frame: &mut Frame) -> bool {
        self.frames += 1;
        if !self.frames.is_multiple_of(HOSTILE_EVERY) {
            return self.calls.next(frame);
        }
        let (kinds, at) = (self.hostile.len(), frame.at);
        let kind = &mut self.hostile[(self.frames / HOSTILE_EVERY) as usize % kinds];
        if !kind.next(frame) {
            kind.start_lap();
            kind.next(frame);
        }
        frame.at = at;
        true
    }

    fn period(&self) -> Duration {
        self.calls.period()
    }
}

/// The counts of the fast path and of the far side, at one moment.
#[derive(Clone, Copy, PartialEq)]
struct Accounts {
    came_in: f64,
    went_out: f64,
    dropped: f64,
    held: f64,
    /// What the program dropped, and what it says of why.
    policed: f64,
    explained: f64,
    misplaced: f64,
}

#[derive(Default)]
struct Totals {
    frames: u64,
    reloads: u64,
    unaccounted: f64,
    held: f64,
    /// In rounds without a kill, and with one.
    emergency_losses: [u64; 2],
    emergencies: u64,
    /// After each round of the last process.
    memory: Vec<f64>,
}

pub fn run(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    let (lab, folder) = (Lab::new()?, tempfile::tempdir()?);
    // Only the tester's frames may cross, or the accounts couldn't be held against its own.
    for host in [&lab.callers, &lab.servers] {
        host.sysctl(&format!("ipv6/conf/{ETH0}/disable_ipv6"), "1")?;
    }
    let configuration = folder.path().join("bluelight.toml");
    configure(&configuration, 0)?;
    let start = || {
        let mut command = lab.bluelight_run(bench.binary);
        command.arg("--config").arg(&configuration).arg("--state").arg(folder.path());
        Process::ready("bluelight run", command.args(["--metrics", metrics::ADDRESS]))
    };
    let mut appliance = Some(start()?);
    let sender = lab.callers.enter(|| Sender::open(Interface::named(ETH0)?, None))??;
    let [ring, far_side] = [(); 2].map(|()| lab.servers.enter(|| Interface::named(ETH0))?);
    let (ring, far_side) = (lab.servers.enter(|| Ring::open(ring?))??, far_side?);
    let receiver = Some(Receiver { ring, matching: Matching::Frames, timeout: Duration::from_secs(1) });
    let mut tester = Tester { sender, receiver };
    let hostile = hostile::all().into_iter().map(|(_, recording)| recording).collect();
    let mut traffic =
        Mixture { calls: Generator::new(Scenario::parse(SCENARIO)?, FRAMING), hostile, frames: 0 };

    let rounds = (bench.size.soak.div_duration_f64(SHORTEST_ROUND) as u32).clamp(3, ROUNDS);
    let (length, kills) = ((bench.size.soak / rounds).max(SHORTEST_ROUND), KILLS.min(rounds / 3));
    let (mut totals, mut before) = (Totals::default(), settled(&lab, &far_side)?);
    for round in 0..rounds {
        let (has_kill, mut is_killed, mut reloaded, mut trouble) =
            (round < kills, false, Duration::ZERO, Ok(()));
        let run =
            tester.run(&mut traffic, Plan::looped(Pace::Multiplier(1.0), length), bench.stop, |now| {
                let mut disturb = || {
                    if has_kill && !is_killed && now.elapsed >= length / 3 {
                        (is_killed, appliance) = (true, None);
                        thread::sleep(length / 10);
                        appliance = Some(start()?);
                    } else if now.elapsed >= reloaded + RELOAD_EVERY {
                        (reloaded, totals.reloads) = (now.elapsed, totals.reloads + 1);
                        configure(&configuration, totals.reloads)?;
                        appliance.as_ref().context("it is not running")?.signal(Signal::HUP)?;
                    }
                    anyhow::Ok(())
                };
                if trouble.is_ok() {
                    trouble = disturb();
                }
            })?;
        trouble.and_then(|()| bench.go_on())?;
        let appliance = appliance.as_ref().context("it is not running")?;
        appliance.check()?;

        let (after, sent) = (settled(&lab, &far_side)?, run.sending.frames - run.sending.dropped);
        totals.frames += sent;
        totals.held = totals.held.max(after.held);
        let emergencies = run.classes.iter().filter(|(category, _)| Category::is_emergency(**category));
        totals.emergency_losses[usize::from(has_kill)] +=
            emergencies.clone().map(|(_, row)| row.lost).sum::<u64>();
        totals.emergencies += emergencies.map(|(_, row)| row.offered).sum::<u64>();
        // A killed process takes its counters with it.
        if !has_kill {
            let [came_in, went_out, dropped] = [
                after.came_in - before.came_in,
                after.went_out - before.went_out,
                after.dropped - before.dropped,
            ];
            totals.unaccounted += (sent as f64 - came_in).abs() + (came_in - went_out - dropped).abs();
            let unexplained = (after.policed - before.policed) - (after.explained - before.explained);
            totals.unaccounted += unexplained.abs() + after.misplaced;
            totals.memory.push(appliance.resident_bytes()? as f64 / 1e6);
        }
        tracing::info!("soak: round {} of {rounds}, {} frames so far", round + 1, totals.frames);
        before = after;
    }
    totals.report(scores, kills);
    Ok(())
}

impl Totals {
    fn report(&self, scores: &mut Scorecard, kills: u32) {
        self.memory.iter().for_each(|&megabytes| scores.record("Bluelight", "MB resident", megabytes));
        // Tables are touched as they fill, so the first rounds don't count.
        let settled = &self.memory[(self.memory.len() - 1) / 3..];
        let growth = settled.iter().copied().fold(0.0, f64::max) / settled[0];
        scores.judge(
            "most memory, over that after a third of the last process's life",
            growth,
            Some(AtMost(1.05)),
        );
        scores.judge("frames still held at rest", self.held, Some(AtMost(0.0)));
        scores.judge("frames in, less frames out and counted drops", self.unaccounted, Some(AtMost(0.0)));
        scores.judge("emergency frames sent", self.emergencies as f64, Some(AtLeast(1.0)));
        scores.judge(
            "emergency frames lost across reloads",
            self.emergency_losses[0] as f64,
            Some(AtMost(0.0)),
        );
        scores.judge("emergency frames lost across kills", self.emergency_losses[1] as f64, None);
        scores.notes.push(format!("{} frames, {kills} kills and {} reloads.", self.frames, self.reloads));
    }
}

/// Replaces the file in one step, so that a reload never reads half of it.
fn configure(path: &Path, version: u64) -> anyhow::Result<()> {
    let draft = path.with_extension("new");
    fs::write(&draft, CONFIGURATIONS[version as usize % CONFIGURATIONS.len()])?;
    Ok(fs::rename(draft, path)?)
}

/// The accounts once nothing is held and nothing changes, or after longer than any queue keeps a frame.
fn settled(lab: &Lab, far_side: &Interface) -> anyhow::Result<Accounts> {
    let (deadline, mut previous) = (Instant::now() + Duration::from_secs(40), None);
    loop {
        let now = accounts(&Metrics::of(lab)?, far_side)?;
        if previous.replace(now) == Some(now) && now.held == 0.0 || Instant::now() > deadline {
            return Ok(now);
        }
        thread::sleep(Duration::from_millis(100));
    }
}

fn accounts(metrics: &Metrics, far_side: &Interface) -> anyhow::Result<Accounts> {
    let sum = |name, label| metrics.sum(name, label);
    Ok(Accounts {
        came_in: sum("bluelight_xdp_frames_total", "port=\"access\"")?,
        went_out: far_side.counters()?.received as f64,
        dropped: sum("bluelight_dropped_frames_total", "")?
            + sum("bluelight_kernel_dropped_frames_total", "")?
            + sum("bluelight_xdp_frames_total", "policed")?,
        held: sum("bluelight_held_frames", "")?,
        policed: sum("bluelight_xdp_frames_total", "policed")?,
        explained: sum("bluelight_xdp_shed_requests_total", "")?
            + sum("bluelight_urgent_frames_lost_total", "")?,
        misplaced: sum("bluelight_misplaced_frames_total", "")?,
    })
}
