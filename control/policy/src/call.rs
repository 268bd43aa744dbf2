//! What rules can know about a call.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use bluelight_mapping::{Location, LocationSource};
use bluelight_sip::mime::{self, Part};
use bluelight_sip::{Address, Field, Message, Name, Sdp, split_list};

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

impl Call {
    pub(crate) fn parts(&self) -> Vec<Part<'_>> {
        mime::parts(self.request.headers("Content-Type").first().copied(), self.request.body())
    }

    /// The queue that the call was sent to: its first Route, or else its Request-URI.
    pub(crate) fn queue(&self) -> &str {
        let route = self.request.headers("Route").into_iter().flat_map(split_list).next();
        route.map_or_else(|| self.request.uri(), |route| Address::parse(route).uri)
    }

    /// Whether it offers one of the media, in one of the languages if any are given. A MESSAGE offers `message`.
    pub(crate) fn offers(&self, media: &[&str], languages: &[String]) -> bool {
        let is_wanted = |tag: &&str| {
            let tag = tag.to_ascii_lowercase();
            languages.iter().any(|wanted| tag == *wanted || tag.starts_with(&format!("{wanted}-")))
        };
        let parts = self.parts().into_iter().filter(|part| part.media_type == Sdp::TYPE);
        let descriptions: Vec<Sdp> = parts.map(|part| Sdp::read(&part.body)).collect();
        let message = (self.request.method() == "MESSAGE").then_some(("message", Vec::new()));
        descriptions.iter().flat_map(Sdp::media).chain(message).any(|(medium, tags)| {
            media.iter().any(|it| it.eq_ignore_ascii_case(medium))
                && (languages.is_empty() || tags.iter().any(is_wanted))
        })
    }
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
