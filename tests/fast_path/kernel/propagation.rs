//! `--propagate-link`: a link that is lost on one side is lost on the other, and comes back.

use std::thread;
use std::time::{Duration, Instant};

use bluelight_bench::lab::{ETH0, Namespace};
use bluelight_testkit::sip::emergency;
use bluelight_testkit::{Signal, eventually};

use crate::appliance::{Appliance, call};
use crate::hardware::{bulk, outcome, port};

const CONFIG: &str = "propagate_link = true";

fn set(end: &Namespace, state: &str) {
    end.ip(&format!("link set {ETH0} {state}")).unwrap();
}

#[track_caller]
fn await_link(end: &Namespace, has_link: bool) {
    eventually(&format!("the link to be {has_link}"), || port(end, ETH0).has_carrier == has_link);
}

/// The callers have lost their link, and so have the servers.
fn held() -> Option<Appliance> {
    let appliance = Appliance::start(CONFIG)?;
    set(&appliance.lab.callers, "down");
    await_link(&appliance.lab.servers, false);
    Some(appliance)
}

#[test]
fn either_link_follows_the_other_within_a_second_and_traffic_returns() {
    let Some(mut appliance) = Appliance::start(CONFIG) else { return };
    let (callers, servers) = (appliance.lab.callers.clone(), appliance.lab.servers.clone());
    for (lost, other, held) in [(&callers, &servers, "core"), (&servers, &callers, "access")] {
        for (state, has_link) in [("down", false), ("up", true)] {
            set(lost, state);
            let start = Instant::now();
            await_link(other, has_link);
            assert!(start.elapsed() < Duration::from_secs(1));
            eventually("the metric", || appliance.metric(&["port_held_down", held]) == u64::from(!has_link));
        }
        // A tap reports once that its interface has been down.
        (appliance.callers, appliance.servers) = (callers.tap(ETH0).unwrap(), servers.tap(ETH0).unwrap());
        callers.output("ping", "-c 1 -w 20 192.0.2.2").unwrap();
        assert_eq!([appliance.mark_of(&call(emergency(held))), appliance.mark_of(&bulk(100))], [40, 0]);
    }
}

#[test]
fn when_both_links_are_lost_the_wire_returns_in_either_order() {
    for callers_first in [true, false] {
        let Some(appliance) = held() else { return };
        let mut ends = [&appliance.lab.servers, &appliance.lab.callers];
        set(ends[0], "down");
        ends.rotate_left(callers_first.into());
        for end in ends {
            thread::sleep(Duration::from_millis(300));
            set(end, "up");
        }
        appliance.lab.callers.output("ping", "-c 1 -w 20 192.0.2.2").unwrap();
    }
}

#[test]
fn a_clean_stop_brings_the_port_up() {
    let Some(mut appliance) = held() else { return };
    appliance.daemon().signal(Signal::TERM);
    assert!(appliance.daemon.as_mut().unwrap().wait().success());
    assert!(appliance.port("core").is_up);
}

#[test]
fn a_kill_leaves_the_port_down_until_the_next_run_or_detach() {
    let Some(mut appliance) = held() else { return };
    let kill = |appliance: &mut Appliance| {
        appliance.daemon = None;
        assert!(!appliance.port("core").is_up);
    };
    kill(&mut appliance);
    appliance.run();
    appliance.daemon().wait_for("core is held down");
    set(&appliance.lab.callers, "up");
    await_link(&appliance.lab.servers, true);

    set(&appliance.lab.callers, "down");
    await_link(&appliance.lab.servers, false);
    kill(&mut appliance);
    appliance.detach();
    assert!(appliance.port("core").is_up);
}

#[test]
fn it_is_off_by_default_and_needs_two_ports() {
    let Some(appliance) = Appliance::start("") else { return };
    set(&appliance.lab.callers, "down");
    thread::sleep(Duration::from_millis(500));
    assert!(appliance.port("core").is_up);
    let (status, text) = outcome(&mut appliance.command("run --access access --one-port --propagate-link"));
    assert!(status == 2 && text.contains("needs two ports"), "{text}");
}
