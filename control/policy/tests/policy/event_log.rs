//! Log events, in their file and at a logging service on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use bluelight_mapping::{Protocol, Query};
use bluelight_policy::{
    CallIds, CallState, Direction, Event, EventLog, Identity, LogSettings, Registries, States, Step,
};
use bluelight_testkit::eventually;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde_json::{Value, json};

use crate::fixture::*;

fn start(settings: LogSettings, folder: &Path) -> EventLog {
    let identity =
        Identity { agency_id: "operator.example".into(), element_id: "esrp.operator.example".into() };
    EventLog::start(settings, identity, Some(&folder.join("spool")), None).unwrap()
}

fn numbered(number: usize) -> Event {
    Event::KeepAliveFailure { response_status: number.to_string() }
}

/// Takes one POST, answers it with `status`, and returns its JSON.
fn serve(listener: &TcpListener, status: u16) -> Value {
    let mut stream = BufReader::new(listener.accept().unwrap().0);
    let head: Vec<String> =
        stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let mut body =
        vec![0; head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap()];
    stream.read_exact(&mut body).unwrap();
    write!(stream.get_mut(), "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
        .unwrap();
    serde_json::from_slice(&body).unwrap()
}

fn service() -> (TcpListener, LogSettings) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/Logging/v1/LogEvents", listener.local_addr().unwrap()).parse().ok();
    (listener, LogSettings { url, ..LogSettings::default() })
}

fn decoded(jws: &Value, member: &str) -> Vec<u8> {
    URL_SAFE_NO_PAD.decode(jws[member].as_str().unwrap()).unwrap()
}

#[tokio::test]
async fn events_have_nenas_shape_and_hold_nothing_personal_unless_asked() {
    let Some(Step::Try(target)) = plan(&json!([]), call("MD")).await.next(&States::default(), None) else {
        panic!()
    };
    let query = |protocol| Query {
        protocol,
        url: "https://lis.example/secret".into(),
        request: "secret".into(),
        response: Ok("secret".into()),
    };
    let direction = Direction::Incoming;
    let mut events = vec![
        Event::CallStart {
            direction,
            call_type: "emergency".into(),
            from: "secret\n".into(),
            to: "secret".into(),
        },
        Event::route(&target),
        Event::CallStateChange { state: CallState::Answered, direction, target: None, reason: None },
        Event::CallEnd { direction },
        Event::MalformedMessage {
            text: "secret".repeat(10_000),
            ip_address: "192.0.2.1".into(),
            explanation: "no Via".into(),
        },
    ];
    events.extend(
        [
            Event::of_query(&query(Protocol::Held)),
            Event::of_query(&query(Protocol::Lost)),
            Event::own_state("h", "Overloaded", ""),
        ]
        .concat(),
    );
    events.extend(States::default().set_reachable(&uri("own"), false));
    for personal_data in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("events.jsonl");
        let log = start(
            LogSettings { file: Some(path.clone()), personal_data, ..LogSettings::default() },
            folder.path(),
        );
        let ids = CallIds { call_id: "c".into(), incident_id: "i".into(), sip_call_id: "s".into() };
        events.iter().for_each(|event| log.write(Some(&ids), event.clone()));
        eventually("the events to be written", || log.counts().written == events.len() as u64);
        let text = std::fs::read_to_string(&path).unwrap();
        assert_eq!(
            (text.contains("secret"), path.metadata().unwrap().permissions().mode() & 0o777),
            (personal_data, 0o600)
        );
        let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        for line in &lines {
            Registries::default().check("logEvent", line["logEventType"].as_str().unwrap()).unwrap();
            line["timestamp"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
            assert_eq!(
                [&line["agencyId"], &line["callIdSip"], &line["incidentId"]],
                ["operator.example", "s", "i"]
            );
        }
        assert_eq!(
            [&lines[1]["recipientUri"], &lines[1]["cause"], &lines[2]["state"]],
            ["sip:own@own.example", "Normal-NextHop", "callAnswered"]
        );
        assert_eq!(lines[5]["queryId"], lines[6]["responseId"]);
    }
}

#[test]
fn events_wait_out_a_failing_service_and_a_restart_and_arrive_in_order_and_signed() {
    let folder = tempfile::tempdir().unwrap();
    let (down, settings) = service();
    let log = start(settings, folder.path());
    (0..3).for_each(|number| log.write(None, numbered(number)));
    assert_eq!(decoded(&serve(&down, 503), "protected"), br#"{"alg":"none"}"#);
    eventually("the events to be spooled", || {
        std::fs::read_to_string(folder.path().join("spool/v1-000000000001.jsonl")).unwrap().lines().count()
            == 3
    });
    drop(log);

    let der = Ed25519KeyPair::generate_pkcs8(&ring::rand::SystemRandom::new()).unwrap();
    let key = folder.path().join("key.pem");
    std::fs::write(&key, STANDARD.encode(&der)).unwrap();
    let public =
        UnparsedPublicKey::new(&ED25519, *Ed25519KeyPair::from_pkcs8(der.as_ref()).unwrap().public_key());
    let (up, settings) = service();
    let log = start(LogSettings { signing_key: Some(key), ..settings }, folder.path());
    log.write(None, numbered(3));
    for (status, number) in [(500, "0"), (201, "0"), (400, "1"), (201, "2"), (201, "3")] {
        let jws = serve(&up, status);
        assert_eq!(
            serde_json::from_slice::<Value>(&decoded(&jws, "payload")).unwrap()["responseStatus"],
            number
        );
        let signed = format!("{}.{}", jws["protected"].as_str().unwrap(), jws["payload"].as_str().unwrap());
        public.verify(signed.as_bytes(), &decoded(&jws, "signature")).unwrap();
    }
    eventually("the counts", || {
        (log.counts().sent, log.counts().dropped, log.counts().spooled_bytes) == (3, 1, 0)
    });
}

#[test]
fn a_stuck_file_drops_events_and_never_holds_up_the_caller() {
    let folder = tempfile::tempdir().unwrap();
    let (_unread, pipe) = std::io::pipe().unwrap();
    let file = Some(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&pipe)).into());
    let log = start(LogSettings { file, ..LogSettings::default() }, folder.path());
    (0..20_000).for_each(|number| log.write(None, numbered(number)));
    assert!(log.counts().dropped > 5_000, "{:?}", log.counts());
}

#[test]
fn the_file_is_rotated_at_its_limit() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("events.jsonl");
    let log =
        start(LogSettings { file: Some(path.clone()), file_mib: 1, ..LogSettings::default() }, folder.path());
    (0..35).for_each(|_| log.write(None, Event::KeepAliveFailure { response_status: "x".repeat(110_000) }));
    eventually("the events to be written", || log.counts().written == 35);
    assert_eq!(
        [path.with_added_extension("1"), path]
            .map(|path| std::fs::read_to_string(path).unwrap().lines().count()),
        [10, 5]
    );
}
