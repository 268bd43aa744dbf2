//! Each call's outcome and set-up delay, and their summary.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use bluelight_classifier::outcome::{Ended, Outcome, Outcomes, bears_on_outcome};
use bluelight_classifier::{Class, Fairness, FrameId, Seen, ServiceUrn};
use bluelight_formats::escape::{self, Csv, printable};
use jiff::Timestamp;
use serde::Serialize;

use super::rows::{Format, has_addresses, seconds};

/// By the capture's clock.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
/// For a call that was still being set up when the file ended.
const UNKNOWN: &str = "unknown";

/// The fields of [`Row`], in order.
const COLUMNS: [&str; 12] = [
    "file",
    "frame",
    "time",
    "call_id",
    "class",
    "service",
    "caller",
    "source",
    "destination",
    "outcome",
    "status",
    "setup_seconds",
];

/// A call's first INVITE.
struct Invite {
    frame: FrameId,
    time: Duration,
    call_id: String,
    class: Class,
    service: Option<ServiceUrn>,
    caller: Option<String>,
    ends: Option<[SocketAddr; 2]>,
}

#[derive(Serialize)]
struct Row<'a> {
    file: &'a str,
    frame: FrameId,
    time: Option<f64>,
    call_id: &'a str,
    class: Class,
    service: Option<ServiceUrn>,
    caller: Option<&'a str>,
    source: Option<SocketAddr>,
    destination: Option<SocketAddr>,
    outcome: &'static str,
    status: Option<u16>,
    setup_seconds: Option<f64>,
}

#[derive(Default)]
struct Totals {
    /// By [`Outcome`], and then those that are unknown.
    calls: [u64; Outcome::ALL.len() + 1],
    delays: u32,
    total_delay: Duration,
    longest_delay: Duration,
    refusals: BTreeMap<u16, u64>,
}

/// Follows the calls of one file after another.
pub struct Calls {
    follows_ordinary: bool,
    /// Made for the first call, because most files have none with a class.
    outcomes: Option<Outcomes<Invite>>,
    /// The time of the latest message. In HEP that is its own, and the frames' times mean nothing.
    clock: Duration,
    has_own_times: bool,
    expired: Duration,
    list: List,
}

struct List {
    /// `None` if only the summary is wanted.
    format: Option<Format>,
    has_heading: bool,
    totals: [Totals; Class::ALL.len()],
    failed: Option<io::Error>,
}

impl Calls {
    pub fn new(format: Option<Format>, follows_ordinary: bool) -> Self {
        let list = List { format, has_heading: false, totals: Default::default(), failed: None };
        Self {
            follows_ordinary,
            outcomes: None,
            clock: Duration::ZERO,
            has_own_times: false,
            expired: Duration::ZERO,
            list,
        }
    }

    pub fn csv_header(out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{}", COLUMNS.join(","))
    }

    #[inline]
    pub fn wants(&self, seen: &Seen) -> bool {
        (seen.verdict.class != Class::Normal || self.follows_ordinary) && bears_on_outcome(seen.message)
    }

    /// Takes a message that it [`wants`](Self::wants), with the time of its frame and any that it has itself.
    pub fn message(
        &mut self,
        out: &mut impl Write,
        file: &str,
        seen: &Seen,
        (frame_time, own_time): (Duration, Option<Duration>),
    ) -> io::Result<()> {
        (self.clock, self.has_own_times) = (own_time.unwrap_or(frame_time), own_time.is_some());
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let invite = || Invite {
            frame: seen.frame,
            time: self.clock,
            call_id: text(seen.message.call_id().unwrap_or_default()),
            class: seen.verdict.class,
            service: seen.verdict.service,
            caller: seen.message.caller().map(text),
            ends: has_addresses(seen).then_some([seen.flow.source, seen.flow.destination]),
        };
        let begin = || (Fairness::default().sender(seen.payer), invite());
        let (outcomes, mut ended) =
            (self.outcomes.get_or_insert_default(), |call: Ended<Invite>| self.list.add(out, file, &call));
        if self.clock.abs_diff(self.expired) >= EXPIRY_INTERVAL {
            outcomes.expire(self.clock, &mut ended);
            self.expired = self.clock;
        }
        outcomes.follow(seen, self.clock, begin, &mut ended);
        self.list.failed.take().map_or(Ok(()), Err)
    }

    pub fn end_file(&mut self, out: &mut impl Write, file: &str, last_frame: Duration) -> io::Result<()> {
        let now = if self.has_own_times { self.clock } else { last_frame };
        if let Some(outcomes) = &mut self.outcomes {
            outcomes.finish(now, &mut |call| self.list.add(out, file, &call));
        }
        self.list.failed.take().map_or(Ok(()), Err)
    }

    /// Whether any call that has a class ended otherwise than with an answer.
    pub fn has_failures(&self) -> bool {
        [Outcome::Refused, Outcome::Unanswered, Outcome::Abandoned]
            .into_iter()
            .any(|outcome| self.list.totals.iter().any(|totals| totals.calls[outcome as usize] > 0))
    }

    pub fn summary(&self, out: &mut impl Write) -> io::Result<()> {
        let gap = if self.list.has_heading || self.list.format.is_none() { "\n" } else { "" };
        writeln!(
            out,
            "{gap}CLASS       ANSWERED    REFUSED UNANSWERED  ABANDONED    UNKNOWN  MEAN SET-UP  LONGEST"
        )?;
        let classes = Class::ALL.into_iter().zip(&self.list.totals);
        for (class, totals) in classes.clone() {
            if class == Class::Emergency || totals.calls.iter().any(|&calls| calls > 0) {
                let calls: String = totals.calls.iter().map(|calls| format!("{calls:>11}")).collect();
                let mean = totals.total_delay.checked_div(totals.delays);
                writeln!(
                    out,
                    "{class:<9}{calls}  {:>11}  {:>7}",
                    delay(mean),
                    delay(mean.map(|_| totals.longest_delay))
                )?;
            }
        }
        for (class, totals) in classes.filter(|(_, totals)| !totals.refusals.is_empty()) {
            let counts: Vec<_> =
                totals.refusals.iter().map(|(status, calls)| format!("{calls} with {status}")).collect();
            writeln!(out, "{class} calls refused: {}", counts.join(", "))?;
        }
        Ok(())
    }
}

impl List {
    fn add(&mut self, out: &mut impl Write, file: &str, Ended { note: invite, report, .. }: &Ended<Invite>) {
        let totals = &mut self.totals[invite.class.index()];
        let (status, setup_delay) = report.map_or((None, None), |report| (report.status, report.setup_delay));
        let outcome = report.map(|report| report.outcome);
        totals.calls[outcome.map_or(Outcome::ALL.len(), |outcome| outcome as usize)] += 1;
        if let (Some(Outcome::Refused), Some(status)) = (outcome, status) {
            *totals.refusals.entry(status).or_default() += 1;
        }
        // A text file has no times.
        let (time, setup_delay) =
            if invite.time.is_zero() { (None, None) } else { (Some(invite.time), setup_delay) };
        if let Some(delay) = setup_delay {
            (totals.delays, totals.longest_delay) = (totals.delays + 1, totals.longest_delay.max(delay));
            totals.total_delay += delay;
        }

        let row = Row {
            file,
            frame: invite.frame,
            time: time.map(seconds),
            call_id: &invite.call_id,
            class: invite.class,
            service: invite.service,
            caller: invite.caller.as_deref(),
            source: invite.ends.map(|[source, _]| source),
            destination: invite.ends.map(|[_, first]| report.map_or(first, |report| report.destination)),
            outcome: outcome.map_or(UNKNOWN, Outcome::name),
            status,
            setup_seconds: setup_delay.map(seconds),
        };
        let written = match self.format {
            None => Ok(()),
            Some(Format::Table) => self.table_row(out, &row, time, setup_delay),
            Some(Format::Jsonl) => escape::json_line(out, &row),
            Some(Format::Csv) => serde_json::to_value(row)
                .map_err(io::Error::from)
                .and_then(|row| Csv::Unix.row(out, COLUMNS.map(|column| &row[column]))),
        };
        self.failed = self.failed.take().or(written.err());
    }

    fn table_row(
        &mut self,
        out: &mut impl Write,
        row: &Row,
        time: Option<Duration>,
        setup_delay: Option<Duration>,
    ) -> io::Result<()> {
        let mut line = |[frame, time, class, outcome, status, delay, server, caller, call_id]: [&str; 9]| {
            writeln!(
                out,
                "{frame:>8}  {time:<20}  {class:<9}  {outcome:<10}  {status:<6}  {delay:>8}  {server:<21}  {caller:<30.60}  {call_id:.120}"
            )
        };
        if !std::mem::replace(&mut self.has_heading, true) {
            line(["FRAME", "TIME", "CLASS", "OUTCOME", "STATUS", "SET-UP", "SERVER", "CALLER", "CALL-ID"])?;
        }
        let time = time.and_then(|time| Timestamp::from_second(time.as_secs().try_into().ok()?).ok());
        line([
            &row.frame.to_string(),
            &or_dash(time),
            row.class.name(),
            row.outcome,
            &or_dash(row.status),
            &delay(setup_delay),
            &or_dash(row.destination),
            &printable(row.caller.unwrap_or("-")),
            &printable(row.call_id),
        ])
    }
}

fn or_dash(value: Option<impl ToString>) -> Cow<'static, str> {
    value.map_or("-".into(), |value| value.to_string().into())
}

fn delay(delay: Option<Duration>) -> Cow<'static, str> {
    or_dash(delay.map(|delay| format!("{} ms", delay.as_millis())))
}
