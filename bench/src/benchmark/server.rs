//! Whole calls through a real stateful Kamailio at many times its capacity, with `--limit auto` in front of it.

use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;

use super::Target::{AtLeast, AtMost};
use super::metrics::{self, Metrics};
use super::peers::start_kamailio;
use super::{Bench, Sheet};
use crate::demo::{Answerer, Callers, Outcome};
use crate::lab::{ETH0, Lab, Process, SERVER};
use crate::link::{Interface, Sender};
use crate::measure::Delays;
use crate::traffic::{Arrivals, Kind, Scenario};

/// What each request costs Kamailio.
const COST: Duration = Duration::from_millis(2);
/// INVITE, ACK and BYE.
const MESSAGES_A_CALL: f64 = 3.0;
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
struct Flood {
    start: Instant,
    /// Each call's kind and time, and what became of it.
    calls: Vec<(Kind, Duration, Outcome)>,
    /// The limit, every so often.
    limits: Vec<(Duration, f64)>,
}

impl Flood {
    /// The calls a second of one kind that ended in a 200 to their BYE between two times.
    fn whole_calls(&self, kind: Kind, from: Duration, to: Duration) -> f64 {
        let ends = self.calls.iter().filter(|call| call.0 == kind).filter_map(|call| call.2.hung_up);
        ends.filter(|&end| (from..to).contains(&(end - self.start))).count() as f64
            / (to - from).as_secs_f64()
    }

    /// Of the emergency calls that were made before `end`.
    fn record_emergencies(&self, sheet: &mut Sheet, name: &str, end: Duration) {
        let calls = self.calls.iter().filter(|&&(kind, at, _)| kind == Kind::Emergency && at < end);
        let mut delays = Delays::default();
        for (_, at, outcome) in calls.clone() {
            delays.record(
                outcome.answered.map_or(Duration::from_secs(32), |answered| answered - (self.start + *at)),
            );
        }
        let completed = calls.clone().filter(|call| call.2.hung_up.is_some()).count();
        sheet.record(name, COMPLETED, 100.0 * completed as f64 / calls.count().max(1) as f64);
        sheet.record(name, SET_UP, delays.latency().map_or(f64::NAN, |latency| latency.p99));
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
    let scenario = Scenario::parse(&format!(
        "duration = {}\n[[traffic]]\nkind = 'emergency'\nrate = {emergencies}\nsources = 5000\ntalk = 0.5\ndial = ['112']\n\
         [[traffic]]\nkind = 'call'\nrate = {rate}\nsources = 100000\ntalk = 0.5",
        (end + SETTLING).as_secs_f64()
    ))?;
    let mut sender = lab.callers.enter(|| Sender::open(Interface::named(ETH0)?, None))??;
    let (phones, callee) =
        (lab.callers.udp((Ipv6Addr::UNSPECIFIED, 5060))?, lab.servers.udp((SERVER.v4, 5070))?);
    let (operator, done) = (lab.servers.udp((SERVER.v4, 5080))?, AtomicBool::new(false));
    let (mut callers, start, mut placed) = (Callers::new(&mut sender, &phones), Instant::now(), Vec::new());
    let limits = thread::scope(|scope| {
        scope.spawn(|| Answerer::new(&callee, SERVER, Duration::ZERO).serve(&done));
        let watcher = scope.spawn(|| {
            let mut limits = Vec::new();
            while halves_at.is_some() && !done.load(Ordering::Relaxed) {
                limits.push((start.elapsed(), Metrics::of(&lab)?.sum("bluelight_limit_messages", "")?));
                thread::sleep(Duration::from_millis(100));
            }
            anyhow::Ok(limits)
        });
        let mut halves_at = halves_at;
        let dialling = Arrivals::new(Arc::new(scenario), 0).try_for_each(|call| {
            if halves_at.take_if(|at| *at <= call.at).is_some() {
                operator.send_to(SLOW_DOWN.as_bytes(), SocketAddr::from((SERVER.v4, 5060)))?;
            }
            let dialled = start + call.at;
            placed.push((call.kind(), call.at, call.id));
            callers.dial(call, dialled);
            bench.go_on().and_then(|()| callers.work_until(dialled))
        });
        done.store(true, Ordering::Relaxed);
        dialling.and(watcher.join().ok().context("cannot watch the limit")?)
    })?;
    bluelight.iter().chain([&kamailio]).try_for_each(Process::check)?;
    let calls = placed.into_iter().map(|(kind, at, id)| (kind, at, callers.outcome(id))).collect();
    Ok(Flood { start, calls, limits })
}

const SLOW_DOWN: &str = "OPTIONS sip:192.0.2.2 SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.2:5080;branch=z9hG4bKslow\r\n\
                         From: <sip:a@example.net>;tag=1\r\nTo: <sip:a@example.net>\r\nCall-ID: slow\r\n\
                         CSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n";

pub fn run(bench: &Bench<'_>, sheet: &mut Sheet) -> anyhow::Result<()> {
    if !sheet.has_peer("kamailio") {
        return Ok(());
    }
    let length = 3 * bench.size.sample;
    let (end, mut best) = (SETTLING + length, 0.0_f64);
    for part in NEAR_CAPACITY {
        let rate = part / COST.as_secs_f64() / MESSAGES_A_CALL;
        best = best.max(flood(bench, rate, false, None, end)?.whole_calls(Kind::Call, SETTLING, end));
    }
    sheet.record(ALONE, WHOLE, best);
    let unprotected = flood(bench, 10.0 * best, false, None, end)?;
    sheet.record("Kamailio alone, at 10 times", WHOLE, unprotected.whole_calls(Kind::Call, SETTLING, end));

    let names = [10.0, 100.0].map(|times| (format!("at {times} times"), times));
    // Every round takes a minute.
    for _ in 0..bench.size.rounds.min(3) {
        for (name, times) in &names {
            let flood = flood(bench, times * best, true, None, end)?;
            sheet.record(name, WHOLE, flood.whole_calls(Kind::Call, SETTLING, end));
            flood.record_emergencies(sheet, name, end);
        }
        halving(bench, sheet, best, length)?;
    }

    let worst = |sheet: &Sheet, name: &str, unit, pick: fn(f64, f64) -> f64| {
        sheet
            .figure(name, unit)
            .and_then(|figure| figure.samples.iter().copied().reduce(pick))
            .unwrap_or(f64::NAN)
    };
    for (name, _) in &names {
        let completed = worst(sheet, name, COMPLETED, f64::min);
        sheet.judge(
            &format!("{name}: percent of emergency calls completed"),
            completed,
            Some(AtLeast(100.0)),
        );
        let share = 100.0 * worst(sheet, name, WHOLE, f64::min) / best;
        sheet.judge(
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
        sheet.judge(&format!("{HALVING}: {unit}"), worst(sheet, HALVING, unit, pick), Some(target));
    }
    sheet.notes.push(format!(
        "Each result is that of the worst round. The {EMERGENCIES} emergency calls a second take their part of its best."
    ));
    Ok(())
}

fn halving(bench: &Bench<'_>, sheet: &mut Sheet, best: f64, length: Duration) -> anyhow::Result<()> {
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
    sheet.record(HALVING, FOLLOWS, time);
    let calls: f64 =
        [Kind::Call, Kind::Emergency].map(|kind| flood.whole_calls(kind, followed, end)).iter().sum();
    sheet.record(HALVING, BUSY, 100.0 * MESSAGES_A_CALL * calls / capacity);
    flood.record_emergencies(sheet, HALVING, end);
    Ok(())
}
