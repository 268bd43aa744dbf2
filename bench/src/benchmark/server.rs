//! Whole calls through a real stateful Kamailio at many times its capacity, with `--limit auto` in front of it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::Target::{AtLeast, AtMost};
use super::metrics::{self, Metrics};
use super::peers::start_kamailio;
use super::{Bench, Scorecard};
use crate::calls::{Dialler, Numbers, Outcome, Record, Settings, Watcher};
use crate::lab::{Lab, Process, SERVER};
use crate::measure::Delays;
use crate::traffic::{Kind, Plan, Scenario};

/// What each request costs Kamailio.
const COST: Duration = Duration::from_millis(2);
/// INVITE, ACK and BYE.
const MESSAGES_A_CALL: f64 = 3.0;
/// A caller sends each request four times in this long.
const PATIENCE: Duration = Duration::from_millis(7500);
const EMERGENCIES: f64 = 10.0;
/// Kamailio alone is offered these parts of what `COST` would allow, and its best is kept.
const NEAR_CAPACITY: [f64; 4] = [0.75, 0.82, 0.89, 0.96];
/// Time for the limit to find itself, and for the last calls to end.
const SETTLING: Duration = Duration::from_secs(2);
const FOLLOWING: Duration = Duration::from_secs(5);

const WHOLE: &str = "whole calls/s";
const COMPLETED: &str = "% of emergency calls completed";
const SET_UP: &str = "ms of emergency set-up, p99";
const FOLLOWS: &str = "s until the limit follows";
const BUSY: &str = "% busy afterwards";
const ALONE: &str = "Kamailio alone, at its best";
const HALVING: &str = "its capacity halves";

/// What became of the calls of one flood.
#[derive(Default)]
struct Flood {
    calls: Vec<Ended>,
    /// The limit, every so often.
    limits: Vec<(Duration, f64)>,
}

struct Ended {
    kind: Kind,
    dialled: Duration,
    setup: Option<Duration>,
    /// When its BYE was answered.
    completed: Option<Duration>,
}

impl Flood {
    /// The calls a second of one kind that ended in a 200 to their BYE between two times.
    fn whole_calls(&self, kind: Kind, from: Duration, to: Duration) -> f64 {
        let ends = self.calls.iter().filter(|call| call.kind == kind).filter_map(|call| call.completed);
        ends.filter(|end| (from..to).contains(end)).count() as f64 / (to - from).as_secs_f64()
    }

    /// Of the emergency calls that were made before `end`.
    fn record_emergencies(&self, scores: &mut Scorecard, name: &str, end: Duration) {
        let calls = self.calls.iter().filter(|call| call.kind == Kind::Emergency && call.dialled < end);
        let mut delays = Delays::default();
        calls.clone().for_each(|call| delays.record(call.setup.unwrap_or(Duration::from_secs(32))));
        let completed = calls.clone().filter(|call| call.completed.is_some()).count();
        scores.record(name, COMPLETED, 100.0 * completed as f64 / calls.count().max(1) as f64);
        scores.record(name, SET_UP, delays.latency().map_or(f64::NAN, |latency| latency.p99));
    }
}

/// Follows a flood, and halves the server's capacity in the middle of it if it is to.
struct Operator<'a> {
    bench: &'a Bench<'a>,
    lab: &'a Lab,
    halves_at: Option<Duration>,
    has_halved: bool,
    end: Duration,
    is_over: &'a AtomicBool,
    flood: Flood,
}

impl Watcher for Operator<'_> {
    fn ended(&mut self, Record { call, outcome, setup, .. }: Record, elapsed: Duration) {
        // The calls that end once the load is off don't count as completed.
        let completed = (outcome == Outcome::Completed && elapsed <= self.end).then_some(elapsed);
        self.flood.calls.push(Ended { kind: call.kind(), dialled: call.at, setup, completed });
    }

    fn tick(&mut self, elapsed: Duration, _: u64) -> anyhow::Result<()> {
        if self.halves_at.is_some_and(|at| at <= elapsed) {
            if !std::mem::replace(&mut self.has_halved, true) {
                let socket = self.lab.servers.udp((SERVER.v4, 5080))?;
                socket.send_to(SLOW_DOWN.as_bytes(), SocketAddr::from((SERVER.v4, 5060)))?;
            }
            self.flood.limits.push((elapsed, Metrics::of(self.lab)?.sum("bluelight_limit_messages", "")?));
        }
        self.is_over.store(elapsed >= self.end, Ordering::Relaxed);
        self.bench.go_on()
    }
}

/// Floods a new Kamailio until `SETTLING` after `end`.
fn flood(
    bench: &Bench<'_>,
    rate: f64,
    is_protected: bool,
    halves_at: Option<Duration>,
    end: Duration,
) -> anyhow::Result<Flood> {
    let (lab, folder) = (Lab::new()?, tempfile::tempdir()?);
    let mut run = lab.bluelight_run(bench.binary);
    run.args(["--limit", "auto", "--metrics", metrics::ADDRESS]);
    let bluelight = if is_protected {
        Some(Process::ready("bluelight run", &mut run)?)
    } else {
        lab.bridge().map(|()| None)?
    };
    let definitions = [format!("COST={}", COST.as_micros())];
    let kamailio =
        start_kamailio(&lab.servers, include_str!("peers/stateful.cfg"), &definitions, folder.path())?;

    let emergencies = if is_protected { EMERGENCIES } else { 0.0 };
    let end = end + SETTLING;
    let scenario = Arc::new(Scenario::parse(&format!(
        "duration = {}\n[[traffic]]\nkind = 'emergency'\nrate = {emergencies}\nsources = 5000\ntalk = 0.5\ndial = ['112']\n\
         [[traffic]]\nkind = 'call'\nrate = {rate}\nsources = 100000\ntalk = 0.5",
        end.as_secs_f64()
    ))?);
    lab.route_to_tester(&scenario)?;
    let callee = lab.servers.far_end(SERVER, 5070)?.start();
    let mut dialler =
        Dialler::new(lab.callers_wire(&scenario, None)?, Settings::new(Numbers::IN_THE_LAB, PATIENCE));
    let (is_over, flood) = (&AtomicBool::new(false), Flood::default());
    let mut operator = Operator { bench, lab: &lab, halves_at, has_halved: false, end, is_over, flood };
    dialler.run(&scenario, 0, Plan::ONCE, is_over, &mut operator)?;
    bluelight.iter().chain([&kamailio]).try_for_each(Process::check)?;
    callee.finish().map(|_| operator.flood)
}

const SLOW_DOWN: &str = "OPTIONS sip:192.0.2.2 SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.2:5080;branch=z9hG4bKslow\r\n\
                         From: <sip:a@example.net>;tag=1\r\nTo: <sip:a@example.net>\r\nCall-ID: slow\r\n\
                         CSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n";

pub fn run(bench: &Bench<'_>, scores: &mut Scorecard) -> anyhow::Result<()> {
    if !scores.has_peer("kamailio") {
        return Ok(());
    }
    let length = 3 * bench.size.sample;
    let (end, mut best) = (SETTLING + length, 0.0_f64);
    for part in NEAR_CAPACITY {
        let rate = part / COST.as_secs_f64() / MESSAGES_A_CALL;
        best = best.max(flood(bench, rate, false, None, end)?.whole_calls(Kind::Call, SETTLING, end));
    }
    scores.record(ALONE, WHOLE, best);
    let unprotected = flood(bench, 10.0 * best, false, None, end)?;
    scores.record("Kamailio alone, at 10 times", WHOLE, unprotected.whole_calls(Kind::Call, SETTLING, end));

    let names = [10.0, 100.0].map(|times| (format!("at {times} times"), times));
    // Every round takes a minute.
    for _ in 0..bench.size.rounds.min(3) {
        for (name, times) in &names {
            let flood = flood(bench, times * best, true, None, end)?;
            scores.record(name, WHOLE, flood.whole_calls(Kind::Call, SETTLING, end));
            flood.record_emergencies(scores, name, end);
        }
        halving(bench, scores, best, length)?;
    }

    let worst = |scores: &Scorecard, name: &str, unit, pick: fn(f64, f64) -> f64| {
        scores
            .figure(name, unit)
            .and_then(|figure| figure.samples.iter().copied().reduce(pick))
            .unwrap_or(f64::NAN)
    };
    for (name, _) in &names {
        let completed = worst(scores, name, COMPLETED, f64::min);
        scores.judge(
            &format!("{name}: percent of emergency calls completed"),
            completed,
            Some(AtLeast(100.0)),
        );
        let share = 100.0 * worst(scores, name, WHOLE, f64::min) / best;
        scores.judge(
            &format!("{name}: whole ordinary calls, percent of its best"),
            share,
            Some(AtLeast(90.0)),
        );
    }
    for (unit, pick, target) in [
        (FOLLOWS, f64::max as fn(_, _) -> _, AtMost(FOLLOWING.as_secs_f64())),
        (BUSY, f64::min, AtLeast(85.0)),
        (SET_UP, f64::max, AtMost(250.0)),
    ] {
        scores.judge(&format!("{HALVING}: {unit}"), worst(scores, HALVING, unit, pick), Some(target));
    }
    scores.notes.push(format!(
        "Each result is that of the worst round. The {EMERGENCIES} emergency calls a second take their part of its best."
    ));
    Ok(())
}

fn halving(bench: &Bench<'_>, scores: &mut Scorecard, best: f64, length: Duration) -> anyhow::Result<()> {
    let halves_at = SETTLING + length / 2;
    let (followed, end) = (halves_at + FOLLOWING, halves_at + FOLLOWING + length);
    let flood = flood(bench, 10.0 * best, true, Some(halves_at), end)?;
    // In messages a second. Only the cost doubles, and not Kamailio's own work.
    let capacity = 1.0 / (1.0 / (MESSAGES_A_CALL * best) + COST.as_secs_f64());
    let has_followed = |&&(at, limit): &&(Duration, f64)| at > halves_at && limit < 1.2 * capacity;
    let time = flood
        .limits
        .iter()
        .find(has_followed)
        .map_or(f64::INFINITY, |(at, _)| (*at - halves_at).as_secs_f64());
    scores.record(HALVING, FOLLOWS, time);
    let calls: f64 =
        [Kind::Call, Kind::Emergency].map(|kind| flood.whole_calls(kind, followed, end)).iter().sum();
    scores.record(HALVING, BUSY, 100.0 * MESSAGES_A_CALL * calls / capacity);
    flood.record_emergencies(scores, HALVING, end);
    Ok(())
}
