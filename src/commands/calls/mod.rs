//! `bluelight calls`: reads the records straight from the state folder or the database, whether or not the process is running.

mod text;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use bluelight_classifier::ServiceUrn;
use bluelight_cluster::SharedRecords;
use bluelight_records::{
    self as records, Archive, Database, Exporter, RecordId, Search, Timestamp, parse_time,
};
use clap::{Args, ValueEnum};

use crate::config::Config;
use crate::config::control::DatabaseArgs;
use crate::failure::{Failure, Outcome};

/// The calls in a table, unless `--limit` says otherwise.
const TABLE_LIMIT: usize = 50;

/// How long the database may take over a page of records.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Args, Debug)]
pub struct CallsArgs {
    /// Show the call with this id whole
    id: Option<RecordId>,

    /// List the callers who dialled and have not got through since, for welfare checks
    #[arg(long, conflicts_with = "id")]
    missed: bool,

    /// The control process's state folder
    #[arg(long, value_name = "DIR", conflicts_with = "database")]
    state: Option<PathBuf>,

    #[command(flatten)]
    database: DatabaseArgs,

    /// Take the database, or else the state folder, from this TOML file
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

    /// The most calls to give, the latest first [default: 50 in a table of calls, else all]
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
    fn open(&self) -> Outcome<Box<dyn Archive>> {
        let config = Config::load(self.config.as_deref())?;
        if self.state.is_none()
            && let Some(address) = self.database.address(&config).map_err(Failure::Usage)?
        {
            let explain = |error| anyhow!("{error}; --state DIR reads one node's records without it");
            return Ok(Box::new(SharedRecords::open(&address, PATIENCE).map_err(explain)?));
        }
        let state = config.path(&self.state, &config.control.state).ok_or_else(|| {
            Failure::usage(anyhow!(
                "give --state DIR, the folder that `bluelight control` uses, or --database URL"
            ))
        })?;
        Ok(Box::new(Database::read(&state)?))
    }

    pub fn run(self) -> Outcome {
        let database = self.open()?;
        let Self { id, since, until, caller, centre, call_id, service, outcome, .. } = self;
        let is_table = self.format == Format::Table;
        let limit = self.limit.unwrap_or(if is_table && !self.missed { TABLE_LIMIT } else { usize::MAX });
        let search = Search {
            id,
            since,
            until,
            caller,
            centre,
            call_id,
            service,
            outcome,
            limit,
            ..Search::default()
        };
        let mut output = BufWriter::new(io::stdout().lock());
        let format =
            if self.format == Format::Csv { records::Format::Csv } else { records::Format::JsonLines };
        match (self.missed, is_table) {
            (true, true) => text::missed(&mut output, &database.missed(&search, Timestamp::now())?)?,
            (true, false) => {
                let (missed, mut exporter) =
                    (database.missed(&search, Timestamp::now())?, Exporter::new(format, &mut output)?);
                missed.iter().try_for_each(|caller| exporter.write_missed(caller))?;
            }
            (false, true) => match &database.search(&search)?[..] {
                [call] if id.is_some() => text::whole(&mut output, call)?,
                calls => {
                    text::table(&mut output, calls)?;
                    if self.limit.is_none() && calls.len() == TABLE_LIMIT {
                        writeln!(output, "These are the latest {TABLE_LIMIT}; --limit gives more.")?;
                    }
                }
            },
            (false, false) => {
                let mut exporter = Exporter::new(format, &mut output)?;
                for record in database.each(&search) {
                    exporter.write(&record?)?;
                }
            }
        }
        Ok(output.flush()?)
    }
}
