//! A few workers serve many queues.

use std::fs;

use bluelight_bench::lab::Veth;
use bluelight_testkit::sip::{emergency, ordinary};

use crate::appliance::{Appliance, arrived, from_subscriber, paced};

#[test]
fn a_few_workers_serve_64_queues_a_port_in_less_than_a_gigabyte() {
    let Some(mut appliance) = Appliance::idle(Veth { queues: 64, ..Veth::default() }, "limit = 500") else {
        return;
    };
    appliance.run();
    assert!((2..=4).contains(&appliance.metric(&["workers"])));
    // The kernel charges nobody for what it locks on behalf of root, but all of it is resident.
    let status = fs::read_to_string(format!("/proc/{}/status", appliance.daemon().id())).unwrap();
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
    let resident = 1024 * resident.unwrap().trim().parse::<u64>().unwrap();
    let locked = appliance.metric(&["locked_bytes"]);
    println!("{locked} bytes are locked, of {resident} resident");
    assert!(locked < 1_000_000_000 && (locked..locked + 400_000_000).contains(&resident));

    let message = |n: usize| {
        from_subscriber(n, if n.is_multiple_of(21) { emergency } else { ordinary }(&n.to_string()))
    };
    paced(5000, 10_000, |n| appliance.send(&message(n)));
    appliance.settle();
    let frames = arrived(&appliance.servers);
    assert!((0..10_000).step_by(21).all(|n| frames.contains_key(&message(n).marked(40).frame())));
    assert_eq!(appliance.metric(&["xdp_frames_total", "failed_open"]), 0);
    let counters = appliance.lab.appliance.output("ethtool", "--statistics access").unwrap();
    let is_used = |line: &&str| line.contains("_xdp_redirect:") && !line.ends_with(": 0");
    assert_eq!(counters.lines().filter(is_used).count(), 64);
}

#[test]
fn their_number_is_as_asked_or_that_of_the_named_processors() {
    let Some(mut appliance) = Appliance::idle(Veth { queues: 3, ..Veth::default() }, "") else { return };
    for (config, workers) in [("workers = 2", 2), ("cpus = [0]", 1), ("workers = 9\ncpus = [0]", 3)] {
        appliance.configure(config);
        appliance.run();
        assert_eq!(appliance.metric(&["workers"]), workers);
        assert!(
            (0..12)
                .all(|n| appliance.mark_of(&from_subscriber(n, emergency(&format!("{workers}-{n}")))) == 40)
        );
    }
}
