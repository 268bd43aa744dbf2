//! The call that `route` is asked about.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use bluelight_classifier::{Rules, ServiceUrn};
use bluelight_control::sip::Message;
use bluelight_mapping::{
    AddressCode, CivicAddress, Evidence, Located, Location, LocationSource, Mapper, Position, Shape, japan,
    service, text,
};
use bluelight_policy::Request;
use clap::{ArgGroup, Args};

use crate::failure::{Failure, Outcome};

#[derive(Args)]
#[command(next_help_heading = "The call", group = ArgGroup::new("place").required(true).multiple(true))]
pub struct SampleArgs {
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

    /// The caller's location, as a PIDF-LO document or a SIP message that holds one; - is standard input
    #[arg(long, value_name = "FILE", group = "place", conflicts_with_all = ["point", "address_code", "civic"])]
    pidf: Option<PathBuf>,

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

/// Reads it as a table's service field is read.
fn service(text: &str, rules: &Rules) -> Outcome<ServiceUrn> {
    match service::dialled(text, rules).or_else(|| japan::service_of_number(text)) {
        Some(service) => Ok(service),
        None => text.parse().map_err(|error| Failure::usage(anyhow::anyhow!("--service: {error}"))),
    }
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("write it as 'Name: value'")?;
    Ok((name.trim().into(), value.trim().into()))
}

/// The request that the flags describe. What they leave open comes from the SIP message, if there is one.
pub struct Sample {
    pub service: ServiceUrn,
    uri: String,
    headers: Vec<(String, String)>,
    offer: Option<String>,
    file: Vec<u8>,
    message: Option<Message>,
}

impl SampleArgs {
    pub fn source(&self) -> IpAddr {
        self.source.unwrap_or(Ipv4Addr::UNSPECIFIED.into())
    }

    pub fn request(&self, rules: &Rules) -> Outcome<Sample> {
        let read = |path: &PathBuf| {
            text::read_bytes(if path == "-" { "/dev/stdin".as_ref() } else { path }, 16 << 20)
        };
        let file = self.pidf.as_ref().map(read).transpose().map_err(Failure::usage)?.unwrap_or_default();
        let content = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&file);
        let message =
            Message::parse(content.to_vec().into()).ok().filter(|message| message.status().is_none());
        let own_uri = message.as_ref().map(Message::uri).filter(|_| self.service.is_none());
        let given = self.service.as_deref().map(|text| service(text, rules)).transpose()?;
        let service = given.or_else(|| own_uri?.parse().ok()).unwrap_or(ServiceUrn::SOS);
        let uri = own_uri.unwrap_or(service.as_str()).to_owned();
        let stream = |medium: &str| format!("m={medium} 9 RTP/AVP 0\r\n");
        let streams = match &self.media[..] {
            [] => message.is_none().then(|| stream("audio")),
            media => Some(media.iter().map(|medium| stream(medium)).collect()),
        };
        let offer = streams.map(|streams| format!("v=0\r\n{streams}"));
        let content_type = offer.as_ref().map(|_| ("Content-Type".into(), "application/sdp".into()));
        let headers = self.header.iter().cloned().chain(content_type).collect();
        Ok(Sample { service, uri, headers, offer, file, message })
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
        let geolocation = request.headers("Geolocation");
        let (content_type, body) = match &request.message {
            Some(message) => (Request::headers(message, "Content-Type").first().copied(), message.content()),
            // The parts of a body by itself are found without being told their boundary.
            None => match request.file.trim_ascii_start().first() {
                Some(b'A'..=b'Z' | b'-') => (Some("multipart/mixed"), &request.file[..]),
                _ => (Some("application/pidf+xml"), &request.file[..]),
            },
        };
        let mut located = mapper
            .locate(&Evidence { geolocation: &geolocation, content_type, body, source: self.source() })
            .await;
        let is_callers = matches!(located.source, LocationSource::Value | LocationSource::Reference);
        if self.pidf.is_some() && !is_callers && located.faults.is_empty() {
            located.faults.push("the file holds no usable location".into());
        }
        Ok(located)
    }
}

impl Request for Sample {
    fn method(&self) -> &str {
        self.message.as_ref().map_or("INVITE", Message::method)
    }

    fn uri(&self) -> &str {
        &self.uri
    }

    fn headers(&self, name: &str) -> Vec<&str> {
        let flagged = self.headers.iter().filter(|(own, _)| own.eq_ignore_ascii_case(name));
        let flagged: Vec<&str> = flagged.map(|(_, value)| value.as_str()).collect();
        match &self.message {
            Some(message) if flagged.is_empty() => Request::headers(message, name),
            _ => flagged,
        }
    }

    fn body(&self) -> &[u8] {
        let own = || self.message.as_ref().map(Message::content);
        self.offer.as_deref().map(str::as_bytes).or_else(own).unwrap_or_default()
    }
}
