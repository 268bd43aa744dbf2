//! The call that `route` is asked about.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::{
    AddressCode, CivicAddress, Evidence, Located, Location, LocationSource, Mapper, Position, Shape, japan,
    text,
};
use bluelight_policy::Request;
use clap::{ArgGroup, Args};

use crate::failure::{Failure, Outcome};

#[derive(Args)]
#[command(next_help_heading = "The call", group = ArgGroup::new("place").required(true).multiple(true))]
pub struct SampleArgs {
    /// The service asked for: a URN, or Japan's 110, 118 or 119
    #[arg(long, value_name = "URN", default_value = "urn:service:sos", value_parser = service)]
    pub service: ServiceUrn,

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

    /// The caller's location, as a PIDF-LO document or a SIP message that holds one; - is standard input
    #[arg(long, value_name = "FILE", group = "place", conflicts_with_all = ["point", "address_code", "civic"])]
    pidf: Option<PathBuf>,

    /// The address that the call comes from
    #[arg(long, value_name = "IP", group = "place")]
    source: Option<IpAddr>,

    /// A header of the request, for rules to test (may be repeated)
    #[arg(long, value_name = "NAME: VALUE", value_parser = header)]
    header: Vec<(String, String)>,

    /// The media that the call offers
    #[arg(long, value_delimiter = ',', default_value = "audio", value_parser = ["audio", "video", "text", "message"])]
    media: Vec<String>,
}

fn service(text: &str) -> Result<ServiceUrn, String> {
    japan::service_of_number(text).map_or_else(|| text.parse().map_err(|error| format!("{error}")), Ok)
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("write it as 'Name: value'")?;
    Ok((name.trim().into(), value.trim().into()))
}

/// An INVITE with the headers and the offer that the flags describe.
pub struct Sample {
    uri: ServiceUrn,
    headers: Vec<(String, String)>,
    offer: String,
}

impl SampleArgs {
    pub fn source(&self) -> IpAddr {
        self.source.unwrap_or(Ipv4Addr::UNSPECIFIED.into())
    }

    pub fn request(&self) -> Sample {
        let streams: String = self.media.iter().map(|medium| format!("m={medium} 9 RTP/AVP 0\r\n")).collect();
        let headers = self.header.iter().cloned().chain([("Content-Type".into(), "application/sdp".into())]);
        Sample { uri: self.service, headers: headers.collect(), offer: format!("v=0\r\n{streams}") }
    }

    /// The location that the flags give, or else the one that the relay would find.
    pub async fn locate(&self, request: &Sample, mapper: &Mapper) -> Outcome<Located> {
        let circle = |centre| {
            self.radius.map(|radius| Shape::Circle { centre, altitude: None, radius: radius.into() })
        };
        let shape = self.point.map(|centre| circle(centre).unwrap_or(Shape::point(centre)));
        let given = Location {
            shape,
            civic: self.civic.clone(),
            address_code: self.address_code,
            ..Location::default()
        };
        if !given.is_empty() {
            return Ok(Located {
                location: Some(given),
                source: LocationSource::Value,
                ..Located::default()
            });
        }
        let read = |path: &PathBuf| {
            text::read_bytes(if path == "-" { "/dev/stdin".as_ref() } else { path }, 16 << 20)
        };
        let body = self.pidf.as_ref().map(read).transpose().map_err(Failure::usage)?.unwrap_or_default();
        let geolocation = request.headers("Geolocation");
        // The parts of a whole SIP message, or of its body, are found without being told their boundary.
        let is_message =
            body.trim_ascii_start().first().is_some_and(|first| first.is_ascii_uppercase() || *first == b'-');
        let content_type = Some(if is_message { "multipart/mixed" } else { "application/pidf+xml" });
        let mut located = mapper
            .locate(&Evidence { geolocation: &geolocation, content_type, body: &body, source: self.source() })
            .await;
        if self.pidf.is_some() && located.source != LocationSource::Value && located.faults.is_empty() {
            located.faults.push("the file holds no location".into());
        }
        Ok(located)
    }
}

impl Request for Sample {
    fn method(&self) -> &str {
        "INVITE"
    }

    fn uri(&self) -> &str {
        self.uri.as_str()
    }

    fn headers(&self, name: &str) -> Vec<&str> {
        self.headers
            .iter()
            .filter(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
            .collect()
    }

    fn body(&self) -> &[u8] {
        self.offer.as_bytes()
    }
}
