//! One line for each message, as JSON or CSV.

use std::borrow::Cow;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use bluelight_classifier::dial::Number;
use bluelight_classifier::sip::{Method, StartLine};
use bluelight_classifier::{CallerId, Carrier, Class, Country, Reason, Seen, ServiceUrn};
use bluelight_formats::escape::{self, Csv};
use clap::ValueEnum;
use serde::Serialize;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// A row for each call that has a class, and a summary
    Table,
    /// An object for each message
    Jsonl,
    /// A row for each message
    Csv,
}

/// The fields of [`Row`], in order.
const COLUMNS: [&str; 17] = [
    "file",
    "frame",
    "method",
    "call_id",
    "class",
    "service",
    "reason",
    "status",
    "request_uri",
    "number",
    "caller_id",
    "roaming_from",
    "time",
    "source",
    "destination",
    "transport",
    "truncated",
];

#[derive(Serialize)]
pub struct Row<'a> {
    file: &'a str,
    frame: u64,
    method: Option<Cow<'a, str>>,
    call_id: Option<Cow<'a, str>>,
    class: Class,
    service: Option<&'a ServiceUrn>,
    reason: Reason,
    status: Option<u16>,
    request_uri: Option<Cow<'a, str>>,
    number: Option<&'a Number>,
    caller_id: Option<CallerId>,
    roaming_from: Option<Country>,
    time: Option<f64>,
    source: Option<SocketAddr>,
    destination: Option<SocketAddr>,
    transport: Option<Carrier>,
    truncated: bool,
}

impl<'a> Row<'a> {
    pub fn new(file: &'a str, time: Option<Duration>, carrier: Carrier, seen: &Seen<'a>) -> Self {
        let (method, request_uri, status) = match seen.message.start() {
            StartLine::Request { method, name, uri } => {
                (Some(method_name(method, name)), Some(String::from_utf8_lossy(uri.as_bytes())), None)
            }
            StartLine::Response(status) => (None, None, Some(status)),
        };
        let flow = has_addresses(seen).then_some(seen.flow);
        Self {
            file,
            frame: seen.frame,
            method,
            call_id: seen.message.call_id().map(String::from_utf8_lossy),
            class: seen.verdict.class,
            service: seen.verdict.service.as_ref(),
            reason: seen.verdict.reason,
            status,
            request_uri,
            number: seen.verdict.number.as_ref(),
            caller_id: seen.verdict.caller_id,
            roaming_from: seen.verdict.roaming_from,
            time: time.map(seconds),
            source: flow.map(|flow| flow.source),
            destination: flow.map(|flow| flow.destination),
            transport: flow.map(|_| carrier),
            truncated: !seen.whole,
        }
    }
}

/// A method that we know is given in capitals, however it was written.
pub fn method_name(method: Method, written: &[u8]) -> Cow<'_, str> {
    match String::from_utf8_lossy(written) {
        name if method != Method::Other && name.contains(char::is_lowercase) => name.to_uppercase().into(),
        name => name,
    }
}

pub fn seconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e6
}

/// A message out of a text file has none.
pub fn has_addresses(seen: &Seen) -> bool {
    !(seen.flow.source.ip().is_unspecified() && seen.flow.source.port() == 0)
}

pub fn jsonl(out: &mut impl Write, row: &Row) -> io::Result<()> {
    escape::json_line(out, row)
}

pub fn csv_header(out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{}", COLUMNS.join(","))
}

pub fn csv(out: &mut impl Write, row: &Row) -> io::Result<()> {
    let row = serde_json::to_value(row)?;
    Csv::Unix.row(out, COLUMNS.map(|column| &row[column]))
}
