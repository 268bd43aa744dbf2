//! Records, for a terminal.

use std::io::{self, Write};

use bluelight_formats::escape;
use bluelight_records::{Missed, Record, Timestamp, Whereabouts};

fn time(time: Timestamp) -> String {
    time.strftime("%F %T").to_string()
}

fn noted(text: &str, note: Option<&str>) -> String {
    note.map_or_else(|| text.to_owned(), |note| format!("{text} ({note})"))
}

fn kind(record: &Record) -> String {
    noted(record.kind.as_str(), record.observed.then_some("observed"))
}

fn number(record: &Record) -> String {
    noted(record.caller.number.as_deref().unwrap_or("-"), record.caller.withheld.then_some("withheld"))
}

fn outcome(record: &Record) -> String {
    let state = if record.held { "held" } else { "up" };
    noted(record.outcome.as_str(), (record.answered.is_some() && record.ended.is_none()).then_some(state))
}

fn place(place: &Whereabouts) -> String {
    let radius = place.radius.filter(|metres| *metres > 0.0).map(|metres| format!(" within {metres:.0} m"));
    let point = place
        .latitude
        .zip(place.longitude)
        .map(|(north, east)| format!("{north},{east}{}", radius.unwrap_or_default()));
    let civic = place.civic.iter().map(|(name, value)| format!("{name}={value}"));
    let parts: Vec<String> = point.into_iter().chain(place.address_code.clone()).chain(civic).collect();
    if parts.is_empty() { place.source.clone() } else { format!("{} ({})", parts.join(", "), place.source) }
}

pub fn table(output: &mut impl Write, calls: &[Record]) -> io::Result<()> {
    if calls.is_empty() {
        return writeln!(output, "No calls.");
    }
    let mut rows = vec![
        ["STARTED (UTC)", "KIND", "SERVICE", "CALLER", "LOCATION", "CENTRE", "OUTCOME", "ID"]
            .map(String::from),
    ];
    for call in calls {
        let location = call
            .location
            .as_ref()
            .map_or_else(|| "-".to_owned(), |it| noted(&it.source, it.mismatch.as_ref().map(|_| "mismatch")));
        let centre = call.centre.as_ref().map_or_else(|| "-".to_owned(), ToString::to_string);
        let service = call.service.path().to_owned();
        rows.push([
            time(call.started),
            kind(call),
            service,
            number(call),
            location,
            centre,
            outcome(call),
            call.id.to_string(),
        ]);
    }
    escape::table(output, &rows)
}

pub fn missed(output: &mut impl Write, callers: &[Missed]) -> io::Result<()> {
    if callers.is_empty() {
        return writeln!(output, "No missed callers.");
    }
    let mut rows =
        vec![["LAST TRY (UTC)", "TRIES", "OUTCOME", "SERVICE", "CALLER", "ID", "PLACE"].map(String::from)];
    for Missed { record: call, tries, .. } in callers {
        // For an anonymous caller, the address that they called from is the only lead.
        let source = call
            .source
            .filter(|_| call.caller.number.is_none())
            .map(|source| format!("from {}", source.ip()));
        let (caller, at) = (source.unwrap_or_else(|| number(call)), call.location.as_ref().map(place));
        let service = call.service.path().to_owned();
        rows.push([
            time(call.started),
            tries.to_string(),
            outcome(call),
            service,
            caller,
            call.id.to_string(),
            at.unwrap_or_default(),
        ]);
    }
    escape::table(output, &rows)
}

/// All of one call, with its routes and events in the order of time.
pub fn whole(output: &mut impl Write, call: &Record) -> io::Result<()> {
    let (caller, location) = (&call.caller, call.location.as_ref());
    let subscriber = caller
        .subscriber
        .as_ref()
        .map(|it| format!("{} {} {} {}", it.name, it.address, it.house_number, it.building));
    let fields = [
        ("call", Some(format!("{}, {}", call.id, kind(call)))),
        ("outcome", Some(outcome(call))),
        ("service", Some(call.service.to_string())),
        (
            "caller",
            Some(format!(
                "{}, {}",
                number(call),
                if caller.verified { "vouched for" } else { "by their own word" }
            )),
        ),
        ("name", caller.name.clone()),
        ("from", Some(caller.uri.clone())),
        ("subscriber", subscriber),
        ("source", call.source.map(|source| format!("{source} over {}", call.transport.as_str()))),
        ("location", location.map(place)),
        ("claimed place", location.and_then(|it| it.mismatch.clone())),
        ("location faults", location.filter(|it| !it.faults.is_empty()).map(|it| it.faults.join("; "))),
        ("later location", call.later_location.as_ref().map(place)),
        ("Call-ID", Some(call.call_id.clone())),
        ("incident", Some(call.incident_id.clone())),
    ];
    let rows: Vec<_> =
        fields.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?])).collect();
    escape::table(output, &rows)?;

    let verb = if call.observed { "would go to" } else { "tried" };
    let mut steps = vec![(call.started, "arrived".to_owned())];
    for route in &call.routes {
        let result = route.result.as_ref().map(|result| format!(": {result}")).unwrap_or_default();
        let name = route.name.as_ref().map(|name| format!("{name}, ")).unwrap_or_default();
        steps.push((route.at, format!("{verb} {name}{} ({}){result}", route.centre, route.why)));
    }
    steps.extend(call.answered.map(|at| (at, "answered".to_owned())));
    steps.extend(call.events.iter().map(|event| (event.at, event.what.as_str().replace('-', " "))));
    steps.extend(
        call.acquisitions
            .iter()
            .map(|it| (it.at, format!("identity acquired by {} from {}", it.by, it.source))),
    );
    steps.extend(call.ended.map(|at| (at, "ended".to_owned())));
    steps.sort_by_key(|(at, _)| *at);
    writeln!(output)?;
    let rows: Vec<_> =
        steps.into_iter().map(|(at, step)| [at.strftime("%F %T%.3f UTC").to_string(), step]).collect();
    escape::table(output, &rows)
}
