//! Calls that stay on the wire.

use std::time::Duration;

use bluelight_classifier::Class;
use bluelight_classifier::handoff::OutcomeReport;
use bluelight_classifier::outcome::Outcome as WireOutcome;
use bluelight_records::Outcome;
use bluelight_sip::{Flow, Transport};

use crate::network::{CALLED, Network, SOS};

/// Shows the relay an INVITE, and then a response to it after each pause.
fn observe(responses: &[(f64, u16)]) -> Network {
    let network = Network::new();
    let flow = Flow::new(Transport::Udp, CALLED.parse().unwrap(), "192.0.2.1:5062".parse().unwrap());
    let invite = network.caller().aim(SOS).compose("INVITE", "", "", "");
    network.tell(|relay| relay.observe(invite.clone().into(), &flow));
    for (pause, status) in responses {
        network.wait(*pause);
        let response = format!("SIP/2.0 {status} Words\r\n{}", invite.split_once("\r\n").unwrap().1);
        network.tell(|relay| relay.observe(response.into(), &flow));
    }
    network
}

#[test]
fn a_challenge_and_its_retry_are_one_call() {
    assert_eq!(observe(&[(0.1, 407), (1.0, 100), (90.0, 200)]).record().outcome, Outcome::Answered);
    assert_eq!(observe(&[(0.1, 401), (1.0, 403)]).record().outcome, Outcome::Failed);
}

#[test]
fn a_call_that_nobody_responds_to_is_closed_within_a_minute_and_one_that_rings_is_not() {
    for (responses, outcome) in [
        (&[][..], Outcome::Interrupted),
        (&[(0.1, 407)], Outcome::Interrupted),
        (&[(0.1, 180)], Outcome::Calling),
    ] {
        let network = observe(responses);
        network.wait(59.0);
        assert_eq!(network.record().outcome, outcome, "{responses:?}");
    }
}

fn report(network: &Network, call_id: &str, outcome: WireOutcome) {
    let report = OutcomeReport {
        class: Class::Emergency,
        outcome,
        status: None,
        was_shed: true,
        source: "192.0.2.1:5062".parse().unwrap(),
        destination: CALLED.parse().unwrap(),
        age: Duration::from_secs(32),
        setup_delay: None,
        call_id: call_id.as_bytes(),
        caller: b"+81300000002@example.net",
    };
    network.tell(|relay| relay.observe_outcome(&report));
}

#[test]
fn the_fast_paths_report_fails_a_shed_call_and_repeats_none() {
    for responses in [&[][..], &[(0.1, 503)]] {
        let network = observe(responses);
        network.wait(32.0);
        report(&network, &network.record().call_id, WireOutcome::Unanswered);
        assert_eq!(network.record().outcome, Outcome::Failed);
    }
}

#[test]
fn a_call_whose_copies_were_left_out_is_recorded_from_its_report() {
    for (reported, outcome) in
        [(WireOutcome::Unanswered, Outcome::Failed), (WireOutcome::Answered, Outcome::Answered)]
    {
        let network = Network::new();
        report(&network, "unseen", reported);
        let record = network.record();
        assert_eq!((record.outcome, record.caller.number.as_deref()), (outcome, Some("0300000002")));
    }
}

#[test]
fn a_call_that_one_branch_refuses_and_another_answers_has_an_answered_record() {
    for (responses, outcomes) in [
        (&[(0.1, 486), (3.0, 200)][..], &[Outcome::Failed, Outcome::Answered][..]),
        (&[(0.1, 200)], &[Outcome::Answered]),
    ] {
        let network = observe(responses);
        report(&network, &network.record().call_id, WireOutcome::Answered);
        let mut records = network.records();
        records.sort_by_key(|record| record.answered);
        assert_eq!(records.iter().map(|record| record.outcome).collect::<Vec<_>>(), outcomes);
    }
}
