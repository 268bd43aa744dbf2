//! A route and its reasons, as text or JSON.

use std::io::{self, Write};

use bluelight_control::{Explanation, Routing};
use bluelight_formats::escape::printable;
use bluelight_mapping::{Decision, Located, LocationSource};
use bluelight_policy::{Step, Target};
use bluelight_records::Caller;
use serde_json::{Value, json};

pub struct Explained {
    located: Located,
    /// As the record would have it.
    source: String,
    decision: Decision,
    pub steps: Vec<Step>,
    reasons: Vec<String>,
}

fn describe(located: &Located, cell: Option<&str>) -> Vec<String> {
    let whose = match located.source {
        _ if cell.is_some() => "the cell table puts it at",
        LocationSource::Reference => "the location server gives",
        LocationSource::Network => "the location of the caller's network is",
        LocationSource::Subscriber => "the subscriber's registered address is",
        LocationSource::Default => "the default location is",
        _ => "the caller's location is",
    };
    let faults = located.faults.iter().map(|fault| format!("location fault: {fault}"));
    let cell = cell.map(|cell| format!("the call comes through {cell}"));
    faults.chain(cell).chain(located.location.iter().map(|location| format!("{whose} {location}"))).collect()
}

fn headline(step: &Step) -> String {
    match step {
        Step::Try(Target { uri, name: Some(name), why, .. }) => format!("{uri}  {name} ({why})"),
        Step::Try(Target { uri, why, .. }) => format!("{uri}  ({why})"),
        Step::Busy { rule } => format!("600 Busy Everywhere  (rule {})", rule.id),
    }
}

impl Explained {
    pub fn new(routing: Routing, Explanation { steps, reasons }: Explanation, has_file: bool) -> Self {
        let Routing { mut located, decision, whereabouts, .. } = routing;
        let is_callers = matches!(
            located.source,
            LocationSource::Value | LocationSource::Reference | LocationSource::Subscriber
        );
        if has_file && !is_callers && whereabouts.cell().is_none() && located.faults.is_empty() {
            located.faults.push("the file holds no usable location".into());
        }
        let place = describe(&located, whereabouts.cell());
        let mismatch =
            whereabouts.mismatch.map(|claim| format!("the call claims another place: {}", printable(&claim)));
        let reasons = place.into_iter().chain(mismatch).chain(reasons).collect();
        Self { located, source: whereabouts.source, decision, steps, reasons }
    }

    /// Adds a reason before the others.
    pub fn note(&mut self, reason: &str) {
        self.reasons.insert(0, printable(reason).into_owned());
    }

    /// Says why a caller's registered address played no part.
    pub fn note_caller(&mut self, caller: &Caller) {
        match &caller.number {
            Some(number) if !caller.verified => {
                self.note(&format!("no trusted source vouches for {number}: see --source"))
            }
            Some(number) if caller.subscriber.is_none() => {
                self.note(&format!("{number} is not in the subscriber table"))
            }
            _ => {}
        }
    }

    fn target(&self) -> Option<&Target> {
        self.steps.first().and_then(|step| if let Step::Try(target) = step { Some(target) } else { None })
    }

    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{}\n", self.steps.first().map_or("no route".into(), headline))?;
        for (index, reason) in self.reasons.iter().enumerate() {
            writeln!(out, "{:3}. {reason}", index + 1)?;
        }
        if let Some(target) = self.target().filter(|target| !target.diversions.is_empty()) {
            writeln!(out, "\nHistory-Info tells it that the call left")?;
            for left in &target.diversions {
                writeln!(
                    out,
                    "     {}  Reason: emergency;cause={};text=\"{}\"",
                    left.from, left.cause, left.text
                )?;
            }
        }
        if let [_, later @ ..] = &self.steps[..]
            && !later.is_empty()
        {
            writeln!(out, "\nIf it fails, in turn")?;
            later.iter().try_for_each(|step| writeln!(out, "     {}", headline(step)))?;
        }
        Ok(())
    }

    pub fn json(&self) -> Value {
        let step = |step: &Step| match step {
            Step::Try(target) => {
                json!({"uri": target.uri, "name": target.name, "why": target.why, "rule": target.rule, "diversions": target.diversions})
            }
            Step::Busy { rule } => json!({"busy": true, "rule": rule}),
        };
        json!({
            "uri": self.target().map(|target| &target.uri),
            "default": self.target().is_some_and(|target| target.is_default),
            "service": self.decision.service,
            "basis": self.decision.basis_name(),
            "location": self.located.location,
            "location_source": self.source,
            "cell": self.decision.site().map(|site| site.cell.to_string()),
            "location_faults": self.located.faults,
            "attempts": self.steps.iter().map(step).collect::<Vec<_>>(),
            "reasons": self.reasons,
        })
    }
}
