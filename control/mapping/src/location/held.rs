//! Location by reference: dereferencing with HELD (RFC 6753).

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::{Location, pidf};
use crate::http::{Client, Limits, Url};
use crate::settings::Held;
use crate::xml::Document;
use crate::{Protocol, Query, text};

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
        let limits = Limits {
            deadline: end.saturating_duration_since(Instant::now()) / left,
            max_bytes: settings.max_bytes,
        };
        let accept = [("Accept", "application/held+xml, application/pidf+xml")];
        let response = match client?.post(url, MEDIA_TYPE, REQUEST.into(), &accept, limits).await {
            Ok(response) if response.status == 200 => Ok(response.xml()),
            Ok(response) => Err(format!("HTTP status {}", response.status)),
            Err(error) => Err(error.to_string()),
        };
        let found = response.as_deref().map_err(String::clone).and_then(read);
        queries.push(Query {
            protocol: Protocol::Held,
            url: url.to_string(),
            request: REQUEST.into(),
            response,
        });
        let fault = match found {
            Ok(Answer::Location(location)) if location.is_vague() => {
                vague = vague.or(Some(*location));
                continue;
            }
            Ok(Answer::Location(location)) => return Some(*location),
            Ok(Answer::References(uris, fault)) => {
                let mut further = admitted(uris.iter().map(String::as_str), settings, &mut Vec::new());
                further.retain(|url| !known.contains(url));
                further.truncate(most - known.len());
                known.extend_from_slice(&further);
                further.iter().rev().for_each(|url| waiting.push_front(url.clone()));
                if !further.is_empty() {
                    continue;
                }
                fault
            }
            Err(fault) => fault,
        };
        faults.push(format!("the HELD server {} gave no location: {fault}", url.host()));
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
        let url = reference.parse::<Url>().ok();
        match url.as_ref().and_then(|url| settings.servers.iter().find_map(|server| server.admit(url))) {
            Some(url) if !admitted.contains(&url) => admitted.push(url),
            Some(_) => {}
            // A reference is a key to the caller's location, so only its host is named.
            None => faults.push(match url {
                Some(url) => format!(
                    "a reference to {} is not under a configured HELD server",
                    text::excerpt(url.host())
                ),
                None => "a reference that is not an HTTP URL is not followed".into(),
            }),
        }
    }
    admitted.truncate(MAX_REFERENCES);
    admitted
}

enum Answer {
    Location(Box<Location>),
    /// The URIs of any `locationUriSet` in an answer with no location (RFC 5985, section 6.5), and the fault if none of
    /// them can be followed.
    References(Vec<String>, String),
}

fn read(response: &str) -> Result<Answer, String> {
    let root = Document::salvage(response)?.root;
    // RFC 5985, section 8: errors come with HTTP status 200.
    if root.is("error") {
        return Err(format!("error {}", text::excerpt(root.attribute("code").unwrap_or_default())));
    }
    let uris = root.descendants().filter(|element| element.is("locationURI"));
    let (uris, mut faults): (Vec<_>, _) =
        (uris.take(16).map(|uri| uri.text().to_owned()).collect(), Vec::new());
    match pidf::within(&root, &mut faults) {
        Some(location) => Ok(Answer::Location(Box::new(location))),
        None => Ok(Answer::References(uris, faults.join("; "))),
    }
}
