//! `bluelight calls`: reads the records straight from the state folder, whether or not the process is running.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::anyhow;
use bluelight_classifier::ServiceUrn;
use bluelight_formats::escape;
use bluelight_records::{
    self as records, Database, Exporter, Record, RecordId, Search, Timestamp, parse_time,
};
use clap::{Args, ValueEnum};

use crate::config::Config;
use crate::failure::{Failure, Outcome};

/// The records read at once.
const PAGE: usize = 1000;

/// The calls in a table, unless `--limit` says otherwise.
const TABLE_LIMIT: usize = 50;

#[derive(Args, Debug)]
pub struct CallsArgs {
    /// Only the call with this id
    id: Option<RecordId>,

    /// The control process's state folder
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,

    /// Take the state folder from this TOML file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Only calls from this time on: a date, a time, or how long ago, such as 2h
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Timestamp>,

    /// Only calls before this time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<Timestamp>,

    /// Only callers whose number holds this text, or is this number in national or international form
    #[arg(long, value_name = "TEXT")]
    caller: Option<String>,

    /// Only centres whose URI holds this text
    #[arg(long, value_name = "TEXT")]
    centre: Option<String>,

    /// Only calls with this SIP Call-ID
    #[arg(long, value_name = "ID")]
    call_id: Option<String>,

    /// Only calls for this service or one below it
    #[arg(long, value_name = "URN")]
    service: Option<ServiceUrn>,

    /// Only calls that are calling, answered, abandoned, failed, busy or interrupted
    #[arg(long)]
    outcome: Option<records::Outcome>,

    /// The most calls to give, the latest first [default: 50 in a table, else all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,

    /// How to write them
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, ValueEnum)]
enum Format {
    Table,
    Jsonl,
    Csv,
}

impl CallsArgs {
    pub fn run(self) -> Outcome {
        let config = Config::load(self.config.as_deref())?;
        let state = config.path(&self.state, &config.control.state);
        let state = state.ok_or_else(|| {
            Failure::usage(anyhow!("give --state DIR, the folder that `bluelight control` uses"))
        })?;
        let database = Database::read(&state)?;
        let Self { id, since, until, caller, centre, call_id, service, outcome, .. } = self;
        let mut search =
            Search { id, since, until, caller, centre, call_id, service, outcome, ..Search::default() };
        let mut output = BufWriter::new(io::stdout().lock());
        let format = match self.format {
            Format::Jsonl => records::Format::JsonLines,
            Format::Csv => records::Format::Csv,
            Format::Table => {
                search.limit = self.limit.unwrap_or(TABLE_LIMIT);
                let calls = database.search(&search)?;
                write_table(&mut output, &calls)?;
                if self.limit.is_none() && calls.len() == TABLE_LIMIT {
                    writeln!(output, "These are the latest {TABLE_LIMIT}; --limit gives more.")?;
                }
                return Ok(output.flush()?);
            }
        };
        let (mut exporter, mut left) =
            (Exporter::new(format, &mut output)?, self.limit.unwrap_or(usize::MAX));
        while left > 0 {
            search.limit = left.min(PAGE);
            let page = database.search(&search)?;
            page.iter().try_for_each(|record| exporter.write(record))?;
            left = if page.len() < search.limit { 0 } else { left - page.len() };
            search.before = page.last().map(|record| record.id);
        }
        Ok(output.flush()?)
    }
}

fn write_table(output: &mut impl Write, calls: &[Record]) -> io::Result<()> {
    if calls.is_empty() {
        return writeln!(output, "No calls.");
    }
    let heading = ["STARTED (UTC)", "KIND", "SERVICE", "CALLER", "LOCATION", "CENTRE", "OUTCOME", "ID"]
        .map(String::from);
    let rows: Vec<_> = [heading].into_iter().chain(calls.iter().map(cells)).collect();
    escape::table(output, &rows)
}

fn cells(record: &Record) -> [String; 8] {
    let noted = |text: &str, note: Option<&str>| {
        note.map_or_else(|| text.to_owned(), |note| format!("{text} ({note})"))
    };
    let place = record.location.as_ref();
    let state = if record.held { "held" } else { "up" };
    let progress = (record.answered.is_some() && record.ended.is_none()).then_some(state);
    [
        record.started.strftime("%F %T").to_string(),
        noted(record.kind.as_str(), record.observed.then_some("observed")),
        record.service.path().to_owned(),
        noted(record.caller.number.as_deref().unwrap_or("-"), record.caller.withheld.then_some("withheld")),
        noted(
            place.map_or("-", |place| &place.source),
            place.and_then(|place| place.mismatch.as_ref()).map(|_| "mismatch"),
        ),
        record.centre.as_ref().map_or_else(|| "-".to_owned(), ToString::to_string),
        noted(record.outcome.as_str(), progress),
        record.id.to_string(),
    ]
}
