//! Location by reference: with HELD (RFC 6753), or by a subscription (RFC 6442 section 4.6).

use std::collections::VecDeque;
use std::pin::Pin;
use std::time::Duration;

use bluelight_formats::text;
use bluelight_formats::xml::{Document, Element};
use bluelight_sip::{Destination, SipUri};
use tokio::time::Instant;

use crate::http::{Client, Error, Limits, Url};
use crate::location::{Location, pidf};
use crate::settings::Held;
use crate::{Protocol, Query};

const MEDIA_TYPE: &str = "application/held+xml";
const REQUEST: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
    <locationRequest xmlns=\"urn:ietf:params:xml:ns:geopriv:held\" responseTime=\"emergencyRouting\">\
    <locationType exact=\"false\">geodetic civic</locationType></locationRequest>\n";

/// The most references that are followed of those in a call, and of those in servers' answers.
const MAX_REFERENCES: usize = 3;

/// The document that a location server will give, or why it won't.
pub type Fetching = Pin<Box<dyn Future<Output = Result<String, Error>> + Send>>;

/// A way to follow `sip:` and `sips:` references.
pub trait Presence: Sync {
    /// Whether the reference leads to a server that may be asked.
    fn allows(&self, reference: &SipUri) -> bool;

    /// Asks it. The answer comes within the deadline.
    fn fetch(&self, reference: &SipUri, limits: Limits) -> Fetching;
}

#[derive(Clone, PartialEq)]
enum Reference {
    Held(Url),
    Sip(SipUri),
}

impl Reference {
    /// Whoever has a reference can fetch the caller's location, so a fault names only its host.
    fn server(&self) -> String {
        match self {
            Self::Held(url) => format!("the HELD server {}", url.host()),
            Self::Sip(uri) => format!("the location server {}", host_of(uri)),
        }
    }
}

fn host_of(uri: &SipUri) -> String {
    Destination::of(uri.as_str()).map(|to| to.host.to_string()).unwrap_or_default()
}

/// The location servers, and the ways to them.
pub(super) struct Servers<'a> {
    pub settings: &'a Held,
    pub client: Option<&'a Client>,
    pub presence: Option<&'a dyn Presence>,
}

impl Servers<'_> {
    /// The location behind the first reference that gives one. A vague one is used only if no other is better.
    pub async fn dereference(
        &self,
        references: &[&str],
        faults: &mut Vec<String>,
        queries: &mut Vec<Query>,
    ) -> Option<Location> {
        let first = self.admitted(references.iter().copied(), faults);
        let (mut known, mut waiting) = (first.clone(), VecDeque::from(first));
        let most = known.len() + MAX_REFERENCES;
        let end = Instant::now() + Duration::from_millis(self.settings.deadline_ms.into());
        let mut vague = None;
        while let Some(reference) = &waiting.pop_front() {
            let left = waiting.len() as u32 + 1;
            // A silent server must leave time for the next.
            let query = self.ask(reference, end.saturating_duration_since(Instant::now()) / left).await?;
            let answer = query.response.as_deref().map_err(String::clone).and_then(read);
            queries.push(query);
            let mut reasons = Vec::from_iter(answer.as_ref().err().cloned());
            if let Ok(root) = answer {
                if let Some(location) = pidf::within(&root, &mut reasons) {
                    if !location.is_vague() {
                        return Some(location);
                    }
                    vague = vague.or(Some(location));
                    continue;
                }
                // An answer may hold a `locationUriSet` in place of a location (RFC 5985, section 6.5).
                let uris = root.descendants().filter(|element| element.is("locationURI")).take(16);
                let mut further = self.admitted(uris.map(Element::text), &mut Vec::new());
                further.retain(|it| !known.contains(it));
                further.truncate(most - known.len());
                known.extend_from_slice(&further);
                further.iter().rev().for_each(|it| waiting.push_front(it.clone()));
                if !further.is_empty() {
                    continue;
                }
            }
            faults.push(format!("{} gave no location: {}", reference.server(), reasons.join("; ")));
        }
        vague
    }

    async fn ask(&self, reference: &Reference, deadline: Duration) -> Option<Query> {
        let limits = Limits { deadline, max_bytes: self.settings.max_bytes };
        let (url, request, response) = match reference {
            Reference::Held(url) => {
                let accept = [("Accept", "application/held+xml, application/pidf+xml")];
                (
                    url.to_string(),
                    REQUEST,
                    self.client?.post_xml(url, MEDIA_TYPE, REQUEST, &accept, limits).await,
                )
            }
            // A SUBSCRIBE has no body.
            Reference::Sip(uri) => (uri.to_string(), "", self.presence?.fetch(uri, limits).await),
        };
        let response = response.map_err(|error| error.to_string());
        Some(Query { protocol: Protocol::Held, url, request: request.into(), response })
    }

    /// The first few of `references` that lead to a server that may be asked.
    fn admitted<'a>(
        &self,
        references: impl Iterator<Item = &'a str>,
        faults: &mut Vec<String>,
    ) -> Vec<Reference> {
        let mut admitted = Vec::new();
        for reference in references {
            match self.admit(reference) {
                Ok(reference) => admitted.extend((!admitted.contains(&reference)).then_some(reference)),
                Err(fault) => faults.push(fault),
            }
        }
        admitted.truncate(MAX_REFERENCES);
        admitted
    }

    fn admit(&self, reference: &str) -> Result<Reference, String> {
        if let Ok(url) = reference.parse::<Url>() {
            let admitted = self.settings.servers.iter().find_map(|server| server.admit(&url));
            let refusal = || {
                format!("a reference to {} is not under a configured HELD server", text::excerpt(url.host()))
            };
            return admitted.map(Reference::Held).ok_or_else(refusal);
        }
        match (reference.parse::<SipUri>().ok().filter(|uri| uri.scheme() != "tel"), self.presence) {
            (Some(uri), Some(presence)) if presence.allows(&uri) => Ok(Reference::Sip(uri)),
            (Some(uri), Some(_)) => Err(format!(
                "a reference to {} is not among sip_location_servers",
                text::excerpt(&host_of(&uri))
            )),
            (Some(_), None) => {
                Err("a reference that is not an HTTP URL is followed only for a real call".into())
            }
            (None, _) => Err("a reference that is not an HTTP URL or a SIP URI is not followed".into()),
        }
    }
}

fn read(response: &str) -> Result<Element, String> {
    let root = Document::salvage(response)?.root;
    // RFC 5985, section 8: errors come with HTTP status 200.
    if root.is("error") {
        return Err(format!("error {}", text::excerpt(root.attribute("code").unwrap_or_default())));
    }
    Ok(root)
}
