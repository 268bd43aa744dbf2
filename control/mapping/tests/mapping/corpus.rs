//! What becomes of every public sample. The outcomes are stated in `outcomes.tsv`, one file a line.

use std::collections::BTreeMap;
use std::path::Path;

use bluelight_mapping::Located;
use bluelight_mapping::settings::Server;
use serde_json::json;

use crate::fixture::*;
use crate::web::Web;

/// Compares the outcome of each sample below a folder of the corpus with the stated one.
async fn compare(folder: &str, outcome: impl AsyncFn(&str, Vec<u8>) -> String) {
    let Some(root) = bluelight_testkit::corpus(folder) else { return };
    let stated = include_str!("outcomes.tsv")
        .lines()
        .filter_map(|line| line.strip_prefix(folder)?.strip_prefix('/')?.split_once('\t'));
    let mut stated: BTreeMap<&str, &str> = stated.collect();
    let mut wrong = Vec::new();
    for name in samples(&root) {
        let found = outcome(&name, std::fs::read(root.join(&name)).unwrap()).await;
        if stated.remove(name.as_str()) != Some(&found) {
            wrong.push(format!("{folder}/{name}\t{found}"));
        }
    }
    assert!(
        wrong.is_empty() && stated.is_empty(),
        "not as stated:\n{}\nnot found: {stated:?}",
        wrong.join("\n")
    );
}

fn samples(folder: &Path) -> Vec<String> {
    let mut names = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            names.extend(samples(&entry.path()).iter().map(|inner| format!("{name}/{inner}")));
        } else if name.ends_with(".xml") || name.ends_with(".sip") {
            names.push(name);
        }
    }
    names.sort();
    names
}

fn summary(located: &Located) -> String {
    let location = located.location.clone().unwrap_or_default();
    let address = location.civic.map(|civic| {
        format!("address with {}", civic.iter().map(|(name, _)| name).collect::<Vec<_>>().join(" "))
    });
    let fault = located
        .faults
        .first()
        .map(|fault| format!("fault: {}", fault.split(": \"").next().unwrap().split(": ").last().unwrap()));
    let parts: Vec<String> =
        [location.shape.map(|shape| shape.to_string()), address, fault].into_iter().flatten().collect();
    if parts.is_empty() { "no location".into() } else { parts.join("; ") }
}

#[tokio::test]
async fn every_location_object_has_its_stated_outcome() {
    let mapper = mapper(&[]);
    compare("pidf", async |_, body| summary(&locate(&mapper, &[], "application/pidf+xml", &body).await))
        .await;
}

/// No HELD server is configured, so the references in these messages are never followed.
#[tokio::test]
async fn every_emergency_message_has_its_stated_location() {
    let mapper = mapper(&[]);
    compare("emergency-sip", async |_, message| {
        let end = memchr::memmem::find(&message, b"\r\n\r\n")
            .or_else(|| memchr::memmem::find(&message, b"\n\n"))
            .unwrap_or(message.len());
        let head = String::from_utf8_lossy(&message[..end]).replace("\n ", " ");
        let values = |names: &[&str]| -> Vec<&str> {
            let fields = head.lines().filter_map(|line| line.split_once(':'));
            fields
                .filter(|(name, _)| names.contains(&name.to_lowercase().as_str()))
                .map(|(_, value)| value.trim())
                .collect()
        };
        summary(
            &locate(
                &mapper,
                &values(&["geolocation"]),
                values(&["content-type", "c"]).first().unwrap_or(&""),
                message[end..].trim_ascii_start(),
            )
            .await,
        )
    })
    .await;
}

/// Each is the answer of a location server.
#[tokio::test]
async fn every_held_message_has_its_stated_outcome() {
    let server = Web::start(None);
    let mapper = mapper_with(&[], |settings| {
        (settings.held.servers, settings.held.deadline_ms) = (vec![server.url()], 60_000)
    });
    compare("held", async |_, body| {
        server.answer(move |_| Some((200, String::from_utf8_lossy(&body).into())));
        summary(&locate(&mapper, &[&server.url().to_string()], "", b"").await)
    })
    .await;
}

/// Requests go to our server, and answers to our client.
#[tokio::test]
async fn every_lost_message_has_its_stated_outcome() {
    let features = [
        area("manhattan", [40.7, -74.02, 40.8, -73.9], json!({})),
        area("laurel-police", [39., -76.9, 39.2, -76.8], json!({"ServiceURN": "urn:service:sos.police"})),
        area(
            "san-francisco-police",
            [37.7, -122.6, 37.9, -122.3],
            json!({"ServiceURN": "urn:service:sos.police"}),
        ),
        area("wollongong-fire", [-35., 150., -34., 151.], json!({"ServiceURN": "urn:service:sos.fire"})),
    ];
    let towns = "country,A1,A3,ServiceURN,ServiceURI\nDE,Bavaria,Munich,urn:service:sos.police,sip:munich@h\nUS,Maryland,,,sip:maryland@h\n";
    let own = mapper(&[&geojson(&features), towns]);
    compare("lost", async |name, body| {
        let body = String::from_utf8(body).unwrap();
        if !["Response", "errors", "redirect"].iter().any(|kind| name.contains(kind)) {
            return format!("we answer: {}", gist(&ask(&own, &body).await)).trim_end().to_owned();
        }
        let far = Web::start(Some((200, body)));
        let client = mapper_with(&[], |settings| {
            (settings.lost.servers, settings.lost.deadline_ms) =
                (Server::at(vec![far.url()]).into_iter().collect(), 60_000)
        });
        format!("a call goes to: {}", decide(&client, &point(1., 1.), "sos").await.routes[0].uri)
    })
    .await;
}
