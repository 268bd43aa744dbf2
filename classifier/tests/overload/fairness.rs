//! Trunks, forged addresses and redialling.

use std::time::Duration;

use bluelight_classifier::admission::{DoubtfulList, Priority};

use crate::network::Kind::{Emergency, Forged, OneCallId, Ordinary, Registration, Tagged};
use crate::network::{Load, Network, TRUSTED_TRUNK, WEIGHTED_TRUNK, host, load};

const LIMIT: u32 = 200;

/// Two seconds of the flood alone, then ten with the others, then time for the last of those.
fn flood(network: &mut Network, flood: Load, others: &[Load]) {
    network.run(2.0, &[flood]);
    network.run(10.0, &[&[flood], others].concat());
    network.run(2.0, &[flood]);
}

fn ordinary_calls() -> Load {
    load("ordinary", Ordinary, 20, |n| (host(1 + n), n))
}

#[test]
fn one_host_that_dials_112_leaves_ordinary_calls_their_half_unless_priority_is_strict() {
    let one_number = load("flood", Emergency, 5 * LIMIT, |_| (host(0), 0));
    let any_number = load("flood", Emergency, 5 * LIMIT, |n| (host(0), n));
    for attack in [one_number, any_number] {
        let mut network = Network::new(LIMIT);
        flood(&mut network, attack, &[ordinary_calls()]);
        assert_eq!(network.set_up_within("ordinary", 1.0), (200, 200));
        // The doubtful calls had all that was left.
        assert!(network.server.served > u64::from(14 * LIMIT) * 98 / 100);
    }

    let mut strict = Network::new(LIMIT);
    strict.suspicion.priority = Priority::Strict;
    flood(&mut strict, one_number, &[ordinary_calls()]);
    assert_eq!(strict.set_up_within("ordinary", 4.0), (0, 200));
}

#[test]
fn doubtful_calls_keep_half_of_the_limit_in_an_ordinary_flood() {
    let mut network = Network::new(LIMIT);
    let loads = [
        load("redialling", Emergency, 2 * LIMIT, |_| (host(0), 0)),
        load("ordinary", Ordinary, 10 * LIMIT, |n| (host(1000 + n), n)),
        load("unregistered", Emergency, 5, |n| (host(1 + n), n)),
    ];
    network.run(10.0, &loads);
    network.run(0.2, &loads[..2]);
    assert_eq!(network.set_up_within("unregistered", 0.1), (50, 50));
    // A whole call is three messages.
    let ordinary = 3 * network.set_up_within("ordinary", 4.0).0 as u32;
    assert!((4 * LIMIT..6 * LIMIT).contains(&ordinary), "{ordinary}");
}

#[test]
fn five_numbers_that_redial_on_a_trunk_cost_its_other_callers_nothing() {
    let trunks = [
        [
            load("flood", Emergency, 20 * LIMIT, |n| (TRUSTED_TRUNK, n % 5)),
            load("others", Emergency, 20, |n| (TRUSTED_TRUNK, 5 + n)),
        ],
        [
            load("flood", Emergency, 20 * LIMIT, |n| (WEIGHTED_TRUNK, n % 5)),
            load("others", Emergency, 20, |n| (WEIGHTED_TRUNK, 5 + n)),
        ],
        // One that nobody has told us of is doubtful as a whole, but its callers still take turns.
        [
            load("flood", Emergency, 20 * LIMIT, |n| (host(0), n % 5)),
            load("others", Emergency, 20, |n| (host(0), 5 + n)),
        ],
    ];
    for [redialling, others] in trunks {
        let mut network = Network::new(LIMIT);
        flood(&mut network, redialling, &[others]);
        assert_eq!(network.set_up_within("others", 0.2), (200, 200));
    }
}

#[test]
fn a_trunk_may_fill_the_limit_with_its_callers_emergencies() {
    let mut network = Network::new(LIMIT);
    let trunk = load("trunk", Emergency, LIMIT * 3 / 10, |n| (TRUSTED_TRUNK, n));
    flood(&mut network, load("flood", Forged, 5 * LIMIT, |n| (host(n), n)), &[trunk]);
    assert_eq!(network.set_up_within("trunk", 0.2), (600, 600));
}

#[test]
fn forged_addresses_cost_registered_phones_nothing_and_ordinary_calls_keep_their_half() {
    let mut network = Network::new(LIMIT);
    network.register(200, |n| (host(300 * n), n));
    let forged = load("flood", Forged, 20 * LIMIT, |n| (host(1 + n % 59_800 + n % 59_800 / 299), n));
    let ordinary = load("ordinary", Ordinary, 10, |n| (host(70_000 + n), n));
    flood(&mut network, forged, &[load("registered", Emergency, 20, |n| (host(300 * n), n)), ordinary]);
    assert_eq!(network.set_up_within("registered", 0.1), (200, 200));
    assert!(network.set_up_within("ordinary", 4.0).0 >= 95);
    assert_eq!(network.senders.known().count(), 200 + network.set_up_within("ordinary", 4.0).0);
}

#[test]
fn first_time_callers_get_past_a_botnet_of_registered_phones() {
    let same_numbers = load("bots", Emergency, 6000, |n| (host(n % 6000), n % 6000));
    let new_numbers = load("bots", Emergency, 6000, |n| (host(n % 6000), n));
    for bots in [same_numbers, new_numbers] {
        let mut network = Network::new(1000);
        network.register(6400, |n| (host(n), n));
        // Each bot hangs up and dials again.
        network.patience = Duration::from_secs(1);
        network.run(1.0, &[bots]);
        network.run(8.0, &[bots, load("first", Emergency, 50, |n| (host(6000 + n), n))]);
        network.run(1.0, &[bots]);
        let (through, all) = network.set_up_within("first", 2.0);
        assert!(100 * through >= 99 * all, "{through} of {all}");
    }
}

#[test]
fn a_disaster_just_after_a_cold_start_gets_the_whole_limit() {
    let mut network = Network::new(600);
    // Their INVITEs alone are more than half of the limit.
    let loads = [
        load("disaster", Emergency, 400, |n| (host(n), n)),
        load("ordinary", Ordinary, 3000, |n| (host(50_000 + n), n)),
    ];
    network.run(10.0, &loads);
    let ordinary =
        network.calls("ordinary").filter(|call| call.dialled.as_secs() >= 2 && call.set_up.is_some());
    assert_eq!(ordinary.count(), 0);

    // Here whole calls just fit, so none may be lost.
    let mut network = Network::new(600);
    network.run(10.0, &[load("disaster", Emergency, 190, |n| (host(n), n)), loads[1]]);
    let (through, all) = network.set_up_within("disaster", 1.0);
    assert!(through + 5 >= all, "{through} of {all}");
}

#[test]
fn listed_senders_and_numbers_wait_behind_other_emergencies_but_use_what_is_free() {
    let mut network = Network::new(LIMIT);
    network.suspicion.listed = DoubtfulList::new(["198.18.0.0/24".parse().unwrap()], ["+1 555 000-0007"]);
    let listed = [
        load("sender", Emergency, 1, |n| (host(n), n)),
        load("number", Emergency, 1, |_| (TRUSTED_TRUNK, 7)),
    ];
    network.run(2.0, &listed);
    network.run(1.0, &[]);
    let others = load("others", Emergency, 2 * LIMIT, |n| (TRUSTED_TRUNK, 100 + n));
    network.run(2.0, &[others, listed[0], listed[1]]);
    assert_eq!([network.set_up_within("sender", 4.0), network.set_up_within("number", 4.0)], [(2, 4); 2]);
}

#[test]
fn a_retransmission_is_merged_with_its_waiting_copy() {
    let mut network = Network::new(30);
    network.server.refusal = |_| Some(486);
    network.run(0.1, &[load("burst", Emergency, 1000, |n| (TRUSTED_TRUNK, n))]);
    network.run(5.0, &[]);
    assert!(network.duplicates > 100, "{}", network.duplicates);
    assert_eq!(network.server.served, 100);
}

#[test]
fn the_ordinary_calls_that_are_admitted_complete() {
    let mut network = Network::new(600);
    network.run(10.0, &[load("flood", Ordinary, 2000, |n| (host(n), n))]);
    network.run(6.0, &[]);
    let answered = network.set_up_within("flood", 10.0).0;
    assert_eq!(network.calls("flood").filter(|call| call.is_hung_up).count(), answered);
    assert!(3 * answered as u64 >= network.server.served * 99 / 100 && answered >= 2000, "{answered}");
}

#[test]
fn a_storm_of_phones_registers_in_little_more_than_the_least_time_and_calls_keep_a_share() {
    let mut network = Network::new(500);
    network.patience = Duration::from_secs(600);
    network.run(1.0, &[load("storm", Registration, 10_000, |n| (host(n), n))]);
    let least = 2.0 * 10_000.0 / 500.0;
    network.run(1.3 * least - 1.0, &[]);
    assert_eq!(network.set_up_within("storm", 600.0), (10_000, 10_000));

    let mut network = Network::new(500);
    let calls = load("calls", Ordinary, 50, |n| (host(100_000 + n), n));
    flood(&mut network, load("storm", Registration, 5000, |n| (host(n), n)), &[calls]);
    assert_eq!(network.set_up_within("calls", 0.2), (500, 500));
    let mut network = Network::new(500);
    let phones = load("phones", Registration, 50, |n| (host(100_000 + n), n));
    flood(&mut network, load("calls", Ordinary, 5000, |n| (host(n), n)), &[phones]);
    assert_eq!(network.set_up_within("phones", 0.2), (500, 500));
}

#[test]
fn bots_that_keep_one_call_id_become_doubtful_too() {
    let mut network = Network::new(200);
    network.register(600, |n| (host(n), n));
    let bots = load("bots", OneCallId, 600, |n| (host(n % 600), n % 600));
    network.run(25.0, &[bots]);
    flood(&mut network, bots, &[load("ordinary", Ordinary, 20, |n| (host(1000 + n), n))]);
    assert_eq!(network.set_up_within("ordinary", 1.0), (200, 200));
}

#[test]
fn a_few_real_calls_buy_a_forger_no_more_than_half() {
    let mut network = Network::new(LIMIT);
    let ordinary = load("before", Ordinary, 2 * LIMIT, |n| (host(100_000 + n), n));
    network.run(1.0, &[ordinary, load("real", Emergency, 10, |n| (host(90_000 + n), n))]);
    flood(&mut network, load("flood", Tagged, 5 * LIMIT, |n| (host(1000 + n), n)), &[ordinary_calls()]);
    assert!(network.set_up_within("ordinary", 4.0).0 >= 190);
}
