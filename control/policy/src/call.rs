//! What rules can know about a call.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use bluelight_mapping::mime::{self, Part};
use bluelight_mapping::{Location, LocationSource};
use bluelight_sip::{Field, Message, Name};

/// The INVITE or MESSAGE as it arrived.
pub trait Request: Send + Sync {
    /// Its method.
    fn method(&self) -> &str;
    /// Its Request-URI.
    fn uri(&self) -> &str;
    /// The values of the headers of this name, in any letter case or in the compact form.
    fn headers(&self, name: &str) -> Vec<&str>;
    /// Its body.
    fn body(&self) -> &[u8];
}

/// A call to be routed.
#[derive(Clone)]
pub struct Call {
    /// Its request.
    pub request: Arc<dyn Request>,
    /// The address that it came from.
    pub source: IpAddr,
    /// The location that it was mapped by.
    pub location: Option<Location>,
    /// Where that came from.
    pub location_source: LocationSource,
    /// When it arrived.
    pub time: SystemTime,
}

/// A stream that the caller offers.
pub(crate) struct Stream {
    /// `audio`, `video`, `text` or `message`, as SDP has them.
    pub media: String,
    /// The languages of RFC 8373, in lower case.
    pub languages: Vec<String>,
}

impl Call {
    pub(crate) fn parts(&self) -> Vec<Part<'_>> {
        mime::parts(self.request.headers("Content-Type").first().copied(), self.request.body())
    }

    /// The queue that the call was sent to: its first Route, or else its Request-URI.
    pub(crate) fn queue(&self) -> &str {
        self.request.headers("Route").first().map_or_else(|| self.request.uri(), |route| uri_in(route))
    }

    /// The streams of the offer that are not disabled. A MESSAGE counts as a `message` stream.
    pub(crate) fn streams(&self) -> Vec<Stream> {
        let mut streams = Vec::new();
        if self.request.method() == "MESSAGE" {
            streams.push(Stream { media: "message".into(), languages: Vec::new() });
        }
        for part in self.parts().iter().filter(|part| part.media_type == "application/sdp") {
            let description = String::from_utf8_lossy(&part.body).to_ascii_lowercase();
            for section in description.split("\nm=").skip(1) {
                let mut words = section.split_whitespace();
                let (media, port) = (words.next().unwrap_or_default(), words.next());
                let tags = section.lines().filter_map(|line| {
                    line.strip_prefix("a=hlang-send:").or_else(|| line.strip_prefix("a=hlang-recv:"))
                });
                if port != Some("0") {
                    streams.push(Stream {
                        media: media.into(),
                        languages: tags.flat_map(str::split_whitespace).map(str::to_owned).collect(),
                    });
                }
            }
        }
        streams
    }
}

/// The URI between the first angle brackets of a header's value, or else the whole value.
pub(crate) fn uri_in(value: &str) -> &str {
    value.split_once('<').and_then(|(_, rest)| rest.split_once('>')).map_or(value.trim(), |(uri, _)| uri)
}

impl Request for Message {
    fn method(&self) -> &str {
        Message::method(self)
    }

    fn uri(&self) -> &str {
        Message::uri(self)
    }

    fn headers(&self, name: &str) -> Vec<&str> {
        let known = Some(Name::of(name)).filter(|known| *known != Name::Other);
        let is_it = |field: &Field| Some(field.name) == known || field.spelling.eq_ignore_ascii_case(name);
        self.fields().filter(is_it).map(|field| field.value).collect()
    }

    fn body(&self) -> &[u8] {
        self.content()
    }
}
