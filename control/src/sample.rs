//! A call that nobody made, for asking where it would go. It is written as a real request, so that the router can't
//! tell the difference.

use std::net::{IpAddr, Ipv4Addr};

use bluelight_classifier::{Rules, ServiceUrn};
use bluelight_mapping::{Location, service};
use bluelight_records::Timestamp;
use bluelight_relay::RouteRequest;
use bluelight_sip::mime::{self, Part};
use bluelight_sip::{Draft, Message, Name, NotSip, Sdp, Uri};

use crate::router::Router;

/// A request, and the changes to make to it.
#[derive(Debug, Default)]
pub struct Sample {
    /// What to start from. Without one, it is a voice call to `urn:service:sos`.
    pub request: Option<Message>,
    /// The Request-URI and To.
    pub dialled: Option<String>,
    /// The caller's number. Unless there is a source, it is taken to be vouched for.
    pub caller: Option<String>,
    /// The address that it comes from.
    pub source: Option<IpAddr>,
    /// Header fields, which replace those of the same name.
    pub headers: Vec<(String, String)>,
    /// The media to offer, such as `audio` and `text`.
    pub media: Vec<String>,
    /// A location for its body.
    pub location: Option<Location>,
    /// A PIDF-LO document, or a multipart that holds one, for its body.
    pub document: Vec<u8>,
}

impl Sample {
    /// The Request-URI for a service URN or a number. A number of the dial plan is dialled, so that rules see what
    /// they would in a real call.
    pub fn request_uri(service: &str, rules: &Rules) -> Result<String, String> {
        if let Ok(urn) = service.parse::<ServiceUrn>() {
            return Ok(urn.to_string());
        }
        match (service::dialled(service, rules), service::of_national_number(service)) {
            (Some(_), _) => Ok(format!("tel:{service}")),
            (None, Some(urn)) => Ok(urn.to_string()),
            (None, None) => {
                Err(format!("{service:?} is no service URN, and no number of the dial plan: see --country"))
            }
        }
    }

    /// The question that the relay would ask about it at `time`, and whether the relay would take it at all.
    pub fn to_request(&self, router: &Router, time: Timestamp) -> Result<(RouteRequest, bool), NotSip> {
        let source = self.source.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let trusted = (self.caller.is_some() && self.source.is_none()) || router.rules.trusts(source);
        let request = Message::parse(self.draft().finish())?;
        Ok(RouteRequest::supposing(
            request,
            (source, 5060).into(),
            trusted,
            &router.rules,
            &*router.profile,
            time,
        ))
    }

    fn draft(&self) -> Draft<'_> {
        let original = self.request.as_ref();
        let mut draft = original.map_or_else(|| Draft::request("INVITE", ""), Draft::of);
        if let Some(uri) = self.dialled.as_deref().or(original.is_none().then_some("urn:service:sos")) {
            draft
                .retarget(original.map_or("INVITE", Message::method), uri)
                .set(Name::To, format_args!("<{uri}>"));
        }
        if let Some(number) = &self.caller {
            draft
                .set(Name::From, format_args!("<tel:{}>", Uri::escape(number)))
                .remove(Name::AssertedIdentity);
        }
        if original.is_none() || !self.media.is_empty() {
            draft.set_body("multipart/mixed;boundary=bluelight-sample", self.body());
        }
        self.headers.iter().for_each(|(name, _)| _ = draft.remove_spelt(name));
        self.headers.iter().for_each(|(name, value)| _ = draft.add_spelt(name, value));
        draft
    }

    fn body(&self) -> Vec<u8> {
        const PIDF: &str = "application/pidf+xml";
        let mut parts = match (&self.request, self.document.trim_ascii_start().first()) {
            (Some(request), _) => mime::parts(request.get(Name::ContentType), request.content()),
            // The parts of a body by itself are found without being told their boundary.
            (None, Some(b'A'..=b'Z' | b'-')) => mime::parts(Some("multipart/mixed"), &self.document),
            (None, _) => mime::parts(Some(PIDF), &self.document),
        };
        let media = if self.media.is_empty() { &["audio".to_owned()][..] } else { &self.media };
        let streams: String = media.iter().map(|medium| format!("m={medium} 9 RTP/AVP 0\r\n")).collect();
        parts.retain(|part| part.media_type != Sdp::TYPE);
        parts.push(Part::new(Sdp::TYPE, format!("v=0\r\n{streams}")));
        parts.extend(
            self.location.iter().map(|place| Part::new(PIDF, place.to_pidf("pres:sample@bluelight.invalid"))),
        );
        mime::multipart("bluelight-sample", &parts)
    }
}
