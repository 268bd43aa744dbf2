//! Real SIPp at both ends of the appliance.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bluelight_bench::lab::{ETH0, Namespace};
use bluelight_testkit::sip::ordinary;
use bluelight_testkit::{Sipp, corpus, eventually, has_program};

use crate::appliance::{Appliance, from_subscriber};

pub fn sipp(host: &Namespace, arguments: &str) -> Sipp {
    let scenarios =
        [("emergency.xml", include_str!("emergency.xml")), ("refusing.xml", include_str!("refusing.xml"))];
    Sipp::start(host.command("sipp"), arguments, &scenarios)
}

/// SIPp's own server, once it listens.
pub fn server(host: &Namespace, address: &str, port: u16) -> Sipp {
    let server = sipp(host, &format!("-sn uas -i {address} -p {port} -mp {}", 20_000 + 10 * (port % 1000)));
    eventually("SIPp to listen", || host.output("ss", "-Hlun").unwrap().contains(&format!(":{port} ")));
    server
}

#[test]
fn during_a_flood_callers_in_shinjuku_and_chiyoda_reach_different_centres() {
    let Some(tokyo) = corpus("geo/jp-tokyo-municipalities.geojson").filter(|_| has_program("sipp")) else {
        return;
    };
    // Each ward's code is the port of its centre.
    let config = format!(
        "limit = 200\ncountry = 'JP'\ncontrol = 'control.sock'\nboundaries = [{tokyo:?}]\nproperty.uri = 'sip:centre@198.51.100.2:{{N03_007}}'"
    );
    let Some(mut appliance) = Appliance::idle(Default::default(), &config) else { return };
    let _control = appliance.control();
    appliance.run();
    let lab = &appliance.lab;
    let mut centres = [13_104, 13_101].map(|port| server(&lab.centres, "198.51.100.2", port));

    let (flooding, tap) = (AtomicBool::new(true), lab.callers.tap(ETH0).unwrap());
    let completed = std::thread::scope(|scope| {
        scope.spawn(|| {
            for batch in (0..20_000).take_while(|_| flooding.load(Relaxed)) {
                (0..10).for_each(|n| {
                    tap.send(&from_subscriber(10 * batch + n, ordinary(&batch.to_string())).frame()).unwrap()
                });
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        eventually("congestion", || appliance.metric(&["messages_total", "normal", "shed"]) > 1000);
        let mut callers = [(35.6938, 139.7034, 20, 5071), (35.6940, 139.7536, 30, 5072)].map(
            |(north, east, calls, port)| {
                let place = format!(
                    "-key north {north} -key east {east} -m {calls} -p {port} -mp {}",
                    10 * port - 20_000
                );
                sipp(
                    &lab.callers,
                    &format!(
                        "-sf emergency.xml -s 110 -i 192.0.2.1 -r 20 -timeout 20 {place} 192.0.2.2:5060"
                    ),
                )
            },
        );
        let completed = callers.each_mut().map(|caller| caller.count("SuccessfulCall(C)"));
        flooding.store(false, Relaxed);
        completed
    });
    assert_eq!(completed, [20, 30]);
    assert_eq!(centres.each_mut().map(|centre| centre.finish().count("IncomingCall(C)")), [20, 30]);
}

#[test]
fn at_ten_times_overload_nearly_as_many_ordinary_calls_complete_as_at_the_limit() {
    if !has_program("sipp") {
        return;
    }
    // A call is three messages to the server: INVITE, ACK and BYE.
    let completed = |rate: u32, shed: &str| {
        let appliance = Appliance::start(&format!("limit = 300\nshed = '{shed}'"))?;
        let _server = server(&appliance.lab.servers, "192.0.2.2", 5060);
        let arguments = format!("-sn uac -i 192.0.2.1 -p 5060 -r {rate} -l 100000 192.0.2.2:5060");
        Some(sipp(&appliance.lab.callers, &arguments).count_after(6, "SuccessfulCall(C)"))
    };
    let Some(at_the_limit) = completed(100, "drop") else { return };
    assert!(at_the_limit > 400);
    for shed in ["drop", "503"] {
        let overloaded = completed(1000, shed).unwrap();
        println!("{overloaded} with {shed}, {at_the_limit} at the limit");
        assert!(10 * overloaded >= 9 * at_the_limit);
    }
}
