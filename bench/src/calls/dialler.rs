//! A run of whole calls: dial each when it is due, carry the phones' messages, and notice a target that is wrong.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bluelight_classifier::sip::Message;
use bluelight_sip::transaction::Transmit;
use serde::Serialize;

use super::callers::{Callers, Speech};
use super::network::Heard;
use super::{CallClass, Network, Numbers, Outcome, Record, Settings};
use crate::measure::{deadline, is_on_schedule};
use crate::traffic::{Arrivals, Call, Pace, Plan, Scenario, Schedule};

/// The calls that are dialled before the phones listen again, so that a late dialler doesn't miss its answers.
const BURST: usize = 64;
/// Past this many calls in progress the next waits its turn, and the report says that the rate wasn't reached.
const MOST_IN_PROGRESS: usize = 1_000_000;
const TICK: Duration = Duration::from_millis(100);
/// A target that has said nothing for this long is the wrong one.
const SILENCE: Duration = Duration::from_secs(10);
/// The same if the network has reported an error. A server that is just starting gets two retransmissions.
const SILENCE_AFTER_AN_ERROR: Duration = Duration::from_secs(2);
/// After this many refused passwords and no accepted one, more could only get the accounts locked.
const MOST_REJECTIONS: u64 = 10;

/// Follows a run.
pub trait Watcher {
    /// A call has ended, at this time from the start.
    fn ended(&mut self, record: Record, elapsed: Duration);

    /// Ten times a second. An error ends the run.
    fn tick(&mut self, elapsed: Duration, dialled: u64) -> anyhow::Result<()>;
}

/// What the dialler did.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Dialling {
    /// Calls and registrations begun.
    pub calls: u64,
    /// From the start until the last was begun.
    pub seconds: f64,
    /// Calls a second that the schedule asked for; none at top speed.
    pub asked_cps: Option<f64>,
    /// Calls a second that were begun.
    pub cps: f64,
    /// Whether the run kept to its schedule, within 2%.
    pub rate_reached: bool,
    /// The most that a call was begun after it was due.
    pub worst_lag_ms: f64,
    /// SIP messages sent.
    pub messages: u64,
    /// Those of them that repeated a request.
    pub retransmissions: u64,
    /// Messages and frames that the tester itself had no room for.
    pub dropped: u64,
    /// TCP or TLS connections that ended.
    pub connections_lost: u64,
    /// Whether a signal ended the run early.
    pub interrupted: bool,
    /// The first challenge that the callers couldn't meet, in words.
    pub credentials: Option<String>,
    /// Why the run says nothing about the target's capacity: it is the wrong one, or no password is right.
    pub error: Option<String>,
}

/// Makes calls over one network, in any number of runs.
pub struct Dialler {
    network: Box<dyn Network>,
    callers: Callers,
    heard: Vec<Heard>,
    /// When the first call was dialled, until the target sends any SIP.
    silent_since: Option<Instant>,
    has_heard: bool,
    network_error: Option<String>,
}

impl Dialler {
    /// Sends nothing yet.
    pub fn new(network: impl Network + 'static, settings: Settings) -> Self {
        Self {
            network: Box::new(network),
            callers: Callers::new(settings, Instant::now()),
            heard: Vec::new(),
            silent_since: None,
            has_heard: false,
            network_error: None,
        }
    }

    /// What its callers may dial.
    pub fn numbers(&self) -> &Numbers {
        &self.callers.settings.numbers
    }

    /// Registers the sources that the scenario says are registered, as fast as the target takes them.
    pub fn register(
        &mut self,
        scenario: &Arc<Scenario>,
        stop: &AtomicBool,
        watcher: &mut dyn Watcher,
    ) -> anyhow::Result<Dialling> {
        // Phones that share an account and an address need only one registration between them.
        let (accounts, mut seen) =
            (self.callers.settings.accounts.0.len() as u64, foldhash::HashSet::default());
        let is_one_host = self.network.is_one_host();
        let phones = Arrivals::of_registered(scenario).filter(|call| {
            !is_one_host || call.source.checked_rem(accounts).is_none_or(|account| seen.insert(account))
        });
        let plan = Plan { pace: Pace::TopSpeed, ..Plan::ONCE };
        self.make(phones.map(|call| (call, CallClass::Registration)), plan, stop, watcher)
    }

    /// Makes a scenario's calls by `plan`, from this lap on, and waits for them to end. If `stop` is set it hangs up.
    pub fn run(
        &mut self,
        scenario: &Arc<Scenario>,
        mut lap: u64,
        plan: Plan,
        stop: &AtomicBool,
        watcher: &mut dyn Watcher,
    ) -> anyhow::Result<Dialling> {
        let (mut schedule, mut arrivals) =
            (Schedule::new(plan, scenario.period()), Arrivals::new(Arc::clone(scenario), lap));
        let calls = std::iter::from_fn(|| {
            let mut call = None;
            let at = schedule.next(|is_new_lap| {
                if is_new_lap {
                    lap += 1;
                    arrivals = Arrivals::new(Arc::clone(scenario), lap);
                }
                call = arrivals.next();
                Some((call.as_ref()?.at, 0))
            })?;
            let mut call = call?;
            call.at = at;
            let class = call.kind().into();
            Some((call, class))
        });
        self.make(calls, plan, stop, watcher)
    }

    fn make(
        &mut self,
        mut calls: impl Iterator<Item = (Call, CallClass)>,
        plan: Plan,
        stop: &AtomicBool,
        watcher: &mut dyn Watcher,
    ) -> anyhow::Result<Dialling> {
        let (start, is_paced, mut dialling) =
            (Instant::now(), plan.pace != Pace::TopSpeed, Dialling::default());
        let (drops_before, mut next_tick) = (self.network.drops()?, start);
        let [mut last_due, mut last_dialled, mut worst_lag] = [Duration::ZERO; 3];
        let (mut next, mut has_completed) = (calls.next(), false);
        self.callers.retransmissions = 0;
        loop {
            let now = Instant::now();
            self.callers.outbox.now = now;
            self.take_in(&mut dialling);
            if dialling.error.is_none() && !dialling.interrupted {
                (dialling.error, dialling.interrupted) = (self.fault(now), stop.load(Ordering::Relaxed));
                if dialling.error.is_some() || dialling.interrupted {
                    let is_silent = dialling.error.is_some() && !self.has_heard;
                    self.callers.stop(if is_silent { Outcome::TimedOut } else { Outcome::Unfinished });
                    next = None;
                }
            }
            self.callers.run_timers();

            let elapsed = now - start;
            next.take_if(|_| elapsed >= deadline(plan));
            for _ in 0..BURST {
                let has_room = self.has_room(is_paced);
                let Some((mut call, class)) = next.take_if(|(call, _)| has_room && call.at <= elapsed) else {
                    break;
                };
                if !is_paced {
                    call.at = elapsed;
                }
                (last_due, last_dialled, worst_lag) = (call.at, elapsed, worst_lag.max(elapsed - call.at));
                let (flow, audio) = self.network.ends(&call);
                self.callers.dial(call, class, flow, audio);
                self.silent_since.get_or_insert(now);
                dialling.calls += 1;
                next = calls.next();
            }

            self.send_out(&mut dialling)?;
            for record in self.callers.ended.drain(..) {
                has_completed |= record.outcome == Outcome::Completed;
                watcher.ended(record, elapsed);
            }
            let is_hopeless = dialling.error.is_some() && !self.has_heard;
            if is_hopeless || (next.is_none() && self.callers.in_progress() == 0) {
                break;
            }
            if now >= next_tick {
                watcher.tick(elapsed, dialling.calls)?;
                next_tick = now + TICK;
            }
            let due = next.as_ref().filter(|_| self.has_room(is_paced)).map(|(call, _)| start + call.at);
            let until = due.into_iter().chain(self.callers.next_deadline()).fold(next_tick, Instant::min);
            self.network.receive(until, &mut self.heard)?;
        }

        let sign_ins = &self.callers.sign_ins;
        let is_locked_out = sign_ins.accepted == 0 && (sign_ins.rejected > 0 || !has_completed);
        // n calls have n - 1 gaps between them.
        let rate = |time: Duration| {
            (!time.is_zero()).then(|| dialling.calls.saturating_sub(1) as f64 / time.as_secs_f64())
        };
        Ok(Dialling {
            seconds: last_dialled.as_secs_f64(),
            asked_cps: rate(last_due).filter(|_| is_paced),
            cps: rate(last_dialled).unwrap_or(0.0),
            rate_reached: !is_paced || dialling.interrupted || is_on_schedule(last_dialled, last_due),
            worst_lag_ms: worst_lag.as_secs_f64() * 1e3,
            retransmissions: self.callers.retransmissions,
            dropped: self.network.drops()?.saturating_sub(drops_before),
            credentials: sign_ins.complaint.clone(),
            error: dialling.error.clone().or(sign_ins.complaint.clone().filter(|_| is_locked_out)),
            ..dialling
        })
    }

    fn has_room(&self, is_paced: bool) -> bool {
        self.callers.in_progress() < MOST_IN_PROGRESS
            && (is_paced || self.callers.waiting() < self.callers.settings.concurrent)
    }

    fn take_in(&mut self, dialling: &mut Dialling) {
        for heard in self.heard.drain(..) {
            match heard {
                Heard::Message(flow, bytes) => {
                    if let Some(message) = Message::parse(&bytes) {
                        self.has_heard = true;
                        self.callers.hear(&flow, &message);
                    }
                }
                Heard::Audio { packet, .. } => self.callers.hear_audio(&packet),
                Heard::Unreachable(cause) => _ = self.network_error.get_or_insert(cause),
                Heard::Disconnected(cause) => {
                    dialling.connections_lost += 1;
                    self.network_error.get_or_insert(cause);
                }
            }
        }
    }

    fn send_out(&mut self, dialling: &mut Dialling) -> anyhow::Result<()> {
        for transmit in self.callers.outbox.queue.drain(..) {
            if let Transmit::Send { flow, bytes } = transmit {
                dialling.messages += 1;
                self.network.send(&flow, &bytes)?;
            }
        }
        for Speech { from, to, packet } in self.callers.speech.drain(..) {
            self.network.send_audio(from, to, &packet)?;
        }
        self.network.flush()
    }

    /// Why it is no use going on, if it isn't.
    fn fault(&self, now: Instant) -> Option<String> {
        let sign_ins = &self.callers.sign_ins;
        if self.has_heard {
            return sign_ins
                .complaint
                .as_ref()
                .filter(|_| sign_ins.accepted == 0 && sign_ins.rejected >= MOST_REJECTIONS)
                .cloned();
        }
        let limit = if self.network_error.is_some() { SILENCE_AFTER_AN_ERROR } else { SILENCE };
        let limit = limit.min(self.callers.settings.timeout);
        (now - self.silent_since? >= limit).then(|| {
            let silence = || format!("nothing came back in {} s", limit.as_secs_f64());
            let cause = self.network_error.clone().unwrap_or_else(silence);
            format!(
                "no SIP server answers at {}: {cause}; check --target and --transport",
                self.network.target()
            )
        })
    }
}
