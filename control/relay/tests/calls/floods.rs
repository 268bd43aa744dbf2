//! A flood waits at the relay, and doesn't ring at a centre.

use std::collections::HashSet;
use std::num::NonZeroUsize;

use bluelight_records::Outcome;
use bluelight_relay::{Census, Settings, UnansweredLimits};
use bluelight_sip::{Message, Name};

use crate::network::{Link, Network, SOS, TRUSTED};
use crate::phone::Phone;

fn protected(settings: Settings, limits: UnansweredLimits) -> Network {
    let network = Network::with(settings);
    network.tell(|relay| relay.limit_unanswered(limits));
    network
}

fn one_at_a_time() -> Network {
    protected(Settings::default(), UnansweredLimits { per_caller: None, per_sender: NonZeroUsize::new(1) })
}

/// Lets every new call ring, and returns who made them.
fn ring_all(centre: &mut Phone<Link>) -> Vec<String> {
    let mut callers = Vec::new();
    while let Some(request) = centre.next() {
        if request.is("INVITE") {
            centre.respond(&request, 180);
            callers.push(caller_of(&request));
        } else if request.is("CANCEL") {
            centre.respond(&request, 200);
            centre.respond(
                &Message::parse(crate::phone::text(&request).replace("CANCEL", "INVITE").into()).unwrap(),
                487,
            );
        }
    }
    callers
}

fn caller_of(request: &Message) -> String {
    request.address(Name::From).uri.split([':', '@']).nth(1).unwrap().to_owned()
}

#[test]
fn of_one_hosts_two_thousand_calls_a_second_few_ring_and_all_its_neighbours_do() {
    for (forges_numbers, cancels, most) in [(false, false, 16), (true, false, 64), (true, true, 64)] {
        let network = protected(Settings::default(), UnansweredLimits::USUAL);
        let (mut flooder, mut centre, mut rang) = (network.diverted_caller(), network.centre(), Vec::new());
        for round in 0..3000 {
            flooder.user = format!("flood{}", if forges_numbers { round } else { 0 });
            flooder.dial("sip:112@example.net", "");
            if round % 30 == 0 {
                network
                    .phone(&format!("real{round}"), &format!("192.0.2.{}:5060", 101 + round / 30))
                    .dial(SOS, "");
            }
            rang.extend(ring_all(&mut centre));
            if cancels {
                flooder.sibling("CANCEL");
            }
            network.wait(0.0005);
        }
        let count = |prefix| rang.iter().filter(|caller| caller.starts_with(prefix)).count();
        assert_eq!((count("flood"), count("real")), (most, 100));
        assert_eq!(flooder.count("SIP/2.0 182"), 3000 - most);
        assert!(network.world().handed_back.is_empty());
    }
}

#[test]
fn five_numbers_that_redial_hold_up_no_other_caller_of_their_trunk() {
    // The five fill the trunk's whole share of the room to wait.
    let network = protected(Settings { max_pending: 2000, ..Settings::default() }, UnansweredLimits::USUAL);
    let (mut trunk, mut centre) = (network.phone("", &format!("{TRUSTED}:5060")), network.centre());
    let mut rang = Vec::new();
    for round in 0..2000 {
        trunk.user = format!("flood{round}");
        trunk.dial(SOS, &format!("P-Asserted-Identity: <tel:+1555010{}>\r\n", round % 5));
        if round % 10 == 0 {
            trunk.user = if round % 20 == 0 { format!("real{round}") } else { "anonymous".to_owned() };
            trunk.dial(SOS, "");
        }
        rang.extend(ring_all(&mut centre));
    }
    let flood = rang.iter().filter(|caller| caller.starts_with("flood")).count();
    assert_eq!((flood, rang.len() - flood), (5 * 16, 200));
    assert!(trunk.count("SIP/2.0 503") > 0);
    network.phone("direct", "192.0.2.7:5060").dial(SOS, "");
    assert_eq!(ring_all(&mut centre), ["direct"]);
}

#[test]
fn the_callers_of_one_sender_take_turns_and_every_waiting_call_is_offered() {
    let network = one_at_a_time();
    let (mut exchange, mut centre) = (network.caller(), network.centre());
    for user in ["a", "a", "a", "a", "b", "c", "b"] {
        exchange.user = user.to_owned();
        exchange.dial(SOS, "");
    }
    let order: String = (0..7).map(|_| caller_of(&centre.serve("INVITE", 200))).collect();
    assert_eq!(order, "aabcaba");
    let calls: HashSet<_> = network.records().into_iter().map(|record| record.outcome.as_str()).collect();
    assert_eq!(calls, ["answered"].into());
}

#[test]
fn a_waiting_call_can_be_cancelled_and_leaves_nothing_behind() {
    let network = one_at_a_time();
    let (mut caller, mut centre) = (network.caller(), network.centre());
    caller.dial(SOS, "");
    let first = centre.serve("INVITE", 100);
    caller.dial(SOS, "");
    caller.expect("182 INVITE");
    network.wait(1.0);
    caller.sibling("CANCEL");
    caller.expect("200 CANCEL");
    caller.expect("487 INVITE");
    centre.respond(&first, 486);
    centre.expect("ACK");
    network.wait(3600.0);
    centre.expect_nothing();
    assert!(network.records().iter().any(|record| record.outcome == Outcome::Abandoned));
    let left = network.tell(|relay| (relay.census(), relay.queued(), relay.next_deadline()));
    assert_eq!(left, (Census::default(), 0, None));
}

#[test]
fn nobody_waits_long_for_a_centre_that_is_dead() {
    let network = one_at_a_time();
    let (mut caller, _dead, mut alternate) = (network.caller(), network.centre(), network.centre());
    (0..5).for_each(|_| drop(caller.dial(SOS, "")));
    network.wait(2.01);
    (0..5).for_each(|_| drop(alternate.serve("INVITE", 200)));
}

#[test]
fn a_waiting_call_moves_on_when_it_would_have_rung_out_and_fails_only_after_ten_minutes() {
    let network = one_at_a_time();
    let (mut caller, mut first, mut last) = (network.caller(), network.centre(), network.centre());
    caller.dial(SOS, "");
    first.serve("INVITE", 180);
    network.wait(0.05);
    caller.dial(SOS, "");
    network.wait(60.1);
    let ringing = last.serve("INVITE", 180);
    caller.count("");
    network.wait(300.0);
    last.respond(&ringing, 183);
    network.wait(290.0);
    assert_eq!((caller.count("SIP/2.0 182"), last.count("INVITE")), (9, 0));
    network.wait(20.0);
    assert!(caller.count("SIP/2.0 408") > 0);
}
