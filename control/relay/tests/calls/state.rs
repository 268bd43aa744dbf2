//! Probes and subscriptions, in both directions.

use std::num::NonZeroUsize;
use std::time::Duration;

use bluelight_classifier::NetworkSet;
use bluelight_policy::{Notice, Package};
use bluelight_relay::{Finding, Settings, UnansweredLimits, Watch};
use bluelight_sip::Name;
use serde_json::{Value, json};

use crate::network::{Link, Network, RELAY, SOS, TRUSTED};
use crate::phone::{Phone, Wire, body};

#[test]
fn probes_find_a_centre_down_and_up_again() {
    let network = Network::new();
    let mut centre = network.centre();
    let watch = Watch::Probe(centre.uri().parse().unwrap(), Duration::from_secs(10));
    network.tell(|relay| relay.watch(vec![watch], NetworkSet::default()));
    for answer in [Some(200), None, Some(503), Some(405)] {
        network.wait(1.0);
        let probe = centre.expect("OPTIONS");
        answer.map(|status| centre.respond(&probe, status));
        network.wait(9.0);
    }
    let reachable: Vec<_> =
        network.world().findings.iter().map(|found| matches!(found, Finding::Reachable)).collect();
    assert_eq!(reachable, [true, false, false, true]);
}

#[test]
fn a_subscription_is_refreshed_and_made_anew_when_it_fails() {
    let network = Network::new();
    let (mut centre, package) = (network.centre(), Package::QueueState);
    let watch = || vec![Watch::Subscription(centre.uri().parse().unwrap(), package)];
    network.tell(|relay| relay.watch(watch(), NetworkSet::default()));
    network.wait(0.1);
    network.tell(|relay| relay.watch(watch(), NetworkSet::default()));
    assert_eq!(centre.serve("SUBSCRIBE", 200).get(Name::Event), Some("emergency-QueueState"));
    let fields = "Event: emergency-QueueState\r\nSubscription-State: active\r\n";
    let [earlier, later] = ["Active", "Full"].map(|state| {
        centre.compose(
            "NOTIFY",
            fields,
            package.media_type(),
            &format!(r#"{{"queueState":{{"state":"{state}"}}}}"#),
        )
    });
    for notify in [later, earlier] {
        centre.wire.send(notify.as_bytes());
        centre.expect("200 NOTIFY");
    }
    assert!(
        matches!(&network.world().findings[..], [Finding::Reported(r)] if r.queue_state.as_deref() == Some("Full"))
    );
    network.wait(60.0);
    assert_ne!(centre.serve("SUBSCRIBE", 481).tag(Name::To), "");
    assert!(matches!(network.world().findings[1], Finding::Lapsed(Package::QueueState)));
    centre.request("NOTIFY", fields, "", "");
    centre.expect("481 NOTIFY");
    network.wait(2.1);
    assert_eq!(centre.expect("SUBSCRIBE").tag(Name::To), "");
}

#[test]
fn subscribers_hear_of_overload_until_their_time_runs_out() {
    let network = Network::new();
    let mut watcher = network.phone("noc", &format!("{TRUSTED}:5060"));
    watcher.aim(&format!("sip:{RELAY}")).request(
        "SUBSCRIBE",
        "Event: emergency-ServiceState\r\nExpires: 60\r\n",
        "",
        "",
    );
    watcher.expect("200 SUBSCRIBE");
    assert!(body(&watcher.serve("NOTIFY", 200)).contains("\"Normal\""));
    for (is_shedding, state) in [(true, "\"Overloaded\""), (false, "\"Normal\"")] {
        network.tell(|relay| [relay.assess(is_shedding), relay.assess(is_shedding)]);
        assert!(body(&watcher.serve("NOTIFY", 200)).contains(state));
    }
    network.wait(60.1);
    assert_eq!(watcher.serve("NOTIFY", 200).get(Name::SubscriptionState), Some("terminated;reason=timeout"));
    network.tell(|relay| relay.assess(true));
    watcher.expect_nothing();
}

#[test]
fn a_centre_may_subscribe_to_notices_and_a_stranger_to_nothing() {
    let network = Network::new();
    let (mut centre, mut stranger, here) = (network.centre(), network.caller(), format!("sip:{RELAY}"));
    network.tell(|relay| relay.watch(Vec::new(), ["198.51.100.1".parse().unwrap()].into_iter().collect()));
    stranger.aim(&here).request("SUBSCRIBE", "Event: emergency-ElementState\r\n", "", "");
    stranger.expect("403 SUBSCRIBE");
    centre.aim(&here).request("SUBSCRIBE", "Event: presence\r\n", "", "");
    centre.expect("489 SUBSCRIBE");
    centre.aim(&here).request("SUBSCRIBE", "Event: emergency-ESRPnotify\r\n", "", "");
    centre.expect("200 SUBSCRIBE");
    centre.serve("NOTIFY", 200);
    for (recipient, comment) in [("sip:other@example.net".to_owned(), "not yours"), (centre.uri(), "flood")] {
        let (recipient, comment, rule) = (recipient.parse().ok(), comment.to_owned(), "r".to_owned());
        let notice = Notice { recipient, event_code: "x".into(), urgency: 1, comment, queue: None, rule };
        network.tell(|relay| relay.notify(&notice));
    }
    assert!(body(&centre.expect("NOTIFY")).contains("flood"));
}

fn subscriber(network: &Network, event: &str) -> Phone<Link> {
    let mut watcher = network.phone("noc", &format!("{TRUSTED}:5060"));
    watcher.aim(&format!("sip:sos@{RELAY}")).request("SUBSCRIBE", &format!("Event: {event}\r\n"), "", "");
    watcher.expect("200 SUBSCRIBE");
    watcher
}

fn notified(watcher: &mut Phone<Link>) -> Value {
    serde_json::from_slice(watcher.serve("NOTIFY", 200).body()).unwrap()
}

#[test]
fn element_state_has_its_members_both_flat_and_nested() {
    let state = notified(&mut subscriber(&Network::new(), "emergency-ElementState"));
    assert_eq!([&state["elementId"], &state["elementState"]["elementDomain"]], ["bluelight.invalid"; 2]);
    assert_eq!([&state["state"], &state["elementState"]["state"]], ["Normal"; 2]);
}

#[test]
fn queue_state_follows_the_waiting_calls_at_most_once_a_second() {
    let network = Network::with(Settings { max_pending: 64, ..Settings::default() });
    let limits = UnansweredLimits { per_sender: NonZeroUsize::new(1), ..UnansweredLimits::USUAL };
    network.tell(|relay| relay.limit_unanswered(limits));
    let (mut watcher, mut caller, _centre) =
        (subscriber(&network, "emergency-QueueState"), network.caller(), network.centre());
    let empty = json!({"queueUri": format!("sip:sos@{RELAY}"), "queueLength": 0, "queueMaxLength": 64, "state": "Active"});
    assert_eq!(notified(&mut watcher)["queueState"], empty);
    for _ in 0..4 {
        caller.dial(SOS, "");
        network.tell(|relay| relay.assess(false));
    }
    assert_eq!(notified(&mut watcher)["queueLength"], 1);
    watcher.expect_nothing();
    network.wait(1.0);
    network.tell(|relay| relay.assess(false));
    assert_eq!(notified(&mut watcher)["queueLength"], 3);
    (10..30).for_each(|host| drop(network.phone("a", &format!("203.0.113.{host}:5060")).dial(SOS, "")));
    network.tell(|relay| relay.assess(false));
    assert_eq!(notified(&mut watcher)["state"], "ResourceExhausted");
}

#[test]
fn min_rate_repeats_the_state_until_it_is_withdrawn() {
    for (asked, granted, interval) in [("0.1", "0.1", 10.0), ("50", "1", 1.0), ("inf", "1", 1.0)] {
        let network = Network::new();
        let mut watcher = subscriber(&network, &format!("emergency-ElementState;min-rate={asked}"));
        for _ in 0..3 {
            let notify = watcher.serve("NOTIFY", 200);
            assert!(notify.get(Name::SubscriptionState).unwrap().ends_with(&format!(";min-rate={granted}")));
            network.wait(interval - 0.01);
            watcher.expect_nothing();
            network.wait(0.01);
        }
        let notify = watcher.expect("NOTIFY");
        watcher.respond_with(&notify, 200, "Event: emergency-ElementState\r\n", "");
        network.wait(100.0);
        watcher.expect_nothing();
    }
}

#[test]
fn a_rate_that_is_none_brings_no_repeats_and_a_silent_subscriber_few() {
    for (asked, expected) in [("0", 1), ("-1", 1), ("NaN", 1), ("", 1), ("1e-300", 1), ("1", 4)] {
        let network = Network::new();
        let mut watcher = subscriber(&network, &format!("emergency-ElementState;min-rate={asked}"));
        network.wait(100.0);
        assert_eq!(std::iter::from_fn(|| watcher.next()).count(), expected, "{asked}");
    }
}
