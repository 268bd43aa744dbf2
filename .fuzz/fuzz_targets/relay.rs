//! Any bytes as SIP messages to the relay. All that it sends is SIP, and in the end it holds nothing.
//!
//! A NUL starts another message, whose first byte says what it is. No fuzzer could guess a branch or a token, so most
//! are put after the fields that match them to the relay's last request.

#![no_main]

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bluelight_sip::flow::{Flow, Interfaces, Transport};
use bluelight_relay::profile::Standard;
use bluelight_relay::{
    Census, Now, Output, Parts, Route, Relay, RouteKey, Settings, Target, UnansweredLimits,
};
use bluelight_sip::{Draft, Message, Name, Status};
use bluelight_sip::transaction::Transmit;
use bluelight_fuzz::RULES;

const CENTRES: [&str; 2] = ["sip:a@198.51.100.1", "sip:b@198.51.100.2"];

struct OneAddress;

impl Interfaces for OneAddress {
    fn facing(&mut self, _: Transport, _: IpAddr) -> Option<SocketAddr> {
        Some(([192, 0, 2, 9], 5060).into())
    }
}

struct Harness {
    relay: Relay,
    now: Now,
    /// The last request that the relay sent, and the last message that had its Record-Route.
    request: Option<Message>,
    dialog: Option<Message>,
}

impl Harness {
    fn serve(&mut self) {
        while let Some(output) = self.relay.poll() {
            match output {
                Output::Transmit(Transmit::Send { bytes, .. }) => {
                    let message = Message::parse(bytes).unwrap();
                    if message.get(Name::RecordRoute).is_some() {
                        self.dialog = Some(message.clone());
                    }
                    if message.status().is_none() && !message.is("ACK") {
                        self.request = Some(message);
                    }
                }
                Output::Transmit(Transmit::Resolve(client, _)) => self.relay.resolved(client, &[]),
                Output::Route(question) => {
                    let targets = CENTRES.map(|uri| {
                        let (uri, (name, why, ring_limit, diversions)) =
                            (uri.parse().unwrap(), Default::default());
                        Target { uri, name, why, is_default: false, ring_limit, diversions }
                    });
                    let route = Route {
                        location: None,
                        service_number: None,
                        targets: Box::new(targets.into_iter()),
                    };
                    self.relay.routed(question.id(), question.record.observed, route);
                }
                Output::Locate(question) => self.relay.relocated(question.id(), None),
                Output::Save(snapshot) => self.relay.stored(snapshot.serial),
                _ => {}
            }
        }
    }

    fn wait(&mut self, duration: Duration) {
        let end = self.now.instant + duration;
        while let Some(instant) = self.relay.next_deadline().filter(|deadline| *deadline <= end) {
            self.now = Now { instant, timestamp: self.now.timestamp + (instant - self.now.instant) };
            self.relay.advance(self.now);
            self.serve();
        }
    }

    /// The first line and the fields that a message of this kind starts with.
    fn start_of(&self, kind: u8) -> Option<Vec<u8>> {
        let choice = usize::from(kind >> 2) % 8;
        let draft = match kind % 4 {
            0 => return None,
            1 => Draft::request("INVITE", ["urn:service:sos", "sip:184110@h"][choice % 2]),
            2 => {
                let (request, code) =
                    (self.request.as_ref()?, [100, 180, 200, 200, 422, 486, 487, 503][choice]);
                let mut response = Draft::response(request, Status::new(code)?, "b");
                response.copy(request, Name::RecordRoute);
                response
            }
            _ => {
                let method = ["ACK", "BYE", "INVITE", "UPDATE", "REFER", "CANCEL", "INFO", "PRACK"][choice];
                let (dialog, mut request) = (self.dialog.as_ref()?, Draft::request(method, "sip:peer"));
                request
                    .answer(dialog, "b")
                    .set_all(Name::Route, dialog.list(Name::RecordRoute))
                    .remove(Name::CSeq);
                if dialog.status().is_none() {
                    let to = request.clone().finish();
                    let to = Message::parse(to).ok()?.get(Name::To)?.to_owned();
                    request.set(Name::From, to).set(Name::To, dialog.get(Name::From)?);
                }
                request
            }
        };
        Some(draft.finish().strip_suffix(b"Content-Length: 0\r\n\r\n")?.to_vec())
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [mode, messages @ ..] = bytes else { return };
    let parts = Parts {
        settings: Settings { keep_connection: mode & 1 != 0, ..Settings::default() },
        rules: Arc::clone(&RULES),
        profile: Arc::new(Standard),
        default_route: CENTRES[1].parse().unwrap(),
        key: RouteKey::new(b"secret"),
        interfaces: Box::new(OneAddress),
    };
    let now = Now::real();
    let mut harness = Harness { relay: Relay::new(parts, now), now, request: None, dialog: None };
    harness.relay.limit_unanswered(UnansweredLimits { per_caller: NonZeroUsize::new(1), per_sender: None });
    harness.relay.know_centres(&CENTRES.map(|uri| uri.parse().unwrap()));
    for message in messages.split(|byte| *byte == 0).take(12) {
        let [kind, rest @ ..] = message else { continue };
        let message = [&harness.start_of(*kind).unwrap_or_default(), rest].concat();
        let transport = if kind & 0x20 == 0 { Transport::Udp } else { Transport::Tcp };
        let flow = Flow::new(transport, ([192, 0, 2, 9], 5060).into(), ([192, 0, 2, 1], 5062).into());
        harness.relay.receive(message.into(), flow);
        harness.serve();
        harness.wait(Duration::from_secs([0, 0, 3, 70][usize::from(kind >> 6)]));
    }
    harness.wait(Duration::from_secs(14 * 3600));
    assert_eq!((harness.relay.census(), harness.relay.queued()), (Census::default(), 0));
});
