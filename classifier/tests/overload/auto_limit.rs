//! A limit that follows the servers, and nothing else.

use std::time::Duration;

use bluelight_classifier::Side;
use bluelight_classifier::admission::LimitRange;

use crate::network::Kind::{Emergency, Ordinary};
use crate::network::{Load, Network, Request, Step, TRUSTED_TRUNK, host, load};

fn network(capacity: u32) -> Network {
    let mut network = Network::new(1000);
    network.auto = Some(LimitRange::default());
    network.server.capacity = capacity;
    network.patience = Duration::from_secs(1);
    network
}

fn calls(rate: u32) -> Load {
    load("flood", Ordinary, rate, |n| (host(n % 50_000), n))
}

/// The part of its capacity that the server uses in the next `seconds`.
fn busy(network: &mut Network, seconds: f64, loads: &[Load]) -> f64 {
    let before = network.server.served;
    network.run(seconds, loads);
    (network.server.served - before) as f64 / seconds / f64::from(network.server.capacity)
}

#[test]
fn it_follows_a_server_that_halves_and_recovers_by_delay_by_silence_and_by_503s() {
    for (capacity, room, when_full) in
        [(300, 300, None), (1500, 300, None), (1500, 10, None), (1500, 10, Some(503))]
    {
        let mut network = network(capacity);
        (network.server.room, network.server.when_full) = (room, when_full);
        let loads = [calls(capacity), load("emergency", Emergency, 20, |n| (TRUSTED_TRUNK, n))];
        network.run(3.0, &loads[..1]);
        for (capacity, seconds) in
            [(capacity, 1.0), (capacity / 2, 5.0), (capacity, if room > 10 { 5.0 } else { 10.0 })]
        {
            network.server.capacity = capacity;
            network.run(seconds, &loads);
            let (busy, limit) = (busy(&mut network, 4.0, &loads), network.limit());
            let what = format!("{room} {when_full:?}: {limit} for {capacity}, {busy} busy");
            assert!((capacity * 7 / 10..capacity * 13 / 10).contains(&limit) && busy >= 0.85, "{what}");
        }
        network.run(0.5, &loads[..1]);
        // A server with no queue to speak of can show overload only by failing some.
        let (quick, all) = network.set_up_within("emergency", 0.25);
        assert!(
            100 * quick >= if room > 10 { 99 } else { 95 } * all,
            "{room} {when_full:?}: {quick} of {all}"
        );
    }
}

/// A server that drops in silence what its queue of ten has no room for, once the limit has found it.
fn short_queue() -> (Network, [Load; 2]) {
    let (mut network, flood) = (network(1500), calls(1500));
    network.server.room = 10;
    network.run(5.0, &[flood]);
    (network, [flood, load("emergency", Emergency, 50, |n| (TRUSTED_TRUNK, n))])
}

#[test]
fn a_short_queue_that_has_overflowed_once_is_kept_from_it() {
    let (mut network, loads) = short_queue();
    assert!(busy(&mut network, 12.0, &loads) > 0.95);
    network.run(0.5, &loads[..1]);
    let (quick, all) = network.set_up_within("emergency", 0.25);
    assert!(100 * quick >= 99 * all, "{quick} of {all}");
}

#[test]
fn jitter_is_not_taken_for_a_short_queue_for_long() {
    let (mut network, loads) = short_queue();
    for turn in 0..60 {
        network.server.delay = Duration::from_millis(if turn % 2 == 0 { 12 } else { 2 });
        network.run(0.1, &loads);
        assert!(network.limit() > 1000, "{} at turn {turn}", network.limit());
    }
    network.run(2.0, &loads);
    assert!(busy(&mut network, 2.0, &loads) > 0.9);
}

#[test]
fn a_server_that_halves_just_after_a_cut_is_not_taken_to_fail_whatever_the_load() {
    for pause in [0.0, 0.2, 0.4] {
        let (mut network, loads) = (network(1500), [calls(1500)]);
        // No queue to heed, and two small losses of capacity before the large one.
        network.server.room = 4;
        network.run(3.0, &loads);
        for capacity in [1350, 1200] {
            network.server.capacity = capacity;
            network.run(0.6 + pause, &loads);
        }
        network.server.capacity = 600;
        for _ in 0..30 {
            let before = network.limit();
            network.run(0.1, &loads);
            assert!(network.limit() < before * 13 / 10, "{pause}: from {before} back to {}", network.limit());
        }
    }
}

#[test]
fn it_stays_between_its_floor_and_its_ceiling() {
    let mut network = network(100_000);
    network.auto = Some(LimitRange { floor: 200.try_into().unwrap(), ceiling: 1500.try_into().unwrap() });
    network.run(2.0, &[calls(2000)]);
    assert_eq!(network.limit(), 1500);
    network.server.room = 0;
    network.run(3.0, &[calls(2000)]);
    assert_eq!(network.limit(), 200);
    network.server.room = 300;
    network.run(10.0, &[calls(2000)]);
    assert_eq!(network.limit(), 1500);
}

#[test]
fn refusals_for_other_reasons_and_a_server_that_is_always_slow_leave_it_alone() {
    for status in [403, 404, 486, 500, 603] {
        let mut network = network(100_000);
        network.server.refusal = match status {
            403 => |_| Some(403),
            404 => |call| (call % 2 == 0).then_some(404),
            486 => |_| Some(486),
            500 => |_| Some(500),
            _ => |_| Some(603),
        };
        for _ in 0..30 {
            network.run(0.1, &[calls(200)]);
            assert_eq!(network.limit(), 1000, "{status}");
        }
    }

    // These look like overload until cutting the limit turns out not to help.
    let troubles: [fn(&mut Network); 2] = [
        |network| network.server.refusal = |call| (call % 3 == 0).then_some(503),
        |network| network.server.delay = Duration::from_millis(120),
    ];
    for (number, trouble) in troubles.into_iter().enumerate() {
        let mut network = network(100_000);
        network.run(1.0, &[calls(200)]);
        trouble(&mut network);
        network.run(6.0, &[calls(200)]);
        for _ in 0..20 {
            network.run(1.0, &[calls(200)]);
            assert!(network.limit() >= 900, "trouble {number}: {}", network.limit());
        }
    }
}

#[test]
fn a_servers_feedback_holds_it_down_and_a_callers_does_not() {
    let trunk = [load("flood", Ordinary, 1000, |n| (TRUSTED_TRUNK, n))];
    let mut network = network(100_000);
    network.auto = Some(LimitRange { ceiling: 1000.try_into().unwrap(), ..LimitRange::default() });
    network.via = ";oc;oc-algo=\"loss,rate\"";
    for (feedback, limits) in [
        ("", 1000..=1000),
        (";oc=150;oc-algo=\"rate\";oc-validity=1000;oc-seq=1.0", 150..=150),
        (";oc=0;oc-algo=\"rate\";oc-validity=0;oc-seq=2.0", 1000..=1000),
        (";oc=40;oc-algo=\"loss\";oc-validity=500;oc-seq=3.0", 550..=650),
        ("", 1000..=1000),
    ] {
        network.server.feedback = feedback.to_owned();
        network.run(2.0, &trunk);
        assert!(limits.contains(&network.limit()), "{feedback}: {}", network.limit());
    }

    // The server copies Via, and so seems to say what the caller wrote there.
    network.via = ";oc=1;oc-algo=\"rate\";oc-validity=60000;oc-seq=9.0";
    network.run(2.0, &trunk);
    assert_eq!(network.limit(), 1000);
}

#[test]
fn nothing_from_the_access_side_moves_it_nor_does_a_server_that_has_never_spoken() {
    let mut network = network(100_000);
    network.run(1.0, &[calls(100)]);
    network.server.feedback = ";oc=90".to_owned();
    let forgeries: Vec<_> =
        (0..100).map(|call| network.frame(Request { call, step: Step::Invite }, Some(503))).collect();
    network.server.feedback.clear();
    for forgery in forgeries {
        network.read(Side::Access, 0, &forgery);
        network.run(0.01, &[calls(100)]);
        assert_eq!(network.limit(), 1000);
    }

    let mut one_way = self::network(100_000);
    one_way.server.room = 0;
    one_way.run(3.0, &[calls(2000)]);
    assert_eq!(one_way.limit(), 1000);
}

#[test]
fn bursts_that_the_servers_ignore_do_not_ratchet_it_down() {
    let mut network = network(100_000);
    network.auto = Some(LimitRange { ceiling: 1000.try_into().unwrap(), ..LimitRange::default() });
    network.server.ignores = |request, now| request.call % 4 == 0 && now.subsec_millis() < 60;
    let limits = (0..30).map(|_| {
        network.run(1.0, &[calls(1000)]);
        network.limit()
    });
    let least = limits.min().unwrap();
    assert!(least > 500, "{least}");
}

#[test]
fn feedback_to_one_small_client_holds_back_nobody_else() {
    let mut network = network(100_000);
    network.server.feedback = ";oc=90;oc-validity=30000".to_owned();
    network.run(2.0, &[calls(100)]);
    assert_eq!(network.limit(), 1000);
}
