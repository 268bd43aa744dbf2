//! One phone against a server that the test plays, on simulated time.

use std::sync::Arc;

use bluelight_sip::flow::Transport;
use bluelight_sip::transaction::Transmit;
use bluelight_sip::{Draft, Message, Name};
use bytes::Bytes;

use super::*;
use crate::calls::accounts::Account;
use crate::calls::{Accounts, Numbers};
use crate::traffic::{Arrivals, Scenario};

const SERVER: &str = "192.0.2.2:5060";

struct Rig {
    callers: Callers,
    flow: Flow,
    start: Instant,
    /// What the phone has sent, when in milliseconds, and where to.
    sent: Vec<(u128, SocketAddr, Message)>,
}

impl Rig {
    /// Dials a call of a `[[traffic]]` table with these keys.
    fn dial(keys: &str, timeout: u64) -> Self {
        let scenario = Scenario::parse(&format!("duration = 9\n[[traffic]]\nrate = 9\n{keys}")).unwrap();
        let call = Arrivals::new(Arc::new(scenario), 0).next().unwrap();
        let mut settings = Settings::new(Numbers::TEST_ONLY, Duration::from_secs(timeout));
        let account =
            Account { user: "a".into(), login: "a".into(), password: Some("b".into()), domain: None };
        settings.accounts = Accounts(vec![account]);
        let (start, flow) = (Instant::now(), Flow::new(Transport::Udp, call.caller, SERVER.parse().unwrap()));
        let mut rig = Self { callers: Callers::new(settings, start), flow, start, sent: Vec::new() };
        let (class, audio) = (call.kind().into(), call.media().0);
        rig.callers.dial(call, class, rig.flow.clone(), audio);
        rig.collect();
        rig
    }

    fn collect(&mut self) {
        let at = (self.callers.outbox.now - self.start).as_millis();
        for transmit in self.callers.outbox.queue.drain(..) {
            let Transmit::Send { flow, bytes } = transmit else { panic!("it looks a name up") };
            self.sent.push((at, flow.peer, Message::parse(bytes).unwrap()));
        }
    }

    fn wait(&mut self, milliseconds: u64) {
        let end = self.callers.outbox.now + Duration::from_millis(milliseconds);
        while let Some(deadline) = self.callers.next_deadline().filter(|deadline| *deadline <= end) {
            self.callers.outbox.now = deadline;
            self.callers.run_timers();
            self.collect();
        }
        self.callers.outbox.now = end;
    }

    fn last(&self, method: &str) -> &Message {
        &self.sent.iter().rfind(|sent| sent.2.is(method)).unwrap_or_else(|| panic!("no {method}")).2
    }

    fn respond_as(&mut self, tag: &str, method: &str, status: u16, fields: &[(&str, &str)]) {
        let response = Draft::response(self.last(method), Status::new(status).unwrap(), tag).finish();
        let fields: String = fields.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        self.hear([&response[..response.len() - 2], fields.as_bytes(), b"\r\n"].concat().into());
    }

    fn respond(&mut self, method: &str, status: u16, fields: &[(&str, &str)]) {
        self.respond_as("far", method, status, fields);
    }

    fn hear(&mut self, message: Bytes) {
        self.callers.hear(&self.flow, &bluelight_classifier::sip::Message::parse(&message).unwrap());
        self.collect();
    }

    /// What was sent, as `INVITE 0, INVITE 500`.
    fn log(&self) -> String {
        let name =
            |message: &Message| message.status().map_or(message.method().to_owned(), |it| it.to_string());
        self.sent
            .iter()
            .map(|(at, _, message)| format!("{} {at}", name(message)))
            .collect::<Vec<_>>()
            .join(", ")
    }

    /// The one record, once nothing of the call is left.
    fn end(&mut self) -> Record {
        self.wait(100_000);
        assert_eq!((self.callers.in_progress(), self.callers.waiting(), self.callers.ended.len()), (0, 0, 1));
        assert_eq!(self.callers.next_deadline(), None);
        self.callers.ended[0].clone()
    }
}

const CALL: &str = "kind = 'call'";
const CONTACT: (&str, &str) = ("Contact", "<sip:b@203.0.113.9;transport=udp>");

#[test]
fn every_lost_message_is_made_up_for() {
    let mut rig = Rig::dial(CALL, 32);
    rig.wait(1600);
    rig.respond("INVITE", 200, &[CONTACT]);
    rig.wait(600);
    rig.respond("INVITE", 200, &[CONTACT]);
    rig.respond("BYE", 200, &[]);
    let record = rig.end();
    assert_eq!(rig.log(), "INVITE 0, INVITE 500, INVITE 1500, ACK 1600, BYE 1620, BYE 2120, ACK 2200");
    assert_eq!((record.outcome, record.setup), (Outcome::Completed, Some(Duration::from_millis(1600))));
    assert_eq!((record.answered_by.unwrap().as_str(), rig.callers.retransmissions), ("sip:b@203.0.113.9", 3));
}

#[test]
fn the_route_set_is_followed_but_never_to_a_host_that_the_user_did_not_name() {
    for (recorded, next_hop, uri, routes) in [
        (
            "<sip:p;lr>, <sip:192.0.2.2:5080;lr>",
            "192.0.2.2:5080",
            "sip:b@203.0.113.9;transport=udp",
            "<sip:192.0.2.2:5080;lr> <sip:p;lr>",
        ),
        ("<sip:203.0.113.7;lr>", SERVER, "sip:b@203.0.113.9;transport=udp", "<sip:203.0.113.7;lr>"),
        ("<sip:strict.example.net>", SERVER, "sip:strict.example.net", CONTACT.1),
        ("", SERVER, "sip:b@203.0.113.9;transport=udp", ""),
    ] {
        let mut rig = Rig::dial(CALL, 32);
        rig.respond("INVITE", 200, &[CONTACT, ("Record-Route", recorded)]);
        rig.wait(100);
        assert_eq!(rig.log(), "INVITE 0, ACK 0, BYE 20");
        for (_, peer, request) in &rig.sent[1..] {
            let found = request.list(Name::Route).collect::<Vec<_>>().join(" ");
            assert_eq!((peer.to_string().as_str(), request.uri(), found.as_str()), (next_hop, uri, routes));
        }
    }
}

#[test]
fn a_redirect_is_a_refusal_and_is_not_followed() {
    let mut rig = Rig::dial("kind = 'emergency'\ndial = ['112']", 32);
    assert_eq!(rig.last("INVITE").uri(), "urn:service:test.sos");
    assert_eq!(rig.last("INVITE").get(Name::To), Some("<urn:service:test.sos>"));
    (0..2).for_each(|_| rig.respond("INVITE", 302, &[("Contact", "<sip:112@192.0.2.2>")]));
    assert_eq!(rig.end().outcome, Outcome::Refused(Status::new(302).unwrap()));
    assert_eq!(rig.log(), "INVITE 0, ACK 0, ACK 0");
    let (invite, ack) = (rig.last("INVITE"), rig.last("ACK"));
    assert_eq!(
        (ack.uri(), ack.get(Name::Via), ack.tag(Name::To)),
        (invite.uri(), invite.get(Name::Via), "far")
    );
}

#[test]
fn a_caller_who_gives_up_cancels_only_what_rings_and_hangs_up_a_late_answer() {
    let mut silent = Rig::dial(CALL, 2);
    assert_eq!(silent.end().outcome, Outcome::TimedOut);
    assert_eq!(silent.log(), "INVITE 0, INVITE 500, INVITE 1500");
    silent.respond("INVITE", 200, &[CONTACT]);
    assert!(silent.log().ends_with("ACK 100000, BYE 100000"), "{}", silent.log());

    let mut late = Rig::dial(CALL, 1);
    late.wait(1200);
    late.respond("INVITE", 180, &[]);
    late.respond("INVITE", 200, &[CONTACT]);
    late.respond("BYE", 200, &[]);
    assert_eq!(late.end().outcome, Outcome::TimedOut);
    assert_eq!(late.log(), "INVITE 0, INVITE 500, CANCEL 1200, ACK 1200, BYE 1200");
}

#[test]
fn an_abandoned_call_is_no_failure_and_a_lost_bye_is_one() {
    let mut abandoned = Rig::dial("kind = 'call'\nabandon = 1", 32);
    abandoned.respond("INVITE", 180, &[]);
    abandoned.wait(500);
    abandoned.respond("CANCEL", 200, &[]);
    abandoned.respond("INVITE", 487, &[]);
    assert_eq!(abandoned.end().outcome, Outcome::Abandoned);

    for refusal in [None, Some(481)] {
        let mut rig = Rig::dial(CALL, 4);
        rig.respond("INVITE", 200, &[CONTACT]);
        rig.wait(100);
        refusal.into_iter().for_each(|status| rig.respond("BYE", status, &[]));
        assert_eq!(rig.end().outcome, Outcome::Broken);
    }
}

#[test]
fn a_second_answer_from_a_fork_is_hung_up_and_counts_for_nothing() {
    let mut rig = Rig::dial("kind = 'call'\ntalk = 9", 32);
    rig.respond("INVITE", 200, &[CONTACT]);
    rig.respond_as("other", "INVITE", 200, &[CONTACT]);
    assert_eq!(
        (rig.log().as_str(), rig.last("BYE").tag(Name::To)),
        ("INVITE 0, ACK 0, ACK 0, BYE 0", "other")
    );
    rig.wait(600);
    rig.respond("BYE", 200, &[]);
    rig.wait(3000);
    assert!(rig.callers.ended.is_empty() && rig.log().ends_with("BYE 0, BYE 500"), "{}", rig.log());
    let branches: std::collections::BTreeSet<_> = rig.sent.iter().map(|sent| sent.2.get(Name::Via)).collect();
    assert_eq!(branches.len(), 4);
}

#[test]
fn the_far_end_may_refresh_the_session_and_hang_up() {
    let mut rig = Rig::dial("kind = 'call'\ntalk = 9", 32);
    rig.respond("INVITE", 200, &[CONTACT]);
    let id = rig.last("INVITE").call_id().to_owned();
    for method in ["INVITE", "ACK", "BYE", "BYE"] {
        rig.hear(
            format!(
                "{method} sip:a SIP/2.0\r\nTo: <sip:a>;tag=1\r\nCall-ID: {id}\r\nCSeq: 1 {method}\r\n\r\n"
            )
            .into(),
        );
    }
    let record = rig.end();
    assert_eq!(rig.log(), "INVITE 0, ACK 0, 200 0, 200 0, 200 0");
    assert!(
        record.outcome == Outcome::Completed
            && record.was_hung_up_on
            && rig.sent[2].2.body().starts_with(b"v=0")
    );
}

#[test]
fn a_proxy_a_registrar_and_a_stale_nonce_are_all_answered_and_a_wrong_password_only_once() {
    let challenge = |rig: &mut Rig, status, parameters: &str| {
        let name = if status == 407 { "Proxy-Authenticate" } else { "WWW-Authenticate" };
        rig.respond("REGISTER", status, &[(name, &format!("Digest realm=r, {parameters}"))]);
    };
    let mut rig = Rig::dial("kind = 'registration'", 32);
    for (status, parameters) in [(407, "nonce=1"), (401, "nonce=2"), (401, "nonce=3, stale=true")] {
        challenge(&mut rig, status, parameters);
    }
    let request = rig.last("REGISTER");
    let credentials: Vec<_> = request.fields().filter(|it| it.spelling.ends_with("Authorization")).collect();
    assert!(
        credentials.len() == 2 && credentials[1].value.contains("nonce=\"3\"") && request.cseq().number == 4
    );
    rig.respond("REGISTER", 200, &[]);
    assert_eq!((rig.end().outcome, rig.callers.sign_ins.accepted), (Outcome::Completed, 1));

    for (parameters, tries, rejected) in [("nonce=1", 2, 1), ("nonce=1, stale=true", 5, 0)] {
        let mut rig = Rig::dial("kind = 'registration'", 32);
        (0..9).for_each(|_| challenge(&mut rig, 401, parameters));
        assert_eq!(rig.end().outcome, Outcome::Refused(Status::new(401).unwrap()));
        assert_eq!((rig.sent.len(), rig.callers.sign_ins.rejected), (tries, rejected));
    }
}

#[test]
fn an_emergency_call_that_is_forbidden_is_a_result_and_no_wrong_password() {
    for (kind, rejected) in [("kind = 'emergency'", 0), ("kind = 'call'", 1)] {
        let mut rig = Rig::dial(kind, 32);
        rig.respond("INVITE", 407, &[("Proxy-Authenticate", "Digest realm=r, nonce=1")]);
        rig.respond("INVITE", 403, &[]);
        assert_eq!(rig.end().outcome, Outcome::Refused(Status::FORBIDDEN));
        assert_eq!(rig.callers.sign_ins.rejected, rejected, "{kind}");
    }
}

#[test]
fn audio_counts_only_when_the_calls_own_packets_come_back() {
    for echoes in [true, false] {
        let mut rig = Rig::dial("kind = 'call'\ntalk = 1\nrtp = 1", 32);
        let mut answer = Draft::response(rig.last("INVITE"), Status::OK, "far");
        answer.set_body("application/sdp", &b"c=IN IP4 192.0.2.9\r\nm=audio 4000 RTP/AVP 0\r\n"[..]);
        rig.hear(answer.finish());
        rig.wait(1600);
        let speech = std::mem::take(&mut rig.callers.speech);
        for (number, Speech { to, packet, .. }) in (0..).zip(&speech) {
            assert_eq!(to.to_string(), "192.0.2.9:4000");
            rig.callers.hear_audio(&if echoes { packet.clone() } else { crate::traffic::silence(7, number) });
        }
        rig.respond("BYE", 200, &[]);
        let sent = speech.len() as u32;
        assert!((17..=68).contains(&sent));
        assert_eq!(rig.end().audio, Some((sent, if echoes { sent } else { 0 })));
    }
}

#[test]
fn a_stop_leaves_no_call_up() {
    let mut talking = Rig::dial("kind = 'call'\ntalk = 99", 32);
    talking.respond("INVITE", 200, &[CONTACT]);
    let mut ringing = Rig::dial(CALL, 32);
    ringing.respond("INVITE", 180, &[]);
    for (mut rig, method) in [(talking, "BYE"), (ringing, "CANCEL")] {
        rig.callers.stop(Outcome::Unfinished);
        rig.collect();
        assert_eq!(rig.end().outcome, Outcome::Unfinished);
        assert!(rig.log().ends_with(&format!("{method} 0, {method} 500, {method} 1500")), "{}", rig.log());
    }
}
