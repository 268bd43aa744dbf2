//! Each call is counted once, as its caller saw it end.

use std::time::Duration;

use bluelight_classifier::outcome::Outcome::{Abandoned, Answered, Refused, Unanswered};
use bluelight_classifier::outcome::{Ended, Outcome, Outcomes, bears_on_outcome};
use bluelight_classifier::wire::LinkType;
use bluelight_classifier::{Fairness, Frame, Observer, Seen, Side};
use bluelight_testkit::sip::{emergency, in_dialog, response, with_header};
use bluelight_testkit::wire::Ip;

use crate::rig::{CALLER, Rig, SERVER, at};

const OTHER: &str = "192.0.2.3:5060";

/// The outcome, the status, the set-up delay in milliseconds, and the second in which it was counted.
type Counted = (Outcome, Option<u16>, Option<u128>, u64);

#[derive(Default)]
struct Counting {
    outcomes: Outcomes<()>,
    now: Duration,
    counted: Vec<Option<Counted>>,
}

fn counted(call: Ended<()>, now: Duration) -> Option<Counted> {
    call.report
        .map(|it| (it.outcome, it.status, it.setup_delay.map(|delay| delay.as_millis()), now.as_secs()))
}

impl Observer for Counting {
    fn message(&mut self, seen: &Seen) {
        if seen.verdict.class.is_urgent() && bears_on_outcome(seen.message) {
            let begin = || (Fairness::default().sender(seen.payer), ());
            self.outcomes
                .follow(seen, self.now, begin, &mut |call| self.counted.push(counted(call, self.now)));
        }
    }
}

impl Counting {
    fn wait_until(&mut self, milliseconds: u64) {
        while self.now < Duration::from_millis(milliseconds) {
            self.now += Duration::from_millis(100);
            self.outcomes.expire(self.now, &mut |call| self.counted.push(counted(call, self.now)));
        }
    }

    fn read(&mut self, rig: &mut Rig, from: &str, to: &str, message: &str) {
        let bytes = &Ip::udp(at(from), at(to), message).frame();
        rig.engine.read(
            Frame { id: 0, side: Side::Unknown, link: LinkType::Ethernet, bytes },
            self.now,
            self,
        );
    }
}

/// Each step is a time in milliseconds and a method or a status. `2` after it makes that the second CSeq, `b`
/// the other server, and `x` another branch.
fn outcomes_of(steps: &str) -> Vec<Counted> {
    let (mut rig, mut counting) = (Rig::new(), Counting::default());
    for step in steps.split(", ") {
        let words: Vec<&str> = step.split(' ').collect();
        counting.wait_until(words[0].parse().unwrap());
        let server = if words.contains(&"b") { OTHER } else { SERVER };
        let (from, to, message) = match words[1].parse() {
            Ok(status) => (server, CALLER, response(status, "INVITE", "c")),
            Err(_) if words[1] == "INVITE" => (CALLER, server, emergency("c")),
            Err(_) => (CALLER, server, in_dialog(words[1].trim_start_matches("re-"), "c")),
        };
        let cseq = if words.contains(&"2") { "CSeq: 2" } else { "CSeq: 1" };
        let branch = if words.contains(&"x") { "branch=x" } else { "branch=z" };
        counting.read(&mut rig, from, to, &message.replace("CSeq: 1", cseq).replace("branch=z", branch));
    }
    counting.wait_until(400_000);
    counting.counted.into_iter().map(Option::unwrap).collect()
}

#[test]
fn each_call_has_one_outcome() {
    for (steps, expected) in [
        (
            "0 INVITE, 500 INVITE, 600 100, 700 180, 9000 200, 9500 200, 9600 BYE",
            (Answered, Some(200), Some(700), 9),
        ),
        ("0 INVITE, 100 407, 200 INVITE 2, 600 407, 5000 200 2", (Answered, Some(200), Some(5000), 5)),
        ("0 INVITE, 100 302, 3000 INVITE 2 b, 3100 200 2 b", (Answered, Some(200), Some(3100), 3)),
        ("0 INVITE, 100 503, 200 INVITE b, 3000 200 b", (Answered, Some(200), Some(3000), 3)),
        (
            "0 INVITE, 0 INVITE b, 100 180, 200 486 b, 700 486 b, 9000 200",
            (Answered, Some(200), Some(100), 9),
        ),
        ("0 INVITE, 100 180, 2000 CANCEL, 2100 200", (Answered, Some(200), Some(100), 2)),
        ("0 INVITE, 100 182, 170000 182, 300000 200", (Answered, Some(200), Some(100), 300)),
        ("0 INVITE, 100 200, 60000 re-INVITE 2, 60100 488 2", (Answered, Some(200), Some(100), 0)),
        ("0 INVITE, 100 503, 500 INVITE, 600 503, 1500 INVITE, 1600 503", (Refused, Some(503), None, 1)),
        ("0 INVITE, 100 407, 600 407", (Refused, Some(407), None, 4)),
        ("0 INVITE, 100 401, 200 INVITE 2, 300 403 2", (Refused, Some(403), None, 1)),
        ("0 INVITE, 0 INVITE b, 100 500 b", (Refused, Some(500), None, 33)),
        ("0 INVITE, 500 INVITE, 15500 INVITE, 31500 INVITE, 35500 INVITE", (Unanswered, None, None, 33)),
        ("0 INVITE, 100 100", (Unanswered, None, None, 33)),
        ("0 INVITE, 100 407, 200 INVITE 2", (Unanswered, None, None, 33)),
        ("0 INVITE, 100 180", (Unanswered, None, Some(100), 181)),
        ("0 INVITE, 100 180, 5000 CANCEL, 5100 487", (Abandoned, Some(487), Some(100), 6)),
        ("0 INVITE, 5000 CANCEL", (Abandoned, None, None, 6)),
    ] {
        assert_eq!(outcomes_of(steps), [expected], "{steps}");
    }
}

#[test]
fn a_proxys_tries_are_one_call_even_through_one_next_hop() {
    let answered = |delay, second| (Answered, Some(200), Some(delay), second);
    for (steps, expected) in [
        ("0 INVITE, 100 503, 200 INVITE x, 300 180 x, 600 503, 3000 200 x", answered(300, 3)),
        ("0 INVITE, 100 302, 200 INVITE x, 300 180 x, 6000 200 x", answered(300, 6)),
        ("0 INVITE, 0 INVITE x, 100 486, 300 180 x, 4000 200 x", answered(300, 4)),
        ("0 INVITE, 100 180, 9000 CANCEL, 9100 INVITE x, 9200 487, 13000 200 x", answered(100, 13)),
        ("0 INVITE, 100 180, 9000 INVITE x, 9100 CANCEL, 9200 487, 13000 200 x", answered(100, 13)),
        ("0 INVITE, 31500 INVITE, 32100 INVITE b x, 34000 200 b x", answered(34_000, 34)),
        // A proxy that moves on has given up on a silent server, though that may yet speak.
        ("0 INVITE, 2000 INVITE b x, 2100 183 b x, 2200 503 b x", (Refused, Some(503), Some(2100), 3)),
        ("0 INVITE, 2000 INVITE b x, 2200 503 b x, 2500 180, 9000 200", answered(2500, 9)),
        ("0 INVITE, 0 INVITE b x, 100 183 b x, 200 503 b x", (Refused, Some(503), Some(100), 33)),
        ("0 INVITE, 0 INVITE b x, 100 180, 5000 CANCEL, 5100 487", (Abandoned, Some(487), Some(100), 6)),
        ("0 INVITE, 100 503, 200 INVITE x, 300 480 x", (Refused, Some(480), None, 1)),
        (
            "0 INVITE, 2000 INVITE b x, 2100 180 b x, 5000 CANCEL b x, 5100 487 b x",
            (Abandoned, Some(487), Some(2100), 6),
        ),
    ] {
        assert_eq!(outcomes_of(steps), [expected], "{steps}");
    }
    let after_a_pause = [(Refused, Some(503), None, 1), answered(100, 5)];
    assert_eq!(outcomes_of("0 INVITE, 100 503, 5000 INVITE x, 5100 200 x"), after_a_pause);
}

#[test]
fn dialling_again_under_the_same_call_id_is_another_call() {
    let expected = [(Refused, Some(486), None, 1), (Answered, Some(200), Some(200), 9)];
    assert_eq!(outcomes_of("0 INVITE, 100 486, 9000 INVITE 2, 9200 200 2"), expected);
}

#[test]
fn a_later_hop_is_the_same_call_and_a_stranger_with_its_call_id_is_not() {
    let (mut rig, mut counting) = (Rig::new(), Counting::default());
    let forwarded = emergency("c").replace("Via:", "Via: SIP/2.0/UDP proxy;branch=z9hG4bKp\r\nVia:");
    let stranger = "192.0.2.66:5060";
    for (from, to, message) in [
        (CALLER, SERVER, emergency("c")),
        (SERVER, OTHER, forwarded),
        (stranger, SERVER, with_header(&emergency("c"), "From: <sip:other@example.net>;tag=9")),
        (stranger, SERVER, in_dialog("CANCEL", "c")),
        ("192.0.2.67:5060", CALLER, response(603, "INVITE", "c")),
    ] {
        counting.read(&mut rig, from, to, &message);
    }
    counting.wait_until(2000);
    counting.read(&mut rig, OTHER, SERVER, &response(200, "INVITE", "c"));
    counting.read(&mut rig, SERVER, CALLER, &response(200, "INVITE", "c"));
    counting.wait_until(200_000);
    assert_eq!(
        counting.counted,
        [Some((Abandoned, None, None, 1)), Some((Answered, Some(200), Some(2000), 2))]
    );
}

#[test]
fn a_try_over_the_other_address_family_is_the_same_call() {
    let (mut rig, mut counting) = (Rig::new(), Counting::default());
    let via_proxy = |message: &str, branch: &str| {
        message.replacen("Via:", &format!("Via: SIP/2.0/UDP proxy;branch={branch}\r\nVia:"), 1)
    };
    for (proxy, server, status, branch) in
        [("[2001:db8::1]:5060", "[2001:db8::2]:5060", 503, "six"), (CALLER, SERVER, 200, "four")]
    {
        counting.read(&mut rig, proxy, server, &via_proxy(&emergency("c"), branch));
        counting.read(&mut rig, server, proxy, &via_proxy(&response(status, "INVITE", "c"), branch));
    }
    counting.wait_until(200_000);
    assert_eq!(counting.counted, [Some((Answered, Some(200), Some(0), 0))]);
}
