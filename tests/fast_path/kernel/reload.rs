//! SIGHUP changes the settings without losing a frame.

use bluelight_testkit::sip::{ordinary, request, with_header};
use bluelight_testkit::{Signal, eventually};

use crate::appliance::{Appliance, arrived, call, paced};

#[test]
fn numbers_trust_ports_and_limits_reload_and_a_bad_file_changes_nothing() {
    let Some(appliance) = Appliance::start("limit = 100000") else { return };
    let marks = |round: &str| {
        let (number, claim) = (
            request("INVITE", "tel:2222", round),
            with_header(&ordinary(&format!("{round}!")), "Priority: emergency"),
        );
        let mut other_port = call(request("INVITE", "tel:112", round));
        other_port.payload[..4].copy_from_slice(&[5080_u16.to_be_bytes(); 2].concat());
        [call(number), call(claim), other_port].map(|ip| appliance.mark_of(&ip))
    };
    assert_eq!(marks("first"), [0, 0, 0]);

    let new = "trusted = 'any'\nsip_ports = [5060, 5080]\nlimit = 90000\ndscp.emergency = 'AF12'\nnumbers.2222 = 'urn:service:sos'";
    appliance.configure(new);
    paced(4000, 4000, |n| {
        appliance.send(&call(ordinary(&n.to_string())));
        if n % 1000 == 100 {
            appliance.daemon().signal(Signal::HUP);
        }
    });
    appliance.daemon().wait_for("reloaded");
    appliance.settle();
    assert_eq!(arrived(&appliance.servers).len(), 4000);
    assert_eq!((marks("second"), appliance.metric(&["limit_messages"])), ([12; 3], 90_000));

    appliance.configure("limit = 5\ntrustd = 'any'");
    appliance.daemon().signal(Signal::HUP);
    appliance.daemon().wait_for("line 2: unknown key");
    eventually("the metric", || appliance.metric(&["last_reload_failed"]) == 1);
    assert_eq!((marks("third"), appliance.metric(&["limit_messages"])), ([12; 3], 90_000));
}
