//! Test calls on a schedule.

use std::time::Duration;

use bluelight_classifier::ServiceUrn;
use bluelight_relay::{Failure, Relay, TestCall};
use bluelight_sip::{Name, Status};

use crate::network::{Link, Network};
use crate::phone::Phone;

const MINUTE: Duration = Duration::from_secs(60);

fn scheduled() -> (Network, Phone<Link>) {
    let network = Network::new();
    let server = network.centre();
    network.tell(|relay| {
        relay.schedule_test(
            TestCall::new(server.uri().parse().unwrap(), ServiceUrn::TEST_SOS, MINUTE).unwrap(),
        )
    });
    network.wait(0.01);
    (network, server)
}

fn results(network: &Network) -> Vec<Result<(), Failure>> {
    network.tell(Relay::test_results).into_iter().map(|(_, result)| result).collect()
}

#[test]
fn a_test_call_names_only_the_test_urn_is_hung_up_on_and_comes_again() {
    let (network, mut server) = scheduled();
    let invite = server.serve("INVITE", 200);
    assert_eq!([invite.uri(), invite.address(Name::To).uri], ["urn:service:test.sos"; 2]);
    server.expect("ACK");
    server.serve("BYE", 200);
    network.wait(59.0);
    server.expect_nothing();
    network.wait(1.0);
    assert_ne!(server.serve("INVITE", 503).call_id(), invite.call_id());
    assert_eq!(results(&network), [Ok(()), Err(Failure::Refused(Status::OVERLOADED))]);
    assert!(network.records().is_empty());
}

#[test]
fn ringing_and_silence_fail_in_ten_seconds_and_a_late_answer_is_hung_up_on() {
    let (network, mut server) = scheduled();
    let invite = server.serve("INVITE", 180);
    network.wait(10.0);
    server.expect("CANCEL");
    server.respond(&invite, 200);
    server.expect("ACK");
    server.serve("BYE", 200);
    assert_eq!(results(&network), [Err(Failure::Unanswered)]);
    network.wait(61.0);
    assert_eq!(results(&network), [Err(Failure::Silent)]);
}

#[test]
fn nothing_but_a_test_urn_can_be_scheduled() {
    for service in
        ["urn:service:sos", "urn:service:sos.test", "urn:service:counseling", "urn:service:testing"]
    {
        assert!(
            TestCall::new("sip:a@h".parse().unwrap(), service.parse().unwrap(), MINUTE).is_err(),
            "{service}"
        );
    }
}
