//! Two nodes of a cluster. One at a time is on the network, and a test says when news reaches it.

use bluelight_records::{Happening, Record};
use bluelight_relay::{NotHeld, Relay, Resumable, Settings};
use bluelight_sip::Name;

use crate::network::{Link, Network};
use crate::phone::{Phone, SDP};

const FIRE: &str = "sip:119@example.net";

type News = Vec<(Record, Option<Resumable>)>;

struct Pair {
    network: Network,
    /// The node that is not on the network.
    other: Relay,
    caller: Phone<Link>,
    centre: Phone<Link>,
}

impl Pair {
    fn answered(keep_connection: bool) -> Self {
        let network = Network::with(Settings { keep_connection, ..Settings::default() });
        let (mut caller, mut centre) = (network.caller(), network.centre());
        network.tell(Relay::join_cluster);
        caller.dial(FIRE, "");
        centre.pick_up(&mut caller);
        Self { other: network.new_node(), network, caller, centre }
    }

    fn held() -> Self {
        let mut pair = Self::answered(true);
        pair.caller.send("BYE");
        pair.caller.expect("200 BYE");
        pair.centre.serve("INVITE", 200);
        pair.centre.expect("ACK");
        pair
    }

    /// Puts the other node on the network, and returns what it may be told.
    fn swap(&mut self) -> News {
        std::mem::swap(&mut self.network.world().relay, &mut self.other);
        self.network.wait(0.01);
        self.network.stored()
    }

    fn learn(&self, news: News) {
        self.network.tell(|relay| news.into_iter().for_each(|(record, state)| relay.learn(record, state)));
    }

    fn swap_and_learn(&mut self) {
        let news = self.swap();
        self.learn(news);
    }

    fn ring_back(&mut self) {
        self.centre.request("INVITE", "P-DCS-OSPS: RING\r\n", SDP, &self.centre.sdp());
        self.caller.serve("INVITE", 200);
        self.caller.expect("ACK");
        self.centre.expect("200 INVITE");
        self.centre.send("ACK");
    }

    fn events(&self) -> Vec<Happening> {
        self.network.record().events.iter().map(|event| event.what).collect()
    }

    fn calls(&self) -> usize {
        self.network.tell(|relay| relay.census().calls)
    }
}

#[test]
fn a_node_that_learns_of_a_ring_back_elsewhere_does_not_hang_up_at_the_hold_limit() {
    let mut pair = Pair::held();
    pair.swap_and_learn();
    pair.ring_back();
    pair.swap_and_learn();
    pair.network.wait(2000.0);
    pair.centre.expect_nothing();
    assert_eq!(pair.calls(), 0);
    pair.centre.hang_up(&mut pair.caller);
    use Happening::{CentreHungUp, Held, Reconnected, RingingBack};
    assert_eq!(pair.events(), [Held, RingingBack, Reconnected, CentreHungUp]);
}

#[test]
fn a_copy_runs_no_timer_until_it_is_inherited() {
    let mut pair = Pair::held();
    pair.swap_and_learn();
    pair.network.wait(1900.0);
    pair.centre.expect_nothing();
    let (record, state) = pair.network.stored().remove(0);
    pair.network.tell(|relay| relay.inherit(record, state));
    pair.network.wait(0.01);
    pair.centre.expect("BYE");
}

#[test]
fn a_node_that_was_only_cut_off_knows_better_than_its_heir() {
    let mut pair = Pair::held();
    let (record, state) = pair.network.stored().remove(0);
    pair.ring_back();
    pair.swap();
    pair.network.tell(|relay| relay.inherit(record, state));
    pair.swap_and_learn();
    pair.centre.hang_up(&mut pair.caller);
}

#[test]
fn a_node_that_restarts_waits_to_hear_before_it_runs_timers() {
    let mut pair = Pair::held();
    let (record, state) = pair.swap().remove(0);
    pair.network.wait(1900.0);
    pair.network.tell(|relay| relay.restore(record, state));
    pair.network.wait(10.0);
    pair.centre.expect_nothing();
    pair.network.tell(Relay::caught_up);
    pair.network.wait(0.01);
    pair.centre.expect("BYE");
}

#[test]
fn only_the_caller_rejoins_through_the_other_node() {
    let mut pair = Pair::held();
    pair.swap_and_learn();
    let mut neighbour = pair.network.phone("0300000001", "192.0.2.3:5062");
    neighbour.dial("sip:friend@example.net", "");
    neighbour.expect("403 INVITE");
    assert_eq!(pair.calls(), 0);
    pair.caller.dial(FIRE, "");
    assert_eq!(pair.centre.serve("INVITE", 200).get(Name::OwnConnection), Some("resumed"));
    pair.caller.expect("200 INVITE");
}

#[test]
fn a_request_in_an_anchored_call_waits_half_a_second_for_news() {
    let mut pair = Pair::held();
    let (news, id) = (pair.swap(), pair.network.record().id);
    assert_eq!(pair.network.tell(|relay| relay.ring_back(id)), Err(NotHeld));
    pair.centre.send("INFO");
    pair.network.wait(0.6);
    pair.centre.expect("481 INFO");
    pair.centre.send("BYE");
    pair.network.wait(0.4);
    pair.centre.expect_nothing();
    pair.learn(news);
    pair.centre.expect("200 BYE");
    assert_eq!(pair.events(), [Happening::Held, Happening::CentreHungUp]);
}

#[test]
fn a_proxied_calls_bye_waits_for_nothing_and_ends_the_record_when_the_news_comes() {
    let mut pair = Pair::answered(false);
    let news = pair.swap();
    pair.caller.hang_up(&mut pair.centre);
    pair.network.wait(60.0);
    pair.learn(news);
    let Record { started, ended, .. } = pair.network.record();
    assert_eq!(
        (pair.events(), ended.unwrap().duration_since(started).as_secs()),
        (vec![Happening::CallerHungUp], 0)
    );
    pair.swap_and_learn();
    assert_eq!(pair.calls(), 0);
    pair.centre.dial("sip:0300000001@192.0.2.9", "");
    assert_eq!(pair.caller.expect("INVITE").get(Name::Priority), Some("psap-callback"));
}

#[test]
fn a_request_without_a_token_is_served_only_from_its_ends_address() {
    let mut pair = Pair::answered(false);
    pair.swap_and_learn();
    pair.caller.route.clear();
    let own = std::mem::replace(&mut pair.caller.wire.flow.peer, "192.0.2.3:5062".parse().unwrap());
    pair.caller.send("BYE");
    pair.caller.expect("403 BYE");
    pair.caller.wire.flow.peer = own;
    pair.caller.hang_up(&mut pair.centre);
}

#[test]
fn a_call_that_another_node_gave_up_on_is_still_served() {
    let mut pair = Pair::held();
    let (mut record, _) = pair.network.stored().remove(0);
    record.note(record.started, Happening::TimedOut);
    record.close(record.started);
    pair.learn(vec![(record, None)]);
    pair.ring_back();
}

#[test]
fn a_bye_from_another_branch_does_not_end_the_record() {
    let mut pair = Pair::answered(false);
    let news = pair.swap();
    pair.centre.local += "-other";
    pair.centre.send("BYE");
    pair.learn(news);
    assert_eq!(pair.network.record().ended, None);
}
