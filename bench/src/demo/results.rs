//! What the demo measured.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use super::{CALLS_A_SECOND, DISTRICTS, MESSAGES_A_CALL, PATIENCE};
use crate::measure::Latency;
use crate::report::{Table, grouped, milliseconds, percent};

/// The same flood, twice.
#[derive(Debug, Serialize)]
pub struct Comparison {
    /// Through a Linux bridge.
    pub without: Round,
    /// Through Bluelight.
    pub with: Round,
}

/// One flood.
#[derive(Debug, Default, Serialize)]
pub struct Round {
    /// The SIP messages a second that the callers sent, repeats included.
    pub messages_per_second: f64,
    /// The emergency calls.
    pub emergency: Calls,
    /// The ordinary calls.
    pub ordinary: Calls,
    /// For each district, who completed its emergency calls, and how many.
    pub districts: BTreeMap<&'static str, BTreeMap<&'static str, u64>>,
}

/// The calls of one kind.
#[derive(Debug, Default, Serialize)]
pub struct Calls {
    /// Calls dialled.
    pub placed: u64,
    /// Calls that were answered before the caller gave up.
    pub answered: u64,
    /// Those of them whose BYE was answered too.
    pub completed: u64,
    /// From dialling to the answer, for the completed calls.
    pub setup_ms: Option<Latency>,
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(["", "without Bluelight", "with Bluelight"]);
        let mut row = |name: &str, cell: &dyn Fn(&Round) -> String| {
            table.row([name.to_owned(), cell(&self.without), cell(&self.with)]);
        };
        let emergency: fn(&Round) -> &Calls = |round| &round.emergency;
        for (name, calls) in [("emergency", emergency), ("ordinary", |round| &round.ordinary)] {
            row(&format!("{name} calls completed"), &|round| {
                let &Calls { placed, completed, .. } = calls(round);
                format!("{} of {} ({})", grouped(completed), grouped(placed), percent(completed, placed))
            });
            row("  answered, with or without an end", &|round| grouped(calls(round).answered));
            let delay = |round: &Round, pick: fn(Latency) -> f64| {
                calls(round).setup_ms.map_or("-".to_owned(), |latency| milliseconds(pick(latency)))
            };
            row("  set-up delay, p50", &|round| delay(round, |latency| latency.p50));
            row("  set-up delay, p99", &|round| delay(round, |latency| latency.p99));
        }
        for district in DISTRICTS.map(|district| district.name) {
            row(&format!("emergency calls from the {district}"), &|round| {
                let answerers = round.districts.get(district).into_iter().flatten();
                let counts: Vec<_> = answerers.map(|(name, calls)| format!("{calls} to {name}")).collect();
                if counts.is_empty() { "-".to_owned() } else { counts.join(", ") }
            });
        }
        row("SIP messages a second offered", &|round| grouped(round.messages_per_second as u64));
        writeln!(f, "{table}")?;
        writeln!(
            f,
            "The server takes {} messages, or {CALLS_A_SECOND} calls, a second; ten times as many calls were dialled.\n\
             Bluelight keeps just below that, and serves ordinary calls' hang-ups before new ordinary calls.\n\
             A call is completed when it is answered and its BYE is too. Callers repeat each request for up to {} s.",
            CALLS_A_SECOND * MESSAGES_A_CALL,
            PATIENCE.as_secs(),
        )
    }
}
