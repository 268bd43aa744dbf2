//! Location by reference: dereferencing with HELD (RFC 6753).

use std::collections::VecDeque;
use std::time::Duration;

use bluelight_formats::text;
use bluelight_formats::xml::{Document, Element};
use tokio::time::Instant;

use crate::http::{Client, Limits, Url};
use crate::location::{Location, pidf};
use crate::settings::Held;
use crate::{Protocol, Query};

const MEDIA_TYPE: &str = "application/held+xml";
const REQUEST: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
    <locationRequest xmlns=\"urn:ietf:params:xml:ns:geopriv:held\" responseTime=\"emergencyRouting\">\
    <locationType exact=\"false\">geodetic civic</locationType></locationRequest>\n";

/// The most references that are followed of those in a call, and of those in servers' answers.
const MAX_REFERENCES: usize = 3;

/// The location behind the first reference that gives one. A vague one is used only if no other is better.
pub(super) async fn dereference(
    references: &[&str],
    settings: &Held,
    client: Option<&Client>,
    faults: &mut Vec<String>,
    queries: &mut Vec<Query>,
) -> Option<Location> {
    let first = admitted(references.iter().copied(), settings, faults);
    let (mut known, mut waiting) = (first.clone(), VecDeque::from(first));
    let most = known.len() + MAX_REFERENCES;
    let end = Instant::now() + Duration::from_millis(settings.deadline_ms.into());
    let mut vague = None;
    while let Some(url) = &waiting.pop_front() {
        let left = waiting.len() as u32 + 1;
        // A silent server must leave time for the next.
        let deadline = end.saturating_duration_since(Instant::now()) / left;
        let limits = Limits { deadline, max_bytes: settings.max_bytes };
        let accept = [("Accept", "application/held+xml, application/pidf+xml")];
        let response = client?.post_xml(url, MEDIA_TYPE, REQUEST, &accept, limits).await;
        let response = response.map_err(|error| error.to_string());
        let answer = response.as_deref().map_err(String::clone).and_then(read);
        let (protocol, request) = (Protocol::Held, REQUEST.into());
        queries.push(Query { protocol, url: url.to_string(), request, response });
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
            let mut further = admitted(uris.map(Element::text), settings, &mut Vec::new());
            further.retain(|url| !known.contains(url));
            further.truncate(most - known.len());
            known.extend_from_slice(&further);
            further.iter().rev().for_each(|url| waiting.push_front(url.clone()));
            if !further.is_empty() {
                continue;
            }
        }
        faults.push(format!("the HELD server {} gave no location: {}", url.host(), reasons.join("; ")));
    }
    vague
}

/// The first few of `references` that are under a configured server.
fn admitted<'a>(
    references: impl Iterator<Item = &'a str>,
    settings: &Held,
    faults: &mut Vec<String>,
) -> Vec<Url> {
    let mut admitted: Vec<Url> = Vec::new();
    for reference in references {
        let Ok(url) = reference.parse::<Url>() else {
            faults.push("a reference that is not an HTTP URL is not followed".into());
            continue;
        };
        if let Some(url) = settings.servers.iter().find_map(|server| server.admit(&url)) {
            admitted.extend((!admitted.contains(&url)).then_some(url));
        } else {
            // Whoever has a reference can fetch the caller's location, so only its host is named.
            let host = text::excerpt(url.host());
            faults.push(format!("a reference to {host} is not under a configured HELD server"));
        }
    }
    admitted.truncate(MAX_REFERENCES);
    admitted
}

fn read(response: &str) -> Result<Element, String> {
    let root = Document::salvage(response)?.root;
    // RFC 5985, section 8: errors come with HTTP status 200.
    if root.is("error") {
        return Err(format!("error {}", text::excerpt(root.attribute("code").unwrap_or_default())));
    }
    Ok(root)
}
