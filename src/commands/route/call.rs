//! The call that `route` is asked about.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use bluelight_capture::Reader;
use bluelight_classifier::sip::{Method, StartLine};
use bluelight_classifier::{Class, Observer, Rules, Seen};
use bluelight_control::Sample;
use bluelight_formats::{encoding, text};
use bluelight_mapping::{AddressCode, CivicAddress, Location, Position, Shape, cell};
use bluelight_sip::Message;
use clap::{ArgGroup, Args};

use crate::reading::{engine_for, feed};

#[derive(Args)]
#[command(next_help_heading = "The call", group = ArgGroup::new("place").required(true).multiple(true))]
pub struct CallArgs {
    /// The service asked for: a URN, or a number of the dial plan [default: the SIP message's, or urn:service:sos]
    #[arg(long, value_name = "URN")]
    service: Option<String>,

    /// The caller's latitude and longitude, in degrees
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true, group = "place")]
    point: Option<Position>,

    /// The uncertainty of the point
    #[arg(long, value_name = "METRES", requires = "point", value_parser = clap::value_parser!(u32).range(..=20_000_000))]
    radius: Option<u32>,

    /// The caller's Japanese address code
    #[arg(long, value_name = "CODE", group = "place")]
    address_code: Option<AddressCode>,

    /// The caller's address, such as 'country=US,A1=NY,A3=New York'
    #[arg(long, value_name = "ELEMENTS", group = "place")]
    civic: Option<CivicAddress>,

    /// The caller's location, as a PIDF-LO document or a SIP message or a capture that holds one; - is standard input
    #[arg(long, value_name = "FILE", group = "place", conflicts_with_all = ["point", "address_code", "civic"])]
    pub pidf: Option<PathBuf>,

    /// The caller's cell: LTE,MCC,MNC,AREA,CELL in decimal, a P-Access-Network-Info value or the id in it, or a MAC address
    #[arg(long, value_name = "CELL", group = "place", value_parser = cell::header_for)]
    pub cell: Option<String>,

    /// The caller's number, for the subscriber table. Without --source, it is taken to be vouched for
    #[arg(long, value_name = "NUMBER", group = "place")]
    caller: Option<String>,

    /// The address that the call comes from
    #[arg(long, value_name = "IP", group = "place")]
    source: Option<IpAddr>,

    /// A header of the request, for rules to test (may be repeated)
    #[arg(long, value_name = "NAME: VALUE", value_parser = header)]
    header: Vec<(String, String)>,

    /// The media that the call offers [default: the SIP message's, or audio]
    #[arg(long, value_delimiter = ',', value_parser = ["audio", "video", "text", "message"])]
    media: Vec<String>,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("write it as 'Name: value'")?;
    Ok((name.trim().into(), value.trim().into()))
}

impl CallArgs {
    pub fn sample(self, rules: &Arc<Rules>) -> anyhow::Result<Sample> {
        let read = |path: &Path| {
            encoding::read_bytes(if path == "-" { "/dev/stdin".as_ref() } else { path }, 16 << 20)
        };
        let document = self.pidf.as_deref().map(read).transpose()?.unwrap_or_default();
        let FirstCall { request, source, .. } = FirstCall::of(&document, rules);
        let shape = self.point.map(|centre| match self.radius {
            Some(radius) => Shape::Circle { centre, altitude: None, radius: radius.into() },
            None => Shape::point(centre),
        });
        let location =
            Location { shape, civic: self.civic, address_code: self.address_code, ..Location::default() };
        let dialled = self.service.map(|service| Sample::request_uri(&service, rules));
        Ok(Sample {
            request,
            dialled: dialled.transpose().map_err(|fault| anyhow!("--service: {fault}"))?,
            caller: self.caller.map(|number| text::narrow(&number).replace(' ', "")),
            source: self.source.or(source),
            headers: self
                .cell
                .map(|value| (cell::HEADER.to_owned(), value))
                .into_iter()
                .chain(self.header)
                .collect(),
            media: self.media,
            location: Some(location).filter(|location| !location.is_empty()),
            document,
        })
    }
}

/// The first emergency call in a file that `classify` reads, or else its first call of any kind.
#[derive(Default)]
struct FirstCall {
    request: Option<Message>,
    source: Option<IpAddr>,
    is_emergency: bool,
}

impl Observer for FirstCall {
    fn message(&mut self, seen: &Seen) {
        let is_emergency = matches!(seen.verdict.class, Class::Emergency | Class::Test);
        let is_call = matches!(
            seen.message.start(),
            StartLine::Request { method: Method::Invite | Method::Message, .. }
        );
        if is_call && !self.is_emergency && (is_emergency || self.request.is_none()) {
            let request = Message::parse(seen.message.as_bytes().to_vec().into()).ok();
            let source = Some(seen.flow.source.ip()).filter(|source| !source.is_unspecified());
            *self = Self { request, source, is_emergency };
        }
    }
}

impl FirstCall {
    fn of(file: &[u8], rules: &Arc<Rules>) -> Self {
        let mut first = Self::default();
        let Ok(mut reader) = Reader::new(file) else { return first };
        let mut engine = engine_for(&reader, rules);
        let mut now = Duration::ZERO;
        while let Some((record, origin)) = reader.next_with_origin() {
            now = record.time;
            feed(&mut engine, &record, origin, &mut first);
        }
        engine.finish(now, &mut first);
        first
    }
}
