//! Records as JSON Lines, or as CSV that is safe to open in a spreadsheet.

use std::io::{self, Write};

use bluelight_formats::escape::{self, Csv};
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};
use serde_json::{Value, json};

use super::Record;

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
        match self.format {
            Format::JsonLines => escape::json_line(&mut self.output, record),
            Format::Csv => Csv::Quoted.row(&mut self.output, &COLUMNS.map(|(_, read)| read(record))),
        }
    }
}

/// Reads a time with an offset, a local date or time, or how long ago, such as `2h`.
pub fn parse_time(text: &str) -> Result<Timestamp, String> {
    let local = |time: DateTime| time.to_zoned(TimeZone::system()).map(|zoned| zoned.timestamp());
    let ago = |span: Span| jiff::Zoned::now().checked_sub(span.abs()).map(|zoned| zoned.timestamp());
    text.parse()
        .or_else(|_| text.parse().and_then(local))
        .or_else(|_| text.parse::<Date>().and_then(|date| local(date.into())))
        .or_else(|_| text.parse().and_then(ago))
        .map_err(|_| {
            format!(
                "{text:?} is not a time: write 2025-04-01, 2025-04-01T09:30:00+09:00, or 2h for that long ago"
            )
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_people_write_them() {
        assert_eq!(parse_time("1970-01-01T09:00:01+09:00"), Ok(Timestamp::from_second(1).unwrap()));
        let age = parse_time("2h").unwrap().duration_until(Timestamp::now());
        assert!((7200..7300).contains(&age.as_secs()));
        assert!(parse_time("2025-04-01").is_ok() && parse_time("01/04/2025").is_err());
    }
}
