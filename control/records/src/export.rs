//! Records as JSON Lines, or as CSV that is safe to open in a spreadsheet.

use std::io::{self, Write};

use bluelight_formats::escape::{self, Csv};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{Missed, Record};

/// A form of export.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Format {
    /// One JSON object on each line, with every field.
    JsonLines,
    /// One row for each call, in UTF-8 with a byte-order mark.
    Csv,
}

type Column = (&'static str, fn(&Record) -> Value);

const COLUMNS: [Column; 22] = [
    ("id", |r| json!(r.id)),
    ("kind", |r| json!(r.kind)),
    ("observed", |r| json!(r.observed)),
    ("started", |r| json!(r.started)),
    ("answered", |r| json!(r.answered)),
    ("ended", |r| json!(r.ended)),
    ("outcome", |r| json!(r.outcome)),
    ("service", |r| json!(r.service)),
    ("caller", |r| json!(r.caller.number)),
    ("caller_name", |r| json!(r.caller.name)),
    ("verified", |r| json!(r.caller.verified)),
    ("withheld", |r| json!(r.caller.withheld)),
    ("source", |r| json!(r.source)),
    ("call_id", |r| json!(r.call_id)),
    ("location_source", |r| json!(r.location.as_ref().map(|place| &place.source))),
    ("latitude", |r| json!(r.location.as_ref().map(|place| place.latitude))),
    ("longitude", |r| json!(r.location.as_ref().map(|place| place.longitude))),
    ("address_code", |r| json!(r.location.as_ref().map(|place| &place.address_code))),
    ("civic_address", |r| {
        joined(
            r.location.iter().flat_map(|place| &place.civic).map(|(name, value)| format!("{name}={value}")),
        )
    }),
    ("centre", |r| json!(r.centre)),
    ("routes", |r| {
        joined(
            r.routes
                .iter()
                .map(|a| format!("{} ({}): {}", a.centre, a.why, a.result.as_deref().unwrap_or("-"))),
        )
    }),
    ("acquisitions", |r| joined(r.acquisitions.iter().map(|a| format!("{} at {}", a.by, a.at)))),
];

fn joined(parts: impl Iterator<Item = String>) -> Value {
    parts.collect::<Vec<_>>().join(" | ").into()
}

/// Writes records one after another.
#[derive(Debug)]
pub struct Exporter<W> {
    format: Format,
    output: W,
}

impl<W: Write> Exporter<W> {
    /// Writes what comes before the first record.
    pub fn new(format: Format, mut output: W) -> io::Result<Self> {
        if format == Format::Csv {
            write!(output, "\u{feff}{}\r\n", COLUMNS.map(|(name, _)| name).join(","))?;
        }
        Ok(Self { format, output })
    }

    /// Writes one record.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        self.write_as(record, record)
    }

    /// Writes a missed caller's latest call. Only JSON has room for their tries.
    pub fn write_missed(&mut self, missed: &Missed) -> io::Result<()> {
        self.write_as(&missed.record, missed)
    }

    fn write_as(&mut self, record: &Record, json: &impl Serialize) -> io::Result<()> {
        match self.format {
            Format::JsonLines => escape::json_line(&mut self.output, json),
            Format::Csv => Csv::Quoted.row(&mut self.output, &COLUMNS.map(|(_, read)| read(record))),
        }
    }
}
