//! Records as JSON Lines, or as CSV that is safe to open in a spreadsheet.

use std::io::{self, Write};

use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};

use super::{Record, Whereabouts};

/// A form of export.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Format {
    /// One JSON object on each line, with every field.
    JsonLines,
    /// One row for each call, in UTF-8 with a byte-order mark.
    Csv,
}

type Column = (&'static str, fn(&Record) -> Option<String>);

fn place(record: &Record) -> Option<&Whereabouts> {
    record.location.as_ref()
}

fn joined(parts: impl Iterator<Item = String>) -> Option<String> {
    Some(parts.collect::<Vec<_>>().join(" | "))
}

const COLUMNS: [Column; 22] = [
    ("id", |r| Some(r.id.to_string())),
    ("kind", |r| Some(r.kind.as_str().to_owned())),
    ("observed", |r| Some(r.observed.to_string())),
    ("started", |r| Some(r.started.to_string())),
    ("answered", |r| r.answered.map(|time| time.to_string())),
    ("ended", |r| r.ended.map(|time| time.to_string())),
    ("outcome", |r| Some(r.outcome.as_str().to_owned())),
    ("service", |r| Some(r.service.to_string())),
    ("caller", |r| r.caller.number.clone()),
    ("caller_name", |r| r.caller.name.clone()),
    ("verified", |r| Some(r.caller.verified.to_string())),
    ("withheld", |r| Some(r.caller.withheld.to_string())),
    ("source", |r| r.source.map(|source| source.to_string())),
    ("call_id", |r| Some(r.call_id.clone())),
    ("location_source", |r| Some(place(r)?.source.clone())),
    ("latitude", |r| Some(place(r)?.latitude?.to_string())),
    ("longitude", |r| Some(place(r)?.longitude?.to_string())),
    ("address_code", |r| place(r)?.address_code.clone()),
    ("civic_address", |r| joined(place(r)?.civic.iter().map(|(name, value)| format!("{name}={value}")))),
    ("centre", |r| r.centre.as_ref().map(ToString::to_string)),
    ("routes", |r| {
        joined(
            r.routes
                .iter()
                .map(|a| format!("{} ({}): {}", a.centre, a.why, a.result.as_deref().unwrap_or("-"))),
        )
    }),
    ("acquisitions", |r| joined(r.acquisitions.iter().map(|a| format!("{} at {}", a.by, a.at)))),
];

/// A cell that a spreadsheet would run as a formula gets an apostrophe, which marks text.
fn inert(column: &str, cell: &str) -> String {
    let cell: String =
        cell.chars().map(|character| if character.is_control() { ' ' } else { character }).collect();
    let starts_a_formula = cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if starts_a_formula && !matches!(column, "latitude" | "longitude") { format!("'{cell}") } else { cell }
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
        if self.format == Format::JsonLines {
            return writeln!(self.output, "{}", serde_json::to_string(record)?);
        }
        // Every cell is quoted, so a spreadsheet that splits at semicolons finds no formula inside one either.
        let cell = |(name, read): Column| inert(name, &read(record).unwrap_or_default()).replace('"', "\"\"");
        write!(self.output, "\"{}\"\r\n", COLUMNS.map(cell).join("\",\""))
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
    fn a_formula_becomes_text_and_a_coordinate_stays_a_number() {
        assert_eq!(inert("caller_name", "\t=1+1"), "' =1+1");
        assert_eq!(inert("caller", "+81300000001"), "'+81300000001");
        assert_eq!(inert("longitude", "-97.5"), "-97.5");
    }

    #[test]
    fn times_are_read_as_people_write_them() {
        assert_eq!(parse_time("1970-01-01T09:00:01+09:00"), Ok(Timestamp::from_second(1).unwrap()));
        let age = parse_time("2h").unwrap().duration_until(Timestamp::now());
        assert!((7200..7300).contains(&age.as_secs()));
        assert!(parse_time("2025-04-01").is_ok() && parse_time("01/04/2025").is_err());
    }
}
