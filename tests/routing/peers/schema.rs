//! What we write, against the standards' schemas, by libxml2.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::location::pidf;
use bluelight_mapping::settings::Server;
use bluelight_mapping::xml::Document;
use bluelight_mapping::{Identifiers, Location, Mapper, Settings};
use bluelight_testkit::{corpus, has_program};

use crate::command::Examples;

fn validate(option: &str, schema: &Path, documents: &[String]) {
    let folder = Examples::new();
    let mut xmllint = Command::new("xmllint");
    xmllint.args(["--nonet", "--noout", option]).arg(schema);
    for (index, document) in documents.iter().enumerate() {
        folder.write(&format!("{index}.xml"), document);
        xmllint.arg(folder.path(&format!("{index}.xml")));
    }
    let output = xmllint.output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{}",
        complaints.lines().filter(|line| !line.ends_with(" validates")).collect::<Vec<_>>().join("\n")
    );
}

fn samples(folder: &Path, sources: &[&str]) -> Vec<String> {
    let entries = sources.iter().flat_map(|source| folder.join(source).read_dir().unwrap());
    entries.map(|entry| std::fs::read_to_string(entry.unwrap().path()).unwrap()).collect()
}

#[tokio::test]
async fn every_kind_of_lost_message_that_we_send_is_valid() {
    let Some(lost) = corpus("lost").filter(|_| has_program("xmllint")) else { return };
    let folder = Examples::new();
    folder.edit(
        "districts.geojson",
        "[139.67, 35.66], [139.73, 35.66], [139.73, 35.73], [139.67, 35.73], [139.67, 35.66]",
        "[-130, 30], [-70, 30], [-70, 45], [-130, 45], [-130, 30]",
    );
    folder.write(
        "munich.csv",
        "country,A1,A3,PCN,ServiceURI,DsplayName\nDE,Bavaria,Munich,München,sip:munich@h xmpp:munich@h,<München & Co>\n",
    );
    let mut settings = Settings {
        tables: vec![folder.path("districts.geojson").into(), folder.path("munich.csv").into()],
        ..Settings::default()
    };
    settings.lost.contact = "mailto:gis@example.net".parse().ok();
    let alone = Mapper::load(settings.clone()).unwrap();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    settings
        .lost
        .servers
        .extend(Server::at(vec![format!("http://{}/", silent.local_addr().unwrap()).parse().unwrap()]));
    (settings.lost.deadline_ms, settings.default_route) = (5, "sip:default@h".parse().ok());
    let referring = Mapper::load(settings).unwrap();

    let mut messages = Vec::new();
    for sample in samples(&lost, &["rfc", "ng911-tamu"]) {
        for (old, new) in [
            ("", ""),
            ("\"value\"", "\"reference\""),
            ("recursive=\"true\"", ""),
            ("profile=\"", "profile=\"&lt; é"),
            (":sos", ":other"),
            ("validateLocation=\"true\"", ""),
            ("</service>", "</service><asOf>2040-01-01T00:00:00Z</asOf>"),
        ] {
            for mapper in [&alone, &referring] {
                messages.push(mapper.answer_lost(sample.replacen(old, new, 1).as_bytes()).await);
            }
        }
    }
    let key = messages.iter().find_map(|answer| answer.split("key=\"").nth(1)?.get(..32)).unwrap().to_owned();
    messages.push(
        alone
            .answer_lost(
                format!(r#"<getServiceBoundary xmlns="urn:ietf:params:xml:ns:lost1" key="{key}"/>"#)
                    .as_bytes(),
            )
            .await,
    );
    let elsewhere = Location { civic: "country=FR".parse().ok(), ..Location::at("1,1".parse().unwrap()) };
    let ids = Identifiers::new("urn:emergency:uid:callid:a:h", "urn:emergency:uid:incidentid:a:h");
    let decision = referring.map_for(Some(&elsewhere), ServiceUrn::SOS, jiff::Timestamp::now(), ids).await;
    messages.extend(decision.queries.into_iter().map(|query| query.request));

    let roots: Vec<_> = messages.iter().map(|message| Document::parse(message).unwrap()).collect();
    let names: BTreeSet<&str> =
        roots.iter().flat_map(|root| root.descendants()).map(|element| element.name.as_str()).collect();
    let expected = "findService findServiceResponse listServicesResponse listServicesByLocationResponse getServiceBoundaryResponse redirect \
        serviceBoundary serviceBoundaryReference locationValidation errorContact serviceSubstitution defaultMappingReturned serverTimeout \
        asOf completeLocation emergencyCallIncidentId badRequest notFound serviceNotImplemented locationProfileUnrecognized";
    assert_eq!(expected.split_whitespace().filter(|name| !names.contains(name)).collect::<Vec<_>>(), [""; 0]);
    validate("--relaxng", &lost.join("schema/lost1.rng"), &messages);
}

#[test]
fn every_location_that_we_write_is_valid_pidf_lo() {
    let Some(folder) = corpus("pidf").filter(|_| has_program("xmllint")) else { return };
    let read = |sample: &String| pidf::read(sample.as_bytes(), None, &mut Vec::new());
    let written: Vec<String> = samples(&folder, &["rfc", "ng911lib"])
        .iter()
        .filter_map(read)
        .map(|location| location.to_pidf("pres:a@h"))
        .collect();
    assert!(written.len() > 40);
    validate("--schema", &folder.join("schema/all.xsd"), &written);
}
