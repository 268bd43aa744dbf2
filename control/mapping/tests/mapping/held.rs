//! Location by reference.

use std::sync::Arc;

use bluelight_mapping::{Located, Mapper};

use crate::fixture::*;
use crate::location::outcome;
use crate::web::Web;

fn response() -> Option<(u16, String)> {
    let presence =
        point(5., 6.).to_pidf("pres:a@h").replace("<?xml version=\"1.0\" encoding=\"UTF-8\"?>", "");
    Some((
        200,
        format!(
            r#"<locationResponse xmlns="urn:ietf:params:xml:ns:geopriv:held">{presence}</locationResponse>"#
        ),
    ))
}

fn trusting(servers: &[&Web], deadline_ms: u32) -> Mapper {
    mapper_with(&[], |settings| {
        settings.held.servers = servers.iter().map(|server| server.url()).collect();
        settings.held.deadline_ms = deadline_ms;
    })
}

async fn follow(mapper: &Mapper, servers: &[&Web], body: &str) -> Located {
    let header: Vec<String> = servers.iter().map(|server| format!("<{}token>", server.url())).collect();
    locate(mapper, &[&header.join(", ")], "application/pidf+xml", body.as_bytes()).await
}

#[tokio::test]
async fn only_a_configured_server_is_asked_and_only_when_no_location_is_in_hand() {
    let (known, stranger) = (Web::start(response()), Web::start(response()));
    let mapper = trusting(&[&known], 30_000);
    assert_eq!(
        outcome(&follow(&mapper, &[&known], &point(1., 2.).to_pidf("pres:a@h")).await),
        "value point 1,2"
    );
    assert!(known.requests().is_empty());
    let located = follow(&mapper, &[&stranger, &known], "").await;
    assert_eq!((outcome(&located).as_str(), located.queries.len()), ("reference point 5,6", 1));
    assert!(stranger.requests().is_empty() && !located.faults[0].contains("token"));
    let request = &known.requests()[0];
    assert!(
        request.starts_with("POST /token ")
            && request.contains("application/held+xml")
            && request.contains("emergencyRouting")
    );
}

#[tokio::test]
async fn a_failing_server_gives_way_to_the_next_reference() {
    let good = Web::start(response());
    for (status, body, cause) in [
        (
            200,
            r#"<error xmlns="urn:ietf:params:xml:ns:geopriv:held" code="locationUnknown"/>"#.to_owned(),
            "locationUnknown",
        ),
        (200, response().unwrap().1 + &" ".repeat(64 << 10), "larger than"),
        (302, response().unwrap().1, "status 302"),
        (200, "<html/>".into(), "no shape"),
    ] {
        let bad = Web::start(Some((status, body)));
        let located = follow(&trusting(&[&bad, &good], 60_000), &[&bad, &good], "").await;
        assert!(
            outcome(&located) == "reference point 5,6" && located.faults[0].contains(cause),
            "{located:?}"
        );
    }
}

#[tokio::test]
async fn a_silent_server_is_given_up_at_the_deadline() {
    let silent = Web::start(None);
    let located = follow(&trusting(&[&silent], 50), &[&silent], "").await;
    assert!(located.location.is_none() && located.faults[0].contains("no answer within"), "{located:?}");
}

#[tokio::test]
async fn https_needs_a_certificate_from_the_configured_authority() {
    let [own, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(own.signing_key.serialize_der());
    #[allow(deprecated, reason = "the same provider as the client's")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![own.cert.der().clone()], key.into());
    let url = format!("https://127.0.0.1:{}/", Web::listen(response(), Some(Arc::new(tls.unwrap()))).port);
    let folder = Folder::new();
    for (authority, expected) in [(&own, "reference point 5,6"), (&other, "none ")] {
        let mapper = mapper_with(&[], |settings| {
            (settings.held.servers, settings.held.deadline_ms) = (vec![url.parse().unwrap()], 30_000);
            settings.ca_file = Some(folder.write("ca.pem", authority.cert.pem()));
        });
        assert_eq!(outcome(&locate(&mapper, &[&url], "", b"").await), expected);
    }
}

#[tokio::test]
async fn a_bare_country_gives_way_to_a_reference_in_the_charset_that_http_names() {
    let civic = |content: &str| format!("<civicAddress>{content}</civicAddress>");
    let country = civic("<country>PL</country>");
    let [vague, exact] =
        [&country, &civic("<A3>Łódź</A3>")].map(|body| Web::start(Some((200, body.clone()))));
    *exact.encoding.lock().unwrap() = encoding_rs::ISO_8859_2;
    let located = follow(&trusting(&[&vague, &exact], 60_000), &[&vague, &exact], &country).await;
    assert_eq!(outcome(&located), "reference A3=Łódź");
}

#[tokio::test]
async fn an_answer_with_only_a_uri_is_followed_to_configured_servers_and_not_for_ever() {
    let only = |uri: String| {
        let set = format!("<locationUriSet><locationURI>\n  {uri}\n</locationURI></locationUriSet>");
        Some((200, format!("<locationResponse>{set}</locationResponse>")))
    };
    let last = Web::start(response());
    let first = Web::start(only(format!("{}second", last.url())));
    assert!(follow(&trusting(&[&first], 60_000), &[&first], "").await.location.is_none());
    assert!(last.requests().is_empty());
    let located = follow(&trusting(&[&first, &last], 60_000), &[&first], "").await;
    assert_eq!((outcome(&located).as_str(), located.faults.len()), ("reference point 5,6", 0));

    let (endless, count) = (Web::start(None), std::sync::atomic::AtomicU32::new(0));
    let url = endless.url();
    endless
        .answer(move |_| only(format!("{url}{}", count.fetch_add(1, std::sync::atomic::Ordering::Relaxed))));
    assert_eq!(follow(&trusting(&[&endless], 60_000), &[&endless], "").await.queries.len(), 4);
}
