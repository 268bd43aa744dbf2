//! However the fast path ends, the wire stays whole.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use bluelight_bench::lab::ETH0;
use bluelight_testkit::sip::{emergency, in_dialog, ordinary, request, response, with_media};
use bluelight_testkit::wire::Ip;
use bluelight_testkit::{Signal, eventually};

use crate::appliance::{Appliance, answer, arrived, at, call};

fn rtp(n: usize) -> Ip {
    Ip::udp(at("192.0.2.1:4000"), at("192.0.2.2:6000"), n.to_be_bytes())
}

#[test]
fn killed_frozen_or_stopped_it_fails_open_within_200_ms_and_still_marks() {
    let Some(mut appliance) = Appliance::start("limit = 1\ncountry = 'JP'") else { return };
    for signal in [Signal::KILL, Signal::STOP, Signal::TERM] {
        appliance.daemon().signal(signal);
        // The heartbeat is a deadline in the kernel, so a slow machine can only fail open sooner.
        thread::sleep(Duration::from_millis(200));
        for n in 0..20 {
            assert_eq!(appliance.mark_of(&call(ordinary(&n.to_string()))), 0);
        }
        assert_eq!(appliance.mark_of(&call(request("INVITE", "tel:119", "c"))), 40);
        assert_eq!(appliance.pass_back(&answer(ordinary("in")).frame()), answer(ordinary("in")).frame());

        if signal == Signal::STOP {
            appliance.daemon().signal(Signal::CONT);
            eventually("it to serve again", || appliance.metric(&["failed_open "]) == 0);
        } else {
            assert_eq!(appliance.daemon.as_mut().unwrap().wait().success(), signal == Signal::TERM);
            appliance.run();
        }
    }
}

#[test]
fn taking_over_flaps_no_link_loses_nothing_in_the_kernel_and_keeps_calls() {
    let Some(mut appliance) = Appliance::start("state = 'state'") else { return };
    appliance.mark_of(&call(with_media(&emergency("c"), at("192.0.2.1:0").ip(), 4000)));
    appliance.pass_back(&answer(response(200, "INVITE", "c")).frame());
    let flaps = |appliance: &Appliance| {
        let statistics = appliance.lab.appliance.ip("-json -stats -stats link show access").unwrap();
        serde_json::from_str::<serde_json::Value>(&statistics).unwrap()[0]["stats64"]["tx"]["carrier_changes"]
            .as_u64()
            .unwrap()
    };
    let (flaps_before, done, tap) =
        (flaps(&appliance), AtomicBool::new(false), appliance.lab.callers.tap(ETH0).unwrap());

    let sent = thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let send = |n: &usize| {
                tap.send(&rtp(*n).frame()).map(|()| thread::sleep(Duration::from_micros(500))).unwrap()
            };
            (0..100_000).take_while(|_| !done.load(Relaxed)).inspect(send).count()
        });
        let mut old = appliance.run().unwrap();
        assert!(old.wait().success() && appliance.daemon().log().contains("taken over"));
        appliance.daemon().signal(Signal::KILL);
        appliance.run();
        done.store(true, Relaxed);
        sender.join().unwrap()
    });
    let frames = arrived(&appliance.servers);
    assert!((0..sent).all(|n| frames.get(&rtp(n).marked(46).frame()) == Some(&1)));
    assert_eq!(flaps(&appliance), flaps_before);
    assert_eq!(appliance.mark_of(&call(in_dialog("BYE", "c"))), 40);
}

#[test]
fn stopping_sends_on_what_was_waiting() {
    let Some(mut appliance) = Appliance::start("limit = 1") else { return };
    (0..14).for_each(|n| appliance.send(&call(emergency(&n.to_string()))));
    appliance.daemon().signal(Signal::TERM);
    appliance.daemon.as_mut().unwrap().wait();
    assert_eq!(arrived(&appliance.servers).len(), 14);
}

#[test]
fn only_detach_takes_the_program_off() {
    let Some(mut appliance) = Appliance::start("access = 'access'\ncore = 'core'") else { return };
    let links = |appliance: &Appliance| appliance.lab.appliance.ip("link show").unwrap();
    assert_eq!(
        [links(&appliance).matches("prog/xdp").count(), links(&appliance).matches("PROMISC").count()],
        [2, 2]
    );
    for _ in 0..2 {
        assert!(appliance.command("detach").output().unwrap().status.success());
    }
    assert!(appliance.daemon.as_mut().unwrap().wait().success());
    assert!(!links(&appliance).contains("xdp") && !links(&appliance).contains("PROMISC"));
    appliance.send(&rtp(0));
    assert!(arrived(&appliance.servers).is_empty());
}
